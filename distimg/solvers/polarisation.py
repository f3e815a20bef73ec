"""Deconvolve Stokes Q, U and V, through the gains and filters that Stokes I gave."""

from dataclasses import replace

from distimg.core.model import SkyModel
from distimg.solvers.clean import Clean
from distimg.solvers.cycles import MajorCycles
from distimg.solvers.solve import Outcome
from distimg.solvers.state import State


def solve_stokes(total: Outcome, parameters: str) -> dict[str, Outcome]:
    """Each is cleaned deep wherever Stokes I has sky. `total` is brought up to date with their models."""
    outcomes = {stokes: _deconvolve(_cycles_of(total, stokes)) for stokes in parameters}
    state = total.state
    if state.counts.rank or state.gains is not None:
        # Each feed has its own filters and gains, which took the polarised sky for RFI or for an error.
        models = {stokes: outcome.state.sky for stokes, outcome in outcomes.items()}
        state.solution, state.settled = replace(state.solution, others=models), None
        _go_on(total, replace(total.cycles, save=lambda _: None))
        for stokes, outcome in outcomes.items():
            outcome.state.solution = state.solution.of(stokes)
            _go_on(outcome, outcome.cycles)
    return outcomes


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
