"""From a deconvolved image to a list of sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction
from distimg.core.grid import Beam
from distimg.core.model import Points, SkyModel
from distimg.core.products import ROUGH
from distimg.core.sky import Source
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.kernels.confusion import Noise
from distimg.kernels.finder import Field, Found, Region, find_sources, is_real
from distimg.kernels.scales import pixels_of
from distimg.kernels.shapes import Deconvolved, covariance, restored
from distimg.solvers.drawn import Drawn
from distimg.solvers.indices import PowerLaws
from distimg.solvers.refine import MAX_SOURCES, Fit, Refiner

LEAST_SIGMAS = 3.0
# Points are fitted to the data in place of a region's components if those hold this fraction of its flux.
REPLACEABLE = 0.9
# Wider emission is the Milky Way's. It stays in the images, as no Gaussian on a plane describes it.
DIFFUSE = np.radians(10)


@dataclass(frozen=True, eq=False)
class Restored:
    """The images in which sources are measured, in flux per beam."""

    beam: Beam
    drawn: Drawn  # the model's mean over the band, in Stokes I
    field: Field  # the same, with its residual
    terms: Sequence[Deconvolved]  # the later spectral terms
    stokes: Mapping[str, Deconvolved]  # Q, U and V
    power_laws: PowerLaws
    scatter: float  # the rms that the image would have if the residual visibilities were incoherent


def clean_sources(data: Data, at: Solution, images: Restored, objective: str) -> tuple[list[Source], Fit]:
    """Find the sources in the image, and fit the points among them to the data.

    All else stays in the model as it is meanwhile.
    """
    field, (regions, noise) = images.field, find_sources(images.field)
    # A taper hides sizes that the fit, with its natural weights, would see.
    chosen = [] if data.setup.taper else _replaceable(regions, at.sky, images)
    start = _with_points(at.sky, [regions[n] for n in chosen], images, data.header.centre)
    fit = Refiner(data, at, images.beam, objective, field.threshold).fit(start, LEAST_SIGMAS)
    if objective != "likelihood":
        fit.errors = _with_own_noise(fit, data.contents.samples / np.nan_to_num(fit.overstated, nan=1.0))
    points = unbiased(fit, data, at, objective == "likelihood")
    fit.errors = fit.errors * _confusion(field, noise, images.scatter)
    first = np.cumsum([0, *(len(regions[n].sources) for n in chosen)])
    for n, offset in zip(chosen, first, strict=False):
        own = (fit.kept >= offset) & (fit.kept < offset + len(regions[n].sources))
        rms = regions[n].sources[0].rms
        fitted = point_region(points[own], fit.errors[own], regions[n].y, regions[n].x, images, rms)
        factors = [regions[n].sources[number - offset].widening for number in fit.kept[own]]
        regions[n] = replace(
            regions[n],
            sources=[replace(each, widening=own) for each, own in zip(fitted.sources, factors, strict=True)],
        )
    sources = [
        source
        for region in regions
        for found, source in zip(region.sources, measured(region, images, data.header.centre), strict=True)
        if is_real(found, field) and source.major < max(DIFFUSE, 2 * images.beam.major)
    ]
    return sources, fit


def _confusion(field: Field, noise: Noise, scatter: float) -> float:
    """By which sources under the threshold raise the noise. They are too few to show in the visibilities."""
    independent = np.count_nonzero(field.residual) / float(np.vdot(field.psf, field.psf))
    # Three standard errors of a median's rms. A rough image has other faults, and a warning.
    raised = (1 + 3.5 / np.sqrt(max(independent, 1))) * scatter < field.rms < ROUGH * scatter
    return noise.crowding * field.rms / scatter if raised and not field.rough else 1.0


def _replaceable(regions: list[Region], sky: SkyModel, images: Restored) -> list[int]:
    """The brightest regions that hold only points, and no Gaussian or backdrop of the input sky model."""
    grid, chosen, count = images.drawn.grid, [], 0
    found, drawn = (
        np.zeros((grid.size,) * 2, np.float32),
        bool(sky.backdrop or any(s.major for s in sky.sources)),
    )
    for layer in sky.image if drawn else ():
        np.add.at(found, pixels_of(layer, grid), layer.pixels.flux * (not layer.term))
    for number, region in enumerate(regions):
        fixed = (images.drawn.pixels[region.y, region.x] - found[region.y, region.x]).sum() if drawn else 0
        if region.only_points and fixed < (1 - REPLACEABLE) * sum(each.row[0] for each in region.sources):
            if (count := count + len(region.sources)) > MAX_SOURCES:
                break
            chosen.append(number)
    return chosen


def _with_points(sky: SkyModel, regions: list[Region], images: Restored, centre: Direction) -> SkyModel:
    """The model in which only the regions' sources are `points`, in place of the mean flux that was there."""
    grid = images.drawn.grid
    taken = np.zeros((grid.size,) * 2, bool)
    for region in regions:
        taken[region.y, region.x] = True

    def inside(points: Points) -> Array:
        y, x = np.rint(grid.to_pixel(points.l, points.m)).clip(0, grid.size - 1).astype(int)
        return taken[y, x]

    layers = tuple(
        layer if layer.term else replace(layer, pixels=layer.pixels[~inside(layer.pixels)])
        for layer in sky.image
    )
    given = images.drawn.points[len(sky.points) :]
    fixed = sky.points[~inside(sky.points)] + Points(given[inside(given)].table * [-1, 1, 1])
    flux, y, x = np.reshape([each.row[:3] for region in regions for each in region.sources], (-1, 3)).T
    return replace(
        sky,
        image=tuple(layer for layer in layers if len(layer.pixels)),
        points=Points.of(flux, *grid.to_lm(y, x)),
        sources=(*sky.sources, *as_sources(fixed, centre)),
    )


def point_region(points: Points, errors: Array, y: Array, x: Array, images: Restored, rms: float) -> Region:
    """Of points that were fitted to the data, with errors of flux, l and m."""
    grid, found = images.drawn.grid, []
    for flux, *place, (flux_err, l_err, m_err) in zip(
        points.flux, *grid.to_pixel(points.l, points.m), errors, strict=True
    ):
        row, own = (
            np.array([flux, *place, 0, 0, 0]),
            np.array([flux_err, m_err / grid.scale, l_err / grid.scale]),
        )
        profile = restored(row, images.field.beam, y, x)
        found.append(Found(row, own, flux, rms, flux, profile, profile))
    return Region(y, x, found)


def measured(region: Region, images: Restored, centre: Direction) -> list[Source]:
    """A region's sources on the sky, with their spectra and polarisation."""
    grid, sources = images.drawn.grid, []
    ratios = np.ones((1 + len(images.terms), len(region.sources)))
    fractions = np.zeros((3, len(region.sources)))
    if region.sources and (len(ratios) > 1 or images.stokes):
        total = region.amounts(images.field)
        total = np.where(total > 0, total, np.inf)
        ratios[1:] = np.reshape([region.amounts(image) / total for image in images.terms], ratios[1:].shape)
        for stokes, image in images.stokes.items():
            fractions["QUV".index(stokes)] = region.amounts(image) / total
    for n, found in enumerate(region.sources):
        point = Points(np.array([[found.row[0], *grid.to_lm(*found.row[1:3])]]))
        (source,) = as_sources(
            point, centre, region.errors(found)[None, [0, 2, 1]] * [1, grid.scale, grid.scale]
        )
        source = replace(
            source,
            peak_flux=found.peak,
            snr=found.peak / (found.rms or np.nan),
            polarisation=tuple(fractions[:, n].tolist()),
        )
        if found.row[3:].any():
            turn = _tangent(source, centre)
            shape = Beam.from_covariance(turn @ grid.covariance_in_lm(covariance(found.row)) @ turn.T)
            source = replace(source, major=shape.major, minor=shape.minor, angle=shape.angle)
        # A blend's or a sum's ratios are less certain than one source's height would say.
        error = max(
            found.rms / max(found.height, found.rms),
            0 if found.row[3:].any() else found.errors[0] / found.row[0],
        )
        sources.append(images.power_laws.with_spectrum(source, ratios[:, n], error))
    return sources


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
