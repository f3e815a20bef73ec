"""Tasks that sum, per solution interval, what self-calibration needs."""

import numpy as np

from distimg.core.arrays import Array
from distimg.graph.groups import Group
from distimg.graph.likelihood import Likelihood
from distimg.graph.sums import Sums, total
from distimg.graph.views import Estimate, Filters, View, map_views
from distimg.kernels import fisher
from distimg.kernels.matrices import squared


def gain_sums(group: Group, filters: Filters, estimate: Estimate, solint: int, trial: Array | None) -> Sums:
    """Sums by interval, each (hand, pair), over weights w, the model M and the filter Π.

    Without a `trial`: pull = Σ w conj(M) Π(R − M), norm = Σ w |M|², and the misfit and its count.
    With a trial X (interval, hand, pair): pull = Σ w conj(M) Π(X ⊙ M), the paper's FᴴF applied to X.
    """

    def work(_: int, view: View) -> Sums:
        assert view.sky is not None
        intervals = np.arange(view.block.integrations.start, view.block.integrations.stop) // solint
        weight, sky = view.natural[:, :, None], view.sky[:, :, None]
        filtered = view.filtered(view.natural, None if trial is None else trial[intervals, None] * sky)
        terms = {"pull": weight * sky.conj() * filtered}
        if trial is None:
            terms["norm"] = weight * squared(sky)
            terms["misfit"] = (weight * squared(filtered)).sum(axis=-1, keepdims=True)
            terms["count"] = (weight > 0).sum(axis=-1, keepdims=True)
        return {
            name: {int(n): values[intervals == n].sum(axis=(0, 1)) for n in np.unique(intervals)}
            for name, values in terms.items()
        }

    return total(map_views(group, filters, estimate, work))


def gain_likelihood(group: Group, filters: Filters, estimate: Estimate, ceiling: float) -> Sums:
    """By interval and hand: the log-likelihood, and its score and information by the gains' logarithms."""
    assert estimate.gains is not None
    solint = estimate.gains.solint

    def work(_: int, view: View) -> Sums:
        assert view.gains is not None
        terms = Likelihood(view, ceiling)
        # The likelihood is that of the corrected data; that of the measured data has |det Γ|² more.
        values = terms.values() - terms.samples * (
            np.log(squared(view.gains), dtype=float) * terms.alive
        ).sum(-1)
        integration, _channel, polarisation = np.indices(view.data.shape[:3]).reshape(3, -1)
        interval = (view.block.integrations.start + integration) // solint

        def sums_of(which: Array) -> Sums:
            derivatives = fisher.gain_derivatives(terms.sky[which])
            return {
                "value": values[which].sum(),
                "score": terms.samples[which] @ fisher.score(derivatives, terms.weighted[which]),
                "information": fisher.information(derivatives, terms.for_information(which)),
            }

        cells = {(int(n), int(h)) for n, h in zip(interval, polarisation, strict=True)}
        return {(n, h): sums_of(np.flatnonzero((interval == n) & (polarisation == h))) for n, h in cells}

    return total(map_views(group, filters, estimate, work))
