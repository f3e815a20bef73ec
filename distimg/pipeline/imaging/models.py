"""Warnings about the sky model that a deconvolution was given, or ended with."""

from collections.abc import Iterator

import numpy as np

from distimg.core.text.units import ARCSEC
from distimg.equation.solution import UNDECIDED
from distimg.kernels.restoring import highest_sidelobe
from distimg.solvers.deconvolvers.multiscale import extrapolated
from distimg.solvers.solve import Outcome
from distimg.solvers.spectra import WIDE_BAND

# With under this share of their flux in the widest Gaussians, simulated haloes keep it to 2%.
EXTRAPOLATED = 0.2
# With a sidelobe of the first height, two places are as good as one. From the second, nulls move a flux by
# over 2% in one random scene of seven.
AMBIGUOUS, AMBIGUOUS_WITH_NULLS = 0.9, 0.5
STOP_WARNINGS = {
    "diverged": "Deconvolution diverged, and stopped at its best model. The data may need calibration.",
    "stalled": "Deconvolution stopped making progress above the threshold.",
    "niter": "Deconvolution reached --niter before the threshold.",
    "nmiter": "Deconvolution reached --nmiter before the threshold.",
}


def model_warnings(outcome: Outcome) -> Iterator[str]:
    """Of one band."""
    state, options, data = outcome.state, outcome.cycles.options, outcome.cycles.data
    if message := STOP_WARNINGS.get(outcome.stop_reason):
        yield message
    if state.input_scale != 1:
        yield f"The sky model's fluxes were multiplied by {state.input_scale:.4g} to match the data."
    if state.gains is None and options.selfcal != "none":
        yield "No source was found to calibrate on, so no gains were solved. Try --sky-model."
    if options.sky_model and state.cycles[-1].model_flux < state.cycles[0].model_flux / 3:
        yield "The data show under a third of the sky model's flux. Check its units and positions."
    if options.method == "aml":
        yield from _beyond_flat_points(outcome)
    yield from _ambiguity(outcome)
    share, width = (0, 0) if state.psf is None else extrapolated(state.sky, state.psf)
    if share > EXTRAPOLATED:
        yield (
            f"Some emission is over {width * data.setup.grid.scale / ARCSEC:,.0f}″ wide, where the shortest "
            "baselines miss much of it. Its total flux is extrapolated, and may be off by 10% or more, which "
            "is beyond its listed error."
        )


def _ambiguity(outcome: Outcome) -> Iterator[str]:
    state = outcome.state
    if state.psf is None or not (outcome.cycles.options.deconvolves and len(state.sky.components)):
        return
    sidelobe, filtered = (
        highest_sidelobe(state.psf, outcome.cycles.data.setup.grid),
        state.counts.mean_rank > UNDECIDED,
    )
    if sidelobe > (AMBIGUOUS_WITH_NULLS if filtered else AMBIGUOUS):
        yield (
            f"The PSF has sidelobes of {min(sidelobe, 1):.0%}, so more than one image fits the data"
            f"{', and nulling the RFI can change which is found' if filtered else ''}. Positions and fluxes "
            "can be off by more than their errors. More hour angles would help."
        )


def _beyond_flat_points(outcome: Outcome) -> Iterator[str]:
    frequencies = outcome.cycles.data.header.frequencies
    if any(source.major for source in outcome.state.sky.sources):
        yield "--method aml fits points only: the sky model's Gaussians are listed as they were given."
    if np.ptp(frequencies) > WIDE_BAND * frequencies.mean():
        yield (
            "--method aml fits flat spectra, so over a band this wide a sloping one biases the fluxes "
            "and can add false sources. Use --channels-out, or CLEAN with --refine likelihood."
        )
