"""Reference antennas measure the signatures, so only the transmitters' powers cost any sky."""

from distimg.core.arrays import Array
from distimg.core.model import Points
from distimg.equation.filters import project
from distimg.equation.filters.base import Nulls
from distimg.equation.residual import Residual
from distimg.kernels import filters
from distimg.kernels.matrices import baseline_product
from distimg.kernels.reference import find_with_references


class Referenced(project.Projection):
    """`Nulls`."""

    complete = False

    def _by_noise(self, weight: Array, noise_power: Array) -> Array:
        # An antenna that lacks its baseline to a reference keeps its RFI.
        return super()._by_noise(weight * baseline_product(noise_power.min(axis=2) > 0), noise_power)

    def _filter(self, values: Array, weight: Array, which: Array, subtract: bool) -> Array:
        return self._filter_densely(filters.subtract_powers, values, weight, which, subtract)

    def freedom(self) -> Array:
        return self.rfi.rank.astype(int) ** 2


class Filter(project.Filter):
    """`SpatialFilter`."""

    nulls = Referenced
    uses_references = True

    def highest_rank(self, antennas: int, references: int) -> int:
        return references

    def estimate(self, residual: Residual, protected: Points, earlier: Nulls | None) -> Nulls:
        rank = project.evidence_of(residual, protected) if self.rank is None else self.rank
        return self._nulls(
            find_with_references(residual.matrices(), residual.setup.references, rank), residual
        )

    def response(self, loss: Array, variance: float) -> Array:
        return (1 - loss**2 - variance).clip(0, 1)
