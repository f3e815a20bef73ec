"""The paper's two minimum-variance images, matrix by matrix."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.grid import Grid
from distimg.kernels.gridding import SINGLE_LIMIT, Gridder
from distimg.kernels.matrices import (
    adjoint,
    baseline_product,
    baseline_vectors,
    column_products,
    diagonal,
    pack,
    ratio,
)
from distimg.kernels.steering import phasors, steering

# The relative error of any pixel of a quadratic form.
ACCURACY = 3e-5
# An absolute error, over the mean of the form, that the finest fast sum always meets.
FINEST = 1e-10
# The gridder's largest error over its rms error; a few bright sources make it add up in places.
WORST_PIXEL = 12
# A first guess of the level, over the mean of the form, that all but the dips stay above.
USUAL_LOW = 0.7
# At most this share of the pixels is summed directly.
DIRECT_SHARE = 0.01
# Above this many antennas, gridding one matrix costs less than the separable sum.
SEPARABLE_UP_TO = 32
SINGULAR = 1e-6


def invert_covariance(covariance: Array, alive: Array, samples: float) -> Array:
    """The inverse on the live antennas.

    A singular matrix (fewer samples than antennas, say) is loaded with its mean eigenvalue times
    p / samples, within 0.001 to 1: its null space would otherwise swamp the image.
    """
    live = np.ix_(alive, alive)
    scale = diagonal(covariance[live]).real ** -0.5
    inverse, scales = np.zeros(covariance.shape, complex), np.outer(scale, scale)
    inverse[live] = _loaded_inverse(covariance[live] * scales, samples) * scales
    return inverse


def _loaded_inverse(unit: Array, samples: float) -> Array:
    """For a matrix with a unit diagonal."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(unit - SINGULAR * np.eye(len(unit)))
        return np.linalg.inv(unit)
    values, vectors = np.linalg.eigh(unit)
    return (vectors / (values.clip(0) + np.clip(len(unit) / samples, 1e-3, 1))) @ adjoint(vectors)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Images of aᴴQa for one integration and channel."""

    grid: Grid
    uvw: Array  # (p, 3) metres
    frequency: float

    def quadratic_form(self, matrix: Array) -> Array:
        """aᴴQa as (y, x), for a positive definite Q.

        The fast sums have an absolute error, and the form dips towards zero on bright sources, which is
        where the image matters. So the pixels in the dips are summed directly.
        """
        # The inverse of an ill-conditioned matrix is Hermitian only to its rounding.
        matrix = (matrix + adjoint(matrix)) / 2
        mean = np.trace(matrix).real
        packed, low = 2 / mean * pack(matrix), USUAL_LOW
        for error, fast_sum in self._fast_sums(packed):
            if error > max(ACCURACY * low, FINEST):
                continue
            image = np.add(fast_sum(), 1, dtype=float)
            y, x = np.divmod(np.flatnonzero(image < error / ACCURACY), self.grid.size)
            on_sky = np.hypot(*self.grid.to_lm(y, x)) < 1
            y, x, most = y[on_sky], x[on_sky], int(DIRECT_SHARE * image.size)
            if len(y) <= most:
                break
            low = np.sort(image[y, x])[most]
        image *= mean
        if len(y):
            vectors = steering(self.uvw[None], np.array([self.frequency]), lmn_from(*self.grid.to_lm(y, x)))
            image[y, x] = column_products(vectors[0, 0], matrix @ vectors[0, 0])
        return image

    def _fast_sums(self, packed: Array) -> Iterator[tuple[float, Callable[[], Array]]]:
        """Ways to image the entries off the diagonal, quickest first, with bounds on their errors."""
        baselines = baseline_vectors(self.uvw)
        if len(self.uvw) <= SEPARABLE_UP_TO:
            slopes = 2 * np.pi * self.frequency / LIGHT_SPEED * baselines[:, 2]
            for dtype in (np.complex64, np.complex128):
                for coupled, phases in enumerate(self._separation_errors(np.abs(slopes))):
                    error = float(np.abs(packed) @ (phases + 8 * np.finfo(dtype).eps))
                    yield error, partial(self._separable, packed.astype(dtype), slopes if coupled else None)
        for accuracy in (1e-3, 3e-4, 1e-4, 5e-5, 2e-5, SINGLE_LIMIT, 1e-8, 1e-12):
            image = Gridder(self.grid, accuracy).image
            error = WORST_PIXEL * accuracy * float(np.linalg.norm(packed))
            yield error, partial(image, baselines, np.array([self.frequency]), packed[:, None])

    def _separation_errors(self, slopes: Array) -> list[Array]:
        """Each baseline's largest phase error in `_separable`, without and with the coupling term.

        With A = 1 − n(l, 0) and B = 1 − n(0, m), exactly n = 1 − A − B − 2AB / (n + 1 − A − B).
        """
        edge = (self.grid.size / 2 * self.grid.scale) ** 2
        if edge > 0.4:
            return []
        sag = edge / (1 + np.sqrt(1 - edge))
        gap = 2 * sag**2 / (np.sqrt(1 - 2 * edge) + 1 - 2 * sag)
        return [slopes * gap, slopes * (gap - sag**2) + (slopes * gap) ** 2 / 2]

    def _separable(self, packed: Array, slopes: Array | None) -> Array:
        """One real matrix product, as each baseline's fringe is a row factor times a column factor.

        With the `slopes` of the phases by n, it includes the term in AB to first order.
        """
        u, v, w = self.uvw.T * (self.frequency / LIGHT_SPEED)
        l, m = self.grid.axes()
        a, b = (x[:, None] ** 2 / (1 + np.sqrt(1 - x[:, None] ** 2)) for x in (l, m))
        columns = baseline_product(phasors(np.outer(l, u) - a * w, packed.dtype))
        rows = baseline_product(phasors(b * w - np.outer(m, v), packed.dtype)) * packed
        if slopes is not None:
            columns = np.hstack([columns, columns * (a / a.max()).astype(packed.dtype)])
            rows = np.hstack([rows, rows * (1j * a.max() * slopes * b).astype(packed.dtype)])
        return rows.view(rows.real.dtype) @ columns.view(rows.real.dtype).T


def minimum_variance(
    method: str, snapshot: Snapshot, covariance: Array, alive: Array, samples: float
) -> Array:
    """One matrix's image: 1 / aᴴR⁻¹a for `mvdr`, and aᴴR⁻¹a / (p aᴴR⁻²a) for `aar`.

    In both, a lone point source reads its flux plus the noise power over p.
    """
    inverse = invert_covariance(covariance, alive, samples)
    first = snapshot.quadratic_form(inverse)
    if method == "mvdr":
        return np.reciprocal(first, out=first)
    return ratio(first, alive.sum() * snapshot.quadratic_form(inverse @ inverse))
