"""Quick tests of whether visibilities (integration, channel, polarisation, baseline) are just noise.

They come with the roots of their weights.
Each sees what the others can miss. One that fires wrongly, about once in a thousand scans, only costs time.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_product, ratio, squared, unpack
from distimg.kernels.smeared.wavefront import neighbour_sums

SIGMAS = 3.0
# Of the fourth moment of a spectrum over that of noise. A transmitter's own noise gives up to 1.3 at −10 dB.
PEAKED = 1.5
# The square of the tangent of a turn by 30°.
DELAYED = 1 / 3
SAMPLED_MATRICES = 16
# Each halves the logarithm of an antenna's error. One that has no data gets the lowest level.
LEVELLING_STEPS, QUIETEST = 12, 1e-6


def _agreements(values: Array, root: Array, axis: int) -> Array:
    """Between two halves of the neighbours' products: of the real parts, and of the imaginary ones.

    For noise it is about ±1 on each baseline.
    """
    sums = neighbour_sums(values, root, axis)
    return (sums[:, :2] * np.sqrt(ratio(1.0, sums[:, 2:]))).prod(axis=0)


def phases_advance(values: Array, root: Array) -> bool:
    """Whether two halves of the data agree on which way each baseline's phase turns in time."""
    turning = _agreements(values, root, 0)[1]
    return bool(turning.sum() > SIGMAS * np.linalg.norm(turning))


def far_delayed(values: Array, root: Array) -> bool:
    """Whether phases turn from one channel to the next by far more than those of calibrated sky."""
    still, turning = _agreements(values, root, 1)
    return bool(turning.sum() > max(SIGMAS * np.linalg.norm(turning), DELAYED * still.sum()))


def antenna_levels(power: Array, entries: Array) -> Array:
    """The most likely variances g[i] g[j] of baselines that have this power in so many entries of noise."""
    if not power.any():
        return np.ones(len(power))
    mean = power.sum(dtype=float) / entries.sum()
    matrix, counts = unpack(power / mean), unpack(entries).sum(axis=-1)
    levels = np.ones(len(counts))
    for _ in range(LEVELLING_STEPS):
        levels = np.sqrt(levels * ratio(matrix @ (1 / levels), counts)).clip(QUIETEST)
    return baseline_product(levels) * mean


def unevenly_loud(power: Array, entries: Array) -> bool:
    """Whether some baselines are louder than others, given their power and the entries of noise in it."""
    power, entries = power[entries > 0.5].astype(float), entries[entries > 0.5]
    if not power.any():
        return False
    excess = (power * entries.sum() / power.sum() - entries) ** 2 / entries
    return bool(np.sum(excess - 1) > SIGMAS * np.sqrt(np.sum(2 + 6 / entries)))


def low_in_rank(values: Array, root: Array) -> bool:
    """Whether a few eigenvalues hold more of the matrices than they do of noise of the same variances."""
    flat = values.reshape(-1, values.shape[-1])
    some = np.linspace(0, len(flat) - 1, min(len(flat), SAMPLED_MATRICES)).astype(int)
    matrices = unpack(flat[some] * root.reshape(-1, flat.shape[1])[some // values.shape[2]])
    power = squared(matrices)
    of_noise = 2 * (power.sum(axis=-1) ** 2).sum() - (power**2).sum()
    return bool(squared(matrices @ matrices).sum() > PEAKED * of_noise)
