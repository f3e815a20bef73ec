"""After the smeared transmitters are subtracted: what to whiten or project out, and what to weight down.

A strong transmitter brings its own noise, and no transmitter follows the model exactly. Both lie in
the dimensions that its model fills.
"""

from collections.abc import Callable, Sequence

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import (
    adjoint,
    baseline_product,
    diagonal,
    live_antennas,
    ratio,
    squared,
    unpack,
)

# Dimensions are nulled only if that lowers the noise by this factor, as each costs time and sky.
WORTH = 0.9
# A matrix is weighted down once its variance is this many times that of the quiet baselines, which the
# scatter of a few hundred visibilities does not reach by chance.
LOUD = 1.5
# Noise passes so many σ in 3 of 100,000 tries.
SIGMAS = 4
# Whitening tries noise powers that fall by this factor. The noise changes by a few per cent within one step.
LEVEL_STEP, MOST_LEVELS = 4.0, 10
# A dimension that holds under this fraction of the noise power is not worth whitening.
FAINT = 0.03
# The fit takes the rest of a mast's own noise, as measured from −10 to +10 dB on 64 antennas at 8 s.
OWN_NOISE_LEFT = 0.6
# A mast of up to +5 dB hardly shows in this fraction of the dimensions, as measured on 12 to 40 antennas.
EMPTIEST = 1 / 3


def filled_fraction(model: Array, powers: Array) -> Array:
    """Of the dimensions, by transmitters with the visibilities (n, baseline) and the powers (n, p)."""
    squares = 2 * np.vecdot(model, model).real + np.vecdot(powers, powers)
    return ratio(powers.sum(axis=-1) ** 2, squares * powers.shape[-1])


def whitening_gain(inr: Array, filled: Array) -> Array:
    """The noise with whitening over that without, if the transmitters fill their dimensions evenly."""
    return 1 / ((1 + OWN_NOISE_LEFT * inr) * (1 - ratio(filled * inr, filled + inr)))


def model_dimensions(model: Array, powers: Array, weight: Array) -> tuple[Array, Array]:
    """The eigenvalues (n, p), falling, and eigenvectors of the transmitters, on the antennas with weight."""
    alive, matrices = live_antennas(weight), unpack(model)
    diagonal(matrices)[...] = powers
    values, vectors = np.linalg.eigh(matrices * (alive[:, :, None] & alive[:, None, :]))
    return values[:, ::-1].clip(0), vectors[:, :, ::-1]


def quietest_level(noise_at: Callable[[float], float], highest: float) -> float:
    """The noise power to whiten against, from the `highest` down; infinite if that is not worth it.

    One under the true noise power also turns down what the model misses of the transmitters.
    """
    plain, level, best = noise_at(np.inf), highest, noise_at(highest)
    for _ in range(MOST_LEVELS if best < plain else 0):
        if not (lower := noise_at(level / LEVEL_STEP)) < best:  # or it has overflowed
            break
        level, best = level / LEVEL_STEP, lower
    return level if best < WORTH * plain else np.inf


def noisy_dimensions(model: Array, powers: Array, left: Array, weight: Array) -> Array:
    """The dimensions (n, p, q) whose removal gives the least noise.

    Takes the transmitters' visibilities (n, baseline) and powers (n, p), and what they and the sky leave
    of the data, with its weights (n, baseline). The dimensions are eigenvectors of
    the transmitters' model and not of the data, so they can never be sky.
    """
    root, vectors = np.sqrt(weight), model_dimensions(model.astype(np.complex64), powers, weight)[1]
    count = live_antennas(weight).sum(axis=-1)
    energy = squared(adjoint(vectors) @ unpack((left * root).astype(np.complex64)) @ vectors).astype(float)
    kept = diagonal(energy[:, ::-1, ::-1].cumsum(axis=1).cumsum(axis=2))[:, ::-1]  # by dimensions nulled
    spare = (count[:, None] - np.arange(kept.shape[1])).clip(0)
    numbers = np.where(4 * spare >= count[:, None], (spare**2 - count[:, None]).clip(0), 0).astype(float)
    noise = np.where(numbers > 0, ratio(np.sqrt(kept), numbers), np.inf)
    rank = noise.argmin(axis=1) * (noise.min(axis=1) < WORTH * noise[:, 0])
    return vectors[:, :, : rank.max()] * (np.arange(rank.max()) < rank[:, None])[:, None, :]


def variance_beside(model: Array, powers: Array, lefts: Sequence[Array], weight: Array) -> list[float]:
    """That of a visibility of unit weight, in the dimensions that the transmitters fill least.

    The arrays are as for `noisy_dimensions`, with several versions of what is left.
    """
    vectors = model_dimensions(model.astype(np.complex64), powers, weight)[1]
    emptiest = vectors[..., -max(round(EMPTIEST * vectors.shape[-1]), 2) :]
    shares = squared(emptiest).sum(axis=-1)
    entries = 2 * np.vdot(baseline_product(shares), weight > 0)
    inside = (adjoint(emptiest) @ unpack(each * np.sqrt(weight)) @ emptiest for each in lefts)
    return [float(squared(each).sum(dtype=float) / entries) if entries else np.inf for each in inside]


def loud_parts(loudness: Array, fraction: Array, polarisations: int) -> Array:
    """Each visibility's variance over that of noise where it is surely more, and else 1.

    `loudness` (integration, channel, baseline) is the polarisations' mean power over the noise, of which
    noise alone would leave `fraction`. It is pooled over time, over frequency and over the baselines in turn.
    """
    excess = np.ones(loudness.shape)
    for axis in range(3):
        entries = fraction.sum(axis=axis, keepdims=True)
        mean, count = (
            ratio(loudness.sum(axis=axis, keepdims=True), entries),
            np.maximum(entries * polarisations, 1),
        )
        # The tail of a gamma distribution, by Wilson and Hilferty.
        limit = np.maximum((1 + SIGMAS / (3 * np.sqrt(count))) ** 3, 2 * LOUD)
        excess = np.maximum(excess, np.where((mean > limit) & (entries > 0.2), mean, 1))
        loudness = np.minimum(loudness, fraction * limit + loudness / excess)
    return excess
