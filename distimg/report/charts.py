"""The plots that are not images of the sky."""

from collections.abc import Sequence

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.observation import Header
from distimg.core.products import Cycle, Gains
from distimg.core.text.times import format_time
from distimg.report.raster import COOL, CYCLIC, Scale, extremes, shrink
from distimg.report.svg import SERIES, WIDTH, Plot, padded
from distimg.report.ticks import Ticks, linear_ticks, log_ticks, number

_UV_POINTS = 400_000
_UV_CELLS = 300


def uv_plot(header: Header) -> Plot:
    """The density of samples over the uv plane, from a bounded sample of integrations and channels."""
    waves = _spread(header.frequencies, min(8, _UV_POINTS // header.baselines)) / LIGHT_SPEED
    uvw = _spread(header.uvw, _UV_POINTS // (header.baselines * len(waves)))
    first, second = np.triu_indices(len(header.antennas), 1)
    uv = ((uvw[:, second, :2] - uvw[:, first, :2]) * waves[:, None, None, None]).reshape(-1, 2)
    uv = uv[np.isfinite(uv).all(axis=1)]
    reach = 1.05 * np.abs(uv).max(initial=0) or 1.0
    factor, unit = (1e6, "Mλ") if reach > 2e6 else (1e3, "kλ") if reach > 2e3 else (1.0, "λ")
    cells = int(np.clip(3 * np.sqrt(len(uv)), 100, _UV_CELLS))
    column, row = ((uv / reach + 1) / 2 * cells).astype(int).T
    counts = np.bincount(row * cells + column, minlength=cells**2).reshape(cells, cells)
    counts = counts + counts[::-1, ::-1]
    density = np.where(counts > 0, counts / max(counts.max(), 1), np.nan)
    plot = Plot((-reach / factor, reach / factor), (-reach / factor, reach / factor), height=WIDTH)
    plot.image(density, Scale(0, 1, COOL[:-1], knee=0.05), "Relative density")
    plot.axes(f"u ({unit})", f"v ({unit})")
    return plot


def waterfall(values: Array, header: Header, label: str, *, counts: bool = False) -> Plot:
    """A value per (integration, channel), NaN without data. Axes of length one give a curve instead."""
    low, high = extremes(values)
    low, high = (0, max(high, 1)) if counts else (min(low, 1), max(high, 1.05))
    if min(values.shape) == 1:
        return _profile(values, header, label, (low, high), counts)
    plot = Plot((-0.5, values.shape[0] - 0.5), (-0.5, values.shape[1] - 0.5))
    marks = linear_ticks(low, high, whole=True) if counts else None
    plot.image(shrink(values.T, np.fmax), Scale(low, high, COOL), label, marks)
    title, times = _time_axis(header.times)
    plot.axes(title, "Frequency (MHz)", _index_ticks(times), _index_ticks(header.frequencies / 1e6))
    return plot


def convergence_plot(cycles: Sequence[Cycle], unit: str) -> Plot:
    """The residual's peak and noise, and the model's flux, by major cycle."""
    series = np.abs([[cycle.peak, cycle.rms, cycle.model_flux] for cycle in cycles]).T
    logs = np.log10(np.where(series > 0, series, np.nan))
    plot = Plot(padded(0, max(len(cycles) - 1, 1)), padded(*extremes(logs)))
    for values, colour in zip(logs, SERIES, strict=False):
        plot.line(np.arange(len(cycles)), values, colour=colour)
        plot.dots(np.arange(len(cycles)), values, colour)
    plot.legend(["peak", "rms", "model flux"])
    plot.axes("Major cycle", unit, linear_ticks(0, len(cycles) - 1, whole=True), log_ticks(*plot.y))
    return plot


def gain_plot(gains: Gains, polarisation: int, antennas: Sequence[str], *, phase: bool) -> Plot:
    """One polarisation's phases or amplitudes, by interval and antenna."""
    values = (
        np.degrees(np.angle(gains.values[:, polarisation]))
        if phase
        else np.abs(gains.values[:, polarisation])
    )
    values = np.where(gains.flagged[:, polarisation], np.nan, values).T
    middle = 0.0 if phase else 1.0
    reach = max(extremes(np.abs(values - middle))[1], 1e-3)
    scale = Scale(middle - reach, middle + reach, COOL)
    if phase and reach > 150:
        scale = Scale(-180, 180, CYCLIC)
    plot = Plot((-0.5, values.shape[1] - 0.5), (-0.5, len(antennas) - 0.5))
    plot.image(_spread(values.T, 768).T, scale, "Phase (°)" if phase else "Amplitude")
    title, times = _time_axis(gains.times)
    names = [(row, antennas[row][-10:]) for row in range(0, len(antennas), -(-len(antennas) // 16))]
    plot.axes(title, "", _index_ticks(times), names)
    return plot


def _profile(values: Array, header: Header, label: str, span: tuple[float, float], counts: bool) -> Plot:
    title, x = _time_axis(header.times) if len(values) > 1 else ("Frequency (MHz)", header.frequencies / 1e6)
    x, y = shrink(x[:, None], np.fmin)[:, 0], shrink(values.reshape(-1, 1), np.fmax)[:, 0]
    plot = Plot(padded(x[0], x[-1]), padded(*span))
    plot.line(x, y)
    plot.dots(x, y)
    plot.axes(title, label, y=linear_ticks(*span, whole=counts))
    return plot


def _time_axis(times: Array) -> tuple[str, Array]:
    span = times[-1] - times[0]
    factor, unit = (3600, "Hours") if span > 7200 else (60, "Minutes") if span > 180 else (1, "Seconds")
    return f"{unit} since {format_time(times[0])} UTC", (times - times[0]) / factor


def _index_ticks(values: Array) -> Ticks:
    """Ticks for an axis with one cell per value. Across gaps, cells are labelled with their own values."""
    cells, steps = np.arange(len(values)), np.diff(values)
    if len(values) > 1 and 0 < steps.max() < 1.5 * steps.min():
        return [
            (float(np.interp(at, values, cells)), text) for at, text in linear_ticks(values[0], values[-1])
        ]
    digits = 3 if values[0] == 0 else 6  # elapsed times need fewer than frequencies
    return [(cell, number(values[cell], digits)) for cell in _spread(cells, 5)]


def _spread(values: Array, maximum: int) -> Array:
    """At most `maximum` evenly spread rows, and at least one."""
    return values[np.linspace(0, len(values) - 1, int(np.clip(maximum, 1, len(values)))).round().astype(int)]
