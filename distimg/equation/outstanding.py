"""The integrations from which the filters take more than from their neighbours, as they would a flare."""

import numpy as np

from distimg.equation.residual import Residual
from distimg.kernels.matrices import ratio
from distimg.kernels.noise import masked_median

# A flare with half of a transmitter's amplitude raises the power so much. A fainter one costs weight, or a
# dimension, which counts as a factor of two.
OUTSTANDING = 1.25
# An integration is compared with the others of its scan if that has so many, and else with its block's.
FEWEST_IN_SCAN = 8
# No lower weight makes an integration stand out more.
LEAST_WEIGHT = 1e-3


def outstanding(residual: Residual) -> dict[int, float]:
    """By their numbers in the observation, with the logarithm of the factor by which each stands out."""
    nulls, block = residual.nulls, residual.block
    assert nulls is not None
    if not (nulls.rfi.rank.any() or nulls.reweights):
        return {}
    stated, trusted = (each.sum(axis=(1, 2), dtype=float) for each in (residual.weight, residual.natural))
    values, rank = (each.reshape(len(stated), -1) for each in (residual.values, nulls.rfi.rank))
    power = ratio(np.vecdot(values, values).real, np.count_nonzero(residual.weight, axis=(1, 2)) * 1.0)
    variance = ratio(stated, np.maximum(trusted, LEAST_WEIGHT * stated))
    levels, same = np.array([power, variance, 2.0 ** rank.mean(axis=1)]), block.scans[:, None] == block.scans
    others = (same | (same.sum(axis=1, keepdims=True) < FEWEST_IN_SCAN)) & (stated > 0)
    factors = ratio(levels, masked_median(levels[:, None], others[None])[..., 0]).max(axis=0)
    chosen = np.flatnonzero((factors > OUTSTANDING) & (rank.any(axis=1) | (variance > OUTSTANDING)))
    return {block.integrations.start + int(k): float(np.log(factors[k])) for k in chosen}
