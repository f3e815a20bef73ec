"""A copy of an observation without its RFI."""

from collections.abc import Sequence
from typing import Any

from distimg.core.errors import InputError
from distimg.core.observation import Observation
from distimg.core.options import ImageOptions
from distimg.core.runtime import Runtime
from distimg.core.sky import Source
from distimg.equation.data import NothingLeft
from distimg.equation.filtered import Filtered
from distimg.equation.solution import Solution
from distimg.io.rephase import rephased
from distimg.pipeline.imaging.products import Mask, load_bands, prepare, require_data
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
    imaged, bands, diagnostics = prepare(observation, options, runtime)
    (data,) = load_bands(imaged, bands, options, runtime)
    try:
        searched = None if mask is None else mask(data.setup.grid, imaged.header.centre)
        outcome = solve(data, options, sky, searched) if data.contents.usable else None
    except NothingLeft:
        outcome = None
    diagnostics.note_data(data)
    require_data(diagnostics, outcome is not None)
    assert outcome is not None and outcome.cycles.allowance is not None
    diagnostics.note_outcome(data, outcome, slice(None))
    state = outcome.state
    result: Observation = Filtered(
        imaged, data.setup, Solution(state.sky, state.gains), outcome.cycles.allowance
    )
    if imaged is not observation:
        result = rephased(result, observation.header.centre)
    summary = {
        "residual_rms": outcome.residual.rms,
        "major_cycles": len(state.cycles) - 1,
        "stop_reason": outcome.stop_reason,
        "model_flux": state.cycles[-1].model_flux,
    }
    return result, summary | diagnostics.summary()
