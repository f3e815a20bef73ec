"""From an observation to its products."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.core.grid import Grid
from distimg.core.observation import Header, Observation, Selection
from distimg.core.options import ImageOptions
from distimg.core.products import Plane, Products
from distimg.core.runtime import Runtime
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.graph.measurement import Measurement, NothingLeft
from distimg.graph.plan import check_image_memory, make_plan
from distimg.pipeline.imaging.diagnostics import Findings
from distimg.pipeline.imaging.framing import centred, choose_grid, grid_warnings, make_setup
from distimg.pipeline.imaging.planes import empty_plane, make_plane
from distimg.solvers.crossmatch import merge_catalogues
from distimg.solvers.solve import solve

Mask = Callable[[Grid, Direction], Array]

NOTHING_LEFT = (
    "Every matrix of a plane was flagged on the way, for too many interferers or for unsolved gains."
)


def make_products(
    observation: Observation,
    options: ImageOptions,
    runtime: Runtime,
    *,
    sky: Sequence[Source] = (),
    mask: Mask | None = None,
) -> Products:
    """Filter and image an observation. Each output plane is deconvolved on its own."""
    observation, grid, findings = prepare(observation, options, runtime)
    header = observation.header
    searched = None if mask is None else mask(grid, header.centre)
    planes, overstated = [], []
    for number, channels in enumerate(_bands(header, options.channels_out)):
        data = load(Selection(observation, slice(0, len(header.times)), channels), grid, options, runtime)
        plane = empty_plane(data.header, grid, options)
        try:
            if data.census["usable"]:
                solution = solve(data, options, runtime, f"plane{number}", sky, searched)
                plane, ratio = make_plane(data, solution, options)
                findings.note_solution(data, solution, channels)
                overstated.append(ratio)
        except NothingLeft:
            findings.warn(NOTHING_LEFT)
        findings.note_data(data)
        planes.append(plane)
    require_data(findings, any(plane.beam for plane in planes))
    sources = _catalogue(planes) if options.method in ("clean", "aml") else None
    summary = _summary(header, grid, planes, sources, findings, overstated)
    return Products(header, grid, planes, sources, findings.diagnostics, summary)


def prepare(
    observation: Observation, options: ImageOptions, runtime: Runtime
) -> tuple[Observation, Grid, Findings]:
    """Choose the grid, and refuse what cannot be done before any data are read."""
    name = observation.header.name
    if options.size:
        check_image_memory(name, Grid(options.size, 1.0), options.channels_out, runtime)
    observation = centred(observation, options)
    header, grid = observation.header, choose_grid(observation.header, options)
    check_image_memory(name, grid, options.channels_out, runtime)
    references = make_setup(header, grid, options).references
    return observation, grid, Findings(header, references, [*header.warnings, *grid_warnings(header, grid)])


def load(observation: Observation, grid: Grid, options: ImageOptions, runtime: Runtime) -> Measurement:
    """Read the observation onto the cluster, with its imaging weights."""
    header = observation.header
    setup = make_setup(header, grid, options)
    plan = make_plan(header, grid, runtime, options.channels_out, setup.polarisations_apart)
    data = Measurement(observation, setup, plan, runtime)
    if data.census["usable"] and not data.census["with_power"] and options.method in ("mvdr", "aar"):
        raise InputError(
            f"{header.name}: --method {options.method} needs autocorrelations, and none are usable"
        )
    if options.weight != "natural" and data.census["usable"]:
        data.reweight(None if options.weight == "uniform" else float(options.weight.partition(":")[2]))
    return data


def require_data(findings: Findings, imaged: bool) -> None:
    """Refuse a run in which no plane could be made."""
    name = findings.header.name
    if not findings.sums["usable"]:
        invalid = " or are NaN, infinite or zero" if findings.sums["invalid"] else ""
        raise InputError(f"{name}: all the selected data are flagged{invalid}")
    if not imaged:
        raise InputError(f"{name}: {NOTHING_LEFT} Try --rank, --filter none or a longer --solint")


def _bands(header: Header, count: int) -> list[slice]:
    channels = len(header.frequencies)
    if count > channels:
        raise InputError(
            f"{header.name}: --channels-out {count} is more than the {channels} channels selected"
        )
    return [slice(channels * n // count, channels * (n + 1) // count) for n in range(count)]


def _catalogue(planes: list[Plane]) -> list[Source]:
    if len(planes) == 1:
        sources = [replace(source, reference_frequency=planes[0].frequency) for source in planes[0].sources]
    else:
        radius = max(plane.beam.major for plane in planes if plane.beam) / 2
        sources = merge_catalogues(
            [(plane.frequency, plane.sources) for plane in planes if plane.beam], radius
        )
    sources.sort(key=lambda source: -source.flux)
    return [replace(source, name=f"S{number}") for number, source in enumerate(sources, start=1)]


def _summary(
    header: Header,
    grid: Grid,
    planes: list[Plane],
    sources: list[Source] | None,
    findings: Findings,
    overstated: list[float],
) -> dict[str, Any]:
    imaged = [plane for plane in planes if plane.beam]
    if len(imaged) < len(planes):
        empty = ", ".join(str(number) for number, plane in enumerate(planes) if not plane.beam)
        findings.warn(f"Output planes without data are NaN: {empty}.")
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
        **findings.summary(),
    }
