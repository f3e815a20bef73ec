"""Quick tests of whether weighted visibilities (integration, channel, polarisation, baseline) are just noise.

Each sees what the others can miss. One that fires wrongly, about once in a thousand scans, only costs time.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared, unpack

SIGMAS = 3.0
# Of the fourth moment of a spectrum over that of noise. A transmitter's own noise gives up to 1.3 at −10 dB.
PEAKED = 1.5
SAMPLED_MATRICES = 16


def phases_advance(values: Array) -> bool:
    """Whether two halves of the data agree on which way each baseline's phase turns."""
    advances = (values[1:] * values[:-1].conj()).imag
    halves = np.array_split(advances.swapaxes(0, 2).reshape(-1, values.shape[-1]), 2)
    first, second = (half.sum(axis=0) * np.sqrt(ratio(1.0, (half**2).sum(axis=0))) for half in halves)
    return bool(first @ second > SIGMAS * np.linalg.norm(first * second))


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
