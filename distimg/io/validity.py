"""Finding and dropping the unusable values of Measurement Sets, UVFITS, UVH5 and cubes."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Visibilities

# Below TINY a value is a dropout. Above HUGE its square overflows in single precision.
TINY = 1e-35
HUGE = 1e18
# Junk may be smaller than that. It is told by being above LARGE, which in Jy only the Sun reaches,
# and far above the median of its own matrix, so that the result does not depend on chunking.
LARGE = 1e5
CONTRAST = 1e4
POWER_CONTRAST = 1e8


def validated(data: Array, weight: Array, power: Array, polarisations: int, absent: int = 0) -> Visibilities:
    """Make raw arrays, shaped as in `Visibilities`, keep its promises. They are changed in place.

    On entry a flagged entry has a weight of zero or less and any value; `absent` of those are
    not in the file at all. A flagged autocorrelation is NaN or zero.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.abs(data)
        flagged = weight <= 0
        good = ~flagged & (weight < np.inf) & (size < HUGE)
        # Simulators and calibration leave exact zeros in the cross-hands, which are no dropouts.
        good[:, :, :polarisations] &= size[:, :, :polarisations] > TINY
        known = (power > TINY) & (power < HUGE)
        known[:, :, polarisations:] = False
        known &= ~_outliers(power, known, POWER_CONTRAST)
        power[~known] = np.nan
        if (junk := _outliers(size, good, CONTRAST)).any():
            good &= ~junk | _backed(size, power[:, :, :polarisations])
    dropped = good.size - int(np.count_nonzero(good))
    if dropped:
        np.logical_not(good, out=good)
        np.putmask(data, good, 0)
        np.putmask(weight, good, 0)
    flags = int(np.count_nonzero(flagged))
    return Visibilities(data, weight, power, invalid=dropped - flags, flagged=flags - absent)


def _outliers(size: Array, good: Array, contrast: float) -> Array:
    outliers = good & (size > LARGE)
    if outliers.any():
        # Counting is much cheaper than a median, and rules out nearly every matrix.
        values = np.where(good, size, 0)
        near = np.count_nonzero(values >= values.max(axis=-1, keepdims=True) / contrast, axis=-1)
        suspect = (2 * near <= np.count_nonzero(good, axis=-1)) & outliers.any(axis=-1)
        outliers[~suspect] = False
        if suspect.any():
            typical = np.nanmedian(np.where(good[suspect], size[suspect], np.nan), axis=-1, keepdims=True)
            outliers[suspect] &= size[suspect] > contrast * typical
    return outliers


def _backed(size: Array, power: Array) -> Array:
    """Where both antennas have the power for such a correlation, as they do under real RFI."""
    amplitude = np.sqrt(np.fmax.reduce(power, axis=2, keepdims=True))
    i, j = np.triu_indices(power.shape[-1], 1)
    return size <= 2 * amplitude[..., i] * amplitude[..., j]


def smallest_diameter(stated: object) -> float | None:
    """The least of some diameters in metres. Files put 0, −1 or rubbish for those that they do not know."""
    try:
        diameters = np.asarray(stated, float).ravel()
    except (TypeError, ValueError):
        return None
    known = diameters[(diameters >= 1e-2) & (diameters <= 1e4)]
    return float(known.min()) if known.size else None
