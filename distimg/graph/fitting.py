"""Tasks for fitting point sources: an objective, its score and its Fisher information.

The information only steers the steps and sizes the errors, so a fixed sample of the matrices gives it.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Points
from distimg.graph.groups import Group
from distimg.graph.likelihood import Likelihood
from distimg.graph.sums import Sums, total
from distimg.graph.views import Estimate, Filters, View, map_views
from distimg.kernels import fisher
from distimg.kernels.filters import blind_vectors
from distimg.kernels.matrices import adjoint, antenna_weights, diagonal, pack, ratio, unpack
from distimg.kernels.steering import point_visibilities, steering

GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Request:
    """What to sum for the model's fitted points."""

    share: float  # of the matrices, for the information; 0 for none
    ceiling: float = 0.0  # for the likelihood: the most power that the sky model adds to an antenna
    anchor: Points | None = None  # for the likelihood: the points whose value this one is compared with


def least_squares_sums(group: Group, filters: Filters, estimate: Estimate, request: Request) -> Sums:
    """For −χ² of the filtered residual under natural weights."""
    points = estimate.model.points

    def work(_: int, view: View) -> Sums:
        weight = view.natural
        filtered = view.filtered(weight)
        weighted = filtered * weight[:, :, None]
        before = view.residual.reshape(-1, weight.shape[-1])
        if len(view.nulled):
            before = before.copy()
            before[view.nulled] = pack(view.cleaned())
        misfit = np.vecdot(before, weighted.reshape(before.shape)).real.sum(dtype=float)
        sums = {"value": -misfit, "misfit": 2 * misfit, "freedom": _freedom(view)}
        mass = view.stack(weight.sum(axis=-1, dtype=float))
        kept = sums["freedom"] / max(2 * view.polarisations * np.count_nonzero(weight), 1)
        sums |= {"mass": mass.sum(), "expected": kept * _expected_misfit(view, mass)}
        vectors = _steering(view, points)
        sums["score"] = _score(view, points, vectors, unpack(weighted.sum(axis=2)))
        if len(which := _sample(view, request.share)):
            weights = view.dense_weight(weight, which)
            derivatives = _derivatives(view, points, vectors, which)
            information = fisher.information_without_noise(derivatives, _separable(view, weights, which))
            sums |= {"curvature": information, "sampled": weights.sum(dtype=float) / 2}
        return sums

    return total(map_views(group, filters, estimate, work))


def likelihood_sums(group: Group, filters: Filters, estimate: Estimate, request: Request) -> Sums:
    """For the log-likelihood. Its value is −∞ if the model makes a covariance that cannot be."""
    points = estimate.model.points

    def work(_: int, view: View) -> Sums:
        try:
            terms = Likelihood(view, request.ceiling)
        except np.linalg.LinAlgError:
            return {"value": -np.inf}
        sums = {"value": terms.values().sum(), "misfit": terms.misfit(), "freedom": _freedom(view)}
        sums["mass"] = terms.mass.sum()
        vectors = _steering(view, points)
        sums["score"] = _score(view, points, vectors, terms.summed_over_polarisations())
        if request.anchor is not None and not terms.complete:
            sums["shift"] = terms.shift(_difference(view, request.anchor, points))
        if len(which := _sample(view, request.share)):
            derivatives, inverse = _derivatives(view, points, vectors, which), terms.for_information(which)
            sums["curvature"], sums["information"] = fisher.both_informations(derivatives, inverse)
            sums["sampled"] = terms.mass[which].sum()
        return sums

    return total(map_views(group, filters, estimate, work))


def _expected_misfit(view: View, mass: Array) -> float:
    """What noise would give if the file stated its samples rightly; NaN without autocorrelations."""
    power = view.power.reshape(len(mass), -1)
    level = np.where(np.isfinite(power), view.found.level if view.found else power, 0).astype(float)
    mean = ratio(level.sum(axis=-1), (level > 0).sum(axis=-1).astype(float))
    if ((mean == 0) & (mass > 0)).any():
        return np.nan
    return float(2 * mass @ (mean**2 / view.stack(view.block.samples)))


def _steering(view: View, points: Points) -> Array:
    return steering(view.block.uvw, view.block.frequencies, lmn_from(points.l, points.m), view.data.dtype)


def _score(view: View, points: Points, vectors: Array, weighted: Array) -> Array:
    lmn = lmn_from(points.l, points.m)
    return fisher.source_score(vectors, weighted, view.block.uvw, view.block.frequencies, lmn, points.flux)


def _derivatives(view: View, points: Points, vectors: Array, which: Array) -> fisher.Derivatives:
    integration, channel, _ = np.unravel_index(which, view.data.shape[:3])
    uvw, frequency = view.block.uvw[integration], view.block.frequencies[channel]
    uvw = uvw - uvw.mean(axis=1, keepdims=True)
    lmn = lmn_from(points.l, points.m)
    return fisher.source_derivatives(vectors[integration, channel], uvw, frequency, lmn, points.flux)


def _difference(view: View, first: Points, second: Points) -> Array:
    both = first + second
    flux = np.concatenate([first.flux, -second.flux])
    block = view.block
    return point_visibilities(block.uvw, block.frequencies, lmn_from(both.l, both.m), flux, view.data.dtype)


def _sample(view: View, share: float) -> Array:
    """Matrices spread evenly over the whole observation, whatever its chunks; the hands take turns."""
    integrations, channels = (
        np.arange(part.start, part.stop) for part in (view.block.integrations, view.block.channels)
    )
    numbers = (
        integrations[:, None, None] * view.setup.channels + channels[:, None]
    ) * view.polarisations + np.arange(view.polarisations)
    return np.flatnonzero((numbers * GOLDEN % 1 < share) & view.natural.any(axis=-1, keepdims=True))


def _freedom(view: View) -> float:
    """Real numbers in the data, less those that the fitted interference uses."""
    entries = view.stack(2 * np.count_nonzero(view.natural, axis=-1))
    if view.found is None:
        return float(entries.sum())
    rank, alive = view.found.rank.astype(int), (view.found.level > 0).sum(axis=-1)
    used = rank**2 if view.setup.filter == "reference" else rank * (2 * alive - rank)
    return float(np.maximum(entries - used, 0).sum())


def _separable(view: View, weights: Array, which: Array) -> Array:
    """W such that W Δ W is close to the weighted, filtered Δ."""
    metric = antenna_weights(weights)
    inverse = np.zeros(weights.shape, view.data.dtype)
    if view.found is not None and view.found.factor.size and view.setup.filter != "reference":
        blind = blind_vectors(view.setup.filter, weights, view.found.factor[which], view.found.level[which])
        inverse -= metric.sum(axis=-1)[:, None, None] * blind @ adjoint(blind)
    diagonal(inverse)[...] += metric
    return inverse
