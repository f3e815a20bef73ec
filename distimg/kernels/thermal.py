"""The thermal noise of visibilities, from what neither sky nor RFI can mimic.

On one baseline, the sky and each transmitter are a pattern over a few adjacent integrations, channels or
polarisations. The combination of those that is quietest is a difference that cancels them all. It is chosen
on half of the samples and measured on the others, so that the choice does not bias the noise.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, baseline_antennas, ratio, squared, unpack
from distimg.kernels.noise import masked_median

# Four neighbours can cancel the sky and two transmitters.
NEIGHBOURS = 4
# The median of so many exponential values gives an rms to 7%.
FEWEST_SAMPLES = 100
# Noise is as loud in every combination. Where the two quietest differ by less than this, both are noise:
# it is three standard errors of their ratio at `FEWEST_SAMPLES`.
FLAT = 1.8
# The median eigenvalue of noise is 1 − p / 3N of its power, so within 3% from so many samples an antenna.
SAMPLES_PER_ANTENNA = 10
# Enough for a median, and few enough that their eigenvalues cost less than a pass does.
MATRICES = 16


@dataclass(frozen=True, eq=False)
class Scatter:
    """The variance of visibilities of unit weight."""

    variance: Array  # (baseline,)
    flat: bool  # nothing but noise is in it


def quietest_scatter(values: Array, usable: Array, antennas: int) -> Scatter | None:
    """From visibilities (baseline, sample, neighbour) times the root of their weights; None from too few."""
    usable, count = np.asarray(usable.all(axis=-1)), values.shape[-1]
    if count < 2 or usable.sum() < FEWEST_SAMPLES:
        return None
    values, steps = values.astype(complex) * usable[..., None], np.diff(np.eye(count), axis=0)
    plain = np.linalg.eigh(steps.T @ steps)[1][:, ::-1]  # the highest differences first
    halves, chosen = np.array_split(values, 2, axis=1), []
    for own, other in zip(halves, halves[::-1], strict=True):
        enough = np.count_nonzero(other[..., 0], axis=1) >= count - 1
        vectors = np.where(enough[:, None, None], np.linalg.eigh(adjoint(other) @ other)[1], plain)
        chosen.append(own @ vectors[..., :2])
    # A choice from few samples lets a little through, where a plain difference cancels a slow sky whole.
    differences = values @ plain[:, :2]
    powers = squared(differences), squared(np.concatenate(chosen, axis=1))
    quietest, second = np.moveaxis(min(powers, key=lambda each: np.median(each[usable, 0])), -1, 0)
    if not np.median(quietest[usable]) > 0:
        return None
    shape = _by_antenna(quietest, usable, antennas)
    level, above = (np.median(ratio(each, shape[:, None])[usable]) / np.log(2) for each in (quietest, second))
    # RFI is as loud in every combination too, if no two neighbours share its pattern.
    uncancelled = np.median(powers[0][usable, 0]) < FLAT * np.median(quietest[usable])
    flat = above < FLAT * level and not (uncancelled and _of_low_rank(differences[..., 0]))
    return Scatter(level * shape, bool(flat))


def _of_low_rank(differences: Array) -> bool:
    """Whether the phases (baseline, sample) have an eigenvalue beyond the semicircle that noise fills."""
    live = differences.T[differences.any(axis=0)]
    phases = unpack(np.sign(live[:: 1 + len(live) // MATRICES]))
    entries = np.count_nonzero(phases, axis=-1).max(axis=-1)
    return bool(np.median(np.abs(np.linalg.eigvalsh(phases)).max(axis=-1) / np.sqrt(4 * entries)) > 1)


def _by_antenna(powers: Array, usable: Array, antennas: int) -> Array:
    """The product (baseline,) of two antennas' factors, for receivers whose noise the weights miss."""
    first, second = baseline_antennas(antennas)
    means = ratio((powers * usable).sum(axis=1), usable.sum(axis=1).astype(float))
    if usable.sum() < FEWEST_SAMPLES * antennas / 2:
        return np.ones(len(means))
    rows = unpack(means)
    factors = np.nan_to_num(masked_median(rows, rows > 0)[:, 0]) / np.median(means[means > 0])
    factors = np.where(factors > 0, factors, 1)
    return factors[first] * factors[second]


def receiver_share(values: Array, power: Array, samples: Array) -> Array:
    """The fraction (matrix,) of the autocorrelations (matrix, antenna) that the antennas do not share.

    That is the median eigenvalue with a unit diagonal. NaN where they cannot belong to these visibilities.
    """
    scale = ratio(1.0, np.sqrt(power))
    matrices = unpack(values.astype(complex)) * scale[:, :, None] * scale[:, None, :]
    median = 1 + np.median(np.linalg.eigvalsh(matrices), axis=-1)
    share = np.where((samples >= SAMPLES_PER_ANTENNA * power.shape[-1]) & (median > 0), median.clip(max=1), 1)
    return np.where(np.abs(matrices).max(axis=(1, 2)) <= 1, share, np.nan)
