"""For fitting the model's points: an objective, its score and its Fisher information.

The information only steers the steps and sizes the errors, so a fixed sample of the matrices gives it.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Points
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.statistics.likelihood import Likelihood
from distimg.equation.sums import Sum
from distimg.kernels import fisher
from distimg.kernels.filters import passed_by_nulls
from distimg.kernels.matrices import (
    adjoint,
    antenna_weights,
    diagonal,
    ratio,
    squared,
    unpack,
    weight_matrices,
)
from distimg.kernels.steering import steering

GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class FitSums(Sum):
    """Parameters are ordered as every flux, then every l, then every m."""

    value: float  # of the objective, which the fit raises; NaN if only its score is known
    score: Array
    misfit: float = 0.0  # χ²
    freedom: float = 0.0  # the real numbers in the data that the filters leave
    expected: float = 0.0  # the misfit that noise would give if the file stated its samples rightly
    mass: float = 0.0  # the weight of all the matrices
    sampled: float = 0.0  # and of those in the two sums below
    curvature: Array | None = None  # of the objective
    information: Array | None = None


@dataclass(frozen=True)
class LeastSquares:
    """For −χ² of the filtered residual under natural weights."""

    fraction: float  # of the matrices, for the information; 0 for none
    stage: ClassVar[str] = "fit"

    def map(self, blocks: Residuals) -> FitSums:
        return blocks.sum(lambda residual: self._of_block(residual, blocks.at.sky.points))

    def _of_block(self, residual: Residual, points: Points) -> FitSums:
        weight = residual.natural
        weighted = (filtered := residual.filtered(weight)) * weight[:, :, None]
        misfit = np.vecdot(residual.less_rfi(), weighted).real.sum(dtype=float)
        # This is the same under projection, and under any filter it has the freedom that the filter leaves.
        left = np.vecdot(filtered, weighted).real.sum(dtype=float)
        mass = residual.stack(weight.sum(axis=-1, dtype=float))
        entries = residual.stack(2 * np.count_nonzero(weight, axis=-1))
        passed = residual.nulls.passed(weight)[:, 0] if residual.nulls else np.ones(len(mass))
        freedom = float(entries @ passed)
        kept = freedom / max(entries.sum(), 1)
        vectors = _steering(residual, points)
        score = _score(residual, points, vectors, unpack(weighted.sum(axis=2)))
        sums = FitSums(-misfit, score, 2 * left, freedom, kept * _expected_misfit(residual, mass), mass.sum())
        if not len(which := _sample(residual, self.fraction)):
            return sums
        derivatives = _derivatives(residual, points, vectors, which)
        information = fisher.information_without_noise(derivatives, _separable(residual, which, passed))
        return replace(sums, sampled=mass[which].sum(), curvature=information, information=information)


@dataclass(frozen=True, eq=False)
class LogLikelihood:
    """Its value is −∞ if the model makes a covariance that cannot be."""

    fraction: float
    ceiling: float  # the most power that the sky model adds to an antenna
    stage: ClassVar[str] = "fit"

    def map(self, blocks: Residuals) -> FitSums:
        return blocks.sum(lambda residual: self._of_block(residual, blocks.at.sky.points))

    def _of_block(self, residual: Residual, points: Points) -> FitSums:
        try:
            terms = Likelihood(residual, self.ceiling)
        except np.linalg.LinAlgError:
            return FitSums(-np.inf, np.zeros(3 * len(points)))
        vectors, freedom = _steering(residual, points), float(terms.freedom.sum())
        score = _score(residual, points, vectors, terms.summed_over_polarisations())
        sums = FitSums(terms.values().sum(), score, terms.misfit(), freedom, freedom, terms.mass.sum())
        if not len(which := _sample(residual, self.fraction)):
            return sums
        derivatives = _derivatives(residual, points, vectors, which)
        curvature, information = fisher.both_informations(derivatives, terms.for_information(which))
        return replace(sums, sampled=terms.mass[which].sum(), curvature=curvature, information=information)


def _expected_misfit(residual: Residual, mass: Array) -> float:
    """NaN without autocorrelations."""
    power = residual.power.reshape(len(mass), -1)
    noise = np.where(np.isfinite(power), residual.noise_power if residual.nulls else power, 0).astype(float)
    mean = ratio(noise.sum(axis=-1), (noise > 0).sum(axis=-1).astype(float))
    if ((mean == 0) & (mass > 0)).any():
        return np.nan
    return float(2 * mass @ (mean**2 / residual.stack(residual.block.samples)))


def _steering(residual: Residual, points: Points) -> Array:
    block = residual.block
    return steering(block.uvw, block.frequencies, lmn_from(points.l, points.m), residual.data.dtype)


def _score(residual: Residual, points: Points, vectors: Array, weighted: Array) -> Array:
    block, lmn = residual.block, lmn_from(points.l, points.m)
    return fisher.source_score(vectors, weighted, block.uvw, block.frequencies, lmn, points.flux)


def _derivatives(residual: Residual, points: Points, vectors: Array, which: Array) -> fisher.Derivatives:
    integration, channel, _ = np.unravel_index(which, residual.data.shape[:3])
    uvw, frequency = residual.block.uvw[integration], residual.block.frequencies[channel]
    uvw = uvw - uvw.mean(axis=1, keepdims=True)
    lmn = lmn_from(points.l, points.m)
    return fisher.source_derivatives(vectors[integration, channel], uvw, frequency, lmn, points.flux)


def _sample(residual: Residual, fraction: float) -> Array:
    """Matrices spread evenly over the whole band, whatever its chunks; the polarisations take turns."""
    block, count = residual.block, residual.polarisations
    integrations, channels = (
        np.arange(part.start, part.stop) for part in (block.integrations, block.channels)
    )
    numbers = (integrations[:, None, None] * residual.setup.channels + channels[:, None]) * count
    chosen = (numbers + np.arange(count)) * GOLDEN % 1 < fraction
    return np.flatnonzero(chosen & residual.natural.any(axis=-1, keepdims=True))


def _separable(residual: Residual, which: Array, passed: Array) -> Array:
    """W such that W Δ W is close to the weighted, filtered Δ, and a source keeps the fraction `passed`."""
    weight, nulls, chosen = residual.natural, residual.nulls, residual.setup.filter
    metric = antenna_weights(
        weight_matrices(weight, which, residual.data[..., 0].size, residual.data.real.dtype)
    )
    inverse = np.zeros((*metric.shape, metric.shape[-1]), residual.data.dtype)
    diagonal(inverse)[...] = metric
    if not (nulls and nulls.rfi.rank.any()) or (chosen and chosen.uses_references):
        return inverse
    kept = np.ones(len(which))
    if nulls.rfi.signatures.size:
        basis = nulls.null_basis(weight, which)
        inverse -= metric.sum(axis=-1)[:, None, None] * basis @ adjoint(basis)
        antennas = np.count_nonzero(metric, axis=-1)
        kept = passed_by_nulls(antennas * squared(basis).sum(axis=(1, 2), dtype=float), antennas)
    return inverse * np.sqrt(passed[which] / kept).astype(metric.dtype)[:, None, None]
