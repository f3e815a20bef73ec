"""Quick tests of whether weighted visibilities (integration, channel, polarisation, baseline) are just noise.

Each sees what the others can miss. One that fires wrongly, about once in a thousand scans, only costs time.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared, unpack

SIGMAS = 3.0
# Of the fourth moment of a spectrum over that of noise. A transmitter's own noise gives up to 1.3 at −10 dB.
PEAKED = 1.5
# The square of the tangent of a turn by 30°.
DELAYED = 1 / 3
SAMPLED_MATRICES = 16


def _agreement(values: Array) -> Array:
    """Between two halves of real values, on each baseline; for noise it is about ±1."""
    halves = np.array_split(values.swapaxes(0, 2).reshape(-1, values.shape[-1]), 2)
    first, second = (half.sum(axis=0) * np.sqrt(ratio(1.0, (half**2).sum(axis=0))) for half in halves)
    return first * second


def phases_advance(values: Array) -> bool:
    """Whether two halves of the data agree on which way each baseline's phase turns in time."""
    agreement = _agreement((values[1:] * values[:-1].conj()).imag)
    return bool(agreement.sum() > SIGMAS * np.linalg.norm(agreement))


def far_delayed(values: Array) -> bool:
    """Whether phases turn from one channel to the next by far more than those of calibrated sky."""
    products = values[:, 1:] * values[:, :-1].conj()
    turning, still = _agreement(products.imag), _agreement(products.real)
    return bool(turning.sum() > max(SIGMAS * np.linalg.norm(turning), DELAYED * still.sum()))


def unevenly_loud(values: Array, fraction: Array) -> bool:
    """Whether some baselines are louder than others. Noise has `fraction` of its variance in each entry."""
    power, entries = squared(values).sum(axis=(0, 1, 2)), fraction.sum(axis=(0, 1)) * values.shape[2]
    power, entries = power[entries > 0.5], entries[entries > 0.5]
    if not power.any():
        return False
    excess = (power * entries.sum() / power.sum() - entries) ** 2 / entries
    return bool(np.sum(excess - 1) > SIGMAS * np.sqrt(np.sum(2 + 6 / entries)))


def low_in_rank(values: Array) -> bool:
    """Whether a few eigenvalues hold more of the matrices than they do of noise of the same variances."""
    flat = values.reshape(-1, values.shape[-1])
    matrices = unpack(flat[np.linspace(0, len(flat) - 1, min(len(flat), SAMPLED_MATRICES)).astype(int)])
    power = squared(matrices)
    of_noise = 2 * (power.sum(axis=-1) ** 2).sum() - (power**2).sum()
    return bool(squared(matrices @ matrices).sum() > PEAKED * of_noise)
