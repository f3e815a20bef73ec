"""A few integrations, each in three views: its residual, that through the filters, and the nulls.

The first shows a flare that is about as bright as the RFI. The others show a fainter one, which the filters
have weighted down or nulled.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.setup import CRUDE
from distimg.equation.sums import Sum
from distimg.kernels.gridding import Gridder
from distimg.kernels.matrices import (
    adjoint,
    baseline_product,
    baseline_vectors,
    pack,
    squared,
)
from distimg.kernels.steering import steering

PLAIN, FILTERED, VIEWS = 0, 1, 3


def _chosen(residual: Residual, integrations: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Those in a block: their places in the list, and in the block."""
    own = residual.block.integrations
    return ((n, k - own.start) for n, k in enumerate(integrations) if own.start <= k < own.stop)


def _views(residual: Residual) -> Array:
    """The first two (view, integration, channel, baseline), in Stokes I."""
    return np.array([each.mean(axis=2) for each in (residual.values, residual.filtered(residual.stated))])


def _nulled(residual: Residual) -> Array:
    """The third: visibilities whose image is what the filters take of a source."""
    nulls, weight = residual.nulls, residual.stated
    assert nulls is not None
    pattern, which = nulls.loss_pattern(weight), np.flatnonzero(nulls.rfi.rank)
    loss = (
        np.zeros((len(nulls.rfi.rank), weight.shape[-1]), residual.data.dtype) if pattern is None else pattern
    )
    if len(which):
        basis = nulls.null_basis(weight, which)
        loss[which] += 2 * pack(basis @ adjoint(basis))
    return loss.reshape(residual.data.shape).mean(axis=2)


@dataclass(frozen=True)
class Snapshots:
    """Images (count, y, x), among which the views are dealt in turn. Each view has unit power."""

    integrations: Sequence[int]
    count: int
    stage: ClassVar[str] = "audit"

    def map(self, blocks: Residuals) -> Array | None:
        rows = blocks.sum(self._rows)
        if not rows:
            return None
        gridder = Gridder(blocks.group.setup.grid, CRUDE, blocks.group.threads)
        images, unit = np.zeros((self.count, *(gridder.grid.size,) * 2), np.float32), np.ones(1)
        for number in {number for number, _, _ in rows}:
            baselines, values = (np.concatenate([row[n] for row in rows if row[0] == number]) for n in (1, 2))
            images[number] = gridder.image(baselines, unit, values[:, None])
        return images

    def _rows(self, residual: Residual) -> list[tuple[int, Array, Array]]:
        """The number of an image, with baselines at 1 Hz and their values."""
        if not (chosen := list(_chosen(residual, self.integrations))):
            return []
        block, rows = residual.block, []
        views = np.array([*_views(residual) * residual.stated, _nulled(residual)])
        for n, k in chosen:
            baselines = (block.frequencies[:, None, None] * baseline_vectors(block.uvw[k])).reshape(-1, 3)
            for view, values in enumerate(views[:, k].reshape(VIEWS, -1)):
                rows.append(
                    ((VIEWS * n + view) % self.count, baselines, values / (np.linalg.norm(values) or 1))
                )
        return rows


@dataclass(frozen=True, eq=False)
class Towards(Sum):
    """One integration, summed over the channels with the phases of each place taken out."""

    weight: Array  # (baseline,)
    rank: Array  # times the weight
    pull: Array  # (view, place, baseline) of the residual
    unit: Array  # the same of a source of unit flux there
    model: Array  # (1, place, baseline) and of the sky model


@dataclass(frozen=True, eq=False)
class FlareSums(Sum):
    total: float  # the weight of all integrations
    chosen: dict[int, Towards]  # by their places in the list

    def stacked(self) -> Towards:
        """With the integrations before the baselines."""
        parts = zip(*(vars(self.chosen[n]).values() for n in sorted(self.chosen)), strict=True)
        return Towards(*(np.stack(part, axis=max(np.ndim(part[0]) - 1, 0)) for part in parts))


@dataclass(frozen=True, eq=False)
class FlareFluxes:
    """What the first two views of some integrations hold towards some places."""

    integrations: Sequence[int]
    places: Array  # (place, 3)
    stage: ClassVar[str] = "audit"

    def map(self, blocks: Residuals) -> FlareSums:
        return blocks.sum(lambda each: FlareSums(float(each.stated.sum(dtype=float)), self._of_block(each)))

    def _of_block(self, residual: Residual) -> dict[int, Towards]:
        if not (chosen := list(_chosen(residual, self.integrations))):
            return {}
        assert residual.nulls is not None
        block, stated = residual.block, residual.stated
        model = np.zeros_like(residual.data) if residual.sky is None else residual.sky
        views, vectors = _views(residual), steering(block.uvw, block.frequencies, self.places, model.dtype)

        def towards(source: Array) -> Array:
            passed = residual.filtered(stated, source[:, :, None]).mean(axis=2)
            return (np.array([*views, source, passed, model.mean(axis=2)]) * (source.conj() * stated)).sum(
                axis=2
            )

        sums = np.stack([towards(baseline_product(each)) for each in np.moveaxis(vectors, -1, 0)], axis=1)
        ranks = residual.nulls.rfi.rank.reshape(residual.data.shape[:3]).mean(axis=2)
        weight, rank = stated.sum(axis=1, dtype=float), np.vecdot(ranks, stated.sum(axis=2))
        return {n: Towards(weight[k], rank[k], *np.split(sums[:, :, k].copy(), [2, 4])) for n, k in chosen}


@dataclass(frozen=True)
class PowerWithRfi:
    """By integration, for those in which something is nulled: the weighted power, and the weight."""

    stage: ClassVar[str] = "audit"

    def map(self, blocks: Residuals) -> dict[int, Array]:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> dict[int, Array]:
        assert residual.nulls is not None
        weight, first = residual.stated, residual.block.integrations.start
        power = squared(residual.values).mean(axis=2) * weight
        sums = np.stack([each.sum(axis=(1, 2), dtype=float) for each in (power, weight)], axis=1)
        nulled = residual.nulls.rfi.rank.reshape(len(sums), -1).any(axis=1)
        return {first + int(k): sums[k] for k in np.flatnonzero(nulled)}
