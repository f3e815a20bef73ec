"""Whether the top of a spectrum stands still on the ground, as no source in the field does.

Arrays are (integration, series, ...), and a series is one channel and polarisation.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, baseline_product, column_products, ratio, squared, unpack
from distimg.kernels.steering import phasors

# Most of a candidate must stand still. Of two mixtures of a transmitter and a source, only the one with
# more of the transmitter then passes.
MOST = 0.5
# Sky must fall short of that by so many σ: it passes in 3 matrices of 100,000.
SIGMAS = 4
# A candidate is exactly still if it moves by under this fraction of what the slowest sky would, in power.
# Noise undoes that much of a source's motion with a probability of (fraction)^(antennas − 1) or less.
STILL, FALSE_ALARM = 0.25, 3e-5
# A source can match the ground between two integrations by chance, so it takes a majority, and so many.
FEWEST = 3
# A transmitter that is on for a tenth of the time is in FEWEST of so many integrations.
PARTNERS = 32


@dataclass(frozen=True, eq=False)
class Candidates:
    """The leading eigenpairs of some matrices, with the fringe stopping undone."""

    values: Array  # (integration, series, candidate)
    vectors: Array  # (integration, series, antenna, candidate)
    rivals: Array  # (rival, integration, antenna) turns per hertz of the slowest sky over the ground
    frequencies: Array  # (series,)

    def take(self, series: Array) -> "Candidates":
        return Candidates(
            self.values[:, series], self.vectors[:, series], self.rivals, self.frequencies[series]
        )


def exactly_still(found: Candidates, floor: Array) -> Array:
    """How many leading candidates above a `floor` match those of a distant integration better than sky could.

    A strong transmitter shows this long before the Earth has turned the fringes apart.
    """
    (count, series, _), loud = found.values.shape, found.values > floor[..., None]
    if count < FEWEST or not loud.any():
        return np.zeros((count, series), int)
    third = count // 3
    early, late = (
        found.values[:third, :, 0].argmax(axis=0),
        count - third + found.values[-third:, :, 0].argmax(axis=0),
    )
    partner = np.where(np.arange(count)[:, None] < (early + late) / 2, late, early)
    moved = 1 - squared((found.vectors[partner, np.arange(series)].conj() * found.vectors).sum(axis=2))
    if not (loud & (moved < STILL))[..., 0].any():
        return np.zeros((count, series), int)
    shares, as_sky = squared(found.vectors), np.ones_like(moved)
    for rival in found.rivals:
        turning = phasors((rival[:, None] - rival[partner]) * found.frequencies[:, None], found.vectors.dtype)
        as_sky = np.minimum(as_sky, 1 - squared((turning[:, :, None] @ shares)[:, :, 0]))
    # Rounding moves a vector too.
    moved = np.maximum(moved, 100 * np.finfo(moved.dtype).eps)
    antennas = 1 / (shares**2).sum(axis=2).clip(1 / shares.shape[2], 0.9)
    still = loud & (moved < as_sky * np.minimum(STILL, FALSE_ALARM ** (1 / (antennas - 1))))
    still &= still.sum(axis=0) >= np.maximum(loud.sum(axis=0) / 2, FEWEST)
    return np.cumprod(still, axis=-1).sum(axis=-1)


def mostly_still(found: Candidates, floor: Array, summed: Array) -> Array:
    """How many leading candidates above a `floor` the other integrations hold too.

    `summed` (series, p, p) is the sum of the matrices that are above it, each over its top eigenvalue. This
    finds a transmitter that is faint, or mixed with others, once the fringes have turned apart.
    """
    values, vectors, on = found.values, found.vectors, found.values[..., 0] > floor
    others, relative = (on.sum(axis=0) - on).astype(values.dtype)[..., None], ratio(values, values[..., :1])
    held = ratio(column_products(vectors, summed @ vectors) - relative, others)
    still = (values > floor[..., None]) & (relative > MOST) & (held > MOST * relative)
    if not still[..., 0].any():
        return np.zeros(on.shape, int)
    # What a source with the candidate's amplitudes would score.
    shares = squared(vectors)
    spread, as_sky = 1 - (shares**2).sum(axis=2), np.zeros_like(held)
    for rival in found.rivals:
        turning = phasors(rival[:, None] * found.frequencies[:, None], vectors.dtype)
        mean = (turning * on[..., None]).transpose(1, 2, 0) @ turning.conj().swapaxes(0, 1)
        own = shares * turning[..., None]
        total = column_products(own, mean @ own) - 1 - others * (1 - spread)
        as_sky = np.maximum(as_sky, ratio(total, others * spread))
    chance = np.sqrt(ratio((1 - spread) ** 2, others * spread))
    resolved = (others > 0) & (spread > 0.5) & (as_sky * relative + SIGMAS * chance < MOST * relative)
    return np.cumprod(still & resolved, axis=-1).sum(axis=-1)


def recurring(found: Candidates, floor: Array) -> Array:
    """Which top candidates above a `floor` are those of a few other integrations, which need be no majority.

    This finds transmitters that take turns, or are mostly off. A source can have the same phases on the
    ground twice, but not three times. A regular array lets it, so the matches must also beat chance.
    """
    tops, loud = found.vectors[..., 0].swapaxes(0, 1), (found.values[..., 0] > floor).T
    partners = np.unique(np.linspace(0, loud.shape[1] - 1, PARTNERS).round().astype(int))

    def overlaps(first: Array, second: Array) -> Array:
        return squared(first @ adjoint(second[:, partners]))

    pairs = loud[..., None] & loud[:, None, partners] & (np.arange(loud.shape[1])[:, None] != partners)
    if not ((alike := pairs & (overlaps(tops, tops) > MOST)).sum(axis=-1) >= FEWEST - 1).any():
        return np.zeros(floor.shape, bool)
    shares = squared(tops)
    turning = phasors(found.rivals[:, None] * found.frequencies[:, None, None], tops.dtype)
    as_sky = np.max([overlaps(shares * each, each) for each in turning], axis=0)
    alike &= as_sky < MOST**2
    third = ((alike.astype(np.float32) @ alike[:, partners].astype(np.float32)) * alike).any(axis=-1)
    tries, returns = pairs.sum(axis=-1).clip(1), (pairs & (as_sky > MOST)).sum(axis=-1)
    antennas = 1 / (shares**2).sum(axis=-1).clip(1 / shares.shape[-1])
    usual = ratio(returns.sum(axis=1, dtype=float), pairs.sum(axis=(1, 2), dtype=float))[:, None]
    chance = np.maximum(np.maximum(returns / tries, usual), MOST ** (antennas - 1))
    count = alike.sum(axis=-1).clip(1)
    # Chernoff's bound on the chance of so many matches.
    return (third & ((np.e * tries * chance / count) ** count < FALSE_ALARM)).T


def top_held(vectors: Array, summed: Array) -> Array:
    """How much of each matrix's top candidate is in a sum (series, p, p)."""
    return column_products(vectors[..., :1], summed @ vectors[..., :1])[..., 0]


def scaled_sum(matrices: Array, numbers: Array, scale: Array) -> Array:
    """Σ diag(scale) · matrix · diag(scale)ᴴ over the integrations, of the packed ones of these `numbers`."""
    return unpack((matrices[numbers] * baseline_product(scale)).sum(axis=0))
