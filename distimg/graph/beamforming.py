"""The task that sums minimum-variance images, matrix by matrix."""

import numpy as np

from distimg.graph.groups import Group
from distimg.graph.sums import Sums, total
from distimg.graph.views import Estimate, Filters, View, map_views
from distimg.kernels.beamformers import Snapshot, minimum_variance
from distimg.kernels.matrices import diagonal, unpack


def beamformer_image(group: Group, filters: Filters, estimate: Estimate, method: str) -> Sums:
    """Nulled dimensions and missing entries are refilled from the model, so that inverses exist."""

    def work(_: int, view: View) -> Sums:
        block, present = view.block, view.natural > 0
        packed = view.filtered(view.natural) * present[:, :, None]
        covariance = unpack(packed if view.sky is None else packed + view.sky[:, :, None]).astype(complex)
        power = view.power.copy()
        power.reshape(-1, power.shape[-1])[view.nulled] = view.level[view.nulled]
        alive = unpack(present).max(axis=-1)[:, :, None] & np.isfinite(view.power) & (power > 0)
        diagonal(covariance)[...] = np.where(alive, power, 0)
        image, usable = np.zeros((view.setup.grid.size,) * 2), np.argwhere(alive.sum(axis=-1) > 1)
        for k, f, polarisation in usable:
            snapshot = Snapshot(view.setup.grid, block.uvw[k], block.frequencies[f])
            image += minimum_variance(
                method,
                snapshot,
                covariance[k, f, polarisation],
                alive[k, f, polarisation],
                block.samples[k, f],
            )
        return {"image": image, "count": len(usable)}

    return total(map_views(group, filters, estimate, work))
