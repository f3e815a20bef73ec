"""Bring one output plane's data to the point where filters, gains and sky model agree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from distimg.core.arrays import Array
from distimg.core.model import Model, Points
from distimg.core.options import ImageOptions
from distimg.core.runtime import Runtime
from distimg.core.sky import Source
from distimg.graph.measurement import FINE, ROUGH, Gridded, Measurement
from distimg.solvers.aml import MaximumLikelihood
from distimg.solvers.catalogue import split_known
from distimg.solvers.clean import Clean
from distimg.solvers.cycles import MajorCycles, Method, Residual
from distimg.solvers.refine import MOST_SOURCES
from distimg.solvers.selfcal import calibrate, model_scale
from distimg.solvers.state import State, scaled_sources


@dataclass(eq=False)
class Solution:
    """The outcome of the major cycles."""

    cycles: MajorCycles
    residual: Residual
    stop_reason: str
    ordinary: Gridded | None  # the image of the data as they came, if it was made on the way

    @property
    def state(self) -> State:
        return self.cycles.state


def solve(
    data: Measurement,
    options: ImageOptions,
    runtime: Runtime,
    name: str,
    sky: Sequence[Source],
    mask: Array | None,
) -> Solution:
    """Run, or resume from the checkpoint `name`, as many major cycles as the method needs."""

    def save(state: State) -> None:
        if runtime.checkpoints is not None:
            runtime.checkpoints.save(name, state.to_arrays())

    known, fitted = tuple(sky), Points()
    if options.method == "aml" and len(known) <= MOST_SOURCES:
        fitted, known = split_known(
            known, data.header.centre, data.grid, float(data.header.frequencies.mean())
        )
    method: Method = (MaximumLikelihood if options.method == "aml" else Clean)(data, options, mask)
    stored = runtime.checkpoints.load(name) if runtime.checkpoints else None
    state = State.from_arrays(stored, known) if stored else State(Model(points=fitted, known=known))
    data.gains = state.gains
    cycles = MajorCycles(data, method, options, state, save, runtime.label)
    ordinary = None if stored else _start(cycles)
    residual, reason = cycles.run(lambda: _enough(cycles))
    return Solution(cycles, residual, reason, ordinary)


def _start(cycles: MajorCycles) -> Gridded | None:
    """Bound the sky by the unfiltered image, and bring a given sky model and the data to one scale."""
    data, state, options = cycles.data, cycles.state, cycles.options
    given, filtering = state.model, options.filter != "none"
    matching = len(given) > 0 and (options.selfcal != "none" or data.header.unit != "Jy")
    if matching:
        state.model = Model()
    first = None
    if not filtering or data.setup.rank is None:
        first = data.unfiltered(state.model, ROUGH if filtering else FINE)
        state.sky_peak = float(abs(first.image).max(where=data.grid.visible(), initial=0))
    plain = first if not len(state.model) else None
    if matching:
        if filtering:
            # Wrong phases hide a source from the image, but not from the eigenvalues.
            least = float(given.fluxes(data.header.frequencies.mean()).max()) * (data.header.unit == "Jy")
            state.sky_peak = max(state.sky_peak, least)
            cycles.settle(least)
            state.settled = None
        _match(cycles, given)
    elif isinstance(cycles.method, Clean) and not filtering:
        cycles.method.first = first
    return plain


def _match(cycles: MajorCycles, given: Model) -> None:
    """Complex gains take the data to the model's scale; otherwise the model goes to the data's."""
    data, state, options = cycles.data, cycles.state, cycles.options
    steady = model_scale(data, given, len(data.header.times))
    scale = steady if options.selfcal == "none" else model_scale(data, given, options.solint)
    if data.header.unit == "Jy" and min(steady, scale) < 2 and max(steady, scale) > 0.5:
        scale = 1.0
    flux = given.points.table * [scale, 1, 1]
    state.model = Model(points=Points(flux), known=scaled_sources(given.known, scale))
    state.known_scale = scale
    if options.selfcal == "none":
        return
    state.gains = calibrate(data, state.model, options, absolute=True)
    if options.selfcal == "complex":
        state.gains = data.gains = replace(state.gains, values=state.gains.values * scale**0.5)
        state.model, state.known_scale, state.sky_peak = given, 1.0, state.sky_peak / scale


def _enough(cycles: MajorCycles) -> bool:
    """Whether a method that does not deconvolve has all the sky model that it needs."""
    data, options = cycles.data, cycles.options
    if options.method in ("clean", "aml"):
        return False
    if options.selfcal != "none" and options.sky_model is None:
        return False
    # Beamformers invert the matrices, so their nulled dimensions must be refilled from a whole model.
    if options.method != "dirty" and data.tally.rank:
        return False
    return not cycles.undecided() or data.census["matrices"] == 1
