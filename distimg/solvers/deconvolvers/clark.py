"""Clark's minor cycle, after which bright point sources leave the pixel grid."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Layer, Points, SkyModel, merged_layers, plain
from distimg.kernels.condensing import Condenser
from distimg.kernels.restoring import fit_beam
from distimg.kernels.scales import pixels_of
from distimg.solvers.deconvolvers.base import Images, Step

# In units of the threshold. A fainter source needs too few components to gain from one point.
CONDENSE_ABOVE = 3


@dataclass(frozen=True)
class Clark:
    """`Deconvolver`."""

    gain: float

    def peaks(self, images: Images, sky: SkyModel) -> tuple[float, float]:
        inside = images.residual[pixels_of(Layer(plain(sky.support)), images.grid)]
        return _peak(images.residual), float(np.abs(inside).max(initial=0))

    def step(self, images: Images, sky: SkyModel, floor: float, iterations: int) -> Step:
        from distimg.kernels.minor import deep_cycle, minor_cycle  # numba is slow to import

        floor, deep = images.floors(floor)
        found, used, expected = minor_cycle(images.residual, images.psf, floor, self.gain, iterations)
        new = np.column_stack(found)[:, [2, 0, 1]]
        if images.deep is not None:
            sky = replace(sky, support=merged_layers(*sky.support, Layer(_to_points(new, images))))
        if deep < floor and len(around := _around(plain(sky.support), images)):
            (y, x, flux), more = deep_cycle(
                images.residual, images.psf, found, around, deep, self.gain, iterations - used
            )
            new, used = np.concatenate([new, np.column_stack([flux, y, x])]), used + more
        if used < iterations:
            harmless = _peak(images.residual) / 4
            # After a cycle that reaches the threshold, a point that left more than that would cost another.
            harmless = min(harmless, images.threshold) if floor <= images.threshold else harmless
            return Step(condensed(sky, images, images.planes[0], new, harmless), used, expected)
        return Step(sky.with_pixels((sky.pixels + _to_points(new, images)).merged()), used, expected)


def condensed(sky: SkyModel, images: Images, residual: Array, new: Array, harmless: float) -> SkyModel:
    """The model with the `new` rows (flux √r, y, x) of a residual, and with its bright points off the grid.

    No point may leave more than `harmless` in the residual.
    """
    scale = images.grid.scale
    root = np.linalg.cholesky(fit_beam(images.psf, scale).covariance())
    whiten = np.linalg.solve(root, np.array([[0, -scale], [scale, 0]]))
    points, kept = Condenser(residual, images.psf, whiten, images.threshold, harmless, images.mask).condense(
        _to_rows(sky.points, images), _to_rows(sky.pixels, images), new, CONDENSE_ABOVE * images.threshold
    )
    pixels = (sky.pixels + _to_points(new, images))[kept].merged()
    return replace(sky, points=_to_points(points, images)).with_pixels(pixels)


def _peak(image: Array) -> float:
    return max(float(image.max()), -float(image.min()))


def _around(support: Points, images: Images) -> Array:
    """The support's pixels and their neighbours, which a source between pixels needs, as flat indices."""
    (y, x), steps, size = pixels_of(Layer(support), images.grid), np.arange(-1, 2), images.grid.size
    rows, columns = ((each[:, None] + steps).clip(0, size - 1) for each in (y, x))
    pixels = np.unique(rows[:, :, None] * size + columns[:, None])
    return pixels[images.residual.ravel()[pixels] != 0]


def _to_rows(points: Points, images: Images) -> Array:
    """Rows of (flux √r, y, x)."""
    y, x = images.grid.to_pixel(points.l, points.m)
    return np.column_stack([points.flux * images.root_at(y, x), y, x])


def _to_points(rows: Array, images: Images) -> Points:
    flux, y, x = rows.T
    return Points.of(flux / images.root_at(y, x), *images.grid.to_lm(y, x))
