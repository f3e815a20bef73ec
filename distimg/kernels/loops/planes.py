"""Spreading visibilities over four planes at once, and adding up their images. See `kernels.planes`.

The lanes are the real and imaginary parts of a cell in each plane. A table (entry, 2 LANES) has at each entry
its values and their steps to the next.
"""

from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, inlined
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import load, store, total


@inlined
def _between(table: Array, place: float) -> Any:
    entry = int(place)
    return load(table, (entry, 0)) + load(table, (entry, LANES)) * (place - entry)


@compiled
def spread_strip(
    visibilities: Array,
    rows: Array,
    places: Array,
    frequencies: Array,
    corner: tuple[float, float],
    support: tuple[int, ...],
    kernel: Array,
    of_real: Array,
    of_imag: Array,
    taps: Array,
    strip: Array,
) -> None:
    """Add to a strip (y, x LANES) those visibilities of some `rows` whose `support` lies within its y.

    A row's `places` are y, x and an entry of the tables `of_real` and `of_imag`, for a unit frequency. A
    negative entry stands for the opposite baseline. `corner` is added to y and x to give a first cell, and
    `kernel` the taps for what is left of a cell. The length of a tuple is known to the compiler.
    """
    width, steps = len(support), len(kernel) - 1
    for row in rows:
        sign = -1.0 if places[row, 2] < 0 else 1.0
        down, across, depth = places[row, 0] * sign, places[row, 1] * sign, places[row, 2] * sign
        for channel in range(len(frequencies)):
            value, frequency = visibilities[row, np.uintp(channel)], frequencies[np.uintp(channel)]
            y, x = down * frequency + corner[0], across * frequency + corner[1]
            if value == 0 or not 0 <= y < len(strip) - width + 1:
                continue
            top, left = int(y), int(x)
            store(taps, (0, 0), _between(kernel, (y - top) * steps))
            store(taps, (1, 0), _between(kernel, (x - left) * steps))
            planes = _between(of_real, depth * frequency) * value.real
            planes += _between(of_imag, depth * frequency) * (value.imag * sign)
            for i in range(width):
                line = planes * taps[0, i]
                for j in range(width):
                    at = top + i, (left + j) * LANES
                    store(strip, at, load(strip, at) + line * taps[1, j])


@compiled
def add_planes(
    planes: Array, squares: Array, factors: Array, screens: Array, start: int, image: Array
) -> None:
    """Add the images of planes (y, x LANES) to the columns of an image from `start` on.

    The planes have the image's middle row as their first. Each of a pixel's two coordinates has a factor, and
    a square: the sum of those is its entry of the table `screens`.
    """
    for y in range(len(image)):
        row = (y - len(image) // 2) % len(planes)
        for n in range(planes.shape[1] // LANES):
            x = np.uintp(start + n)
            value = total(load(planes, (row, n * LANES)) * _between(screens, squares[y] + squares[x]))
            image[y, x] += value * factors[y] * factors[x]
