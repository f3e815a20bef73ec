"""The residual image, the PSF, and what the filters take of the sky in each direction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.grid import Grid
from distimg.equation.groups import Rows
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.setup import COARSE, ROUGH
from distimg.equation.sums import Sum
from distimg.kernels.gridding import Gridder
from distimg.kernels.matrices import adjoint, baseline_product, orthonormal, pack, ratio, squared
from distimg.kernels.steering import steering


@dataclass(frozen=True, eq=False)
class ImageSum(Sum):
    """An image times the sum of its weights."""

    weight: float
    scatter: float = 0.0  # the sum of the squares of the weighted visibilities
    image: Array | None = None


S = TypeVar("S", bound=ImageSum)


def grid(blocks: Residuals, gridder: Gridder, work: Callable[[Residual], tuple[Array, S]]) -> S:
    """Grid, in one call, the weighted visibilities (integration, channel, baseline) that `work` gives."""
    rows = Rows(blocks.group.outlines)
    visibilities = rows.zeros(gridder.dtype)

    def place(residual: Residual) -> S:
        rows.of_block(visibilities, residual.block)[...], sums = work(residual)
        return sums

    sums, gridder = blocks.sum(place), replace(gridder, threads=blocks.group.threads)
    return replace(sums, image=gridder.image(rows.baselines, rows.frequencies, visibilities))


def _stokes_i(residual: Residual, values: Array) -> tuple[Array, ImageSum]:
    weight, count = residual.imaging, residual.polarisations
    weighted = (values[:, :, 0] if count == 1 else values[:, :, 0] + values[:, :, 1]) * (weight / count)
    scatter = squared(weighted.astype(complex) if weight.max() > 1e9 else weighted).sum(dtype=float)
    return weighted, ImageSum(_summed(weight), float(scatter))


def _summed(weight: Array) -> float:
    return float(weight.sum(axis=-1).sum(dtype=float))


@dataclass(frozen=True)
class ResidualImage:
    """Of data less model, through the filters."""

    accuracy: float = COARSE
    stage: ClassVar[str] = "grid"

    def map(self, blocks: Residuals) -> ImageSum:
        gridder = blocks.group.setup.gridder(self.accuracy)
        return grid(
            blocks, gridder, lambda residual: _stokes_i(residual, residual.filtered(residual.imaging))
        )


@dataclass(frozen=True)
class Psf:
    """The space-varying PSF of a source at (l, m), or the unfiltered PSF if `source` is None."""

    source: tuple[float, float] | None = None
    wide: bool = False  # over twice the field, without the w term
    stage: ClassVar[str] = "beam"

    def map(self, blocks: Residuals) -> ImageSum:
        gridder = blocks.group.setup.gridder(COARSE)
        if self.wide:
            gridder = replace(gridder, grid=Grid(2 * gridder.grid.size, gridder.grid.scale), flat=True)
        return grid(blocks, gridder, self._weighted)

    def _weighted(self, residual: Residual) -> tuple[Array, ImageSum]:
        weight, block = residual.imaging, residual.block
        if self.source is None:
            return weight, ImageSum(_summed(weight))
        vectors = steering(block.uvw, block.frequencies, lmn_from(*self.source)[None], residual.data.dtype)
        return _stokes_i(residual, residual.filtered(weight, baseline_product(vectors[..., 0])[:, :, None]))


@dataclass(frozen=True, eq=False)
class LossSum(ImageSum):
    """The image is of x less its mean over all directions. Everything is times the weight."""

    mean: float = 0.0
    moments: Array | None = None  # (2, probe): x and x²


@dataclass(frozen=True, eq=False)
class Loss:
    """The fraction x of a steering vector's power that the filters take, weighted as the image is.

    x² cannot be gridded, so it is summed in the directions `probes` (probe, 3) alone.
    """

    probes: Array
    gridded: bool
    stage: ClassVar[str] = "response"

    def map(self, blocks: Residuals) -> LossSum:
        if self.gridded:
            return grid(blocks, blocks.group.setup.gridder(ROUGH), self._weighted)
        return blocks.sum(lambda residual: self._weighted(residual)[1])

    def _weighted(self, residual: Residual) -> tuple[Array, LossSum]:
        weight, nulls, block = residual.imaging, residual.nulls, residual.block
        mass = residual.stack(weight.sum(axis=-1, dtype=float)) / residual.polarisations
        loss = np.zeros((len(mass), weight.shape[-1]), residual.data.dtype)
        sums = LossSum(mass.sum(), moments=np.zeros((2, len(self.probes))))
        if nulls is not None and len(which := np.flatnonzero(nulls.rfi.rank)):
            basis, mass = nulls.null_basis(weight, which), mass[which]
            if self.gridded:
                loss[which] = pack(
                    basis @ adjoint(basis * (2 * mass[:, None, None]).astype(basis.real.dtype))
                )
            vectors = residual.stack(steering(block.uvw, block.frequencies, self.probes, basis.dtype))
            even, mean = nulls.even_loss(weight)[which], squared(basis).sum(axis=(1, 2))
            taken = squared(adjoint(basis) @ vectors[which]).sum(axis=1) + (even * (1 - mean))[:, None]
            moments = np.array([mass @ taken, mass @ taken**2])
            sums = replace(sums, mean=mass @ (mean + even * (1 - mean)), moments=moments)
        return loss.reshape(residual.data.shape).sum(axis=2), sums


@dataclass(frozen=True)
class Removed:
    """Of the dimensions that were nulled on circumstantial evidence, each matrix's with unit weight.

    A source that was nulled in a matrix adds 1 to its pixel, however weak it is beside the RFI.
    """

    stage: ClassVar[str] = "audit"

    def map(self, blocks: Residuals) -> ImageSum:
        return grid(blocks, blocks.group.setup.gridder(ROUGH), self._weighted)

    def _weighted(self, residual: Residual) -> tuple[Array, ImageSum]:
        assert residual.nulls is not None
        rfi, present = residual.nulls.rfi, residual.stack(residual.weight > 0)
        removed = np.zeros(present.shape, residual.data.dtype)
        if len(which := np.flatnonzero(rfi.circumstantial & (rfi.rank > 0))):
            basis = orthonormal(rfi.signatures[which], ratio(1.0, rfi.noise_power[which]))
            projector = pack(basis @ adjoint(basis)) * present[which]
            removed[which] = ratio(projector, np.abs(projector).sum(axis=-1, keepdims=True))
        removed = removed.reshape(residual.data.shape).sum(axis=2)
        return removed, ImageSum(1.0, float(squared(removed).sum()))
