"""Clark's minor cycle, after which bright point sources leave the pixel grid."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Points, SkyModel
from distimg.kernels.condensing import Condenser
from distimg.kernels.restoring import fit_beam
from distimg.solvers.deconvolvers.base import Images, Step

# In units of the threshold. A fainter source needs too few components to gain from one point.
CONDENSE_ABOVE = 3


@dataclass(frozen=True)
class Clark:
    """`Deconvolver`."""

    gain: float

    def step(self, images: Images, sky: SkyModel, floor: float, iterations: int) -> Step:
        from distimg.kernels.minor import minor_cycle  # numba is slow to import

        (y, x, flux), used, expected = minor_cycle(images.residual, images.psf, floor, self.gain, iterations)
        new = np.column_stack([flux, y, x])
        pixels = sky.pixels + _to_points(new, images)
        if used < iterations:
            points, kept = _condenser(images).condense(
                _to_rows(sky.points, images),
                _to_rows(sky.pixels, images),
                new,
                CONDENSE_ABOVE * images.threshold,
            )
            sky, pixels = replace(sky, points=_to_points(points, images)), pixels[kept]
        return Step(sky.with_pixels(pixels.merged()), used, expected)


def _condenser(images: Images) -> Condenser:
    scale, peak = images.grid.scale, max(float(images.residual.max()), -float(images.residual.min()))
    in_pixels = np.array([[0, -scale], [scale, 0]])
    whiten = np.linalg.solve(np.linalg.cholesky(fit_beam(images.psf, scale).covariance()), in_pixels)
    return Condenser(images.residual, images.psf, whiten, images.threshold, peak / 4, images.mask)


def _root_response(y: Array, x: Array, images: Images) -> Array | float:
    rows, columns = np.rint([y, x]).clip(0, images.grid.size - 1).astype(int)
    return 1.0 if images.root_response is None else images.root_response[rows, columns]


def _to_rows(points: Points, images: Images) -> Array:
    """Rows of (flux √r, y, x)."""
    y, x = images.grid.to_pixel(points.l, points.m)
    return np.column_stack([points.flux * _root_response(y, x, images), y, x])


def _to_points(rows: Array, images: Images) -> Points:
    flux, y, x = rows.T
    return Points.of(flux / _root_response(y, x, images), *images.grid.to_lm(y, x))
