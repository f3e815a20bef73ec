"""One observation without its RFI: what the filter needs beforehand, and what it found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from distimg.core.arrays import Array
from distimg.core.errors import InputError, NoData
from distimg.core.grid import Grid
from distimg.core.observation import Header, Loader, Observation
from distimg.core.options import ImageOptions
from distimg.core.products import Track
from distimg.core.progress import log
from distimg.core.runtime import Checkpoints, Runtime
from distimg.core.sky import Source
from distimg.equation.blocks import Band
from distimg.equation.data import Data, NothingLeft
from distimg.equation.filtered import Filtered, PieceSums
from distimg.equation.setup import Setup
from distimg.equation.solution import UNDECIDED, Filters, Solution
from distimg.equation.sums import total
from distimg.io.matrices import precision
from distimg.io.pieces import Blocked, tiles_of
from distimg.io.rephase import rephased
from distimg.io.streaming import in_order
from distimg.kernels.matrices import live_antennas
from distimg.pipeline.convert.level import quiet_variance
from distimg.pipeline.imaging.diagnostics import Findings, RunDiagnostics
from distimg.pipeline.imaging.framing import field_of, make_setup, scans_suffice, size_of_beam
from distimg.pipeline.imaging.products import Mask, load_bands, plan_bands, prepare, require_data
from distimg.pipeline.resume.records import packed, recall
from distimg.solvers.polarisation import solve_stokes
from distimg.solvers.solve import solve
from distimg.solvers.state import Progress

KEPT_AS_CELESTIAL = (
    "Something outside the field moves as the sky does, so it was kept; the list of transmitters calls it "
    "celestial. If no bright source is there, it is RFI from a satellite: flag those times, or use "
    "`distimg image` on the original, which removes it."
)
_NOT_DECONVOLVED = {"residual_rms": None, "major_cycles": 0, "stop_reason": None, "model_flux": 0.0}
# A `Setup` has a grid, which nothing reads unless it images.
_UNUSED_GRID = Grid(8, 1e-6)


def needs_sky_model(header: Header, options: ImageOptions) -> bool:
    """Whether the observation must be imaged before the filter can tell its RFI from its sky."""
    if options.sky_model or options.mask or options.selfcal != "none" or options.rank != "auto":
        return True
    return options.filter == "reference" or not scans_suffice(header, field_of(header, None))


@dataclass(frozen=True, eq=False)
class Outcome:
    """What filtering one observation did."""

    summary: dict[str, Any]
    matrices: int  # that `mean_rank` is the mean of
    visibilities: int  # that `flagged_fraction` is a fraction of
    tracks: list[Track]  # of each block
    times: Array  # of the integrations


@dataclass(frozen=True, eq=False)
class Filtering:
    """An observation that is filtered as it is read."""

    observation: Blocked
    diagnostics: RunDiagnostics  # of what came before
    deconvolution: dict[str, Any]  # its entries in the summary
    model_name: str = ""  # keeps apart the checkpoints of sky models that memory gave different sizes

    def measure(self) -> PieceSums:
        """The statistics, from a pass that writes nothing."""
        sums = total(
            in_order(
                lambda *tile: partial(_statistics, self.observation.loader(*tile)),
                tiles_of(self.observation),
                "Filtering",
            )
        )
        assert sums is not None
        return sums

    def outcome(self, sums: PieceSums) -> Outcome:
        """From the statistics of all the pieces. Raises `NoData` if they had none."""
        read, found, header = sums.contents, sums.filters, self.diagnostics.header
        counts = replace(
            self.diagnostics.counts,
            usable=read.usable,
            flagged=read.flagged,
            invalid=read.invalid,
            dropped=sums.dropped,
            impossible=read.impossible,
            baseline_weight=read.baseline_weight,
            empty_channels=int((read.channel_weight == 0).sum()),
        )
        if found is not None:
            counts = replace(counts, noise=found.noise, alive=found.alive, weights=found.weights)
        diagnostics = replace(
            self.diagnostics,
            counts=counts,
            matrices=None,
            warnings=[*self.diagnostics.warnings],
            tracks=found.tracks if found else [],
        )
        maps = diagnostics.note_maps(found.maps if found else ())
        live = maps.rank >= 0
        if found is not None and self.deconvolution is _NOT_DECONVOLVED:
            diagnostics.note_undecided(found.fast_doubts / max(int(live.sum()), 1))
            if maps.rank[live].sum() > UNDECIDED * live.sum():
                diagnostics.note_removal(int(live_antennas(read.baseline_weight).sum()))
        if any(track.kind == "celestial" for track in diagnostics.tracks):
            diagnostics.warn(KEPT_AS_CELESTIAL)
        _require_data(diagnostics, True)
        return Outcome(
            self.deconvolution | diagnostics.summary(),
            int((live & ~maps.abandoned).sum()),
            read.usable + read.flagged + read.invalid,
            diagnostics.tracks,
            header.times,
        )


def plan_filtering(
    observation: Observation,
    options: ImageOptions,
    runtime: Runtime,
    *,
    sky: Sequence[Source] = (),
    mask: Mask | None = None,
    name: str = "",
) -> Filtering:
    """Get ready to filter. The data are read only if that takes a sky model. `name` is for checkpoints."""
    header = observation.header
    if options.filter == "none":
        raise InputError(f"{header.name}: --filter none would only copy the data")
    options = options.model_copy(
        update={"method": "aml" if options.method == "aml" else "clean", "channels_out": 1}
    )
    if not needs_sky_model(header, options):
        return without_sky_model(observation, options)
    filtered, diagnostics, deconvolution = _with_sky_model(observation, options, runtime, sky, mask, name)
    return Filtering(_blocked(filtered, observation), diagnostics, deconvolution, _model_name(filtered.setup))


def without_sky_model(observation: Observation, options: ImageOptions) -> Filtering:
    """For scans that suffice. It needs no cluster."""
    header = observation.header
    setup = replace(
        make_setup(header, _UNUSED_GRID, options),
        field=field_of(header, None),
        quiet=quiet_variance(observation),
    )
    diagnostics = RunDiagnostics(header, setup.references, [*header.warnings])
    diagnostics.note_antennas()
    filtered = Filtered(observation, setup, Solution())
    return Filtering(_blocked(filtered, observation), diagnostics, _NOT_DECONVOLVED)


def _blocked(filtered: Filtered, observation: Observation) -> Blocked:
    return Blocked(rephased(filtered, observation.header.centre), *filtered.blocks, precision(observation))


def _with_sky_model(
    observation: Observation,
    options: ImageOptions,
    runtime: Runtime,
    sky: Sequence[Source],
    mask: Mask | None,
    name: str,
) -> tuple[Filtered, RunDiagnostics, dict[str, Any]]:
    """Deconvolve all the channels together."""
    imaged, bands, diagnostics = _over_the_beam(observation, options, runtime)
    name += _model_name(bands[0].setup)
    # Another imager may want the sources outside this image.
    setup = replace(bands[0].setup, field=replace(bands[0].setup.field, wanted=None))
    if model := recall(runtime.checkpoints, f"finished-{name}"):
        log.info("resuming with the sky model finished")
    else:
        (data,) = load_bands(imaged, [replace(bands[0], setup=setup)], options, runtime)
        model = _deconvolve(data, options, sky, mask, runtime.checkpoints, name)
        if runtime.checkpoints is not None:
            runtime.checkpoints.save(f"finished-{name}", packed(model))
            Progress(runtime.checkpoints, name).discard()
    diagnostics.add(model.findings, slice(None))
    diagnostics.seconds = model.seconds
    return (
        Filtered(imaged, replace(setup, quiet=quiet_variance(observation)), model.solution),
        diagnostics,
        model.deconvolution,
    )


def _model_name(setup: Setup) -> str:
    return f"model{setup.grid.size}"


def _over_the_beam(
    observation: Observation, options: ImageOptions, runtime: Runtime
) -> tuple[Observation, list[Band], RunDiagnostics]:
    """A source that the model lacks hides RFI, so by default its image grows to the primary beam."""
    usual = imaged, bands, _ = prepare(observation, options, runtime)
    grid = bands[0].setup.grid
    if options.size or options.mask or (size := size_of_beam(imaged.header, grid)) == grid.size:
        return usual
    try:
        wide = imaged, bands, _ = prepare(observation, options.model_copy(update={"size": size}), runtime)
        plan_bands(imaged.header, bands, options, runtime)
    except InputError as refusal:
        log.info("the sky model does not cover the primary beam: %s", refusal)
        return usual
    return wide


@dataclass(frozen=True, eq=False)
class _Model:
    """All that filtering takes from a deconvolution."""

    solution: Solution
    findings: Findings
    seconds: dict[str, float]
    deconvolution: dict[str, Any]


def _deconvolve(
    data: Data,
    options: ImageOptions,
    sky: Sequence[Source],
    mask: Mask | None,
    checkpoints: Checkpoints | None,
    name: str,
) -> _Model:
    try:
        searched = None if mask is None else mask(data.setup.grid, data.header.centre)
        outcome = solve(data, options, sky, searched, checkpoints, name) if data.contents.usable else None
    except NothingLeft:
        outcome = None
    diagnostics = RunDiagnostics(data.header, data.setup.references, [])
    diagnostics.note_data(data)
    _require_data(diagnostics, outcome is not None)
    assert outcome is not None
    solve_stokes(outcome, "")  # only what leaks into Stokes I
    diagnostics.note_outcome(data, outcome, outcome.residual.rms)
    state = outcome.state
    deconvolution = {
        "residual_rms": outcome.residual.rms,
        "major_cycles": len(state.cycles) - 1,
        "stop_reason": outcome.stop_reason,
        "model_flux": state.cycles[-1].model_flux,
    }
    solution = replace(state.solution, filters=Filters())
    return _Model(solution, diagnostics.findings(), diagnostics.seconds, deconvolution)


def _require_data(diagnostics: RunDiagnostics, solved: bool) -> None:
    try:
        require_data(diagnostics, solved)
    except InputError as refusal:
        raise NoData(str(refusal)) from None


def _statistics(load: Loader) -> PieceSums:
    return load().statistics
