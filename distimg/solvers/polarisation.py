"""Deconvolve Stokes Q, U and V, through the gains and filters that Stokes I gave."""

from dataclasses import replace

from distimg.core.model import SkyModel
from distimg.equation.setup import CRUDE
from distimg.equation.solution import Solution
from distimg.equation.stokes import in_cross_hands
from distimg.kernels.restoring import robust_rms
from distimg.solvers.clean import Clean
from distimg.solvers.cycles import MajorCycles
from distimg.solvers.images import residual_image
from distimg.solvers.selfcal import balanced, calibrate, imbalance
from distimg.solvers.solve import Outcome
from distimg.solvers.state import FALLEN, State

# Of gains and models in turn. Each round gives back most of what the gains still hold of the polarised sky.
MAX_ROUNDS = 6
# Feeds whose errors are independent share an imbalance of so many σ in one array of 100, at 16 antennas.
SHARED_SIGMAS = 3.0
# A leak is mended if it may be this fraction of the variance of Stokes I.
LEAKED = 0.1
# It lasts through a scan, and so raises the rms by this factor or more over that of incoherent visibilities.
COHERENT = 1.03


def solve_stokes(total: Outcome, parameters: str) -> dict[str, Outcome]:
    """Each is cleaned deep wherever Stokes I has sky. `total` is brought up to date with their models.

    It also gets the model of one that is not asked for, if that leaks into it.
    """
    needed = parameters + _leaking(total, parameters)
    outcomes = _solve(total, needed) if needed else {}
    return {stokes: outcomes[stokes] for stokes in parameters}


def _leaking(total: Outcome, parameters: str) -> str:
    """The parameter by which the parallel hands differ, if their filters put too much of it into Stokes I."""
    data, options, state = total.cycles.data, total.cycles.options, total.state
    pols, rms = data.setup.pols, total.residual.rms
    if len(pols) < 2 or state.response is None or options.selfcal == "complex":
        return ""
    stokes = "V" if in_cross_hands("Q", pols) else "Q"
    response = float(state.response.mean())
    if stokes in parameters or rms * response**0.5 < COHERENT * total.residual.gridded.noise:
        return ""
    own = robust_rms(residual_image(data, state.solution.of(stokes), CRUDE).image, data.setup.grid.visible())
    # Each filter takes its own part of the polarised sky, and Stokes I is the mean of the two.
    leaked = (1 - response) / 2 * (own**2 / response - rms**2)
    return stokes if leaked > LEAKED * rms**2 else ""


def _solve(total: Outcome, parameters: str) -> dict[str, Outcome]:
    state, shared = total.state, _gains_hold_sky(total, parameters)
    if state.gains is not None and shared:
        state.gains = balanced(state.gains)
    outcomes = {stokes: _deconvolve(_cycles_of(total, stokes)) for stokes in parameters}
    if state.gains is None and not (state.counts.rank or state.counts.in_doubt):
        state.solution = _with_models(state.solution, outcomes)
        return outcomes
    # Each feed has its own filters and gains, which took the polarised sky for RFI or for an error.
    for _ in range(MAX_ROUNDS):
        before = {stokes: outcome.residual.rms for stokes, outcome in outcomes.items()}
        _through_all_models(total, outcomes, shared)
        if state.gains is None or all(each.residual.rms > FALLEN * before[n] for n, each in outcomes.items()):
            break
    return outcomes


def _gains_hold_sky(total: Outcome, parameters: str) -> bool:
    """Whether amplitudes that no sky model fixes differ between the feeds by more than chance would give."""
    gains, options, pols = total.state.gains, total.cycles.options, total.cycles.data.setup.pols
    if gains is None or options.sky_model or all(in_cross_hands(each, pols) for each in parameters):
        return False
    mean, error = imbalance(gains)
    return options.selfcal == "complex" and abs(mean) > SHARED_SIGMAS * error


def _with_models(total: Solution, outcomes: dict[str, Outcome]) -> Solution:
    """The fit of the sources sees each feed, and would take a parameter that it lacks for noise."""
    return replace(total, others={stokes: outcome.state.sky for stokes, outcome in outcomes.items()})


def _through_all_models(total: Outcome, outcomes: dict[str, Outcome], balance: bool) -> None:
    """Make the gains and filters anew, and deconvolve each parameter further through those."""
    state, cycles = total.state, total.cycles
    state.solution, state.settled = _with_models(state.solution, outcomes), None
    if state.gains is not None:
        gains = calibrate(cycles.data, state.solution, cycles.options)
        state.gains = balanced(gains) if balance else gains
    _go_on(total, replace(cycles, save=lambda _: None))
    for stokes, outcome in outcomes.items():
        outcome.state.solution = state.solution.of(stokes)
        _go_on(outcome, outcome.cycles)


def _cycles_of(total: Outcome, stokes: str) -> MajorCycles:
    first, state = total.cycles, total.state
    options = first.options.model_copy(update={"method": "clean", "selfcal": "none"})
    start = replace(state.solution.of(stokes), sky=SkyModel(terms=state.sky.terms, support=state.sky.support))
    own = State(
        start, settled=SkyModel(), psf=state.psf, psf_weight=state.psf_weight, wide_psfs=state.wide_psfs
    )
    label = f"{first.label}, Stokes {stokes}".removeprefix(", ")
    return MajorCycles(
        first.data, Clean(first.data, options, first.method.mask), options, own, lambda _: None, label
    )


def _deconvolve(cycles: MajorCycles) -> Outcome:
    return Outcome(cycles, *cycles.run())


def _go_on(outcome: Outcome, cycles: MajorCycles) -> None:
    """From a residual that has changed since the last cycle, and so is no sign of divergence."""
    cycles.state.expected = 0.0
    cycles.state.cycles.pop()
    outcome.residual, outcome.stop_reason = cycles.run()
