"""The noise power of each antenna in each matrix."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import antenna_weights, live_antennas, ratio, squared, unpack


def masked_median(values: Array, usable: Array) -> Array:
    """The lower median along the last axis of the usable values, as (..., 1); NaN if there are none."""
    ordered = np.sort(np.where(usable, values, np.nan), axis=-1)
    return np.take_along_axis(ordered, np.maximum(usable.sum(axis=-1, keepdims=True) - 1, 0) // 2, -1)


def antenna_noise(remainder: Array, weight: Array, power: Array, samples: Array) -> Array:
    """Each antenna's power (n, p) from receiver and sky together; 0 for a dead antenna.

    `power` is the autocorrelation less the interference. Where that is NaN, the noise comes from
    the packed `remainder`, as entry (i, j) of a sample covariance has variance noise[i] noise[j] / samples.
    """
    alive = live_antennas(weight)
    with np.errstate(invalid="ignore"):
        known = alive & (power > 0)
    # A strong interferer's power is not known well enough to leave a small remainder exact.
    noise_power = np.where(known, np.maximum(power, 0.02 * masked_median(power, known)), 0)
    gaps = np.flatnonzero((alive & ~known).any(axis=-1))
    if len(gaps):
        guess = _noise_from_scatter(unpack(remainder[gaps]), unpack(weight[gaps]), samples[gaps])
        match = np.nan_to_num(masked_median(ratio(noise_power[gaps], guess), known[gaps]), nan=1.0)
        noise_power[gaps] = np.where(known[gaps], noise_power[gaps], guess * match)
    return noise_power.astype(remainder.real.dtype)


def _noise_from_scatter(remainder: Array, weight: Array, samples: Array) -> Array:
    relative = antenna_weights(weight.astype(float))
    entries = (weight > 0).sum(axis=-1).astype(float)
    variance = relative * ratio((squared(remainder) @ relative[..., None])[..., 0], entries)
    typical = np.nan_to_num(masked_median(variance, entries > 0))
    # One row holds few entries, so the file's weights are believed unless it is 3σ from them.
    excess = np.where(variance > 0, ratio(variance, typical), 1)
    excess = np.where(np.abs(np.log(np.maximum(excess, 1e-30))) * np.sqrt(entries) > 3, excess, 1)
    return ratio(excess, relative) * np.sqrt(np.where(typical > 0, typical, 1) * samples[:, None])


def trusted_noise(noise_power: Array) -> Array:
    """Levels to weight by. An antenna with far less power than the rest is more likely deaf than quiet."""
    typical = np.nan_to_num(masked_median(noise_power, noise_power > 0))
    return np.where((noise_power > 0) & (noise_power < typical / 2), typical, noise_power)


def hot_receiver_weights(noise_power: Array, weight: Array) -> Array:
    """Factors (n, p), at most 1, that leave no antenna over twice as noisy as its weights say."""
    noise = noise_power * antenna_weights(weight)
    return np.where(
        noise > 0, np.minimum(ratio(2 * np.nan_to_num(masked_median(noise, noise > 0)), noise), 1), 1
    )
