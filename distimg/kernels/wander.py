"""Whether the top of a spectrum wanders from antenna to antenna, as sky on small antennas cannot.

Antennas that see the whole sky all receive the same power from it, whatever its sources, so their shares of
that power change only with their gains. A transmitter comes by many paths, and fades at each antenna in turn.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import squared

# The leading eigenvectors hold all their sources once the next eigenvalue is this many times lower.
GAP = 3.0
# In the logarithm of the median antenna's share. Complete fading gives 1.1, and gains whose amplitudes are
# drawn anew with an rms of 10% give 0.2. It takes over half of the power to wander so far.
FAR = 0.5
# Half of that counts if the logarithms also differ between the antennas by an rms of SPREAD. Many paths give
# 1.2, and gains would have to differ by 40% as well as jump by 12%.
SPREAD, LESS_FAR = 0.8, 0.25
# And so many times the change between adjacent integrations, which noise, flags and jumping gains make.
OVER_ADJACENT = 2.0
# A steady source under what wanders has at most this fraction of the usual power.
STEADY = 0.5
FEWEST_ANTENNAS, FEWEST_INTEGRATIONS = 8, 4


def wanders(values: Array, signatures: Array, floor: Array) -> Array:
    """For one channel and polarisation, the integrations whose first candidate is mostly what wanders.

    Takes the eigenvalues (integration, candidate), the eigenvectors (integration, antenna, candidate) in the
    data's units, and the level (integration,) that noise stays under.
    """
    gaps = (values[:, :-1] > GAP * values[:, 1:]) & (values[:, :-1] > floor[:, None])
    leading = np.arange(values.shape[1]) <= gaps.argmax(axis=1)[:, None]
    powers = (squared(signatures) * (values * leading)[:, None]).sum(axis=-1)
    clear = gaps.any(axis=1) & (np.count_nonzero(powers, axis=1) >= FEWEST_ANTENNAS)
    if clear.sum() < max(FEWEST_INTEGRATIONS, len(values) / 2):
        return np.zeros(len(values), bool)
    # Sky is in the quietest matrices too, so it is among those that something must wander.
    levels = powers.sum(axis=1)
    usual = np.quantile(levels[clear], 0.25)
    shares = np.log(np.where(powers > 0, powers, np.nan)[clear & (levels < usual / STEADY)])
    if len(shares) < FEWEST_INTEGRATIONS:
        return np.zeros(len(values), bool)
    ends = np.where(np.arange(len(shares)) < len(shares) / 2, len(shares) - 1, 0)
    far, adjacent = _change(shares - shares[ends]), _change(np.diff(shares, axis=0))
    least = LESS_FAR if _spread(shares) > SPREAD else FAR
    return clear & (levels > STEADY * usual) & (far > max(least, OVER_ADJACENT * adjacent))


def _spread(shares: Array) -> float:
    """The usual rms over the antennas, from their quartiles, which a few dead ones hardly move."""
    low, high = np.nanquantile(shares, [0.25, 0.75], axis=1)
    return float(np.median(high - low)) / 1.35


def _change(steps: Array) -> float:
    """The median one of the median antenna, less what all antennas share."""
    steps = np.ma.masked_invalid(steps)
    return float(np.ma.median(np.ma.median(np.abs(steps - np.ma.median(steps, axis=1)[:, None]), axis=1)))
