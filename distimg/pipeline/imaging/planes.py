"""The images and sources of one output plane."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.model import Model, Points
from distimg.core.observation import Header
from distimg.core.options import ImageOptions
from distimg.core.products import Plane
from distimg.core.sky import Source
from distimg.graph.measurement import FINE, Measurement
from distimg.kernels.restoring import add_gaussians, add_points, fit_beam, robust_rms
from distimg.solvers.aml import MaximumLikelihood
from distimg.solvers.catalogue import Restored, as_sources, clean_sources, in_image, split_known, unbiased
from distimg.solvers.clean import ordinary_beam
from distimg.solvers.cycles import usable_response
from distimg.solvers.solve import Solution


def band(header: Header) -> tuple[float, float]:
    """The centre and the width of the band, edge to edge."""
    low, high = header.frequencies[0] - header.widths[0] / 2, header.frequencies[-1] + header.widths[-1] / 2
    return float(low + high) / 2, float(high - low)


def image_names(options: ImageOptions) -> list[str]:
    """The images that every plane of a run has."""
    names = ["dirty", "psf", "image"] + ["model", "residual"] * (options.method in ("clean", "aml"))
    return names + ["response"] * (options.filter != "none")


def empty_plane(header: Header, grid: Grid, options: ImageOptions) -> Plane:
    """The plane of channels that have no data."""
    images = dict.fromkeys(image_names(options), np.full((grid.size, grid.size), np.nan, np.float32))
    return Plane(*band(header), images, None, float("nan"), "no data")


def make_plane(data: Measurement, solution: Solution, options: ImageOptions) -> tuple[Plane, float]:
    """Also gives the file's samples per covariance over those that the scatter shows, or NaN."""
    state, grid = solution.state, data.grid
    response = data.response() if data.tally.rank else None
    correction = 1.0 if response is None else 1 / usable_response(response)
    images = _dirty_and_beam(data, solution, options, correction)
    beam = fit_beam(
        ordinary_beam(data, state, state.beam_key or solution.residual.gridded.weight), grid.scale
    )
    plane = Plane(*band(data.header), images, beam, np.nan, "not deconvolved")
    overstated = np.nan
    if options.method in ("clean", "aml"):
        plane.stop_reason, plane.cycles = solution.stop_reason, state.cycles
        plane.sources, overstated = _deconvolved(data, solution, options, plane, beam, correction)
    elif options.method == "dirty":
        images["image"] = images["dirty"]
    else:
        images["image"] = data.minimum_variance(state.model, options.method)
    if options.filter != "none":
        images["response"] = np.ones_like(images["dirty"]) if response is None else response
    visible = grid.visible()
    for name, image in images.items():
        images[name] = (image if visible.all() else np.where(visible, image, np.nan)).astype(
            np.float32, copy=False
        )
    plane.gains = state.gains
    plane.rms = robust_rms(images.get("residual", images["image"]))
    return plane, overstated


def _dirty_and_beam(
    data: Measurement, solution: Solution, options: ImageOptions, correction: Array | float
) -> dict[str, Array]:
    state, ordinary = solution.state, solution.ordinary
    changed = bool(data.tally.rank or data.tally.abandoned or state.gains)
    reusable = ordinary is not None and options.filter == "none" and not changed
    dirty = ordinary if ordinary is not None and reusable else data.residual(Model(), FINE)
    images = {"dirty": dirty.image * correction if data.tally.rank else dirty.image}
    if data.tally.rank:
        psf = data.beam((0.0, 0.0)).image
        images["psf"] = psf / psf[data.grid.size // 2, data.grid.size // 2]
    else:
        if changed or state.beam_key != dirty.weight:
            state.psf = None
        images["psf"] = ordinary_beam(data, state, dirty.weight)
    if options.report and changed:
        images["unfiltered"] = (ordinary or data.unfiltered(Model())).image
    return images


def _deconvolved(
    data: Measurement,
    solution: Solution,
    options: ImageOptions,
    plane: Plane,
    beam: Beam,
    correction: Array | float,
) -> tuple[list[Source], float]:
    """Add the model, residual and restored images to the plane, and give the sources."""
    state, method, grid, centre = solution.state, solution.cycles.method, data.grid, data.header.centre
    fit = method.finish(state, solution.residual) if isinstance(method, MaximumLikelihood) else None
    residual = (solution.residual.gridded if fit is None else data.residual(state.model)).image * correction
    known_points, others = split_known(state.model.known, centre, grid, plane.frequency)
    model = replace(state.model, points=state.model.points + known_points, known=others)
    with data.timing("restore"):
        smooth, pixels = np.zeros_like(residual), np.zeros_like(residual)
        listed, drawn = _add_extended(others, data, plane.frequency, beam, smooth)
        add_gaussians(smooth, grid, model.pixels + model.points, beam.covariance())
        add_points(pixels, grid, model.pixels + model.points + drawn)
    plane.images |= {"image": smooth + residual, "model": pixels, "residual": residual}
    if fit is not None:
        return listed + as_sources(unbiased(fit, data, True), centre, fit.errors), fit.overstated
    scale = float(np.sqrt(np.median(np.atleast_2d(correction)[::8, ::8])))
    rms, threshold = solution.residual.rms * scale, solution.residual.threshold * scale
    sources, fit = clean_sources(
        data, model, drawn, Restored(grid, beam, smooth, residual, rms, threshold), options.refine
    )
    return sources, fit.overstated


def _add_extended(
    known: tuple[Source, ...], data: Measurement, frequency: float, beam: Beam, smooth: Array
) -> tuple[list[Source], Points]:
    """Restore the known Gaussians that lie in the image, and give them as sources and as pixels."""
    grid, centre = data.grid, data.header.centre
    lmn = centre.to_lmn([source.ra for source in known], [source.dec for source in known])
    listed, drawn = [], Points()
    for index in np.flatnonzero(in_image(lmn, grid)):
        source = known[index]
        flux = float(source.spectrum(np.array(frequency)))
        shape = Beam(source.major, source.minor, source.angle).covariance()
        blurred = shape + beam.covariance()
        peak = flux * np.sqrt(np.linalg.det(beam.covariance()) / np.linalg.det(blurred))
        add_gaussians(smooth, grid, Points(np.array([[peak, *lmn[index, :2]]])), blurred)
        alone = np.zeros(smooth.shape, np.float32)
        add_gaussians(
            alone, grid, Points(np.array([[1, *lmn[index, :2]]])), shape + np.eye(2) * grid.scale**2 / 12
        )
        y, x = np.nonzero(alone > 1e-4 * alone.max())
        drawn += Points.of(flux * alone[y, x] / alone[y, x].sum(), *grid.to_lm(y, x))
        listed.append(replace(source, flux=flux, spectral_terms=()))
    return listed, drawn
