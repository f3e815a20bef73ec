"""CLEAN masks from FITS images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import wcs
from astropy.coordinates import SkyCoord
from astropy.io import fits
from scipy import ndimage

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.core.grid import Grid
from distimg.io.images import first_image

_ROWS = 256  # of the grid or the mask at a time, to bound the memory of the coordinate arrays


@dataclass(frozen=True, eq=False)
class Mask:
    """Where sources may be sought. Calling it gives the mask (y, x) on an image grid."""

    name: str
    allowed: Array
    sky: wcs.WCS | None

    def __call__(self, grid: Grid, centre: Direction) -> Array:
        if self.sky is None and self.allowed.shape != (grid.size, grid.size):
            height, width = self.allowed.shape
            raise InputError(
                f"{self.name}: the mask has no sky coordinates, so it must have the image's "
                f"{grid.size} × {grid.size} pixels, not {width} × {height}"
            )
        allowed = self.allowed if self._fits(grid, centre) else self._resampled(grid, centre)
        allowed = allowed & grid.visible()
        if not allowed.any():
            raise InputError(f"{self.name}: the mask allows no pixel of the imaged field")
        return allowed

    def _fits(self, grid: Grid, centre: Direction) -> bool:
        """Whether the mask is already on this grid, judged from a few pixels."""
        if self.sky is None:
            return True
        y, x = np.meshgrid(*2 * [np.linspace(0.2, 0.8, 4) * grid.size])
        same = np.allclose(self._locate(grid, centre, y, x), (y, x), rtol=0, atol=0.05)
        return same and self.allowed.shape == (grid.size, grid.size)

    def _resampled(self, grid: Grid, centre: Direction) -> Array:
        """An image pixel is allowed if its centre is in the mask, or if it holds an allowed pixel."""
        result = self._outlines(grid, centre)
        height, width = self.allowed.shape
        for start in range(0, grid.size, _ROWS):
            block = result[start : start + _ROWS]
            rows, columns = np.mgrid[: len(block), : block.shape[1]]
            y, x = np.rint(self._locate(grid, centre, rows + start, columns))
            inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
            block[inside] |= self.allowed[y[inside].astype(int), x[inside].astype(int)]
        return result

    def _outlines(self, grid: Grid, centre: Direction) -> Array:
        """The image pixels that hold the edge of an island. A small island is nothing but edge."""
        assert self.sky is not None
        result = np.zeros((grid.size, grid.size), bool)
        for start in range(0, len(self.allowed), _ROWS):
            block = self.allowed[start : start + _ROWS]
            rows, columns = np.nonzero(block & ~ndimage.binary_erosion(block))
            if not len(rows):
                continue
            places = self.sky.pixel_to_world(columns, rows + start)
            places = places.transform_to(centre.frame.lower(), merge_attributes=False)
            l, m, n = centre.to_lmn(places.ra.rad, places.dec.rad).T
            y, x = np.rint(grid.to_pixel(l, m))
            inside = (n > 0) & (y >= 0) & (y < grid.size) & (x >= 0) & (x < grid.size)
            result[y[inside].astype(int), x[inside].astype(int)] = True
        return result

    def _locate(self, grid: Grid, centre: Direction, y: Array, x: Array) -> Array:
        """The mask's pixel coordinates (2, ...) of image pixels."""
        assert self.sky is not None
        ra, dec = centre.to_radec(*grid.to_lm(y, x))
        return np.array(
            self.sky.world_to_pixel(SkyCoord(ra, dec, unit="rad", frame=centre.frame.lower()))[::-1]
        )


def read_mask(path: Path) -> Mask:
    """Read a mask. A pixel is allowed if it is finite and not zero in any plane."""
    with first_image(path, "mask") as (image, _):
        allowed, sky = _allowed(image), wcs.WCS(image.header, naxis=2)
    return Mask(str(path), allowed, sky if sky.has_celestial else None)


def _allowed(image: fits.ImageHDU) -> Array:
    """A plane at a time, as a cube's mask can be larger than the memory."""
    allowed = np.zeros(image.shape[-2:], bool)
    for index in np.ndindex(image.shape[:-2]):
        plane = image.section[(*index, slice(None), slice(None))]
        allowed |= np.isfinite(plane) & (plane != 0)
    return allowed
