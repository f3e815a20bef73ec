"""The residual's spectrum towards a few places, which shows the lines that a smooth model lacks."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.sums import Sum
from distimg.kernels.matrices import baseline_product, squared
from distimg.kernels.steering import steering


@dataclass(frozen=True, eq=False)
class SpectraSums(Sum):
    """Each has the channels as its first axis."""

    pull: Array  # (channel, place) of the filtered residual
    gram: Array | None  # (channel, place, place) what a unit of flux at one place adds to the pull at another
    weight: Array  # for imaging
    squares: Array  # of those weights
    scatter: Array  # the squares of the weighted visibilities
    trusted: Array  # the natural weight
    stated: Array  # and that before the filters had their say


@dataclass(frozen=True, eq=False)
class ResidualSpectra:
    """Of Stokes I."""

    places: Array  # (place, 3)
    with_gram: bool
    stage: ClassVar[str] = "lines"

    def map(self, blocks: Residuals) -> SpectraSums:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> SpectraSums:
        block, weight = residual.block, residual.imaging
        vectors = np.moveaxis(steering(block.uvw, block.frequencies, self.places, residual.data.dtype), -1, 0)

        def pull(filtered: Array) -> Array:
            weighted = filtered.mean(axis=2) * weight
            return np.transpose([np.vecdot(baseline_product(a), weighted).real.sum(axis=0) for a in vectors])

        def in_band(values: Array) -> Array:
            result = np.zeros((residual.setup.channels, *values.shape[1:]))
            result[block.channels] = values
            return result

        left, gram = residual.filtered(weight), None
        if self.with_gram:
            units = (residual.filtered(weight, baseline_product(a)[:, :, None]) for a in vectors)
            gram = in_band(np.stack([pull(unit) for unit in units], axis=-1))
        wide = weight.astype(float)
        stated = residual.weight * baseline_product(~residual.setup.references)
        sums = wide, wide**2, squared(left.mean(axis=2) * wide), residual.natural, stated
        return SpectraSums(
            in_band(pull(left)), gram, *(in_band(each.sum(axis=(0, 2), dtype=float)) for each in sums)
        )
