"""Primary beams from FITS images."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy import wcs
from astropy.coordinates import SkyCoord
from scipy.ndimage import map_coordinates

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.io.images import first_image

# A power beam peaks at 1. Another image, or one in decibels or per cent, does not.
LOWEST_PEAK, HIGHEST_PEAK = 0.1, 1.2
_OTHER_KINDS = ". The other kinds are none, auto, meerkat, airy:13.5m and gaussian:50arcmin"


@dataclass(frozen=True, eq=False)
class BeamImage:
    """The power, placed on the sky or about the pointing."""

    planes: Array  # (frequency, y, x)
    frequencies: Array  # rising
    sky: wcs.WCS
    pointing: Direction

    def __call__(self, ra: Array, dec: Array, frequency: float) -> Array:
        """Linear between planes, and 0 off the image."""
        if self.sky.has_celestial and np.any(self.sky.wcs.crval):
            x, y = self.sky.world_to_pixel(SkyCoord(ra, dec, unit="rad", frame=self.pointing.frame.lower()))
        else:
            l, m, n = np.moveaxis(self.pointing.to_lmn(ra, dec), -1, 0)
            offsets = np.degrees(np.where(n > 0, [l, m], np.nan))
            steps = np.linalg.inv(self.sky.pixel_scale_matrix) @ offsets.reshape(2, -1)
            x, y = (steps + self.sky.wcs.crpix[:, None] - 1).reshape(offsets.shape)
        place = np.interp(frequency, self.frequencies, np.arange(len(self.planes)))
        low, high = self.planes[int(place)], self.planes[int(np.ceil(place))]
        # Half a pixel beyond the outermost centres is still on the image.
        inside = (np.minimum(x, y) > -0.5) & (x < low.shape[1] - 0.5) & (y < low.shape[0] - 0.5)
        plane = low + place % 1 * (high - low)
        return map_coordinates(plane, np.nan_to_num([y, x]), order=1, mode="nearest") * inside


def read_beam(path: Path, pointing: Direction) -> BeamImage:
    """The first Stokes plane of an image or cube. Axes that are not on the sky are offsets in degrees."""
    with first_image(path, "primary beam", _OTHER_KINDS) as (image, hdus):
        if not {"CDELT1", "CD1_1"} & set(image.header):
            raise ValueError("it holds no image with a pixel size")
        axes, sky = wcs.WCS(image.header), wcs.WCS(image.header, naxis=2)
        kinds = [str(image.header.get(f"CTYPE{n}", "")) for n in range(len(image.shape), 2, -1)]
        if any(
            size > 1 and not kind.startswith(("FREQ", "STOKES"))
            for size, kind in zip(image.shape, kinds, strict=False)
        ):
            raise ValueError("its further axes must be FREQ or STOKES")
        index = tuple(slice(None) if kind.startswith("FREQ") else 0 for kind in kinds)
        planes = np.nan_to_num(image.data[index].astype(np.float32)).reshape(-1, *image.shape[-2:])
        frequencies = (
            axes.spectral.wcs_pix2world(np.arange(len(planes)), 0)[0] if len(planes) > 1 else np.zeros(1)
        )
        if "CHANNELS" in hdus:
            frequencies = hdus["CHANNELS"].data["FREQ"]
    if not LOWEST_PEAK < planes.max() < HIGHEST_PEAK:
        raise InputError(
            f"{path}: a primary beam is the power over that at its peak, but this peaks at {planes.max():.3g}"
        )
    order = [n for n in np.argsort(frequencies) if planes[n].any()]
    return BeamImage(planes[order], frequencies[order], sky, pointing)
