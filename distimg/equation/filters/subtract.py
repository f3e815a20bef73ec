"""Subtraction: the transmitters' dimensions are turned down to the noise."""

from distimg.core.arrays import Array
from distimg.equation.filters import project
from distimg.kernels import filters


class Subtraction(project.Projection):
    """`Nulls`."""

    complete = False

    def _filter(self, matrices: Array, weight: Array, which: Array) -> Array:
        return filters.turn_down(matrices, weight, self.rfi.signatures[which], self.rfi.noise_power[which])

    def null_basis(self, weight: Array, which: Array) -> Array:
        rfi = self.rfi
        return filters.null_basis(self._dense(weight, which), rfi.signatures[which], rfi.noise_power[which])


class Filter(project.Filter):
    """`SpatialFilter`."""

    nulls = Subtraction
