"""Minimum-variance images, matrix by matrix."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.statistics.images import ImageSum
from distimg.equation.statistics.powers import powers_from_scatter
from distimg.kernels.beamformers import Snapshot, minimum_variance
from distimg.kernels.matrices import diagonal, ratio, unpack
from distimg.kernels.rounding import mending


@dataclass(frozen=True)
class Mvdr:
    """Nulled dimensions and missing entries are refilled from the model, so that inverses exist."""

    stage: ClassVar[str] = "mvdr"

    def map(self, blocks: Residuals) -> ImageSum:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> ImageSum:
        block, grid, present = residual.block, residual.setup.grid, residual.natural > 0
        packed = residual.filtered(residual.natural) * present[:, :, None]
        covariance = unpack(packed if residual.sky is None else packed + residual.sky).astype(complex)
        power = residual.power
        if residual.nulls is not None:
            nulled = residual.nulls.rfi.rank.reshape(*power.shape[:3], 1) > 0
            power = np.where(nulled, residual.noise_power.reshape(power.shape), power)
        power = np.where(np.isfinite(residual.power), power, 0)
        alive = unpack(present).max(axis=-1)[:, :, None]
        gain, pedestal = np.ones(power.shape[:3]), np.zeros(power.shape[:3])
        if block.clipped:
            power, rounding = powers_from_scatter(residual, packed)
            power = power * alive
            mended = mending(covariance, power, rounding)
            pedestal = ratio(mended.surplus, ratio(1.0, power).sum(axis=-1))
            gain, power = mended.gain if self.stage == "aar" else gain, power * (1 + mended.load[..., None])
        alive = alive & (power > 0)
        diagonal(covariance)[...] = np.where(alive, power, 0)
        image, usable = np.zeros((grid.size,) * 2), np.argwhere(alive.sum(axis=-1) > 1)
        for k, f, h in usable:
            snapshot = Snapshot(grid, block.uvw[k], block.frequencies[f])
            one = minimum_variance(
                self.stage, snapshot, covariance[k, f, h], alive[k, f, h], block.samples[k, f]
            )
            image += gain[k, f, h] * one if block.clipped else one
        return ImageSum(len(usable), image=image - pedestal[*usable.T].sum())


class Aar(Mvdr):
    """The adapted angular response: the paper's variant of MVDR, after Borgiotti and Kaplan."""

    stage = "aar"
