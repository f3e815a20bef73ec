"""Tasks that make a group's share of an image."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.graph.groups import Group, Rows
from distimg.graph.sums import Sums, total
from distimg.graph.views import Estimate, Filters, View, map_views
from distimg.kernels.detection import Interference
from distimg.kernels.filters import blind_vectors
from distimg.kernels.gridding import Gridder
from distimg.kernels.matrices import adjoint, baseline_product, pack, squared
from distimg.kernels.steering import steering
from distimg.kernels.weighting import cell_count, cell_tapers, uv_cells


def grid_views(
    group: Group,
    filters: Filters,
    estimate: Estimate,
    gridder: Gridder,
    work: Callable[[View], tuple[Array, Sums]],
) -> Sums:
    """Grid, in one call, the weighted visibilities (epoch, channel, pair) that `work` makes of each block."""
    if not group.outlines:
        return {}
    rows = Rows(group.outlines)
    visibilities = rows.empty(gridder.dtype)

    def on_view(number: int, view: View) -> Sums:
        rows.of_block(visibilities, number)[...], sums = work(view)
        return sums

    sums = total(map_views(group, filters, estimate, on_view))
    gridder = replace(gridder, threads=group.threads)
    return sums | {"image": gridder.image(rows.baselines, rows.frequencies, visibilities)}


def _weighted(view: View, values: Array) -> tuple[Array, Sums]:
    weight = view.imaging
    stokes = values[:, :, 0] if view.polarisations == 1 else values[:, :, 0] + values[:, :, 1]
    weighted = stokes * (weight / view.polarisations)
    return weighted, {
        "weight": float(weight.sum(axis=-1).sum(dtype=float)),
        "scatter": float(
            squared(weighted.astype(complex) if weight.max() > 1e9 else weighted).sum(dtype=float)
        ),
    }


def residual_image(group: Group, filters: Filters, estimate: Estimate, gridder: Gridder) -> Sums:
    """Of data less model, through the filters."""
    return grid_views(
        group, filters, estimate, gridder, lambda view: _weighted(view, view.filtered(view.imaging))
    )


def search_and_image(
    group: Group, estimate: Estimate, allowance: Array, gridder: Gridder | None
) -> tuple[Filters, Sums]:
    """New filters, and the residual image through them if there is a gridder."""

    def search(view: View) -> Sums:
        found = view.search(allowance)
        return _tally(view, found) | {"filters": [found]}

    def search_then_weigh(view: View) -> tuple[Array, Sums]:
        tally = search(view)
        weighted, sums = _weighted(view, view.filtered(view.imaging))
        return weighted, sums | tally

    if gridder is None:
        sums = total(map_views(group, None, estimate, lambda _, view: search(view)))
    else:
        sums = grid_views(group, None, estimate, gridder, search_then_weigh)
    return sums.pop("filters", None), sums


def _tally(view: View, found: Interference) -> Sums:
    live = (found.level > 0).any(axis=-1) & ~found.abandoned
    return {
        "matrices": int(live.sum()),
        "rank": int(found.rank.sum()),
        "undecided": int((found.undecided & live).sum()),
        "provisional": int((found.provisional & live).sum()),
        "abandoned": int(found.abandoned.sum()),
    }


def beam_image(
    group: Group, filters: Filters, estimate: Estimate, gridder: Gridder, source: tuple[float, float] | None
) -> Sums:
    """The space-varying beam of a source at (l, m), or the ordinary beam if `source` is None."""

    def work(view: View) -> tuple[Array, Sums]:
        weight = view.imaging
        if source is None:
            return weight, {"weight": float(weight.sum(axis=-1).sum(dtype=float))}
        vectors = steering(view.block.uvw, view.block.frequencies, lmn_from(*source)[None], view.data.dtype)
        return _weighted(view, view.filtered(weight, baseline_product(vectors[..., 0])[:, :, None]))

    return grid_views(group, filters, estimate, gridder, work)


def loss_image(
    group: Group, filters: Filters, estimate: Estimate, gridder: Gridder | None, probes: Array
) -> Sums:
    """The share x of a steering vector's power that the filters take, weighted as the image is.

    Also sums x and x² in the directions `probes` (probe, 3), as x² cannot be gridded.
    """

    def work(view: View) -> tuple[Array, Sums]:
        weight, which = view.imaging, view.nulled
        mass = view.stack(weight.sum(axis=-1, dtype=float)) / view.polarisations
        loss = np.zeros((len(mass), weight.shape[-1]), view.data.dtype)
        sums: Sums = {"weight": mass.sum(), "mean": 0.0, "moments": np.zeros((2, len(probes)))}
        if view.found is not None and len(which):
            factor, level = view.found.factor[which], view.found.level[which]
            blind = blind_vectors(view.setup.filter, view.dense_weight(weight, which), factor, level)
            if gridder is not None:
                loss[which] = pack(blind @ adjoint(blind * (2 * mass[which, None, None]).astype(level.dtype)))
            vectors = view.stack(steering(view.block.uvw, view.block.frequencies, probes, blind.dtype))
            shares = squared(adjoint(blind) @ vectors[which]).sum(axis=1)
            sums["mean"] = mass[which] @ squared(blind).sum(axis=(1, 2))
            sums["moments"] = np.array([mass[which] @ shares, mass[which] @ shares**2])
        return loss.reshape(view.data.shape).sum(axis=2), sums

    if gridder is None:
        return total(map_views(group, filters, estimate, lambda _, view: work(view)[1]))
    return grid_views(group, filters, estimate, gridder, work)


def uv_density(group: Group) -> Sums:
    """The sum of the natural weights in each uv cell."""
    grid, imaged = group.setup.grid, baseline_product(~group.setup.references)
    density = np.zeros(cell_count(grid))
    for cells, weight in group.map(
        lambda _, block: (uv_cells(block.uvw, block.frequencies, grid), block.weight)
    ):
        np.add.at(density, cells.ravel(), (weight * imaged).ravel().astype(float))
    return {"density": density}


def tapers_from(sums: Sums, robust: float | None) -> Array:
    """The imaging weights of the uv cells, from the summed `uv_density`."""
    return cell_tapers(sums["density"], robust)
