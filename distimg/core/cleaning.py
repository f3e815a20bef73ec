"""The one place where unusable values are found and dropped."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Visibilities

# Below TINY a value is a dropout. Above HUGE its square overflows in single precision.
TINY = 1e-35
HUGE = 1e18
# A value above LARGE is junk if it is also CONTRAST times the median of its own matrix. The test
# stays within a matrix so that the result does not depend on chunking.
LARGE = 1e9
CONTRAST = 1e6


def cleaned(data: Array, weight: Array, power: Array, hands: int, absent: int = 0) -> Visibilities:
    """Make raw arrays, shaped as in `Visibilities`, keep its promises. They are changed in place.

    On entry a flagged entry has a weight of zero or less and any value; `absent` of those are
    not in the file at all. A flagged autocorrelation is NaN or zero.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.abs(data)
        flagged = weight <= 0
        good = ~flagged & (weight < np.inf) & (size < HUGE)
        # Simulators and calibration leave exact zeros in the cross-hands, which are no dropouts.
        good[:, :, :hands] &= size[:, :, :hands] > TINY
        _drop_outliers(size, good)
        known = (power > TINY) & (power < HUGE)
        known[:, :, hands:] = False
        _drop_outliers(power, known)
    power[~known] = np.nan
    dropped = good.size - int(np.count_nonzero(good))
    if dropped:
        np.logical_not(good, out=good)
        np.putmask(data, good, 0)
        np.putmask(weight, good, 0)
    flags = int(np.count_nonzero(flagged))
    return Visibilities(data, weight, power, invalid=dropped - flags, flagged=flags - absent)


def _drop_outliers(size: Array, good: Array) -> None:
    suspect = (good & (size > LARGE)).any(axis=-1)
    if suspect.any():
        values = np.where(good[suspect], size[suspect], np.nan)
        typical = np.nanmedian(values, axis=-1, keepdims=True)
        good[suspect] &= values <= np.maximum(LARGE, CONTRAST * typical)
