"""The plots that are not images of the sky."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.observation import Header
from distimg.core.products import Cycle, Gains
from distimg.core.text.times import format_time
from distimg.kernels.matrices import baseline_antennas
from distimg.report.canvas import BLANK, WIDTH, new_axes, svg_url
from distimg.report.colours import Stretch
from distimg.report.facts import angle_unit
from distimg.report.levels import extremes
from distimg.report.numbers import number

_MAX_CELLS = 400  # along an axis: about one for each pixel on a screen
_ANTENNA_LABELS = 12
_UV_POINTS = 200_000
_UV_CELLS = 300


def uv_plot(header: Header) -> str:
    """The density of samples over the uv plane, from a bounded sample of integrations and channels."""
    waves = _spread(header.frequencies, min(8, _UV_POINTS // header.baselines)) / LIGHT_SPEED
    uvw = _spread(header.uvw, _UV_POINTS // (header.baselines * len(waves)))
    first, second = baseline_antennas(len(header.antennas))
    uv = ((uvw[:, second, :2] - uvw[:, first, :2]) * waves[:, None, None, None]).reshape(-1, 2)
    uv = uv[np.isfinite(uv).all(axis=1)]
    reach = 1.05 * np.abs(uv).max(initial=0) or 1.0
    factor, unit = (1e6, "Mλ") if reach > 2e6 else (1e3, "kλ") if reach > 2e3 else (1.0, "λ")
    cells = int(np.clip(3 * np.sqrt(len(uv)), 100, _UV_CELLS))
    column, row = ((uv / reach + 1) / 2 * cells).astype(int).T
    counts = np.bincount(row * cells + column, minlength=cells**2).reshape(cells, cells)
    counts = counts + counts[::-1, ::-1]
    density = np.where(counts > 0, counts / max(counts.max(), 1), np.nan)
    axes = _axes(f"u ({unit})", f"v ({unit})", square=True)
    _show(axes, density, Stretch(0, 1, "viridis", 0.05), (-reach / factor, reach / factor) * 2)
    return svg_url(axes)


def psf_plot(psf: Array, scale: float) -> str:
    """The middle of a PSF, whose pixels are `scale` apart."""
    size, mark = angle_unit(len(psf) * scale / 4)
    reach = len(psf) * scale / size / 2
    axes = _axes(f"Offset east ({mark.strip()})", f"Offset north ({mark.strip()})", square=True)
    _show(axes, psf, Stretch(-0.2, 1, knee=0.2), (reach, -reach, -reach, reach), "Relative to the peak")
    return svg_url(axes)


def waterfall(values: Array, header: Header, label: str, *, counts: bool = False) -> str:
    """A value per (integration, channel), NaN without data. Axes of length one give a curve instead."""
    low, high = extremes(values)
    low, high = (0, max(high, 1)) if counts else (min(low, 1), max(high, 1.05))
    (title, times), megahertz = _time_axis(header.times), header.frequencies / 1e6
    if min(values.shape) == 1:
        title, x = (title, times) if len(values) > 1 else ("Frequency (MHz)", megahertz)
        x, y = _blocks(x[:, None], np.fmin)[:, 0], _blocks(values.reshape(-1, 1), np.fmax)[:, 0]
        return curve(x, y, title, label, least=low, counts=counts)
    axes = _axes(title, "Frequency (MHz)")
    axes.set_facecolor(BLANK)
    extent = (*_cells(axes.xaxis, times), *_cells(axes.yaxis, megahertz))
    _show(axes, _blocks(values.T, np.fmax), Stretch(low, high, "viridis"), extent, label, counts)
    return svg_url(axes)


def curve(x: Array, y: Array, x_title: str, y_title: str, *, least: float = 0, counts: bool = False) -> str:
    """Joined dots, on an axis that reaches down to `least`."""
    axes, order = _axes(x_title, y_title), np.argsort(x)
    axes.plot(x[order], y[order], ".-", linewidth=1)
    axes.update_datalim([(x[0], least), (x[0], max(y.max(), least + counts) or 1)])
    axes.locator_params("y", integer=counts)
    return svg_url(axes)


def convergence_plot(cycles: Sequence[Cycle], unit: str) -> str:
    """The residual's peak and noise, and the model's flux, by major cycle."""
    series = np.abs([[cycle.peak, cycle.rms, cycle.model_flux] for cycle in cycles]).T
    axes = _axes("Major cycle", unit)
    for values, label in zip(series, ("peak", "rms", "model flux"), strict=True):
        axes.plot(np.where(values > 0, values, np.nan), ".-", linewidth=1, label=label)
    if (series > 0).any():
        low, high = extremes(series[series > 0])
        axes.set(yscale="log", ylim=(low / 2, high * 2))
        axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5), numticks=7))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axes.yaxis.set_minor_locator(NullLocator())
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.legend(loc=(1.01, 0.6), frameon=False, fontsize=8, handlelength=0.8, handletextpad=0.3)
    return svg_url(axes)


def gain_plot(gains: Gains, polarisation: int, antennas: Sequence[str], *, phase: bool) -> str:
    """One polarisation's phases or amplitudes, by interval and antenna."""
    values = gains.values[:, polarisation]
    values = np.degrees(np.angle(values)) if phase else np.abs(values)
    values = np.where(gains.flagged[:, polarisation], np.nan, values)
    middle = 0.0 if phase else 1.0
    reach = max(extremes(np.abs(values - middle))[1], 1e-3)
    stretch = Stretch(middle - reach, middle + reach, "viridis")
    if phase and reach > 150:
        stretch = Stretch(-180, 180, "hsv")
    title, times = _time_axis(gains.times)
    axes = _axes(title, "")
    axes.set_facecolor(BLANK)
    extent = (*_cells(axes.xaxis, times), -0.5, len(antennas) - 0.5)
    _show(axes, _spread(values, _MAX_CELLS).T, stretch, extent, "Phase (°)" if phase else "Amplitude")
    rows = range(0, len(antennas), -(-len(antennas) // _ANTENNA_LABELS))
    axes.set_yticks(rows, [antennas[row][-10:] for row in rows], size=8)
    return svg_url(axes)


def _axes(x_title: str, y_title: str, *, square: bool = False) -> Axes:
    across, up = 3.0, 3.0 if square else 2.2
    axes = new_axes(up + 0.6, (0.9, 0.5, across, up), xlabel=x_title, ylabel=y_title)
    axes.locator_params(nbins=4)
    # Left to itself, Matplotlib measures every tick label to place these.
    axes.xaxis.set_label_coords(0.5, -0.3 / up)
    axes.yaxis.set_label_coords(-0.72 / across, 0.5)
    axes.set_title("", y=1)
    return axes


def _show(
    axes: Axes,
    values: Array,
    stretch: Stretch,
    extent: tuple[float, ...],
    label: str = "",
    counts: bool = False,
) -> None:
    """Fill the axes with an array (y, x). With a label, it has a colour bar."""
    left, right, bottom, top = extent
    axes.imshow(values, stretch.colours, stretch.norm, extent=(left, right, bottom, top))
    if label:
        box = axes.get_position()
        beside = axes.figure.add_axes((box.x1 + 0.1 / WIDTH, box.y0, 0.12 / WIDTH, box.height))
        bar = stretch.bar(beside, label)
        if counts:
            bar.locator = MaxNLocator(4, integer=True)


def _cells(axis: Axis, values: Array) -> tuple[float, float]:
    """The limits of an axis with one cell per value. Across gaps, cells are labelled with their values."""
    steps = np.diff(values)
    if len(values) > 1 and 0 < steps.max() < 1.5 * steps.min():
        return values[0] - steps[0] / 2, values[-1] + steps[-1] / 2
    digits = 3 if values[0] == 0 else 6  # elapsed times need fewer than frequencies
    cells = _spread(np.arange(len(values)), 5)
    axis.set_ticks(cells, [number(values[cell], digits) for cell in cells])
    return -0.5, len(values) - 0.5


def _blocks(values: Array, combine: np.ufunc) -> Array:
    """Combine nearly equal blocks of a 2-d array, so that a short burst is not lost between pixels."""
    for axis, length in enumerate(values.shape):
        blocks = -(-length // -(-length // _MAX_CELLS))
        values = combine.reduceat(values, np.arange(blocks) * length // blocks, axis=axis)
    return values


def _time_axis(times: Array) -> tuple[str, Array]:
    span = times[-1] - times[0]
    factor, unit = (3600, "Hours") if span > 7200 else (60, "Minutes") if span > 180 else (1, "Seconds")
    return f"{unit} since {format_time(times[0])} UTC", (times - times[0]) / factor


def _spread(values: Array, maximum: int) -> Array:
    """At most `maximum` evenly spread rows, and at least one."""
    return values[np.linspace(0, len(values) - 1, int(np.clip(maximum, 1, len(values)))).round().astype(int)]
