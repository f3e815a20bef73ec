"""Images in Matplotlib's colour maps, on a stretch set by the noise."""

import io
from dataclasses import dataclass
from functools import cache

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import AsinhNorm, Normalize, to_rgb
from matplotlib.ticker import FuncFormatter, MaxNLocator
from PIL import Image

from distimg.core.arrays import Array
from distimg.report.canvas import BLANK, data_url
from distimg.report.levels import extremes, sample
from distimg.report.numbers import number

MAX_PIXELS = 1024
_LEVELS = 128  # the eye tells no more apart, and noise takes less room
# In units of the noise: black, the end of the linear part, and the least and the usual value of white.
_BLACK, _LINEAR, _LEAST_WHITE, _WHITE = -3.0, 3.0, 5.0, 50.0
_UNSATURATED = 99.8  # per cent of the pixels at least, so that bright extended sky keeps its shape
_SOURCE = 5.0  # times the noise


@dataclass(frozen=True)
class Stretch:
    """A mapping from values to colours: linear, or logarithmic beyond ±`knee`."""

    low: float
    high: float
    colours: str = "inferno"
    knee: float | None = None

    @property
    def norm(self) -> Normalize:
        high = self.high if self.high > self.low else self.low + (abs(self.low) or 1)
        return AsinhNorm(self.knee, self.low, high) if self.knee else Normalize(self.low, high)

    def in_units(self, size: float) -> "Stretch":
        """The same for values that are divided by `size`."""
        return Stretch(self.low / size, self.high / size, self.colours, self.knee and self.knee / size)

    def png_url(self, values: Array) -> str:
        """An array (y, x) with row 0 at the bottom. A palette makes it a quarter of `imsave`'s work."""
        fractions = np.ma.getdata(self.norm(np.nan_to_num(values[::-1])))
        levels = np.where(np.isnan(values[::-1]), _LEVELS, np.clip(fractions * _LEVELS, 0, _LEVELS - 1))
        image = Image.fromarray(levels.astype(np.uint8))
        image.putpalette(_palette(self.colours))
        image.save(content := io.BytesIO(), "png", compress_level=1)
        return data_url("png", content.getvalue())

    def bar(self, axes: Axes, label: str, *, horizontal: bool = False) -> Colorbar:
        """Draw the colour bar into `axes`."""
        norm, colours = self.norm, mpl.colormaps[self.colours].resampled(_LEVELS)
        bar = Colorbar(
            axes, cmap=colours, norm=norm, label=label, orientation="horizontal" if horizontal else "vertical"
        )
        bar.minorticks_off()
        if self.knee:
            # The stock ticks are powers of ten, of which a stretch of the noise has one or two.
            zero = float(norm(0.0))
            places = np.asarray(norm.inverse(np.arange(zero % 0.2, 1, 0.2)))
            ticks = [float(f"{x:.1g}") if abs(x) > self.knee / 100 else 0.0 for x in places]
            ticks = [x for x in ticks if self.low <= x <= self.high]
            bar.set_ticks(ticks, labels=[number(x) for x in ticks])
        else:
            bar.locator = MaxNLocator(4, steps=[1, 2, 5, 10])
            bar.formatter = FuncFormatter(lambda value, _: number(value, 4))
        return bar


def noise_stretch(image: Array, noise: float) -> Stretch:
    """Shows the noise and the faintest sources. The brightest saturate."""
    peak = extremes(image)[1]
    noise = noise if noise > 0 else abs(peak) / _WHITE or 1.0
    broad = float(np.percentile(np.nan_to_num(sample(image)), _UNSATURATED))
    white = max(min(peak, _WHITE * noise), _LEAST_WHITE * noise, broad)
    return Stretch(_BLACK * noise, white, knee=_LINEAR * noise)


def shrunk(image: Array, noise: float = np.inf, most: int = MAX_PIXELS) -> Array:
    """At most `most` pixels a side: means, but the extremes at sources, which a mean would dim."""
    size = len(image)
    if size <= most:
        return image
    image = image.astype(np.float32, copy=False)
    side = size // -(-size // most)
    small = np.array(Image.fromarray(image).resize((side, side), Image.Resampling.BOX))
    if np.isfinite(noise):
        y, x = np.divmod(np.flatnonzero(np.abs(image) > _SOURCE * noise), size)
        values, cells = (
            image[y, x],
            (2 * y + 1) * side // (2 * size) * side + (2 * x + 1) * side // (2 * size),
        )
        with np.errstate(invalid="ignore"):  # a cell with a blank pixel stays blank
            np.minimum.at(small.ravel(), cells[values < 0], values[values < 0])
            np.maximum.at(small.ravel(), cells[values > 0], values[values > 0])
    return small


@cache
def _palette(name: str) -> bytes:
    ramp = mpl.colormaps[name](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]
    return ramp.tobytes() + bytes(round(255 * part) for part in to_rgb(BLANK))
