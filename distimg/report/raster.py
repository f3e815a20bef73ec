"""Arrays to coloured PNG images."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from distimg.core.arrays import Array

# Evenly spaced colours, between which the palette is interpolated.
HEAT = ("000004", "1f0c48", "550f6d", "88226a", "ba3655", "e35933", "f98e09", "f9cb35", "fcffa4")
COOL = ("440154", "46327e", "365c8d", "277f8e", "1fa187", "4ac16d", "a0da39", "fde725")
SIGNED = ("053061", "2f79b5", "a7d0e4", "f7f7f7", "f7b799", "c13639", "67001f")
CYCLIC = ("2f1436", "3b5fc0", "2fa8a0", "d8d24a", "e0812f", "a5304f", "2f1436")
BLANK = "d9dce1"
MAX_PIXELS = 768
_LEVELS = 255  # the 256th colour is for NaN


@dataclass(frozen=True)
class Scale:
    """A mapping from values to colours: linear, or logarithmic beyond ±`knee`."""

    low: float
    high: float
    colours: tuple[str, ...] = HEAT
    knee: float | None = None

    def fraction(self, values: ArrayLike) -> Array:
        """Positions along the colour bar, from 0 to 1."""
        low, high = self._stretch([self.low, self.high])
        return np.clip((self._stretch(values) - low) / (high - low or 1), 0, 1)

    def _stretch(self, values: ArrayLike) -> Array:
        array = np.asarray(values, float)
        return np.arcsinh(array / self.knee) if self.knee else array


def png_uri(values: Array, scale: Scale) -> str:
    """A data URI of an array (y, x), with row 0 at the bottom."""
    levels = np.nan_to_num(np.rint(scale.fraction(values[::-1]) * (_LEVELS - 1)), nan=_LEVELS)
    image = Image.fromarray(levels.astype(np.uint8))
    image.putpalette(_palette(scale.colours))
    stream = io.BytesIO()
    image.save(stream, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()


def shrink_image(image: Array, noise: float) -> Array:
    """At most MAX_PIXELS a side: block means, but block maxima at sources, which a mean would dim."""
    if max(image.shape) <= MAX_PIXELS:
        return image
    peaks = shrink(image, np.fmax)
    return np.where(peaks > 5 * noise, peaks, shrink(image, np.add) / shrink(np.ones_like(image), np.add))


def shrink(values: Array, combine: np.ufunc) -> Array:
    """Combine nearly equal blocks of a 2-d array, down to at most MAX_PIXELS a side."""
    for axis, length in enumerate(values.shape):
        blocks = -(-length // -(-length // MAX_PIXELS))
        values = combine.reduceat(values, np.arange(blocks) * length // blocks, axis=axis)
    return values


def extremes(*arrays: Array) -> tuple[float, float]:
    """The least and greatest finite values; 0 and 1 if there is none."""
    finite = [values for values in (np.asarray(array)[np.isfinite(array)] for array in arrays) if values.size]
    if not finite:
        return 0.0, 1.0
    return min(float(values.min()) for values in finite), max(float(values.max()) for values in finite)


def _palette(colours: tuple[str, ...]) -> bytes:
    anchors = np.array([list(bytes.fromhex(colour)) for colour in colours])
    steps = np.linspace(0, len(colours) - 1, _LEVELS)
    ramp = np.stack([np.interp(steps, np.arange(len(colours)), channel) for channel in anchors.T], axis=1)
    return np.rint(ramp).astype(np.uint8).tobytes() + bytes.fromhex(BLANK)
