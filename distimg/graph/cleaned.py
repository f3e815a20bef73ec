"""An observation with its interference removed, for other imagers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Header, Loader, Observation, Visibilities
from distimg.graph.blocks import Setup, make_blocks
from distimg.graph.prediction import DirectSky
from distimg.graph.views import Estimate, View
from distimg.kernels.filters import filter_cross_hands
from distimg.kernels.matrices import adjoint, baseline_product, pack, unpack


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that decides the filters, so that any piece can be filtered on its own."""

    setup: Setup
    estimate: Estimate
    allowance: Array


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The filtered residual plus the sky model, which refills the nulled dimensions.

    Matrices without interference are passed on unchanged. Gains are not applied.
    """

    original: Observation
    recipe: Recipe

    @property
    def header(self) -> Header:
        return self.original.header

    def loader(self, integrations: slice, channels: slice) -> Loader:
        original = self.original.loader(integrations, channels)
        return partial(
            _clean, original, self.header.cut(integrations, channels), integrations, channels, self.recipe
        )


def _clean(
    loader: Loader, header: Header, integrations: slice, channels: slice, recipe: Recipe
) -> Visibilities:
    piece = loader()
    result = Visibilities(
        piece.data.copy(), piece.weight.copy(), piece.power.copy(), piece.invalid, piece.flagged
    )
    sky = DirectSky(recipe.estimate.model, recipe.setup.centre)
    for block in make_blocks(piece, header, integrations, channels, recipe.setup)[0]:
        view = View(block, recipe.setup, sky.visibilities(block), recipe.estimate.gains)
        found = view.search(recipe.allowance)
        k = slice(block.integrations.start - integrations.start, block.integrations.stop - integrations.start)
        f = slice(block.channels.start - channels.start, block.channels.stop - channels.start)
        data, weight, power = result.data[k, f], result.weight[k, f], result.power[k, f]
        nulled = (found.rank > 0).reshape(*view.data.shape[:3], 1)
        touched = (nulled | found.abandoned.reshape(nulled.shape)).any(axis=2, keepdims=True)
        weight *= ~touched | (view.natural > 0)[:, :, None]
        refilled = view.filtered(view.natural) + (0 if view.sky is None else view.sky[:, :, None])
        if view.gains is not None:
            refilled = refilled * baseline_product(view.gains).reshape(refilled.shape)
        polarisations = slice(0, view.polarisations)
        np.copyto(data[:, :, polarisations], refilled, where=nulled)
        level = found.level.reshape(view.power.shape)
        np.copyto(power[:, :, polarisations], level, where=nulled & np.isfinite(view.power) & (level > 0))
        if len(header.pols) == 4 and nulled.any():
            _clean_cross_hands(
                data, weight, found.factor.reshape(*view.power.shape, -1), nulled.max(axis=(2, 3))
            )
        data *= weight > 0
    return result


def _clean_cross_hands(data: Array, weight: Array, factors: Array, nulled: Array) -> None:
    """XY is pol 2 above the diagonal, and the conjugate of pol 3, YX, below it."""
    values, weights, factors = unpack(data[nulled][:, 2:]), unpack(weight[nulled][:, 2:]), factors[nulled]
    present = (np.triu(weights[:, 0]) + np.tril(weights[:, 1])).astype(values.real.dtype)
    cross = filter_cross_hands(values[:, 0], values[:, 1], present, (factors[:, 0], factors[:, 1]))
    data[nulled, 2], data[nulled, 3] = pack(cross), pack(adjoint(cross))
