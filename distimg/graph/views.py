"""A block as seen through the current gains, sky model and filters."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Model
from distimg.core.products import Gains
from distimg.graph.blocks import Block, Setup
from distimg.graph.groups import Group
from distimg.graph.prediction import GroupSky
from distimg.kernels.detection import Evidence, Interference, find_interference
from distimg.kernels.filters import apply_filter
from distimg.kernels.matrices import adjoint, baseline_product, pack, ratio, squared, unpack
from distimg.kernels.noise import hot_receiver_weights, trusted_level
from distimg.kernels.reference import find_with_references
from distimg.kernels.weighting import uv_cells

# Beyond this ratio of interference to noise, single precision would round weaker interferers away.
STRONGEST_IN_SINGLE = 1e4

T = TypeVar("T")
Filters = list[Interference] | None  # one per block of a group, before the gains are taken out


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the client believes about sky and instrument."""

    model: Model = field(default_factory=Model)
    gains: Gains | None = None


class View:
    """One block. Matrices are numbered by (epoch, channel, hand)."""

    def __init__(
        self,
        block: Block,
        setup: Setup,
        sky: Array | None,
        gains: Gains | None = None,
        found: Interference | None = None,
        tapers: Array | None = None,
    ) -> None:
        self.block, self.setup, self.sky, self._tapers = block, setup, sky, tapers
        self.data, self.power, self._weight = block.data, block.power, block.weight
        if found is not None:
            self.data = self.data.astype(found.factor.dtype, copy=False)
        self.polarisations = block.data.shape[2]
        self.gains: Array | None = None  # (matrix, antenna)
        if gains is not None:
            self._correct(gains)
        self.found = found if found is None or self.gains is None else _scaled(found, 1 / self.gains)

    def _correct(self, gains: Gains) -> None:
        intervals = np.arange(self.block.integrations.start, self.block.integrations.stop) // gains.solint
        values = gains.values[intervals, None].astype(self.data.dtype)
        self.data, self.power = self.data / baseline_product(values), self.power / squared(values)
        # Dividing by a small gain raises the noise.
        trust = squared(values).mean(axis=2) / np.median(squared(gains.values)).astype(np.float32)
        if not gains.flagged.all():
            # Reference antennas see no sky, so they have no solution and need none.
            trust *= ~gains.flagged[intervals, None].any(axis=2) | self.setup.references
        self._weight = self._weight * baseline_product(trust.astype(np.float32))
        self.gains = np.broadcast_to(values, self.power.shape).reshape(-1, values.shape[-1])

    def stack(self, values: Array) -> Array:
        """One entry per matrix, from values (epoch, channel, ...) that the hands share."""
        return np.repeat(values.reshape(-1, *values.shape[2:]), self.polarisations, axis=0)

    @cached_property
    def residual(self) -> Array:
        """Data less sky model, (epoch, channel, hand, pair). It means nothing where the weight is 0."""
        if self.sky is None:
            return self.data
        sky = self.sky * baseline_product(~self.setup.references) if self.setup.references.any() else self.sky
        return self.data - sky[:, :, None]

    @cached_property
    def dense_residual(self) -> Array:
        """The same as matrices (matrix, p, p), with zeros where there are no data."""
        packed = self.residual if self._weight.all() else self.residual * (self._weight > 0)[:, :, None]
        return unpack(packed.reshape(-1, packed.shape[-1]))

    def evidence(self, allowance: Array | None = None) -> Evidence:
        """The matrices to search, given the flux (channel, hand) that unmodelled sky could have."""
        per_channel = 0.0 if allowance is None else allowance[self.block.channels]
        return Evidence(
            self.dense_residual,
            self.stack(unpack(self._weight)),
            self.power.reshape(-1, self.power.shape[-1]),
            self.stack(self.block.samples),
            np.broadcast_to(per_channel, self.data.shape[:3]).ravel(),
            None if self.sky is None or allowance is None else self.stack(unpack(self.sky)),
        )

    def search(self, allowance: Array) -> Interference:
        """Find the interference. Gives it as it is in the uncorrected data."""
        evidence, setup = self.evidence(allowance), self.setup
        if setup.filter == "reference":
            self.found = find_with_references(evidence, setup.references, setup.rank)
        else:
            self.found = find_interference(evidence, setup.rank)
        if self.data.dtype == np.complex64 and self.found.strength().max() > STRONGEST_IN_SINGLE:
            self.data = self.data.astype(complex)
            del self.residual, self.dense_residual
            return self.search(allowance)
        return self.found if self.gains is None else _scaled(self.found, self.gains)

    @cached_property
    def level(self) -> Array:
        """Each antenna's power (matrix, antenna) without the interference; 0 if it has no data."""
        return (self.found or Interference.absent(self.evidence())).level

    @cached_property
    def natural(self) -> Array:
        """Weights (epoch, channel, pair) for fitting."""
        weight, shape = self._weight, self.data.shape[:3]
        if self.setup.references.any():
            weight = weight * baseline_product(~self.setup.references)
        if self.found is None:
            return weight
        if self.found.abandoned.any():
            weight = weight * ~self.found.abandoned.reshape(shape).any(axis=2, keepdims=True)
        if self.setup.filter == "reference":
            weight = weight * baseline_product(self.level.reshape(*shape, -1).min(axis=2) > 0)
        level = self.level.reshape(*shape, -1).mean(axis=2)
        if self.setup.filter == "whiten":
            inverse = ratio(1.0, trusted_level(level))
            relative = ratio(inverse, inverse.mean(axis=-1, keepdims=True)).astype(np.float32)
            return (weight > 0) * weight.mean(axis=-1, keepdims=True) * baseline_product(relative)
        if (level.max(axis=-1) > 2 * np.median(level, axis=-1)).any() or np.ptp(weight, axis=-1).any():
            return weight * baseline_product(hot_receiver_weights(level, unpack(weight)).astype(np.float32))
        return weight

    @cached_property
    def imaging(self) -> Array:
        """Weights (epoch, channel, pair) for gridding."""
        if self._tapers is None:
            return self.natural
        return self.natural * self._tapers[uv_cells(self.block.uvw, self.block.frequencies, self.setup.grid)]

    @cached_property
    def nulled(self) -> Array:
        """The numbers of the matrices that have a filter."""
        return np.flatnonzero(self.found.rank) if self.found else np.zeros(0, int)

    def cleaned(self) -> Array:
        """The residual less the fitted interference, as matrices, for those that have a filter."""
        assert self.found is not None
        factor = self.found.factor[self.nulled]
        cleaned = factor @ adjoint(-factor)
        cleaned += (
            self.dense_residual if len(factor) == len(self.found.rank) else self.dense_residual[self.nulled]
        )
        return cleaned

    def filtered(self, weight: Array, sky: Array | None = None) -> Array:
        """The filtered residual, or the filtered visibilities `sky`, as (epoch, channel, hand, pair)."""
        values = self.residual if sky is None else np.broadcast_to(sky, self.data.shape)
        if self.found is None or not len(which := self.nulled):
            return values
        result = values.astype(self.data.dtype, order="C").reshape(-1, values.shape[-1])
        matrices = self.cleaned() if sky is None else unpack(result[which])
        weights = self.dense_weight(weight, which)
        factor, level = self.found.factor[which], self.found.level[which]
        result[which] = pack(apply_filter(self.setup.filter, matrices, weights, factor, level))
        return result.reshape(values.shape)

    def dense_weight(self, weight: Array, which: Array) -> Array:
        """The weight matrices (n, p, p) of some matrices."""
        packed = weight.reshape(-1, weight.shape[-1]).astype(self.data.real.dtype, copy=False)
        return unpack(packed[which // self.polarisations])


def _scaled(found: Interference, gains: Array) -> Interference:
    return replace(found, factor=found.factor * gains[..., None], level=found.level * squared(gains))


def map_views(
    group: Group, filters: Filters, estimate: Estimate, work: Callable[[int, View], T]
) -> Iterable[T]:
    """Apply `work` to the number and the view of each block of a group, in order."""
    sky = GroupSky(estimate.model, group)

    def on_block(number: int, block: Block) -> T:
        found = filters[number] if filters else None
        view = View(block, group.setup, sky.visibilities(number, block), estimate.gains, found, group.tapers)
        return work(number, view)

    return group.map(on_block)
