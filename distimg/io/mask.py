"""CLEAN masks from FITS images."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import wcs
from astropy.coordinates import SkyCoord
from astropy.io import fits

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.core.grid import Grid

_ROWS = 256  # of the grid at a time, to bound the memory of the coordinate arrays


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
        """Each image pixel takes the value of the mask pixel that it lies in."""
        result = np.zeros((grid.size, grid.size), bool)
        height, width = self.allowed.shape
        for start in range(0, grid.size, _ROWS):
            block = result[start : start + _ROWS]
            rows, columns = np.indices(block.shape)
            y, x = np.rint(self._locate(grid, centre, rows + start, columns))
            inside = (y >= 0) & (y < height) & (x >= 0) & (x < width)
            block[inside] = self.allowed[y[inside].astype(int), x[inside].astype(int)]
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
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            image = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
            if image is None:
                raise ValueError("it holds no image")
            planes = image.data.reshape(-1, *image.shape[-2:])
            sky = wcs.WCS(image.header, naxis=2)
    except (OSError, ValueError, TypeError, KeyError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().split(". ")[0]
        raise InputError(f"{path}: cannot read the mask as a FITS image: {cause}") from None
    allowed = (np.isfinite(planes) & (planes != 0)).any(axis=0)
    return Mask(str(path), allowed, sky if sky.has_celestial else None)
