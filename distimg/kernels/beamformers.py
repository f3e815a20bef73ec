"""The paper's two minimum-variance images, matrix by matrix."""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.grid import Grid
from distimg.kernels.gridding import Gridder
from distimg.kernels.matrices import adjoint, diagonal, pack, pair_indices, pair_product, ratio
from distimg.kernels.steering import phasors

ACCURACY = 1e-5
# Above this many antennas, gridding one matrix costs less than the separable sum.
SEPARABLE_UP_TO = 32
SINGULAR = 1e-6


def invert_covariance(covariance: Array, alive: Array, samples: float) -> tuple[Array, float]:
    """The inverse on the live antennas, and its condition number.

    A singular matrix (fewer samples than antennas, say) is loaded with its mean eigenvalue times
    p / samples, within 0.001 to 1: its null space would otherwise swamp the image.
    """
    live = np.ix_(alive, alive)
    scale = diagonal(covariance[live]).real ** -0.5
    values, vectors = np.linalg.eigh(covariance[live] * scale[:, None] * scale)
    if values[0] < SINGULAR * values.mean():
        values = values.clip(0) + values.mean() * np.clip(len(values) / samples, 1e-3, 1)
    inverse = np.zeros(covariance.shape, complex)
    inverse[live] = (vectors / values) @ adjoint(vectors) * scale[:, None] * scale
    return inverse, float(values[-1] / values[0] * (scale.max() / scale.min()) ** 2)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Images of aᴴQa for one epoch and channel."""

    grid: Grid
    uvw: Array  # (p, 3) metres
    frequency: float

    def quadratic_form(self, matrix: Array, accuracy: float) -> Array:
        """aᴴQa as (y, x), with an error under `accuracy` times its mean."""
        first, second = pair_indices(len(matrix))
        baselines = self.uvw[second] - self.uvw[first]
        if len(matrix) <= SEPARABLE_UP_TO and self._separation_error() < accuracy:
            image = self._separable(2 * pack(matrix))
        else:
            gridder = Gridder(self.grid, max(accuracy, 1e-12))
            image = gridder.image(baselines, np.array([self.frequency]), 2 * pack(matrix)[:, None])
        image += np.trace(matrix).real
        return image

    def _separation_error(self) -> float:
        """The largest phase error of taking n(l, m) − 1 as n(l, 0) − 1 + n(0, m) − 1."""
        edge = (self.grid.size / 2 * self.grid.scale) ** 2
        gap = edge**2 / (4 * (1 - 2 * edge) ** 1.5) if edge < 0.4 else 1.0
        return float(2 * np.pi * np.ptp(self.uvw[:, 2]) * self.frequency / LIGHT_SPEED * gap)

    def _separable(self, packed: Array) -> Array:
        """One real matrix product, as each baseline's fringe is a row factor times a column factor."""
        u, v, w = self.uvw.T * (self.frequency / LIGHT_SPEED)
        columns, rows = (
            pair_product(phasors(np.outer(x, axis) + np.outer(np.sqrt((1 - x**2).clip(0)) - 1, w), complex))
            for x, axis in zip(self.grid.axes(), (u, v), strict=True)
        )
        return (rows.conj() * packed).view(float) @ columns.view(float).T


def minimum_variance(
    method: str, snapshot: Snapshot, covariance: Array, alive: Array, samples: float
) -> Array:
    """One matrix's image: 1 / aᴴR⁻¹a for `mvdr`, and aᴴR⁻¹a / (p aᴴR⁻²a) for `aar`.

    In both, a lone point source reads its flux plus the noise power over p.
    """
    inverse, condition = invert_covariance(covariance, alive, samples)
    # The forms are smallest on bright sources, which is where the image matters.
    first = snapshot.quadratic_form(inverse, ACCURACY / condition)
    if method == "mvdr":
        return np.reciprocal(first, out=first)
    return ratio(first, alive.sum() * snapshot.quadratic_form(inverse @ inverse, ACCURACY / condition**2))
