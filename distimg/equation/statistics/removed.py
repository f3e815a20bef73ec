"""What was nulled on circumstantial evidence, for the audit: all matrices together, and each alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.setup import CRUDE
from distimg.equation.statistics.images import ImageSum, grid
from distimg.kernels.evidence import SIDELOBE_CHANCE
from distimg.kernels.matrices import (
    adjoint,
    baseline_vectors,
    orthonormal,
    pack,
    ratio,
    squared,
)
from distimg.kernels.sighting import locate
from distimg.kernels.steering import chance_overlap, steering
from distimg.kernels.stillness import MOST


@dataclass(frozen=True)
class Removed:
    """An image of the nulled dimensions, each matrix's with unit weight.

    A source that was nulled in a matrix adds 1 to its pixel, however weak it is beside the RFI.
    """

    stage: ClassVar[str] = "audit"

    def map(self, blocks: Residuals) -> ImageSum:
        return grid(blocks, blocks.group.setup.gridder(CRUDE), self._weighted)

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


@dataclass(frozen=True)
class NulledSources:
    """The directions that single matrices null by more than chance, as (fraction nulled, l, m)."""

    lowest: float | None  # the elevation from which they count, for antennas that see the whole sky
    stage: ClassVar[str] = "audit"

    def map(self, blocks: Residuals) -> list[tuple[float, float, float]]:
        return blocks.sum(lambda residual: list(self._of(residual)))

    def _of(self, residual: Residual) -> Iterator[tuple[float, float, float]]:
        block, radius = residual.block, residual.setup.field.wanted
        assert radius is not None
        for k, f, basis, live in _distinct(residual):

            def is_high(lmn: Array, zenith: Array = block.zenith[k]) -> Array:
                return lmn @ zenith > np.sin(self.lowest or 0)

            baselines, allowed = baseline_vectors(block.uvw[k]), is_high if self.lowest else None
            place = locate(baselines, block.frequencies[f], pack(basis @ adjoint(basis)), radius, allowed)
            if place is None:
                continue
            vector = steering(block.uvw[[k]], block.frequencies[[f]], lmn_from(*place)[None])[0, 0, :, 0]
            nulled = float(squared(vector @ basis.conj()).sum() / live)
            if nulled > max(float(chance_overlap(SIDELOBE_CHANCE, live + 1 - basis.shape[1])), MOST):
                yield nulled, *place


def _distinct(residual: Residual) -> Iterator[tuple[int, int, Array, int]]:
    """Each channel's matrix with most nulled, unless its nulls are those of the last one given.

    Gives its integration and channel, an orthonormal basis (p, q) of the nulls, and its live antennas.
    """
    assert residual.nulls is not None
    rfi, shape = residual.nulls.rfi, residual.data.shape[:3]
    numbers = np.arange(len(rfi.rank)).reshape(shape).swapaxes(0, 1).reshape(shape[1], -1)
    rank, strength, last = rfi.rank * rfi.circumstantial, rfi.strength(), None
    for f, own in enumerate(numbers):
        if not rank[matrix := own[np.lexsort((strength[own], rank[own]))[-1]]]:
            continue
        live = (rfi.noise_power[matrix] > 0).astype(float)
        basis = orthonormal(rfi.signatures[matrix] * live[:, None], live)[:, : rank[matrix]]
        if last is None or basis.shape[1] - squared(adjoint(last) @ basis).sum() > MOST:
            last = basis
            yield matrix // (shape[1] * shape[2]), f, basis, int(live.sum())
