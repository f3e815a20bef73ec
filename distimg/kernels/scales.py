"""Round Gaussians on the pixel grid. Each is a product of two profiles, from one sparse matrix."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Grid
from distimg.core.model import Layer

FWHM = float(np.sqrt(8 * np.log(2)))  # over σ
# A Gaussian is drawn out to so many σ, where it has fallen to 4 × 10⁻⁶.
REACH = 5.0
# Gaussians that are this fraction of their width apart add up to any smoother shape.
SPACING = 1 / 3


def profiles(size: int, centres: Array, width: float) -> Any:
    """A sparse (centre, pixel) matrix of Gaussians with unit sum, cut off at the image's edges."""
    from scipy.sparse import csr_array

    reach = int(np.ceil(REACH * width / FWHM))
    offsets = np.arange(-reach, reach + 1)
    shape = np.exp(-((offsets * FWHM / width) ** 2) / 2)
    pixels = centres[:, None] + offsets
    inside = (pixels >= 0) & (pixels < size)
    values = np.broadcast_to((shape / shape.sum()).astype(np.float32), pixels.shape)[inside]
    return csr_array(
        (values, pixels[inside], np.append(0, inside.sum(axis=1).cumsum())), (len(centres), size)
    )


def lattice(size: int, width: float) -> Array:
    """The rows, and the columns, on which Gaussians of a width may lie. The image holds 99% of each."""
    step, edge = max(int(SPACING * width), 1), int(width)
    return np.arange(edge + (size // 2 - edge) % step, size - edge, step)


def smoothed(image: Array, matrix: Any) -> Array:
    """The image's mean under each Gaussian of a lattice, whose `profiles` are given."""
    return (matrix @ np.ascontiguousarray((matrix @ image).T)).T


def add_components(image: Array, y: Array, x: Array, flux: Array, width: float) -> None:
    """Add flux per pixel, for Gaussians or, with no width, for single pixels. The adjoint of `smoothed`."""
    if not width:
        np.add.at(image, (y, x), flux)
        return
    (rows, down), (columns, across) = (np.unique(each, return_inverse=True) for each in (y, x))
    amounts = np.zeros((len(columns), len(rows)), np.float32)
    np.add.at(amounts, (across, down), flux)
    image += profiles(len(image), rows, width).T @ (profiles(len(image), columns, width).T @ amounts).T


def pixels_of(layer: Layer, grid: Grid) -> tuple[Array, Array]:
    """The rows and columns of a layer's components."""
    y, x = np.rint(grid.to_pixel(layer.pixels.l, layer.pixels.m)).astype(int)
    return y, x


def draw_layers(layers: Iterable[Layer], grid: Grid, terms: int) -> Array:
    """Flux per pixel (term, y, x). There is none off the sky."""
    images = np.zeros((terms, grid.size, grid.size), np.float32)
    for layer in layers:
        add_components(images[layer.term], *pixels_of(layer, grid), layer.pixels.flux, layer.width)
    # The corners reach the horizon at a side of √2.
    return images * grid.visible() if grid.size * grid.scale > 1.4 else images
