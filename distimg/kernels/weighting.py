"""Uniform and Briggs weights, from the density of samples in the uv plane."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.grid import Grid
from distimg.kernels.matrices import baseline_vectors, ratio


def uv_cells(uvw: Array, frequencies: Array, grid: Grid) -> Array:
    """The cell (integration, channel, baseline) of each visibility in the half plane v ≥ 0.

    A cell is one over the field of view wide. Samples that the pixels cannot hold share the rim.
    """
    u, v = np.moveaxis(baseline_vectors(uvw[..., :2]), -1, 0)[:, :, None, :]
    cells_per_metre = frequencies[:, None] / LIGHT_SPEED * grid.size * grid.scale
    half = grid.size // 2
    column = np.rint(np.where(v < 0, -u, u) * cells_per_metre).clip(-half, half)
    row = np.rint(np.abs(v) * cells_per_metre).clip(0, half)
    return (row * (2 * half + 1) + column + half).astype(np.intp)


def uv_lengths(uvw: Array) -> Array:
    """The projected lengths (integration, baseline) in metres."""
    return np.linalg.norm(baseline_vectors(uvw[..., :2]), axis=-1)


def gaussian_taper(uvw: Array, frequencies: Array, width: float) -> Array:
    """Factors (integration, channel, baseline) that smooth an image with a Gaussian of this FWHM."""
    waves = uv_lengths(uvw)[:, None] * (frequencies[:, None] / LIGHT_SPEED)
    return np.exp(-((np.pi * width * waves) ** 2) / (4 * np.log(2))).astype(np.float32)


def cell_count(grid: Grid) -> int:
    """The number of cells that `uv_cells` counts in."""
    half = grid.size // 2
    return (half + 1) * (2 * half + 1)


def cell_weights(density: Array, robust: float | None) -> Array:
    """The factor on each cell's natural weights; uniform weighting if `robust` is None."""
    if robust is None:
        weight = ratio(1.0, density)
    else:
        weight = 1 / (1 + density * (5 * 10**-robust) ** 2 * density.sum() / (density**2).sum())
    return (weight * density.sum() / (weight * density).sum()).astype(np.float32)
