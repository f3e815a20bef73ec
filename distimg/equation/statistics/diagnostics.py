"""Descriptions of the matrices and their filters."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.sums import Sum
from distimg.kernels.detection import Rfi, excess_flux
from distimg.kernels.matrices import adjoint, baseline_product, orthonormal, ratio, squared
from distimg.kernels.noise import masked_median
from distimg.kernels.steering import steering


@dataclass(frozen=True, eq=False)
class ChannelSum(Sum):
    """Sums over time, each (polarisation or 1, baseline or antenna)."""

    residual: Array
    count: Array
    noise_power: Array


@dataclass(frozen=True, eq=False)
class ExcessSums(Sum):
    excess: list[tuple[slice, slice, Array]]  # by block: its integrations, its channels and `excess_flux`
    channels: dict[int, ChannelSum]


@dataclass(frozen=True)
class Excess:
    """Each filtered matrix's `excess_flux`, and the sums over time of every `stride`-th channel."""

    stride: int
    stage: ClassVar[str] = "eigenvalues"

    def map(self, blocks: Residuals) -> ExcessSums:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> ExcessSums:
        block, shape = residual.block, residual.data.shape[:3]
        present, noise = (residual.natural > 0)[:, :, None], residual.noise_power.reshape(*shape, -1)
        values = residual.filtered(residual.natural) * present
        excess = excess_flux(residual.dense(values), residual.noise_power)
        excess = np.where(residual.stack(present.max(axis=(2, 3))), excess, np.nan)
        channels = {
            channel: ChannelSum(*(part[:, f].sum(axis=0) for part in (values, present, noise)))
            for f, channel in enumerate(range(block.channels.start, block.channels.stop))
            if channel % self.stride == 0
        }
        return ExcessSums([(block.integrations, block.channels, excess.reshape(shape))], channels)


@dataclass(frozen=True, eq=False)
class FilterSums(Sum):
    maps: list[tuple[slice, slice, Array, Array, Array]]  # by block: where, and the fields of `Diagnostics`
    noise: Array  # (antenna,) the logarithm of its noise over the median antenna's
    alive: Array  # (antenna,) the matrices that it has data in
    dropped: int  # visibilities that the filters flagged
    taken: Array  # (probe,) the fraction of its power in the nulled dimensions
    outer: Array | None = None  # Σ u uᴴ of the strongest signature, in one polarisation of one channel
    signatures: int = 0  # in that sum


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
            *_signature_sums(residual, rfi),
        )


def _taken(residual: Residual, rfi: Rfi, probes: Array) -> Array:
    if not len(which := np.flatnonzero(rfi.rank)) or not len(probes):
        return np.zeros(len(probes))
    alive, block = (rfi.noise_power[which] > 0).astype(rfi.noise_power.dtype), residual.block
    basis = orthonormal(rfi.signatures[which] * alive[..., None], alive)
    vectors = residual.stack(steering(block.uvw, block.frequencies, probes, basis.dtype))[which]
    return (squared(adjoint(basis) @ vectors).sum(axis=1) / alive.sum(axis=1, keepdims=True)).sum(axis=0)


def _signature_sums(residual: Residual, rfi: Rfi) -> tuple[Array | None, int]:
    nulled = np.flatnonzero(rfi.rank)
    _, channel, polarisation = np.unravel_index(nulled, residual.data.shape[:3])
    middle = residual.block.channels.start + channel == residual.setup.channels // 2
    if not len(which := nulled[(polarisation == 0) & middle]):
        return None, 0
    vectors = rfi.signatures[which, :, 0]
    vectors = vectors * np.sqrt(ratio(1.0, squared(vectors).sum(axis=-1, keepdims=True)))
    return vectors.T @ vectors.conj(), len(which)
