"""The noise that an image would have with no RFI, no calibration error and no sky left in it."""

import numpy as np

from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.fitting import GOLDEN
from distimg.equation.statistics.thermal import ThermalNoise
from distimg.solvers.images import without_sky

# The blocks that are measured. Each gives the noise to about 1%, so these follow its changes.
SPOTS = 8
# Noise exceeds the filtered residual's scatter only by what the nulls took: this for one of six dimensions.
OVER_SCATTER = 1.25


def thermal_rms(data: Data, at: Solution, scatter: float) -> float:
    """The rms that thermal noise alone would give the image under the same weights; NaN if nothing tells.

    `scatter` is the rms that all the residual visibilities would give it.
    """
    channels, steps = np.flatnonzero(data.contents.channel_weight), np.arange(SPOTS) + 0.5
    integrations = (steps / SPOTS * len(data.header.times)).astype(int)
    spots = np.column_stack([integrations, channels[(steps * GOLDEN % 1 * len(channels)).astype(int)]])
    what, bare = ThermalNoise(spots), without_sky(at)
    if not (sums := data.reduce(what, bare)).measured:
        sums = data.reduce(what := ThermalNoise(None), bare)
    # The noise of a bright sky is thermal too. What the model does not hold is taken for RFI.
    # A crowded sky can also pass for noise, once nulls that differ have scrambled it.
    spoilt = sums.shared or sums.rms() > OVER_SCATTER * scatter
    return (data.reduce(what, at) if spoilt and len(at.sky) else sums).rms()
