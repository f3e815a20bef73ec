"""From CLEAN components to a list of sources."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction
from distimg.core.grid import Beam, Grid
from distimg.core.model import Points, SkyModel
from distimg.core.sky import Source
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.kernels.peaks import climb
from distimg.kernels.restoring import add_gaussians
from distimg.kernels.shapes import explain
from distimg.solvers.refine import MAX_SOURCES, Fit, Refiner

LEAST_SIGMAS = 3.0
# Peaks whose saddle is higher than this fraction of the lower one are one source.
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


def split_input(
    given: tuple[Source, ...], centre: Direction, grid: Grid, frequency: float
) -> tuple[Points, tuple[Source, ...]]:
    """The input sky model's point sources that lie in the image, which are fitted, and the others."""
    lmn = centre.to_lmn([source.ra for source in given], [source.dec for source in given])
    flux = np.array([source.spectrum(np.array(frequency)) for source in given])
    fitted = in_image(lmn, grid) & (flux > 0) & np.array([not source.major for source in given], bool)
    rest = tuple(source for source, taken in zip(given, fitted, strict=True) if not taken)
    return Points.of(flux, lmn[:, 0], lmn[:, 1])[fitted], rest


def in_image(lmn: Array, grid: Grid) -> Array:
    """Which directions (source, 3) fall on a pixel."""
    pixels = np.rint(grid.to_pixel(lmn[:, 0], lmn[:, 1]))
    return (lmn[:, 2] > 0) & (pixels >= 0).all(axis=0) & (pixels < grid.size).all(axis=0)


def clean_sources(
    data: Data, at: Solution, drawn: Points, restored: Restored, objective: str
) -> tuple[list[Source], Fit]:
    """Merge the model's pixels and points into sources, and fit the compact ones to the data.

    Resolved sources, and components that belong to none, stay in the model as they are meanwhile.
    `drawn` is the input sky model's Gaussians as pixels, so that they are measured with their corrections.
    """
    model = at.sky
    components, centre = model.pixels + model.points, data.header.centre
    starts: list[Array] = []
    sources, replaced = [], np.zeros(len(components), bool)
    for members, y, x in _islands(everything := components + drawn, restored):
        points, extent = _measure(everything[members], restored, y, x)
        if extent is None and len(starts) < MAX_SOURCES and members.max() < len(components):
            starts.extend(points.table)
            replaced[members] = True
        else:
            sources += _unfitted(points, extent, restored, centre)
    on_grid = np.arange(len(components)) < len(model.pixels)
    rest = SkyModel(
        points=Points(np.reshape(starts, (-1, 3))),
        sources=model.sources + tuple(as_sources(components[~replaced & ~on_grid], centre)),
    ).with_pixels(components[~replaced & on_grid])
    fit = Refiner(data, at, restored.beam, objective, restored.threshold).fit(rest, LEAST_SIGMAS)
    if objective != "likelihood":
        fit.errors = _with_own_noise(fit, data.contents.samples / np.nan_to_num(fit.overstated, nan=1.0))
    kept = fit.points.flux > restored.threshold
    return sources + as_sources(
        unbiased(fit, data, at, objective == "likelihood")[kept], centre, fit.errors[kept]
    ), fit


def unbiased(fit: Fit, data: Data, at: Solution, by_likelihood: bool) -> Points:
    """The fitted points, with the flux back that is lost by learning from the same N samples.

    Each nulled dimension takes 1/N of it, and weighting by the measured powers another 2/N. Seeking
    the peak in two coordinates adds σ² / flux, which is taken off.
    """
    stated = data.contents.samples / data.contents.matrices / data.header.polarisations
    # Unmodelled sky also adds scatter, so a very small measured N needs the file to agree.
    samples = max(stated / np.nan_to_num(max(fit.overstated, 1e-9), nan=1.0), min(stated, 200))
    chosen = data.setup.filter
    lost = 0.0 if chosen is None or chosen.uses_references else at.filters.counts.mean_rank
    if by_likelihood or (chosen and chosen.weights_by_power):
        lost += 2 * data.contents.with_power / data.contents.matrices
    gained = (fit.errors[:, 0] / fit.points.flux).clip(0, 1 / LEAST_SIGMAS) ** 2
    return Points.of(fit.points.flux * (1 + min(lost / samples, 0.1) - gained), fit.points.l, fit.points.m)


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
    return [
        (np.flatnonzero(owner == peak), peaks[peak, 0], peaks[peak, 1])
        for peak in order
        if root[peak] == peak
    ]


def _measure(island: Points, restored: Restored, y: int, x: int) -> tuple[Points, Array | None]:
    """One or more points, or a resolved source with its covariance in (l, m), from the restored island."""
    grid, covariance = restored.grid, restored.beam.covariance()
    image = np.zeros(restored.smooth.shape, np.float32)
    add_gaussians(image, grid, island, covariance)
    reach = int(np.ceil(1.5 * restored.beam.major / grid.scale))
    bright = island[np.abs(island.flux) > 0.01 * island.flux.max()]
    rows, columns = (
        np.arange(max(min(*spots, at) - reach, 0), min(max(*spots, at) + reach + 1, grid.size))
        for spots, at in zip(np.rint(grid.to_pixel(bright.l, bright.m)).astype(int), (y, x), strict=True)
    )
    patch, origin = np.ix_(rows, columns), np.array(grid.to_lm(y, x))
    offsets = np.stack(np.broadcast_arrays(*grid.to_lm(*patch)), axis=-1).reshape(-1, 2) - origin
    root = np.linalg.cholesky(covariance)
    where, model = offsets @ np.linalg.inv(root).T, image[patch].ravel()
    near = (np.abs(model) > 0.01 * model.max()) | (np.hypot(*where.T) < 3)
    values = (model + restored.residual[patch].ravel())[near].astype(float)
    if not values[np.hypot(*where[near].T).argmin()] > 0:
        return Points(np.array([[restored.smooth[y, x], *origin]])), None
    shape = explain(where[near], values, restored.rms)
    points = Points(np.column_stack([shape.rows[:, 0], origin + shape.rows[:, 1:] @ root.T]))
    if shape.extent is None:
        return points, None
    # The residual may be a background that the source only stands on, so the components must agree.
    flux, pixel_spread = island.flux.sum(), grid.scale**2 * np.trace(np.linalg.inv(covariance)) / 8
    if shape.fits and flux > 0.8 * points.flux[0]:
        return points, root @ shape.extent @ root.T
    if flux < 1.1 * (1 + pixel_spread) * model.max() + 3 * restored.rms:
        return Points(np.array([[values.max(), *origin]])), None
    mean = island.flux @ island.table[:, 1:] / flux
    spread = island.table[:, 1:] - mean
    return Points(np.array([[flux, *mean]])), (spread.T * island.flux) @ spread / flux


def _unfitted(points: Points, extent: Array | None, restored: Restored, centre: Direction) -> list[Source]:
    """Sources as the image shows them, with errors by the rule of thumb for Gaussian fits."""
    beam = restored.beam.covariance()
    blurred = beam if extent is None else beam + Beam.from_covariance(extent).covariance()
    beams = np.sqrt(np.linalg.det(blurred) / np.linalg.det(beam))
    relative = np.sqrt(2 * beams) * restored.rms / np.abs(points.flux)
    errors = np.column_stack([relative * np.abs(points.flux), relative[:, None] * np.sqrt(np.diag(blurred))])
    sources = as_sources(points, centre, errors)
    if extent is None:
        return sources
    turn = _tangent(sources[0], centre)
    on_sky = Beam.from_covariance(turn @ extent @ turn.T)
    return [replace(sources[0], major=on_sky.major, minor=on_sky.minor, angle=on_sky.angle)]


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
