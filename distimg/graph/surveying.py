"""Tasks that describe the matrices and their filters."""

import numpy as np

from distimg.core.arrays import Array
from distimg.graph.groups import Group
from distimg.graph.sums import Sums, total
from distimg.graph.views import Estimate, Filters, View, map_views
from distimg.kernels.detection import excess_flux
from distimg.kernels.matrices import adjoint, baseline_product, orthonormal, ratio, squared, unpack
from distimg.kernels.noise import masked_median
from distimg.kernels.steering import steering


def excess_sums(group: Group, estimate: Estimate, stride: int, allowance: Array | None) -> Sums:
    """Each residual matrix's `excess_flux`, and the sums over time of every `stride`-th channel.

    With an `allowance`, the interference above it is filtered out first.
    """

    def work(_: int, view: View) -> Sums:
        block, shape = view.block, view.data.shape[:3]
        if allowance is not None:
            view.search(allowance)
        present, level = (view.natural > 0)[:, :, None], view.level.reshape(*shape, -1)
        residual = view.filtered(view.natural) * present
        excess = excess_flux(unpack(residual.reshape(len(view.level), -1)), view.level)
        excess = np.where(view.stack(present.max(axis=(2, 3))), excess, np.nan)
        return {
            "excess": [(block.integrations, block.channels, excess.reshape(shape))],
            "channels": {
                channel: {
                    "residual": residual[:, f].sum(axis=0),
                    "count": present[:, f].sum(axis=0),
                    "level": level[:, f].sum(axis=0),
                }
                for f, channel in enumerate(range(block.channels.start, block.channels.stop))
                if channel % stride == 0
            },
        }

    return total(map_views(group, None, estimate, work))


def filter_diagnostics(group: Group, filters: Filters, estimate: Estimate, probes: Array) -> Sums:
    """Per-matrix results of the search, sums per antenna, and what is nulled of the `probes` (probe, 3)."""

    def work(_: int, view: View) -> Sums:
        found, shape = view.found, view.data.shape[:3]
        assert found is not None
        alive, imaged = found.level > 0, baseline_product(~view.setup.references)
        rank = np.where(alive.any(axis=-1), found.rank, -1)
        maps = [values.reshape(shape) for values in (rank, found.abandoned, found.eigenvalue)]
        relative = ratio(found.level, np.nan_to_num(masked_median(found.level, alive)))
        return {
            "maps": [(view.block.integrations, view.block.channels, *maps)],
            "noise": np.log(np.where(alive, relative, 1)).sum(axis=0, dtype=float),
            "alive": alive.sum(axis=0),
            "dropped": int(np.count_nonzero((view.block.weight > 0) & (view.natural == 0) & imaged))
            * view.polarisations,
            "signatures": _signature_sums(view),
            "taken": _taken(view, probes),
        }

    return total(map_views(group, filters, estimate, work))


def _taken(view: View, probes: Array) -> Array:
    """The share of each probe's power in the nulled dimensions, summed over the matrices."""
    if view.found is None or not len(which := view.nulled) or not len(probes):
        return np.zeros(len(probes))
    alive = (view.found.level[which] > 0).astype(view.found.level.dtype)
    basis = orthonormal(view.found.factor[which] * alive[..., None], alive)
    vectors = view.stack(steering(view.block.uvw, view.block.frequencies, probes, basis.dtype))[which]
    return (squared(adjoint(basis) @ vectors).sum(axis=1) / alive.sum(axis=1, keepdims=True)).sum(axis=0)


def _signature_sums(view: View) -> Sums:
    """Σ u uᴴ of the strongest signature, for one hand of the middle channel."""
    _, channel, polarisation = np.unravel_index(view.nulled, view.data.shape[:3])
    which = view.nulled[
        (polarisation == 0) & (view.block.channels.start + channel == view.setup.channels // 2)
    ]
    if view.found is None or not len(which):
        return {}
    vectors = view.found.factor[which, :, 0]
    vectors = vectors * np.sqrt(ratio(1.0, squared(vectors).sum(axis=-1, keepdims=True)))
    return {"outer": vectors.T @ vectors.conj(), "count": len(which)}
