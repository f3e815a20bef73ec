"""Evidence from a block's quiet matrices, where a transmitter is proven in some and missed in others.

Steady sky is in all matrices alike, so those that the filters leave quiet show how bright it can be. What is
far louder elsewhere is most likely the same transmitter. It is removed if it can be, and else weighted down.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Points
from distimg.equation.filters.base import Nulls
from distimg.equation.residual import Residual
from distimg.kernels.evidence import BURST, lower_quartile
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.steering import passed_by, point_visibilities

# A channel has a transmitter if this fraction of its matrices were filtered. False alarms are rarer.
FILTERED = 0.2
# The power of a matrix of few numbers may scatter upwards by so many σ.
SIGMAS = 2.0


@dataclass(frozen=True, eq=False)
class Loudness:
    """Powers of a filtered visibility of unit weight, over the fraction of the sky that the filters pass."""

    quiet: Array  # (channel,) infinite where nothing was proven, or nothing missed
    left: Array  # (integration, channel) under the weights that the filters give
    loud: Array  # (integration, channel) it is far louder than the quiet ones, under the file's weights
    limit: Array  # (integration, channel) what counts as that

    @property
    def trust(self) -> Array | None:
        """Factors (integration, channel) on the weights, which take none of the sky; None if all are 1."""
        if not (loud := self.left > self.limit).any():
            return None
        return ratio(np.where(loud, self.quiet, 1), np.where(loud, self.left, 1)).astype(np.float32)


def measure_loudness(nulls: Nulls, residual: Residual, protected: Points) -> Loudness | None:
    """None if no channel has a transmitter that was missed."""
    # Under a sky model, what is still provisional has more than noise left in it.
    undecided = nulls.rfi.undecided if residual.sky is None else nulls.rfi.provisional
    rank, undecided = (each.reshape(residual.data.shape[:3]) for each in (nulls.rfi.rank, undecided))
    live, filtered = np.any(residual.weight, axis=-1), (rank > 0).any(axis=2)
    proven = filtered.sum(axis=0) >= np.maximum(FILTERED * live.sum(axis=0), 1)
    missed = proven & np.any((undecided | (rank < rank.max(axis=0))) & live[..., None], axis=(0, 2))
    if not missed.any():
        return None
    weight, shape = nulls.weights(residual.weight), residual.data.shape

    def total(values: Array) -> Array:
        return (values * weight[:, :, None]).sum(axis=(2, 3), dtype=float)

    passed = ratio(
        total(passed_by(lambda probe: nulls.apply(probe, weight), shape)), total(np.ones(shape[2:]))
    )
    entries = np.count_nonzero(weight, axis=-1) * float(residual.polarisations)
    numbers = passed * entries
    left = ratio(
        total(squared(nulls.apply(residual.values, weight, subtract=True))), numbers * (numbers > 0.5)
    )
    # Weights that are already lowered make no matrix look quiet.
    lowered = ratio(residual.weight.sum(axis=-1), weight.sum(axis=-1))
    variance = left * lowered
    # Nor does a projection, which can take all of an extended source that few baselines see.
    whole = ratio(total(squared(nulls.subtract(residual.values))), entries) * lowered
    # The quiet ones are those that were filtered, or those in which the transmitters were silent.
    among = (left > 0) & np.array([live, filtered])
    quiet = np.fmin(*lower_quartile(np.where(among, np.maximum(variance, whole), np.nan), 1))
    quiet = np.where(missed & np.isfinite(quiet), quiet, np.inf)
    # A null takes a source that is as strong as its transmitter, and so leaves less than the sky.
    steady = np.maximum(quiet, _power_of(protected, residual))
    limit = BURST * steady * (1 + SIGMAS / np.sqrt(numbers.clip(1)))
    return Loudness(quiet, left, variance > limit, limit)


def _power_of(sources: Points, residual: Residual) -> Array:
    """(channel,) that of sources in known directions. RFI adds to their fluxes, so the low ones count."""
    block, weight, power = residual.block, residual.weight, np.zeros(residual.data.shape[1])
    if not len(sources):
        return power
    weighted, total = residual.values.mean(axis=2) * weight, weight.sum(axis=-1, dtype=float)
    for lmn in lmn_from(sources.l, sources.m):
        unit = point_visibilities(block.uvw, block.frequencies, lmn[None], np.ones(1), residual.data.dtype)
        fluxes = np.where(total > 0, ratio(np.vecdot(unit, weighted).real.astype(float), total), np.nan)
        power += np.nan_to_num(lower_quartile(fluxes, 0)).clip(0) ** 2
    return power * ratio(total.sum(axis=0), np.count_nonzero(weight, axis=(0, 2)).astype(float))
