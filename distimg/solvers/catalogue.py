"""From CLEAN components to a list of sources."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction
from distimg.core.grid import Beam, Grid
from distimg.core.model import Model, Points
from distimg.core.sky import Source
from distimg.graph.measurement import Measurement
from distimg.kernels.peaks import climb
from distimg.solvers.refine import MOST_SOURCES, Fit, Refiner

LEAST_SIGMAS = 3.0
# Peaks whose saddle is higher than this share of the lower one are one source.
SADDLE = 0.8


@dataclass(frozen=True, eq=False)
class Restored:
    """The images in which sources are measured, in flux per beam."""

    grid: Grid
    beam: Beam
    smooth: Array  # the components convolved with the beam
    residual: Array
    rms: float
    threshold: float


def split_known(
    known: tuple[Source, ...], centre: Direction, grid: Grid, frequency: float
) -> tuple[Points, tuple[Source, ...]]:
    """The known point sources that lie in the image, which are fitted, and the others, which are not."""
    lmn = centre.to_lmn([source.ra for source in known], [source.dec for source in known])
    flux = np.array([source.spectrum(np.array(frequency)) for source in known])
    fitted = in_image(lmn, grid) & (flux > 0) & np.array([not source.major for source in known], bool)
    rest = tuple(source for source, taken in zip(known, fitted, strict=True) if not taken)
    return Points.of(flux, lmn[:, 0], lmn[:, 1])[fitted], rest


def in_image(lmn: Array, grid: Grid) -> Array:
    """Which directions (source, 3) fall on a pixel."""
    pixels = np.rint(grid.to_pixel(lmn[:, 0], lmn[:, 1]))
    return (lmn[:, 2] > 0) & (pixels >= 0).all(axis=0) & (pixels < grid.size).all(axis=0)


def clean_sources(
    data: Measurement, model: Model, restored: Restored, objective: str
) -> tuple[list[Source], Fit]:
    """Merge the model's pixels and points into sources, and fit the compact ones to the data.

    Resolved sources, and components that belong to none, stay in the model as they are meanwhile.
    """
    components, centre = model.pixels + model.points, data.header.centre
    starts, sources, replaced = [], [], np.zeros(len(components), bool)
    for members, y, x in _islands(components, restored):
        island = components[members]
        start = _centroid(island, restored, y, x)
        peak = restored.smooth[y, x] + restored.residual[y, x]
        if _is_resolved(start.flux[0], peak, restored) or len(starts) == MOST_SOURCES:
            sources.append(_measured(island, start, peak, restored, centre))
        else:
            starts.append(start.table[0])
            replaced[members] = True
    on_grid = np.arange(len(components)) < len(model.pixels)
    rest = replace(model, pixels=components[~replaced & on_grid], points=Points(np.reshape(starts, (-1, 3))))
    rest = replace(rest, known=rest.known + tuple(as_sources(components[~replaced & ~on_grid], centre)))
    fit = Refiner(data, restored.beam, objective).fit(rest, LEAST_SIGMAS)
    if objective != "likelihood":
        fit.errors = _with_own_noise(fit, data.census["samples"] / np.nan_to_num(fit.overstated, nan=1.0))
    kept = fit.points.flux > restored.threshold
    return sources + as_sources(fit.points[kept], centre, fit.errors[kept]), fit


def _with_own_noise(fit: Fit, samples: float) -> Array:
    """Least squares does not know that a source's own power fluctuates, by 1/√samples."""
    growth = 1 + fit.points.flux / np.sqrt(samples) / fit.errors[:, 0]
    return fit.errors * growth[:, None] ** np.array([1, 0.5, 0.5])


def _islands(components: Points, restored: Restored) -> list[tuple[Array, int, int]]:
    """Each significant peak of the restored model, highest first, with the components that climb to it."""
    grid, smooth = restored.grid, restored.smooth
    y, x = climb(smooth, *np.rint(grid.to_pixel(components.l, components.m)).astype(int))
    peaks, owner = np.unique(np.stack([y, x], axis=-1), axis=0, return_inverse=True)
    heights = smooth[tuple(peaks.T)]
    significant = (heights > 0) & (heights + restored.residual[tuple(peaks.T)] > 0.9 * restored.threshold)
    order = [peak for peak in np.argsort(-heights, kind="stable") if significant[peak]]
    root = np.arange(len(peaks))
    for place, peak in enumerate(order):
        higher = np.array(order[:place], int)
        near = higher[np.hypot(*(peaks[higher] - peaks[peak]).T) < 4 * restored.beam.major / grid.scale]
        for other in near:
            path = np.rint(np.linspace(peaks[peak], peaks[other], 32)).astype(int)
            if smooth[tuple(path.T)].min() > SADDLE * heights[peak]:
                root[peak] = root[other]
                break
    owner = root[owner.ravel()]
    return [(np.flatnonzero(owner == peak), *peaks[peak]) for peak in order if root[peak] == peak]


def _centroid(island: Points, restored: Restored, y: int, x: int) -> Points:
    """The island's flux, with what CLEAN left of its peak, and its mean position."""
    at_peak = Points.of(*np.array([[restored.residual[y, x], *restored.grid.to_lm(y, x)]]).T)
    both = island + at_peak
    flux = max(both.flux.sum(), (restored.smooth[y, x] + restored.residual[y, x]) / 2)
    return Points(
        np.array([[flux, *(at_peak.table[0, 1:] + both.flux @ (both.table - at_peak.table)[:, 1:] / flux)]])
    )


def _is_resolved(flux: float, peak: float, restored: Restored) -> bool:
    """A point source between pixels also loses some of its peak."""
    pixel_spread = 0.25 * restored.grid.scale**2 * np.trace(np.linalg.inv(restored.beam.covariance())) / 2
    return bool(flux > 1.1 * (1 + pixel_spread) * peak + 3 * restored.rms)


def _measured(island: Points, whole: Points, peak: float, restored: Restored, centre: Direction) -> Source:
    """A source from its components' moments, with errors by the rule of thumb for Gaussian fits."""
    offsets = (island.table - whole.table)[:, 1:]
    shape = Beam.from_covariance((offsets.T * island.flux) @ offsets / whole.flux[0])
    widths = np.sqrt(np.diag(shape.covariance() + restored.beam.covariance()))
    errors = restored.rms / peak * np.array([[np.sqrt(whole.flux[0] * peak), *(np.sqrt(2) * widths)]])
    (source,) = as_sources(whole, centre, errors)
    if not _is_resolved(whole.flux[0], peak, restored):
        return source
    turn = _tangent(source, centre)
    on_sky = Beam.from_covariance(turn @ shape.covariance() @ turn.T)
    return replace(source, major=on_sky.major, minor=on_sky.minor, angle=on_sky.angle)


def _tangent(source: Source, centre: Direction) -> Array:
    """(east, north) on the sky at a source, per (l, m)."""
    return np.linalg.pinv(centre.axes()[:2] @ Direction(source.ra, source.dec).axes()[:2].T)


def as_sources(points: Points, centre: Direction, errors: Array | None = None) -> list[Source]:
    """Unnamed sources on the sky."""
    sources = [
        Source("", float(ra), float(dec), float(flux))
        for ra, dec, flux in zip(*centre.to_radec(points.l, points.m), points.flux, strict=True)
    ]
    if errors is None:
        return sources
    on_sky = [
        np.sqrt(_tangent(source, centre) ** 2 @ row[1:] ** 2)
        for source, row in zip(sources, errors, strict=True)
    ]
    return [
        replace(source, flux_err=float(row[0]), ra_err=float(east), dec_err=float(north))
        for source, row, (east, north) in zip(sources, errors, on_sky, strict=True)
    ]
