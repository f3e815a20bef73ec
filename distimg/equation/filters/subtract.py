"""Subtraction: the transmitters' dimensions are turned down to the noise."""

from functools import partial

from distimg.core.arrays import Array
from distimg.equation.filters import project
from distimg.kernels import filters


class Subtraction(project.Projection):
    """`Nulls`."""

    complete = False

    def _filter(self, values: Array, weight: Array, which: Array, subtract: bool) -> Array:
        operator = partial(filters.turn_down, noise_power=self.rfi.noise_power[which])
        return self._filter_densely(operator, values, weight, which, subtract)

    def null_basis(self, weight: Array, which: Array) -> Array:
        rfi = self.rfi
        return filters.null_basis(self._dense(weight, which), rfi.signatures[which], rfi.noise_power[which])


class Filter(project.Filter):
    """`SpatialFilter`."""

    nulls = Subtraction
