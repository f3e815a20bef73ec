"""Uniform and Briggs weights, which are made once, before any solution."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.groups import Group
from distimg.kernels.matrices import baseline_product
from distimg.kernels.weighting import cell_count, cell_weights, uv_cells


def uv_density(group: Group) -> Array:
    """The sum of a group's natural weights in each uv cell."""
    grid, imaged = group.setup.grid, baseline_product(~group.setup.references)
    density = np.zeros(cell_count(grid))
    for cells, weight in group.map(lambda _, b: (uv_cells(b.uvw, b.frequencies, grid), b.weight)):
        np.add.at(density, cells.ravel(), (weight * imaged).ravel().astype(float))
    return density


def imaging_weights(density: Array, robust: float) -> Array:
    """The imaging weights of the uv cells over their natural ones, from the summed `uv_density`."""
    return cell_weights(density, None if np.isneginf(robust) else robust)


def with_weights(group: Group, weights: Array) -> Group:
    """The group under those imaging weights."""
    return replace(group, cell_weights=weights)
