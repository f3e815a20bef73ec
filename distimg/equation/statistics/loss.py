"""What the filters take of the sky in each direction."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.cross import cross_hand_nulls
from distimg.equation.filters.smeared import Smeared
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.setup import CRUDE
from distimg.equation.statistics.images import ImageSum, grid
from distimg.kernels.filters import passed_by_nulls
from distimg.kernels.matrices import adjoint, column_products, pack, ratio, squared, unpack
from distimg.kernels.steering import steering

# The response follows each direction to about this fraction, so a smaller correction is none.
ACCURACY = 0.01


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
        work = partial(self._weighted, crossed=blocks.crossed)
        if self.gridded:
            return grid(blocks, blocks.group.setup.gridder(CRUDE), work)
        return blocks.sum(lambda residual: work(residual)[1])

    def _weighted(self, residual: Residual, crossed: bool) -> tuple[Array, LossSum]:
        weight, nulls, block = residual.imaging, residual.nulls, residual.block
        mass = residual.stack(weight.sum(axis=-1, dtype=float)) / residual.polarisations
        loss = np.zeros((len(mass), weight.shape[-1]), residual.data.dtype)
        sums = LossSum(mass.sum(), moments=np.zeros((2, len(self.probes))))
        if nulls is not None and len(which := np.flatnonzero(nulls.rfi.rank)):
            basis, mass = nulls.null_basis(weight, which), mass[which]
            pattern = None if crossed else nulls.loss_pattern(weight)
            even = _even_loss(residual, basis, pattern, which, crossed)
            basis = basis * np.sqrt(1 - even).astype(basis.real.dtype)[:, None, None]
            if self.gridded:
                loss[which] = pack(
                    basis @ adjoint(basis * (2 * mass[:, None, None]).astype(basis.real.dtype))
                )
            vectors = residual.stack(steering(block.uvw, block.frequencies, self.probes, basis.dtype))
            taken = squared(adjoint(basis) @ vectors[which]).sum(axis=1) + even[:, None]
            if pattern is not None:
                loss[which] += pattern[which] * mass[:, None]
                beams = unpack(pattern[which]) @ vectors[which]
                taken += column_products(vectors[which], beams) / 2
            moments = np.array([mass @ taken, mass @ taken**2])
            sums = replace(sums, mean=mass @ (squared(basis).sum(axis=(1, 2)) + even), moments=moments)
        return loss.reshape(residual.data.shape).sum(axis=2), sums


def _even_loss(residual: Residual, basis: Array, pattern: Array | None, which: Array, crossed: bool) -> Array:
    """The fraction of what the `basis` leaves of a steering vector that goes too, in any direction.

    It is that by which the mean of (1 − x)² over the directions comes to what the filters pass.
    """
    nulls, chosen, weight = residual.nulls, residual.setup.filter, residual.imaging
    assert nulls is not None and chosen is not None
    if chosen.uses_references:
        return np.zeros(len(which))
    shares = squared(basis).sum(axis=2, dtype=float)
    left = (1 - shares.sum(axis=1)) ** 2
    variance = squared(adjoint(basis) @ basis).sum(axis=(1, 2)) - (shares**2).sum(axis=1)
    variance *= variance > ACCURACY * left
    nulls = cross_hand_nulls(nulls) if crossed else nulls
    if np.ptp(weight, axis=-1).any() or (isinstance(nulls, Smeared) and nulls.fits):
        passed = nulls.passed(weight)[which, 0]
    else:
        passed = passed_by_nulls(shares.sum(axis=1) * basis.shape[1], basis.shape[1])
    if pattern is not None:
        passed = (passed - squared(pattern[which]).sum(axis=-1) / 2).clip(0)
    return 1 - np.sqrt(ratio(passed, left + variance))
