"""From the end of the major cycles to the images and sources of one output plane."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.model import SkyModel
from distimg.core.observation import Header
from distimg.core.options import ImageOptions
from distimg.core.products import ROUGH, Plane, stokes_name
from distimg.core.sky import Source
from distimg.equation.data import Data
from distimg.equation.setup import FINE
from distimg.equation.solution import Solution
from distimg.equation.statistics.beamforming import Aar, Mvdr
from distimg.equation.stokes import in_cross_hands
from distimg.kernels.finder import Field
from distimg.kernels.restoring import fit_beam, robust_rms
from distimg.solvers.aml import MaximumLikelihood
from distimg.solvers.catalogue import Restored, clean_sources, measured, point_region, unbiased
from distimg.solvers.cycles import DEFAULT_SIGMAS
from distimg.solvers.drawn import draw_model
from distimg.solvers.given import in_image
from distimg.solvers.images import (
    Gridded,
    psf_image,
    residual_image,
    response_image,
    usable_response,
    without_sky,
)
from distimg.solvers.indices import PowerLaws
from distimg.solvers.polarisation import solve_stokes
from distimg.solvers.psfs import restoring_psf, unfiltered_psf
from distimg.solvers.refine import Fit
from distimg.solvers.solve import Outcome


def band(header: Header, used: Array | None = None) -> tuple[float, float]:
    """The centre and the width of the band, or of the channels that are `used`, edge to edge."""
    edges = [0, -1] if used is None else np.flatnonzero(used)[[0, -1]]
    low, high = header.frequencies[edges] + header.widths[edges] / [-2, 2]
    return float(low + high) / 2, float(high - low)


def image_names(options: ImageOptions) -> list[str]:
    """The images that every plane of a run has."""
    names = ["dirty", "image"] + ["model", "residual"] * options.deconvolves
    names += ["response"] * (options.filter != "none")
    return ["psf", *(stokes_name(name, stokes) for name in names for stokes in {"I", *options.stokes})]


def empty_plane(header: Header, grid: Grid, options: ImageOptions) -> Plane:
    """The plane of channels that have no data."""
    images = dict.fromkeys(image_names(options), np.broadcast_to(np.float32(np.nan), (grid.size,) * 2))
    return Plane(*band(header), images, None, float("nan"), "no data")


def make_plane(data: Data, outcome: Outcome, options: ImageOptions) -> tuple[Plane, float]:
    """Also gives the file's samples per covariance over those that the scatter shows, or NaN."""
    state, grid, cleaned = outcome.state, data.setup.grid, options.deconvolves
    parameters = options.stokes.removeprefix("I")
    if any(in_cross_hands(each, data.setup.pols) for each in parameters) and not data.contents.cross_usable:
        raise InputError(
            f"{data.header.name}: --pol {options.stokes} needs the cross-hands, which are all flagged or zero"
        )
    others = solve_stokes(outcome, parameters) if cleaned else {}
    responses = {stokes: _response(data, state.solution.of(stokes)) for stokes in "I" + parameters}
    corrections = {stokes: 1.0 if r is None else 1 / usable_response(r) for stokes, r in responses.items()}
    images = _dirty_and_psf(data, outcome, options, corrections["I"])
    for stokes in parameters:
        dirty = residual_image(data, without_sky(state.solution.of(stokes)), FINE).image
        images[stokes_name("dirty", stokes)] = dirty * corrections[stokes]
    psf = unfiltered_psf(data, state, state.psf_weight or outcome.residual.gridded.weight)
    psf = restoring_psf(data, state.solution, psf, responses["I"])
    # The planes of a cube keep their places on its axis.
    used = data.contents.channel_weight > 0 if options.channels_out == 1 else None
    plane = Plane(*band(data.header, used), images, fit_beam(psf, grid.scale), np.nan, "not deconvolved")
    overstated = np.nan
    if cleaned:
        reasons = [each.stop_reason for each in (outcome, *others.values())]
        plane.stop_reason, plane.cycles = (
            next((r for r in reasons if r != "threshold"), "threshold"),
            state.cycles,
        )
        plane.sources, overstated = _deconvolved({"I": outcome} | others, corrections, plane, psf, images)
    elif options.method == "dirty":
        images |= {stokes_name("image", stokes): images[stokes_name("dirty", stokes)] for stokes in responses}
    else:
        images["image"] = Gridded.of(
            data.reduce(Mvdr() if options.method == "mvdr" else Aar(), state.solution)
        ).image
    for stokes, response in responses.items() if options.filter != "none" else ():
        images[stokes_name("response", stokes)] = (
            np.ones_like(images["dirty"]) if response is None else response
        )
    visible = grid.visible()
    for name, image in images.items():
        images[name] = (image if visible.all() else np.where(visible, image, np.nan)).astype(
            np.float32, copy=False
        )
    plane.gains, plane.terms = state.gains, len(state.sky.terms)
    plane.scales = sorted(
        {layer.width * grid.scale for layer in state.sky.image} | ({0.0} if len(state.sky.points) else set())
    )
    plane.rms = robust_rms(images.get("residual", images["image"]))
    return plane, overstated


def _response(data: Data, at: Solution) -> Array | None:
    return response_image(data, at) if at.filters.counts.rank else None


def _dirty_and_psf(
    data: Data, outcome: Outcome, options: ImageOptions, correction: Array | float
) -> dict[str, Array]:
    state, dirty = outcome.state, outcome.bare
    changed = bool(state.counts.rank or state.counts.abandoned or state.gains or state.kept_flares)
    unfiltered = dirty if options.filter == "none" else None
    if dirty is None or changed or dirty.weight != outcome.residual.gridded.weight:
        steadied = replace(without_sky(state.solution), sky=SkyModel(flares=state.kept_flares))
        dirty = residual_image(data, steadied, FINE)
    images = {"dirty": dirty.image * correction if state.counts.rank else dirty.image}
    if state.counts.rank:
        psf = psf_image(data, state.solution, (0.0, 0.0))
        images["psf"] = psf / psf[data.setup.grid.size // 2, data.setup.grid.size // 2]
    else:
        if changed or state.psf_weight != dirty.weight:
            state.psf = None
        images["psf"] = unfiltered_psf(data, state, dirty.weight)
    if options.report and changed:
        images["unfiltered"] = (unfiltered or residual_image(data, Solution())).image
    return images


def _deconvolved(
    outcomes: dict[str, Outcome],
    corrections: dict[str, Array | float],
    plane: Plane,
    psf: Array,
    made: dict[str, Array],
) -> tuple[list[Source], float]:
    """Add the model, residual and restored images of each Stokes parameter to `made`. Gives the sources."""
    total = outcomes["I"]
    state, data, method, options = total.state, total.cycles.data, total.cycles.method, total.cycles.options
    fit = method.finish(state, total.residual) if isinstance(method, MaximumLikelihood) else None
    if fit is not None:
        total.residual = replace(total.residual, gridded=residual_image(data, state.solution))
    beam, grid, skies = plane.beam, data.setup.grid, {}
    assert beam is not None
    for stokes, outcome in reversed(outcomes.items()):
        residuals = outcome.residual.gridded.terms[: None if stokes == "I" else 1] * corrections[stokes]
        with data.stopwatch.timing("restore"):
            drawn = draw_model(outcome, total, len(residuals))
            skies[stokes] = [
                term.deconvolved(beam, left * grid.visible())
                for term, left in zip(drawn, residuals, strict=True)
            ]
        own = {
            "image": skies[stokes][0].smooth + residuals[0],
            "model": drawn[0].model(),
            "residual": residuals[0],
        }
        made |= {stokes_name(name, stokes): image for name, image in own.items()}

    scale = float(np.sqrt(np.median(np.atleast_2d(corrections["I"])[::8, ::8])))
    rms, threshold = total.residual.rms * scale, total.residual.threshold * scale
    # A mask that is made deep into the noise is no reason to list its peaks.
    threshold = max(threshold, DEFAULT_SIGMAS * rms) if options.auto_mask else threshold
    mean, *terms = skies.pop("I")
    field = Field(
        **vars(mean),
        psf=psf,
        beam=grid.covariance_in_pixels(beam.covariance()),
        rms=rms,
        threshold=threshold,
        mask=method.mask,
        rough=rms > ROUGH * total.thermal,
    )
    laws = PowerLaws.of(
        state.sky.terms, data.header.frequencies, data.contents.channel_weight, plane.frequency
    )
    images = Restored(
        beam,
        drawn[0],
        field,
        terms,
        {stokes: own[0] for stokes, own in skies.items()},
        laws,
        total.residual.gridded.noise * scale**2,
    )
    if terms:
        made["spectral_index"] = laws.image(made["image"], terms[0].smooth + terms[0].residual, rms)
    if fit is not None:
        return _likely_sources(data, state.solution, fit, images), fit.overstated
    sources, fit = clean_sources(data, state.solution, images, options.refine)
    return sources, fit.overstated


def _likely_sources(data: Data, at: Solution, fit: Fit, images: Restored) -> list[Source]:
    """The points that AML fitted, and the input sky model's Gaussians as they were given."""
    grid, centre, frequency = data.setup.grid, data.header.centre, images.power_laws.mean_frequency
    points, sources = unbiased(fit, data, at, True), []
    for n, place in enumerate(np.rint(grid.to_pixel(points.l, points.m)).T.astype(int)):
        y, x = (place[:, None] + np.indices((3, 3)).reshape(2, -1) - 1).clip(0, grid.size - 1)
        sources += measured(
            point_region(points[n : n + 1], fit.errors[n : n + 1], y, x, images, images.field.rms),
            images,
            centre,
        )
    given = at.sky.sources
    inside = in_image(centre.to_lmn([s.ra for s in given], [s.dec for s in given]), grid)
    for n in np.flatnonzero(inside).tolist():
        flux = float(given[n].spectrum(np.array(frequency)))
        sources.append(
            replace(given[n].on_sky(centre), flux=flux, spectral_terms=(), reference_frequency=frequency)
        )
    return sources
