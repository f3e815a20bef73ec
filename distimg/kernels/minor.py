"""CLEAN's minor cycle, in memory and with a beam that is the same everywhere."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from distimg.core.arrays import Array

# Pixels that are followed at all, and pixels that are updated at every iteration.
MAX_CANDIDATES = 400_000
MAX_ACTIVE = 2000


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True)(function)


@_compiled
def _subtract(values: Array, y: Array, x: Array, psf: Array, at_y: int, at_x: int, amount: float) -> int:
    """Take one component from the listed pixels, and give the index of their new peak."""
    size, best, peak = psf.shape[0], 0, -1.0
    for index in range(len(values)):
        row, column = y[index] - at_y + size // 2, x[index] - at_x + size // 2
        if 0 <= row < size and 0 <= column < size:
            values[index] -= amount * psf[row, column]
        if abs(values[index]) > peak:
            best, peak = index, abs(values[index])
    return best


def _hogbom(
    values: Array, y: Array, x: Array, psf: Array, floor: float, gain: float, iterations: int
) -> tuple[Array, int]:
    """The flux that each listed pixel takes, and the iterations used."""
    flux = np.zeros(len(values))
    best = int(np.abs(values).argmax())
    start = abs(values[best])
    for used in range(iterations):
        if not floor < abs(values[best]) < 1.5 * start:
            return flux, used
        amount = gain * values[best]
        flux[best] += amount
        best = _subtract(values, y, x, psf, y[best], x[best], amount)
    return flux, iterations


def _cut(sizes: Array, floor: float, most: int) -> float:
    """The level, `floor` or more, that at most `most` values exceed."""
    return floor if len(sizes) <= most else max(floor, float(np.partition(sizes, -most - 1)[-most - 1]))


def minor_cycle(
    residual: Array, psf: Array, floor: float, gain: float, iterations: int
) -> tuple[tuple[Array, Array, Array], int, float]:
    """Clean down to `floor`. The psf is square, peaks at 1 on its pixel size // 2, and is zero beyond.

    Gives the components (y, x, flux), the iterations used and the peak that this beam predicts is left.
    """
    sizes = np.abs(residual).ravel()
    pixels = np.flatnonzero(sizes > 0.7 * floor)
    lowest = _cut(sizes[pixels], 0.7 * floor, MAX_CANDIDATES)
    pixels = pixels[sizes[pixels] >= lowest]
    floor = max(floor, lowest)
    y, x = np.divmod(pixels, residual.shape[1])
    values, flux = residual.ravel()[pixels].astype(float), np.zeros(len(pixels))
    psf = np.ascontiguousarray(psf, np.float32)
    used, start = 0, np.abs(values).max(initial=0)
    while used < iterations and floor < (peak := np.abs(values).max(initial=0)) < 1.5 * start:
        level = min(_cut(np.abs(values), 0, MAX_ACTIVE), 0.9 * peak)
        active = np.flatnonzero(np.abs(values) >= level)
        taken, count = _hogbom(
            values[active], y[active], x[active], psf, max(level, floor), gain, iterations - used
        )
        used += count
        flux[active] += taken
        for index, amount in zip(active[taken != 0], taken[taken != 0], strict=True):
            _subtract(values, y, x, psf, y[index], x[index], amount)
    kept = flux != 0
    return (y[kept], x[kept], flux[kept]), used, float(max(np.abs(values).max(initial=0), lowest))
