"""A copy of an observation without its interference."""

from collections.abc import Sequence
from typing import Any

from distimg.core.errors import InputError
from distimg.core.observation import Observation
from distimg.core.options import ImageOptions
from distimg.core.runtime import Runtime
from distimg.core.sky import Source
from distimg.graph.cleaned import Cleaned, Recipe
from distimg.graph.measurement import NothingLeft
from distimg.graph.views import Estimate
from distimg.io.rephase import rephased
from distimg.pipeline.imaging.products import Mask, load, prepare, require_data
from distimg.solvers.solve import solve


def filtered(
    observation: Observation,
    options: ImageOptions,
    runtime: Runtime,
    *,
    sky: Sequence[Source] = (),
    mask: Mask | None = None,
) -> tuple[Observation, dict[str, Any]]:
    """Deconvolve all channels together for a sky model, and give the lazily filtered data and a summary."""
    if options.filter == "none":
        raise InputError(f"{observation.header.name}: --filter none would only copy the data")
    options = options.model_copy(
        update={"method": "aml" if options.method == "aml" else "clean", "channels_out": 1}
    )
    imaged, grid, findings = prepare(observation, options, runtime)
    data = load(imaged, grid, options, runtime)
    try:
        searched = None if mask is None else mask(grid, imaged.header.centre)
        solution = solve(data, options, runtime, "filter", sky, searched) if data.census["usable"] else None
    except NothingLeft:
        solution = None
    findings.note_data(data)
    require_data(findings, solution is not None)
    assert solution is not None and solution.cycles.allowance is not None
    findings.note_solution(data, solution, slice(None))
    state = solution.state
    result: Observation = Cleaned(
        imaged, Recipe(data.setup, Estimate(state.model, state.gains), solution.cycles.allowance)
    )
    if imaged is not observation:
        result = rephased(result, observation.header.centre)
    summary = {
        "residual_rms": solution.residual.rms,
        "major_cycles": len(state.cycles) - 1,
        "stop_reason": solution.stop_reason,
        "model_flux": state.cycles[-1].model_flux,
    }
    return result, summary | findings.summary()
