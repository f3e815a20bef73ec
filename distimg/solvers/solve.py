"""Bring one band's data to the point where filters, gains and sky model agree."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from distimg.core.arrays import Array
from distimg.core.model import Layer, Points, SkyModel, merged_layers
from distimg.core.options import ImageOptions
from distimg.core.products import ROUGH, ROUGH_AFTER_RFI
from distimg.core.progress import log
from distimg.core.runtime import Checkpoints
from distimg.core.sky import Source
from distimg.core.table import SourceTable
from distimg.equation.data import Data, NothingLeft
from distimg.equation.residual import cached
from distimg.equation.solution import Solution
from distimg.solvers import calibrated
from distimg.solvers.aml import MaximumLikelihood
from distimg.solvers.clean import Clean, is_short
from distimg.solvers.cycles import LATE, MajorCycles, Measured, Method
from distimg.solvers.given import given_model
from distimg.solvers.images import Gridded
from distimg.solvers.refine import MAX_SOURCES
from distimg.solvers.selfcal import calibrate, gain_sums, model_scale, on_intervals
from distimg.solvers.state import Progress, State, scaled
from distimg.solvers.thermal import thermal_rms

# The data contradict a sky model if they show less than this fraction of it. CLEAN mends smaller errors.
CONTRADICTED = 0.1


@dataclass(eq=False)
class Outcome:
    """Where the major cycles ended."""

    cycles: MajorCycles
    residual: Measured
    stop_reason: str
    faint: SourceTable | None = None  # the sources in the model's backdrop

    @property
    def state(self) -> State:
        return self.cycles.state

    @property
    def bare(self) -> Gridded | None:
        """See `Clean.bare`."""
        return self.cycles.method.bare if isinstance(self.cycles.method, Clean) else None

    @cached
    def thermal(self) -> float:
        """See `thermal_rms`."""
        return thermal_rms(self.cycles.data, self.state.solution, self.residual.gridded.noise)


def solve(
    data: Data,
    options: ImageOptions,
    sky: Sequence[Source] = (),
    mask: Array | None = None,
    checkpoints: Checkpoints | None = None,
    name: str = "",
    label: str = "",
    continuum: State | None = None,
) -> Outcome:
    """Run, or resume from the checkpoint `name`, as many major cycles as the method needs.

    They start from the `continuum`, if the whole band that holds these data has been deconvolved.
    """
    progress = Progress(checkpoints, name)
    given = given_model(sky, data, MAX_SOURCES if options.method == "aml" else 0)
    method: Method = (MaximumLikelihood if options.method == "aml" else Clean)(data, options, mask)
    stored = progress.load(given.sky)
    state = stored or State(Solution(given.sky))
    cycles = MajorCycles(data, method, options, state, progress.save, label)
    if stored:
        prefix = f"{label}: " if label else ""
        log.info("%sresuming from a checkpoint after cycle %d", prefix, len(state.cycles) - 1)
        state.gains = state.gains and on_intervals(state.gains, data)
    elif continuum is not None:
        _start_from(continuum, cycles)
    else:
        _start(cycles)
    residual, reason = cycles.run(lambda: _enough(cycles))
    outcome = _without_its_path(Outcome(cycles, residual, reason, given.faint), given.sky, continuum)
    with suppress(NothingLeft):
        return _as_calibrated(outcome, given.sky, progress.of_trial()) or outcome
    return outcome


def _without_its_path(outcome: Outcome, given: SkyModel, continuum: State | None = None) -> Outcome:
    """CLEAN once more through the final filters, if its model would show that it began with others.

    That is so if all that was nulled has proved to be sky, or if RFI was found late in an observation that
    is too short to spread it over the image. In that case the first stands if the second ends rougher.
    """
    cycles, state = outcome.cycles, outcome.state
    data, options = cycles.data, cycles.options
    withdrawn = state.nulled and not state.counts.rank
    late = is_short(data) and state.counts.mean_rank > min(cycle.mean_rank for cycle in state.cycles) + LATE
    if not (withdrawn or late) or (options.method, options.selfcal) != ("clean", "none"):
        return outcome
    sky = given if continuum else scaled(given, state.input_scale)
    start = replace(state.solution, sky=replace(sky, flares=state.kept_flares))
    anew = State(
        start,
        input_scale=state.input_scale,
        settled=state.sky if state.settled is None else state.settled,
        doubted=state.doubted,
        nulled=not withdrawn,
        audited=state.audited,
    )
    # A run that resumed from the second's checkpoint would have no first to fall back on.
    save = cycles.save if withdrawn else lambda state: None
    cycles = replace(cycles, method=Clean(data, options, cycles.method.mask), state=anew, save=save)
    if continuum is not None:
        _start_from(continuum, cycles)
    again = Outcome(cycles, *cycles.run(), outcome.faint)
    return again if withdrawn or not _is_rougher(again.residual, outcome.residual) else outcome


def _is_rougher(one: Measured, other: Measured) -> bool:
    """In the visibilities too, as CLEAN can smooth an image by taking RFI for sources."""
    return one.rms > ROUGH * other.rms and one.gridded.noise > ROUGH * other.gridded.noise


def _as_calibrated(outcome: Outcome, given: SkyModel, progress: Progress) -> Outcome | None:
    """A better one, if RFI could not be told from sky and the data prove their gains; see `calibrated`."""
    data, options, state = outcome.cycles.data, outcome.cycles.options, outcome.state
    field, chosen = data.setup.field, data.setup.filter
    if (
        chosen is None
        or chosen.rank is not None
        or chosen.uses_references
        or (options.method, options.selfcal) != ("clean", "none")
        or field.wanted is None
        or (field.turning and not field.all_sky)
        or calibrated.antennas_of(data) < calibrated.FEWEST_ANTENNAS
        or state.solution.calibrated
        or not state.doubted
        or outcome.residual.rms < ROUGH_AFTER_RFI * outcome.thermal
    ):
        return None
    stored, start = progress.load(given), Solution(protected=state.solution.protected, calibrated=True)
    trial = replace(
        outcome.cycles,
        method=Clean(data, options, outcome.cycles.method.mask),
        state=stored or State(start, input_scale=state.input_scale),
        save=progress.save,
    )
    if stored is None:
        if not calibrated.proves_the_gains(trial):
            return None
        trial.state.sky, trial.state.settled = scaled(given, state.input_scale), None
    better = _without_its_path(Outcome(trial, *trial.run(), outcome.faint), given)
    return (
        better
        if calibrated.explains(better.cycles, better.residual, better.thermal, outcome.residual)
        else None
    )


def _start_from(continuum: State, cycles: MajorCycles) -> None:
    """Take over the model, the automatic mask and the gains of a wider band."""
    data, state, whole = cycles.data, cycles.state, continuum.sky
    weights = data.contents.channel_weight
    means = whole.terms(data.header.frequencies) @ weights / weights.sum()
    image, support = (
        merged_layers(
            *(Layer(Points(each.pixels.table * [means[each.term], 1, 1]), each.width) for each in layers)
        )
        for layers in (whole.image, whole.support)
    )
    _scale(state, state.sky, continuum.input_scale)
    state.solution = replace(state.solution, calibrated=continuum.solution.calibrated)
    state.sky, state.gains = (
        replace(state.sky, image=image, points=whole.points, support=support),
        continuum.gains,
    )


def _start(cycles: MajorCycles) -> None:
    """Bring an input sky model and the data to one scale."""
    data, state, options = cycles.data, cycles.state, cycles.options
    given, chosen = state.sky, data.setup.filter
    if len(given):
        if chosen:
            # A model in other units would hide the RFI. A fixed rank needs it, though, to spare its sources.
            trusted = chosen.rank is not None and data.header.unit == "Jy" and options.selfcal == "none"
            state.solution = replace(data.search(Solution(given if trusted else SkyModel()))[0], sky=given)
        if options.selfcal != "none" or data.header.unit != "Jy":
            _match(cycles, given)
        else:
            _check(cycles, given)


def _check(cycles: MajorCycles, given: SkyModel) -> None:
    """Turn down a model that the data contradict, which would otherwise swamp them."""
    sums = gain_sums(cycles.data, cycles.state.solution, len(cycles.data.header.times))
    seen = 1 + sums.pull.real.sum() / sums.norm.sum() if sums.norm.any() else 1.0
    if seen < CONTRADICTED:
        _scale(cycles.state, given, max(float(seen), 0.0))


def _scale(state: State, given: SkyModel, scale: float) -> None:
    state.sky, state.input_scale = scaled(given, scale), scale


def _match(cycles: MajorCycles, given: SkyModel) -> None:
    """Complex gains take the data to the model's scale; otherwise the model goes to the data's."""
    data, state, options = cycles.data, cycles.state, cycles.options
    at = replace(state.solution, sky=given)
    steady = model_scale(data, at, len(data.header.times))
    scale = steady if options.selfcal == "none" else model_scale(data, at, options.solint)
    if data.header.unit == "Jy" and min(steady, scale) < 2 and max(steady, scale) > 0.5:
        scale = 1.0
    _scale(state, given, scale)
    if options.selfcal == "none":
        return
    state.gains = gains = calibrate(data, state.solution, options, absolute=True)
    if options.selfcal == "complex":
        state.gains = replace(gains, values=gains.values * scale**0.5)
        state.sky, state.input_scale = given, 1.0


def _enough(cycles: MajorCycles) -> bool:
    """Whether a method that does not deconvolve has all the sky model that it needs."""
    options = cycles.options
    if options.deconvolves:
        return False
    if options.selfcal != "none" and options.sky_model is None:
        return False
    # Beamformers invert the matrices, so their nulled dimensions must be refilled from a whole model.
    if options.method != "dirty" and cycles.state.counts.rank:
        return False
    return not cycles.state.counts.in_doubt or cycles.data.contents.matrices == 1
