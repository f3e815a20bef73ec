"""Peaks of images."""

import numpy as np

from distimg.core.arrays import Array

_DY, _DX = np.array([(0, 0), (-1, -1), (-1, 0), (-1, 1), (0, -1), (0, 1), (1, -1), (1, 0), (1, 1)]).T
MAX_EXAMINED = 5000


def _around(image: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Each pixel and its eight neighbours, as (pixel, 9)."""
    return (y[:, None] + _DY).clip(0, len(image) - 1), (x[:, None] + _DX).clip(0, len(image) - 1)


def local_maxima(image: Array) -> Array:
    """True where no neighbour is higher."""
    from scipy.ndimage import maximum_filter

    return image == maximum_filter(image, 3)


def first_of_each(places: Array, radius: float) -> Array:
    """True for the places (n, 2) that have no earlier one within a radius."""
    return np.tril(np.linalg.norm(places - places[:, None], axis=-1) < radius, -1).sum(axis=1) == 0


def between_pixels(image: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """The tops of parabolas through local maxima."""
    values = image[_around(image, y, x)]

    def offset(before: Array, after: Array) -> Array:
        bend = np.minimum(before + after - 2 * values[:, 0], -np.finfo(values.dtype).tiny)
        return (before - after).clip(bend, -bend) / (2 * bend)

    return y + offset(values[:, 2], values[:, 7]), x + offset(values[:, 4], values[:, 5])


def distinct_peaks(image: Array, psf: Array, floor: float, most: int) -> tuple[Array, Array]:
    """Positions (y, x) of the maxima above `floor` that the sidelobes of higher ones cannot explain."""
    y, x = np.nonzero(image > floor)
    top = image[_around(image, y, x)].argmax(axis=1) == 0
    order = np.argsort(-image[y[top], x[top]], kind="stable")[:MAX_EXAMINED]
    y, x = y[top][order], x[top][order]
    spare = image[y, x].astype(float)
    chosen: list[int] = []
    centre = len(psf) // 2
    # Far away the beam is not known in detail, only how high it goes.
    rim = np.abs(np.concatenate([psf[0], psf[-1], psf[:, 0], psf[:, -1]])).max()
    for index in range(len(y)):
        if spare[index] > floor and len(chosen) < most:
            chosen.append(index)
            rows, columns = y - y[index] + centre, x - x[index] + centre
            inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < len(psf))
            sidelobes = np.abs(psf[_around(psf, rows, columns)]).max(axis=1)
            spare -= 1.5 * image[y[index], x[index]] * np.where(inside, sidelobes, rim)
    return between_pixels(image, y[chosen], x[chosen])
