"""Descriptions of the matrices and their filters."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Track
from distimg.equation.filters.smeared import Smeared
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.sums import Sum
from distimg.kernels.detection import Rfi
from distimg.kernels.matrices import adjoint, baseline_product, orthonormal, ratio, squared
from distimg.kernels.noise import masked_median
from distimg.kernels.steering import steering

# An integration that keeps under this fraction of its weight hardly counts in the PSF.
MISSING = 0.25


@dataclass(frozen=True, eq=False)
class FilterSums(Sum):
    maps: list[tuple[slice, slice, Array, Array, Array]]  # by block: where, and the fields of `Diagnostics`
    noise: Array  # (antenna,) the logarithm of its noise over the median antenna's
    alive: Array  # (antenna,) the matrices that it has data in
    dropped: int  # visibilities that the filters flagged
    taken: Array  # (probe,) the fraction of its power in the nulled dimensions
    tracks: list[Track]
    fast_doubts: int  # matrices in scans whose fast part holds something that was kept
    weights: Array  # their sums without and with the filters, and the first in integrations that lose most


@dataclass(frozen=True, eq=False)
class FilterStatistics:
    """What the search found in each matrix and antenna, and what is nulled of the `probes` (probe, 3)."""

    probes: Array
    stage: ClassVar[str] = "diagnose"

    def map(self, blocks: Residuals) -> FilterSums:
        return blocks.sum(self.of_block)

    def of_block(self, residual: Residual) -> FilterSums:
        assert residual.nulls is not None
        rfi, block, shape = residual.nulls.rfi, residual.block, residual.data.shape[:3]
        alive, imaged = rfi.noise_power > 0, baseline_product(~residual.setup.references)
        rank = np.where(alive.any(axis=-1), rfi.rank, -1).reshape(shape)
        relative = ratio(rfi.noise_power, np.nan_to_num(masked_median(rfi.noise_power, alive)))
        dropped = np.count_nonzero((block.weight > 0) & (residual.natural == 0) & imaged)
        before, after = (
            w.sum(axis=(1, 2), dtype=float) for w in (residual.weight * imaged, residual.natural)
        )
        return FilterSums(
            [
                (
                    block.integrations,
                    block.channels,
                    rank,
                    rfi.abandoned.reshape(shape),
                    rfi.eigenvalue.reshape(shape),
                )
            ],
            np.log(np.where(alive, relative, 1)).sum(axis=0, dtype=float),
            alive.sum(axis=0),
            int(dropped) * residual.polarisations,
            _taken(residual, rfi, self.probes),
            residual.nulls.tracks,
            residual.nulls.fast_doubts if isinstance(residual.nulls, Smeared) else 0,
            np.array([before.sum(), after.sum(), before[after < MISSING * before].sum()]),
        )


def _taken(residual: Residual, rfi: Rfi, probes: Array) -> Array:
    if not len(which := np.flatnonzero(rfi.signatures.any(axis=(1, 2)))) or not len(probes):
        return np.zeros(len(probes))
    alive, block = (rfi.noise_power[which] > 0).astype(rfi.noise_power.dtype), residual.block
    basis = orthonormal(rfi.signatures[which] * alive[..., None], alive)
    vectors = residual.stack(steering(block.uvw, block.frequencies, probes, basis.dtype))[which]
    return (squared(adjoint(basis) @ vectors).sum(axis=1) / alive.sum(axis=1, keepdims=True)).sum(axis=0)
