"""A block's likelihood, and the sums with which maximum-likelihood imaging seeks new sources."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.base import Nulls
from distimg.equation.filters.smeared import Smeared
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual, cached
from distimg.equation.setup import COARSE
from distimg.equation.statistics.images import ImageSum, grid
from distimg.kernels.filters import passed_by_nulls
from distimg.kernels.likelihood import candidate_terms, likelihood_gain, likelihood_weights, power_sums
from distimg.kernels.matrices import diagonal, pack, ratio, unpack
from distimg.kernels.noise import trusted_noise
from distimg.kernels.steering import steering


class Likelihood:
    """W = C⁻¹ and the residual Δ of each matrix of a block.

    The diagonal of C is each antenna's measured power, so every matrix has its own noise powers.
    Missing entries take the model's value, and so does all that a fit of the RFI takes.
    `ceiling` bounds the power of the sky model.
    """

    def __init__(self, residual: Residual, ceiling: float) -> None:
        self._residual, nulls = residual, residual.nulls
        self.present = residual.stack(unpack(residual.natural > 0))
        alive = self.alive = self.present.max(axis=-1)
        self.samples = residual.stack(residual.block.samples).astype(residual.data.real.dtype)
        self.fraction = ratio(self.present.sum(axis=(1, 2)), alive.sum(-1) * (alive.sum(-1) - 1.0))
        # The signatures were fitted under an earlier model, and hold some of the sky that it lacked.
        refit = _projection(nulls)
        self._complete = bool(np.isin(self.fraction, (0, 1)).all()) and refit is None
        self.freedom = residual.stack(2.0 * np.count_nonzero(residual.natural, axis=-1))
        if refit is not None:
            passed, nulled = (
                refit.passed(residual.natural)[:, 0],
                refit.rfi.signatures.any(axis=1).sum(axis=-1),
            )
            self.fraction *= passed / passed_by_nulls(nulled, alive.sum(axis=-1))
            self.freedom *= passed
        elif nulls:
            self.freedom = (self.freedom - nulls.freedom()).clip(0)

        measured = np.isfinite(residual.power.reshape(alive.shape)).any(axis=-1, keepdims=True)
        lowest = ceiling * (1 + np.maximum(0.02, 4 / np.sqrt(self.samples)))[:, None]
        noise = trusted_noise(residual.noise_power)
        power = np.where(measured, np.maximum(noise, lowest), noise + ceiling) * alive
        left = refit.apply(residual.values, residual.natural, subtract=True) if refit else residual.less_rfi()
        difference = residual.dense(left)
        difference *= self.present
        self.sky = np.zeros_like(difference) if residual.sky is None else residual.dense(residual.sky)
        signatures = nulls.rfi.signatures * alive[..., None] if nulls else self.sky[:, :, :0]
        self.inverse, self._logdet = likelihood_weights(
            self.sky, power, signatures, bool(nulls and nulls.complete)
        )
        self._left = self.inverse @ difference

    @cached
    def weighted(self) -> Array:
        """W Δ W, without its diagonal, which the noise powers take."""
        weighted = self._left @ self.inverse
        diagonal(weighted)[...] = 0
        return weighted

    @cached
    def mass(self) -> Array:
        """Each matrix's information on the flux of a source in a typical direction."""
        own = diagonal(self.inverse).real.astype(float)
        return self.samples * self.fraction * (own.sum(axis=-1) ** 2 - (own**2).sum(axis=-1))

    def values(self) -> Array:
        """−N (log |C| + tr C⁻¹R̂) of each matrix, up to a constant. NaN if any of R̂ follows the model."""
        if not self._complete:
            return np.full(len(self.samples), np.nan)
        return -(self._logdet + diagonal(self._left).real.sum(axis=-1, dtype=float)) * self.samples

    def misfit(self) -> float:
        """χ²: Σ N tr(WΔWΔ)."""
        return float(self.samples @ np.einsum("nij,nji->n", self._left, self._left).real.astype(float))

    def summed_over_polarisations(self) -> Array:
        """Σ N W Δ W as (integration, channel, p, p)."""
        shape = (*self._residual.data.shape[:3], *self.weighted.shape[1:])
        return self.weighted.reshape(shape).sum(axis=2) * self.samples[:: shape[2]].reshape(*shape[:2], 1, 1)

    def for_information(self, which: Array) -> Array:
        """W √N for some matrices, less the fraction of their entries that is missing."""
        scale = np.sqrt(self.samples * self.fraction)[which].astype(self.samples.dtype)
        return self.inverse[which] * scale[:, None, None]


def _projection(nulls: Nulls | None) -> Nulls | None:
    """Those that keep nothing in the transmitters' dimensions, as C then has it; else None."""
    if not (nulls and nulls.complete and nulls.rfi.rank.any()):
        return None
    return nulls.unwhitened() if isinstance(nulls, Smeared) else nulls


@dataclass(frozen=True, eq=False)
class ScoreSum(ImageSum):
    """With χ², and the entries that it is summed over."""

    misfit: float = 0.0
    freedom: int = 0


@dataclass(frozen=True)
class ScoreImage:
    """The slope of the log-likelihood by the flux of a new source at each pixel."""

    ceiling: float
    stage: ClassVar[str] = "score"

    def map(self, blocks: Residuals) -> ScoreSum:
        return grid(blocks, blocks.group.setup.gridder(COARSE), self._weighted)

    def _weighted(self, residual: Residual) -> tuple[Array, ScoreSum]:
        terms = Likelihood(residual, self.ceiling)
        sums = ScoreSum(terms.mass.sum() / 2, misfit=terms.misfit(), freedom=terms.present.sum())
        return pack(terms.summed_over_polarisations()), sums


@dataclass(frozen=True, eq=False)
class Candidates:
    """For one new source in each direction `lmn`: its score and information (2, candidate).

    Given its `power`, the answer is the rise in log-likelihood (candidate,) instead.
    """

    lmn: Array
    ceiling: float
    power: Array | None = None
    stage: ClassVar[str] = "candidates"

    def map(self, blocks: Residuals) -> Array:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> Array:
        terms, block = Likelihood(residual, self.ceiling), residual.block
        vectors = residual.stack(steering(block.uvw, block.frequencies, self.lmn, residual.data.dtype))
        alpha, excess = candidate_terms(vectors, terms.inverse, terms.weighted)
        # A matrix with entries missing counts as a whole one of fewer samples.
        excess *= ratio(1.0, terms.fraction)[:, None].astype(alpha.dtype)
        samples = terms.samples * terms.fraction
        if self.power is None:
            return power_sums(alpha, excess, samples)
        return likelihood_gain(alpha, excess, samples, self.power)
