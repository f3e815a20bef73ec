"""The integrations from which the filters take more than from their neighbours, as they would a flare."""

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.residual import Residual
from distimg.kernels.evidence import BURST
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.noise import masked_median

# A flare with half of a transmitter's amplitude raises the power so much. A fainter one costs weight, or a
# dimension, which counts as a factor of two.
OUTSTANDING = 1.25
# With half of the power in a source, the median baseline has over this fraction of the mean. A smeared
# transmitter that flickers has less, by so many baselines.
EVEN, SAMPLED_BASELINES = 0.4, 512
# An integration is compared with the others of its scan if that has so many, and else with its block's.
FEWEST_IN_SCAN = 8
# No lower weight makes an integration stand out more.
LEAST_WEIGHT = 1e-3


def outstanding(residual: Residual) -> dict[int, float]:
    """By their numbers in the observation, with the logarithm of the factor by which each stands out."""
    nulls, block = residual.nulls, residual.block
    assert nulls is not None
    if not (nulls.rfi.rank.any() or nulls.reweights or nulls.rfi.undecided.any()):
        return {}
    stated, trusted = (each.sum(axis=(1, 2), dtype=float) for each in (residual.weight, residual.natural))
    rank = nulls.rfi.rank.reshape(len(stated), -1).mean(axis=1)
    variance = ratio(stated, np.maximum(trusted, LEAST_WEIGHT * stated))
    power, even = _power(residual)
    levels = np.array([power, variance, 2**rank])
    factors = ratio(levels, _usual(levels, stated > 0, block.scans))
    factor = np.maximum(factors[0] * even, factors[1:].max(axis=0))
    # A flare that is kept in doubt can still hide RFI.
    kept = nulls.rfi.undecided.reshape(len(stated), -1).any(axis=1) & (factor > BURST)
    chosen = np.flatnonzero((factor > OUTSTANDING) & ((rank > 0) | (variance > OUTSTANDING) | kept))
    return {block.integrations.start + int(k): float(np.log(factor[k])) for k in chosen}


def _usual(levels: Array, live: Array, scans: Array) -> Array:
    """The medians of levels (n, integration) over the `live` integrations that each is compared with."""
    usual = masked_median(levels, live[None]).repeat(len(scans), axis=1)
    for scan in np.flatnonzero(np.bincount(scans) >= FEWEST_IN_SCAN):
        own = slice(*scans.searchsorted([scan, scan + 1]))
        usual[:, own] = masked_median(levels[:, own], live[None, own])
    return usual


def _power(residual: Residual) -> tuple[Array, Array]:
    """Of each integration's mean baseline, and whether that is spread as a source's could be."""
    some = slice(None, None, -(-residual.values.shape[3] // SAMPLED_BASELINES))
    entries = np.count_nonzero(residual.weight[..., some], axis=1).astype(float)
    power = ratio(squared(residual.values[..., some]).sum(axis=(1, 2), dtype=float), entries)
    mean = ratio(power.sum(axis=1), (entries > 0).sum(axis=1, dtype=float))
    return mean, masked_median(power, entries > 0)[:, 0] > EVEN * mean
