"""What self-calibration needs, summed over each solution interval."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.statistics.likelihood import Likelihood
from distimg.equation.sums import Sum
from distimg.kernels import fisher
from distimg.kernels.matrices import squared


@dataclass(frozen=True, eq=False)
class GainSums(Sum):
    """Over the weights w, the model M and the filter Π; each is (polarisation, baseline or 1)."""

    pull: Array  # Σ w conj(M) Π(R − M)
    norm: Array  # Σ w |M|²
    misfit: Array  # Σ w |Π(R − M)|²
    count: Array


@dataclass(frozen=True, eq=False)
class GainTerms:
    """`GainSums` by interval.

    With a `trial` X (interval, polarisation, baseline), X ⊙ M takes the place of R − M, so that the
    pull is the paper's FᴴF applied to X.
    """

    solint: int
    trial: Array | None = None
    stage: ClassVar[str] = "gains"

    def map(self, blocks: Residuals) -> dict[int, GainSums]:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> dict[int, GainSums]:
        assert residual.sky is not None
        intervals, weight, sky = residual.intervals(self.solint), residual.natural[:, :, None], residual.sky
        source = None if self.trial is None else self.trial[intervals, None] * sky
        filtered = residual.filtered(residual.natural, source)
        misfit = (weight * squared(filtered)).sum(axis=-1, keepdims=True)
        terms = (
            weight * sky.conj() * filtered,
            np.broadcast_to(weight * squared(sky), filtered.shape),
            misfit,
            np.broadcast_to((weight > 0).sum(axis=-1, keepdims=True), misfit.shape),
        )
        return {
            int(n): GainSums(*(values[intervals == n].sum(axis=(0, 1)) for values in terms))
            for n in np.unique(intervals)
        }


@dataclass(frozen=True, eq=False)
class GainScore(Sum):
    """The log-likelihood, and its score and information by the gains' logarithms."""

    value: float
    score: Array
    information: Array


@dataclass(frozen=True)
class GainLikelihood:
    """`GainScore` by interval and polarisation."""

    ceiling: float
    stage: ClassVar[str] = "gains"

    def map(self, blocks: Residuals) -> dict[tuple[int, int], GainScore]:
        assert blocks.at.gains is not None
        solint = blocks.at.gains.solint
        return blocks.sum(lambda residual: self._of_block(residual, solint))

    def _of_block(self, residual: Residual, solint: int) -> dict[tuple[int, int], GainScore]:
        assert residual.gains is not None
        terms = Likelihood(residual, self.ceiling)
        # The likelihood is that of the corrected data; that of the measured data has |det Γ|² more.
        determinant = (np.log(squared(residual.gains), dtype=float) * terms.alive).sum(-1)
        values = terms.values() - terms.samples * determinant
        integration, _, polarisation = np.indices(residual.data.shape[:3]).reshape(3, -1)
        interval = residual.intervals(solint)[integration]

        def sums_of(which: Array) -> GainScore:
            derivatives = fisher.gain_derivatives(terms.sky[which])
            return GainScore(
                values[which].sum(),
                terms.samples[which] @ fisher.score(derivatives, terms.weighted[which]),
                fisher.information(derivatives, terms.for_information(which)),
            )

        cells = {(int(n), int(h)) for n, h in zip(interval, polarisation, strict=True)}
        return {(n, h): sums_of(np.flatnonzero((interval == n) & (polarisation == h))) for n, h in cells}
