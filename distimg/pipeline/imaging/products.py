"""From an observation to its products."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, NoData
from distimg.core.geometry import Direction
from distimg.core.grid import Grid
from distimg.core.observation import Header, Observation
from distimg.core.options import ImageOptions
from distimg.core.products import Plane, Products
from distimg.core.progress import log
from distimg.core.runtime import Checkpoints, Runtime
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.equation.blocks import Band
from distimg.equation.data import Data, NothingLeft
from distimg.equation.solution import Filters
from distimg.graph.data import load
from distimg.graph.plan import Plan, check_image_memory, make_plan
from distimg.pipeline.imaging.diagnostics import RunDiagnostics
from distimg.pipeline.imaging.feeds import feed_warnings, imbalance_warning
from distimg.pipeline.imaging.finished import Finished, FinishedPlanes
from distimg.pipeline.imaging.framing import (
    BEAMFORMERS,
    centred,
    check_options,
    choose_grid,
    grid_warnings,
    make_bands,
)
from distimg.pipeline.imaging.listing import ROUGH_CONTINUUM, is_spoilt, source_list
from distimg.pipeline.imaging.memory import client_needs
from distimg.pipeline.imaging.models import model_warnings
from distimg.pipeline.imaging.noise import polarised_noise_warning
from distimg.pipeline.imaging.primary import PrimaryBeam, choose_beam
from distimg.solvers.restore import empty_plane, make_plane
from distimg.solvers.solve import Outcome, solve
from distimg.solvers.state import State

Mask = Callable[[Grid, Direction], Array]

NOTHING_LEFT = (
    "Every matrix of a plane was flagged on the way, for too many transmitters or for unsolved gains."
)


def make_products(
    observation: Observation,
    options: ImageOptions,
    runtime: Runtime,
    *,
    sky: Sequence[Source] = (),
    mask: Mask | None = None,
    in_memory: bool = False,
) -> Products:
    """Filter and image an observation. Planes that are joined start from the whole band's model.

    With checkpoints, finished planes have their images there alone, unless they are wanted `in_memory`.
    """
    in_memory = in_memory or runtime.checkpoints is None
    held = (options.channels_out - 1 + options.join_channels) * in_memory
    beam = choose_beam(observation.header, options)
    sky = sky if beam is None else beam.attenuated(sky, observation.header)
    observation, bands, diagnostics = prepare(observation, options, runtime, held)
    header, grid = observation.header, bands[0].setup.grid
    imager = Imager(
        options,
        sky,
        None if mask is None else mask(grid, header.centre),
        beam,
        runtime.checkpoints,
        runtime.label,
        in_memory=in_memory,
    )
    continuum = _continuum(observation, grid, imager, runtime) if options.join_channels else None
    if continuum is not None:
        options = options.model_copy(update={"spectral_terms": "auto"})
        imager = replace(imager, options=options, continuum=continuum.model)
    loaded = load_bands(observation, bands, options, runtime, held)
    return image_bands(loaded, diagnostics, imager, continuum)


@dataclass(frozen=True, eq=False)
class Imager:
    """What all the planes of a run share."""

    options: ImageOptions
    sky: Sequence[Source] = ()  # in apparent fluxes
    mask: Array | None = None
    beam: PrimaryBeam | None = None
    checkpoints: Checkpoints | None = None
    label: str = ""
    continuum: State | None = None  # to start from
    in_memory: bool = True  # finished planes keep their images there

    @property
    def finished(self) -> FinishedPlanes:
        return FinishedPlanes(self.checkpoints, self.in_memory)

    def say(self, message: str) -> None:
        log.info("%s%s", f"{self.label}: " if self.label else "", message)

    def image(self, data: Data, name: str) -> tuple[Plane, Outcome, float]:
        """Solve one band, under its checkpoint's name. The last is as `make_plane` gives it."""
        outcome = solve(
            data, self.options, self.sky, self.mask, self.checkpoints, name, self.label, self.continuum
        )
        plane, overstated = make_plane(data, outcome, self.options)
        if self.beam is not None:
            self.beam.correct(plane, data.header, data.contents.channel_weight, data.setup.grid)
        return plane, outcome, overstated


def _continuum(observation: Observation, grid: Grid, imager: Imager, runtime: Runtime) -> Finished | None:
    """The whole band as one plane; None if it has no data."""
    if found := imager.finished.find("continuum"):
        imager.say("resuming with the continuum finished")
        return found
    options = imager.options.model_copy(update={"channels_out": 1, "report": False})
    (data,) = load_bands(observation, make_bands(observation.header, grid, options), options, runtime)
    with suppress(NothingLeft):
        if data.contents.usable:
            plane, outcome, overstated = replace(imager, options=options).image(data, "continuum")
            state = outcome.state
            model = State(replace(state.solution, filters=Filters()), input_scale=state.input_scale)
            warnings = tuple(model_warnings(outcome))
            return imager.finished.put("continuum", Finished(plane, overstated, None, model, warnings))
    return None


def _finish(data: Data, imager: Imager, name: str, last: bool) -> Finished:
    """The `last` plane is not saved, as writing the products, which comes next, takes hardly longer."""
    plane, outcome, overstated = imager.image(data, name)
    own = RunDiagnostics(data.header, data.setup.references, [])
    own.note_outcome(data, outcome, plane.rms)
    if rough := polarised_noise_warning(plane, imager.options.stokes):
        own.warn(rough)
    imbalanced = imbalance_warning(data.header, imager.options.stokes, plane.gains)
    if imbalanced and not any(any(source.polarisation) for source in imager.sky):
        own.warn(imbalanced)
    finished = Finished(plane, overstated, own.findings())
    return finished if last else imager.finished.put(name, finished)


def image_bands(
    loaded: list[Data], diagnostics: RunDiagnostics, imager: Imager, joined: Finished | None = None
) -> Products:
    """Image each band in turn. `loaded` is emptied on the way, so that the workers let go of each."""
    header, grid, channels, options = diagnostics.header, loaded[0].setup.grid, slice(0, 0), imager.options
    planes, overstated, continuum = [], [], joined.plane if joined else None
    names = [f"plane{number}" for number in range(len(loaded))]
    earlier = {name: found for name in names if (found := imager.finished.find(name))}
    if earlier:
        imager.say(f"resuming with {len(earlier)} of {len(names)} planes finished")
    for name in names:
        data = loaded.pop(0)
        channels = slice(channels.stop, channels.stop + data.setup.channels)
        plane = empty_plane(data.header, grid, options)
        try:
            if data.contents.usable:
                finished = earlier.get(name) or _finish(data, imager, name, last=not loaded)
                assert finished.findings is not None
                plane = finished.plane
                diagnostics.add(finished.findings, channels)
                overstated.append(finished.overstated)
        except NothingLeft:
            diagnostics.warn(NOTHING_LEFT)
        diagnostics.note_data(data)
        planes.append(plane)
    require_data(diagnostics, any(plane.beam for plane in planes), options)
    for warning in joined.warnings if joined else ():
        if warning not in diagnostics.warnings:
            diagnostics.warn(f"For continuum.fits: {warning}")
    if spoilt := is_spoilt(continuum, planes):
        diagnostics.warn(ROUGH_CONTINUUM)
    sources = source_list(planes, None if spoilt else continuum) if options.deconvolves else None
    for warning in () if imager.beam is None else imager.beam.warnings_for(sources or ()):
        diagnostics.warn(warning)
    summary = _summary(header, grid, planes, sources, diagnostics, overstated)
    summary["primary_beam"] = imager.beam and imager.beam.name
    summary["spectral_terms"] = max(plane.terms for plane in [*planes, *filter(None, [continuum])])
    summary["scales_arcsec"] = sorted({width / ARCSEC for plane in planes for width in plane.scales})
    if options.polarised:
        summary["parallactic_angle"] = "not applied"
    tracks = diagnostics.transmitters()
    return Products(
        header, grid, planes, sources, diagnostics.matrices, summary, tracks, options.stokes or "I", continuum
    )


def prepare(
    observation: Observation, options: ImageOptions, runtime: Runtime, held: int = 0
) -> tuple[Observation, list[Band], RunDiagnostics]:
    """Choose the grid, and refuse what cannot be done before any data are read.

    `held` is the number of finished planes that stay in memory.
    """
    name, channels = observation.header.name, len(observation.header.frequencies) // options.channels_out

    def check_memory(grid: Grid) -> None:
        check_image_memory(name, grid, client_needs(grid, options, max(channels, 1), held), runtime)

    if options.size:
        check_memory(Grid(options.size, 1.0))
    observation = centred(observation, options)
    header, grid = observation.header, choose_grid(observation.header, options)
    check_memory(grid)
    bands, warnings = make_bands(header, grid, options), [*header.warnings, *grid_warnings(header, grid)]
    check_options(header, grid, options)
    warnings += feed_warnings(header, options.stokes)
    return observation, bands, RunDiagnostics(header, bands[0].setup.references, warnings)


def plan_bands(
    header: Header, bands: list[Band], options: ImageOptions, runtime: Runtime, held: int = 0
) -> Plan:
    """Refuses what does not fit the memory."""
    needs = client_needs(bands[0].setup.grid, options, max(band.setup.channels for band in bands), held)
    return make_plan(header, bands, runtime, needs)


def load_bands(
    observation: Observation, bands: list[Band], options: ImageOptions, runtime: Runtime, held: int = 0
) -> list[Data]:
    """Read the observation onto the cluster."""
    loaded = load(observation, bands, plan_bands(observation.header, bands, options, runtime, held), runtime)
    if options.method in BEAMFORMERS and any(
        d.contents.usable and not (d.contents.with_power or d.header.clipped) for d in loaded
    ):
        name = observation.header.name
        raise InputError(f"{name}: --method {options.method} needs autocorrelations, and none are usable")
    return [*loaded]


def require_data(diagnostics: RunDiagnostics, imaged: bool, options: ImageOptions | None = None) -> None:
    """Refuse a run in which no plane could be made."""
    name = diagnostics.header.name
    if not diagnostics.counts.usable:
        invalid = " or are NaN, infinite or zero" if diagnostics.counts.invalid else ""
        outside = f", or outside --uv-range {options.uv_range}" if options and options.uv_range else ""
        raise NoData(
            f"{name}: all the selected data are flagged{invalid}{outside}; select others, or unflag some"
        )
    if not imaged:
        raise InputError(f"{name}: {NOTHING_LEFT} Try --rank, --filter none or a longer --solint")


def _summary(
    header: Header,
    grid: Grid,
    planes: list[Plane],
    sources: list[Source] | None,
    diagnostics: RunDiagnostics,
    overstated: list[float],
) -> dict[str, Any]:
    imaged = [plane for plane in planes if plane.beam]
    if len(imaged) < len(planes):
        empty = ", ".join(str(number) for number, plane in enumerate(planes) if not plane.beam)
        diagnostics.warn(f"Output planes without data are NaN: {empty}.")
    reasons = [plane.stop_reason for plane in imaged]
    stated, ratios = float(np.median(header.samples)), [ratio for ratio in overstated if ratio > 0]
    beam = imaged[0].beam
    assert beam is not None
    return {
        "residual_rms": float(np.median([plane.rms for plane in imaged])),
        "major_cycles": max(max(len(plane.cycles) - 1, 0) for plane in imaged),
        "stop_reason": next((reason for reason in reasons if reason != "threshold"), reasons[0]),
        "sources": None if sources is None else len(sources),
        "size": grid.size,
        "scale_arcsec": grid.scale / ARCSEC,
        "unit": header.unit,
        "beam": {
            "major_arcsec": beam.major / ARCSEC,
            "minor_arcsec": beam.minor / ARCSEC,
            "angle_deg": float(np.degrees(beam.angle)),
        },
        "samples_stated": stated,
        "samples_measured": stated / float(np.median(ratios)) if ratios else None,
        **diagnostics.summary(),
    }
