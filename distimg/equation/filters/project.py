"""Projection: the transmitters' dimensions are removed. The other filters differ from it in a few methods."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.residual import Residual
from distimg.kernels import filters
from distimg.kernels.detection import Rfi, find_rfi, highest_rank
from distimg.kernels.matrices import adjoint, baseline_product, pack, squared, unpack
from distimg.kernels.noise import hot_receiver_weights


@dataclass(frozen=True, eq=False)
class Projection:
    """`Nulls`."""

    rfi: Rfi
    complete: ClassVar[bool] = True

    def scaled(self, gains: Array) -> Self:
        signatures, noise_power = (
            self.rfi.signatures * gains[..., None],
            self.rfi.noise_power * squared(gains),
        )
        return replace(self, rfi=replace(self.rfi, signatures=signatures, noise_power=noise_power))

    def weights(self, weight: Array) -> Array:
        abandoned = self.rfi.abandoned.reshape(*weight.shape[:2], -1)
        if abandoned.any():
            weight = weight * ~abandoned.any(axis=2, keepdims=True)
        return self._by_noise(weight, self.rfi.noise_power.reshape(*abandoned.shape, -1))

    def _by_noise(self, weight: Array, noise_power: Array) -> Array:
        """Given the noise (integration, channel, polarisation, antenna)."""
        noise = noise_power.mean(axis=2)
        if (noise.max(axis=-1) > 2 * np.median(noise, axis=-1)).any() or np.ptp(weight, axis=-1).any():
            return weight * baseline_product(hot_receiver_weights(noise, unpack(weight)).astype(np.float32))
        return weight

    def subtract(self, values: Array) -> Array:
        if not len(which := np.flatnonzero(self.rfi.rank)):
            return values
        result, signatures = values.copy(), self.rfi.signatures[which]
        result.reshape(-1, values.shape[-1])[which] -= pack(signatures @ adjoint(signatures))
        return result

    def apply(self, values: Array, weight: Array, subtract: bool = False) -> Array:
        if not len(which := np.flatnonzero(self.rfi.rank)):
            return values
        signatures = self.rfi.signatures[which]
        result = values.astype(signatures.dtype, order="C").reshape(-1, values.shape[-1])
        matrices = unpack(result if len(which) == len(result) else result[which])
        if subtract:
            matrices -= signatures @ adjoint(signatures)
        result[which] = pack(self._filter(matrices, self._dense(weight, which), which))
        return result.reshape(values.shape)

    def _filter(self, matrices: Array, weight: Array, which: Array) -> Array:
        return filters.project_out(matrices, weight, self.rfi.signatures[which])

    def _dense(self, weight: Array, which: Array) -> Array:
        """The weight matrices (n, p, p) of some matrices."""
        packed = weight.reshape(-1, weight.shape[-1]).astype(self.rfi.signatures.real.dtype, copy=False)
        return unpack(packed[which // (len(self.rfi.rank) // len(packed))])

    def null_basis(self, weight: Array, which: Array) -> Array:
        return filters.null_basis(self._dense(weight, which), self.rfi.signatures[which])

    def freedom(self) -> Array:
        rank, alive = self.rfi.rank.astype(int), (self.rfi.noise_power > 0).sum(axis=-1)
        return rank * (2 * alive - rank)


@dataclass(frozen=True)
class Filter:
    """`SpatialFilter`."""

    rank: int | None
    nulls: ClassVar[type[Projection]] = Projection
    uses_references: ClassVar[bool] = False
    weights_by_power: ClassVar[bool] = False

    def highest_rank(self, antennas: int, references: int) -> int:
        return int(highest_rank(antennas))

    def estimate(self, residual: Residual, allowance: Array) -> Projection:
        return self.nulls(find_rfi(residual.matrices(allowance), self.rank))

    def response(self, loss: Array, variance: float, mean_loss: float, antennas: int) -> Array:
        # The unknown diagonal takes p of the (p − q)² numbers that a filter leaves.
        diagonal = max(1 - 1 / (antennas * (1 - min(mean_loss, 0.9)) ** 2), 0.05) / (1 - 1 / antennas)
        return ((1 - loss.clip(0, 1)) ** 2 + variance).clip(0, 1) * diagonal
