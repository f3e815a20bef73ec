"""A block's likelihood, and the tasks with which maximum-likelihood imaging seeks new sources."""

from functools import cached_property

import numpy as np

from distimg.core.arrays import Array
from distimg.graph.groups import Group
from distimg.graph.imaging import grid_views
from distimg.graph.sums import Sums, total
from distimg.graph.views import Estimate, Filters, View, map_views
from distimg.kernels.gridding import Gridder
from distimg.kernels.likelihood import candidate_terms, likelihood_gain, likelihood_weights, power_sums
from distimg.kernels.matrices import diagonal, inner, pack, ratio, unpack
from distimg.kernels.noise import trusted_level
from distimg.kernels.steering import steering

Terms = list[tuple[Array, Array, Array]]  # per block: α, β − α and N


class Likelihood:
    """W = C⁻¹ and the residual Δ of each matrix of a block.

    The diagonal of C is each antenna's measured power, so every matrix has its own noise powers.
    Missing entries take the model's value. `ceiling` bounds the power of the sky model.
    """

    def __init__(self, view: View, ceiling: float) -> None:
        self.view = view
        self.present = view.stack(unpack(view.natural > 0))
        alive = self.alive = self.present.max(axis=-1)
        self.samples = view.stack(view.block.samples).astype(view.data.real.dtype)
        self.fraction = ratio(self.present.sum(axis=(1, 2)), alive.sum(-1) * (alive.sum(-1) - 1.0))
        self.complete = bool(np.isin(self.fraction, (0, 1)).all())

        measured = np.isfinite(view.power.reshape(alive.shape)).any(axis=-1, keepdims=True)
        lowest = ceiling * (1 + np.maximum(0.02, 4 / np.sqrt(self.samples)))[:, None]
        level = trusted_level(view.level)
        power = np.where(measured, np.maximum(level, lowest), level + ceiling) * alive
        sky = (
            np.zeros_like(view.dense_residual)
            if view.sky is None
            else view.stack(unpack(view.sky.astype(view.data.dtype)))
        )
        self.sky = sky
        factor = view.found.factor * alive[..., None] if view.found else sky[:, :, :0]
        self.inverse, self._logdet = likelihood_weights(sky, power, factor, view.setup.filter == "project")

        residual = view.dense_residual.copy()
        if len(view.nulled):
            residual[view.nulled] = view.cleaned()
        residual *= self.present
        self._left = self.inverse @ residual

    @cached_property
    def weighted(self) -> Array:
        """W Δ W, without its diagonal, which the noise powers take."""
        weighted = self._left @ self.inverse
        diagonal(weighted)[...] = 0
        return weighted

    @cached_property
    def mass(self) -> Array:
        """Each matrix's information on the flux of a source in a typical direction."""
        own = diagonal(self.inverse).real.astype(float)
        return self.samples * self.fraction * (own.sum(axis=-1) ** 2 - (own**2).sum(axis=-1))

    def values(self) -> Array:
        """−N (log |C| + tr C⁻¹R̂) of each matrix, up to a constant."""
        return -(self._logdet + diagonal(self._left).real.sum(axis=-1, dtype=float)) * self.samples

    def misfit(self) -> float:
        """χ²: Σ N tr(WΔWΔ)."""
        return float(self.samples @ np.einsum("nij,nji->n", self._left, self._left).real.astype(float))

    def shift(self, difference: Array) -> float:
        """What `value` gains when missing entries take another model, greater by `difference` (packed)."""
        fill = self.view.stack(unpack(difference)) * ~self.present
        return -float(self.samples @ inner(self.inverse, fill).astype(float))

    def summed_over_polarisations(self) -> Array:
        """Σ N W Δ W as (epoch, channel, p, p)."""
        shape = (*self.view.data.shape[:3], *self.weighted.shape[1:])
        return self.weighted.reshape(shape).sum(axis=2) * self.samples[:: shape[2]].reshape(*shape[:2], 1, 1)

    def for_information(self, which: Array) -> Array:
        """W √N for some matrices, less the share of their entries that is missing."""
        scale = np.sqrt(self.samples * self.fraction)[which].astype(self.samples.dtype)
        return self.inverse[which] * scale[:, None, None]


def score_image(group: Group, filters: Filters, estimate: Estimate, gridder: Gridder, ceiling: float) -> Sums:
    """The slope of the log-likelihood by the flux of a new source at each pixel."""

    def work(view: View) -> tuple[Array, Sums]:
        terms = Likelihood(view, ceiling)
        sums = {"weight": terms.mass.sum() / 2, "misfit": terms.misfit(), "freedom": terms.present.sum()}
        return pack(terms.summed_over_polarisations()), sums

    return grid_views(group, filters, estimate, gridder, work)


def candidate_powers(
    group: Group, filters: Filters, estimate: Estimate, lmn: Array, ceiling: float
) -> tuple[Terms, Sums]:
    """The terms of each candidate in each matrix, and the sums for its power."""

    def work(_: int, view: View) -> tuple[Array, Array, Array]:
        terms = Likelihood(view, ceiling)
        vectors = view.stack(steering(view.block.uvw, view.block.frequencies, lmn, view.data.dtype))
        alpha, excess = candidate_terms(vectors, terms.inverse, terms.weighted)
        # A matrix with entries missing counts as a whole one of fewer samples.
        return (
            alpha,
            excess * ratio(1.0, terms.fraction)[:, None].astype(alpha.dtype),
            terms.samples * terms.fraction,
        )

    kept = list(map_views(group, filters, estimate, work))
    return kept, total({"power": power_sums(*terms)} for terms in kept)


def candidate_gains(kept: Terms, power: Array) -> Sums:
    """The rise in log-likelihood from each candidate at its power."""
    return total({"gain": likelihood_gain(*terms, power)} for terms in kept)
