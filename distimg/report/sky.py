"""Images of the sky, with celestial axes or with the horizon."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.observation import Header
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.report import ticks
from distimg.report.landmarks import bright_sources, local_lmn
from distimg.report.raster import Scale, extremes
from distimg.report.svg import WIDTH, Plot

MAX_MARKS = 30
_TIME_SECOND = 15 * ARCSEC


def flux_scale(noise: float, *images: Array) -> Scale:
    """One scale for some images: linear near the noise and logarithmic above, to show both."""
    low, high = extremes(*images)
    high = high if high > 0 else abs(low) or 1.0
    knee = max(3 * noise, high * 1e-5) if noise > 0 else high / 100
    return Scale(min(max(low, -knee), 0.0), high, knee=knee)


def sky_plot(
    image: Array,
    header: Header,
    grid: Grid,
    scale: Scale,
    unit: str,
    *,
    sources: Sequence[Source] = (),
    beam: Beam | None = None,
) -> Plot:
    """An image that covers `grid`, at any resolution, with the first sources ringed and numbered."""
    l, m = grid.to_lm(*2 * [np.array([-0.5, grid.size - 0.5])])
    plot = Plot((l[0], l[1]), (m[0], m[1]), height=WIDTH)
    plot.image(image, scale, unit)
    if grid.all_sky:
        _horizon(plot, header)
    else:
        _graticule(plot, header)
    for name, (ra, dec) in bright_sources(header).items():
        _mark(plot, header.centre.to_lmn(ra, dec), name, "landmark")
    for count, source in enumerate(sources[:MAX_MARKS], start=1):
        _mark(plot, header.centre.to_lmn(source.ra, source.dec), str(count), "source")
    if beam is not None and beam.major < (m[1] - m[0]) / 4:
        inset = 0.03 * (m[1] - m[0]) + beam.major / 2
        plot.ellipse(l[0] - inset, m[0] + inset, beam.minor, beam.major, math.degrees(beam.angle))
    return plot


def _mark(plot: Plot, lmn: Array, label: str, style: str) -> None:
    l, m, n = lmn
    if n > 0 and plot.x[1] < l < plot.x[0] and plot.y[0] < m < plot.y[1]:
        plot.ring(l, m, label, style)


def _horizon(plot: Plot, header: Header) -> None:
    for elevation in (0, 30, 60):
        l, m, _ = local_lmn(header, np.arange(0, 361, 3), elevation).T
        plot.line(l, m, "graticule" if elevation else "horizon")
        if elevation:
            l, m, _ = local_lmn(header, 180, elevation)
            plot.text(l, m, f"{elevation}°", "on-image faint")
    for azimuth, point in enumerate(("N", "NE", "E", "SE", "S", "SW", "W", "NW")):
        l, m, _ = local_lmn(header, 45 * azimuth, 0)
        # The colour bar leaves no room outside the western horizon.
        reach = 0.94 if point == "W" else 1.07
        plot.text(reach * l, reach * m, point, "on-image compass" if point == "W" else "compass")


def _graticule(plot: Plot, header: Header) -> None:
    """Lines of right ascension and declination, labelled where they meet the lower and left edges."""
    l, m = np.meshgrid(np.linspace(*plot.x, 101), np.linspace(*plot.y, 101))
    ra, dec = header.centre.to_radec(l, m)
    ra = header.centre.ra + (ra - header.centre.ra + np.pi) % (2 * np.pi) - np.pi
    off_sky = l**2 + m**2 >= 1
    ra[off_sky] = dec[off_sky] = np.nan
    (ra_low, ra_high), (dec_low, dec_high) = extremes(ra), extremes(dec)
    meridians = _levels(ra_low, ra_high, _TIME_SECOND, 8 if ra_high - ra_low > 1 else 4, ticks.hours)
    parallels = _levels(dec_low, dec_high, ARCSEC, 6, ticks.degrees)
    for value, _ in meridians:
        _curve(plot, header.centre.to_lmn(value, np.linspace(dec_low, dec_high, 60)))
    for value, _ in parallels:
        _curve(plot, header.centre.to_lmn(np.linspace(ra_low, ra_high, 90), value))
    # Where the edges are off the sky, the labels go along the middle lines instead.
    edge = 50 if off_sky[0].mean() > 0.5 else 0
    x, y = _crossings(l[edge], ra[edge], meridians), _crossings(m[:, edge], dec[:, edge], parallels)
    if edge:
        for place, label in x:
            plot.text(place, m[edge, 0], label, "on-image faint")
        for place, label in y:
            plot.text(l[0, edge], place, label, "on-image faint")
        x = y = []
    frame = "ICRS" if header.centre.frame == "ICRS" else "J2000"
    plot.axes(f"Right ascension ({frame})", "Declination", x, y)


def _levels(
    low: float, high: float, unit: float, maximum: int, label: Callable[[float, float], str]
) -> ticks.Ticks:
    step = ticks.sexagesimal_step((high - low) / unit, maximum)
    counts = range(math.ceil(low / unit / step), math.floor(high / unit / step) + 1)
    return [(count * step * unit, label(count * step, step)) for count in counts]


def _curve(plot: Plot, lmn: Array) -> None:
    plot.line(np.where(lmn[:, 2] > 0, lmn[:, 0], np.nan), lmn[:, 1], "graticule")


def _crossings(places: Array, values: Array, levels: ticks.Ticks) -> ticks.Ticks:
    """Where the values along a line pass each level, leaving out labels that would collide."""
    found: list[tuple[float, str]] = []
    room = abs(places[-1] - places[0]) / 7
    for level, label in levels:
        offset = values - level
        passes = ((offset[:-1] < 0) != (offset[1:] < 0)) & (np.abs(np.diff(offset)) < 1)
        for k in np.flatnonzero(passes):
            place = places[k] + (places[k + 1] - places[k]) * offset[k] / (offset[k] - offset[k + 1])
            if all(abs(place - other) > room for other, _ in found):
                found.append((place, label))
    return found
