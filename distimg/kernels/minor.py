"""CLEAN's minor cycle, in memory and with a PSF that is the same everywhere."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled

# Pixels that are followed at all, and pixels that are updated at every iteration.
MAX_CANDIDATES = 400_000
MAX_ACTIVE = 2000
# Those under the floor can rise above it, so they are followed from this fraction of it.
FOLLOWED = 0.7
# A peak that has risen by this factor ends the cycle, which is diverging.
RISEN = 1.5

Components = tuple[Array, Array, Array]  # y, x and flux


@compiled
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


@compiled
def add_beams(image: Array, psf: Array, flux: Array, places: Array) -> None:
    """Add the PSFs of components at whole places (component, 2), which may lie outside the image."""
    size = len(psf)
    for n in range(len(flux)):
        top, left = size // 2 - places[n, 0], size // 2 - places[n, 1]
        for y in range(max(-top, 0), min(size - top, image.shape[0])):
            for x in range(max(-left, 0), min(size - left, image.shape[1])):
                image[y, x] += flux[n] * psf[top + y, left + x]


def _hogbom(
    values: Array, y: Array, x: Array, psf: Array, floor: float, gain: float, iterations: int
) -> tuple[Array, int]:
    """The flux that each listed pixel takes, and the iterations used."""
    flux = np.zeros(len(values))
    best = int(np.abs(values).argmax())
    start = abs(values[best])
    for used in range(iterations):
        if not floor < abs(values[best]) < RISEN * start:
            return flux, used
        amount = gain * values[best]
        flux[best] += amount
        best = _subtract(values, y, x, psf, y[best], x[best], amount)
    return flux, iterations


def _cut(sizes: Array, floor: float, most: int) -> float:
    """The level, `floor` or more, that at most `most` values exceed."""
    return floor if len(sizes) <= most else max(floor, float(np.partition(sizes, -most - 1)[-most - 1]))


def _clark(
    values: Array, y: Array, x: Array, psf: Array, floor: float, gain: float, iterations: int
) -> tuple[Array, int]:
    """As `_hogbom`, following only the highest pixels at each iteration. `values` end as what is left."""
    flux, used, start = np.zeros(len(values)), 0, np.abs(values).max(initial=0)
    while used < iterations and floor < (peak := np.abs(values).max(initial=0)) < RISEN * start:
        level = min(_cut(np.abs(values), 0, MAX_ACTIVE), 0.9 * peak)
        active = np.flatnonzero(np.abs(values) >= level)
        taken, count = _hogbom(
            values[active], y[active], x[active], psf, max(level, floor), gain, iterations - used
        )
        used += count
        flux[active] += taken
        for index, amount in zip(active[taken != 0], taken[taken != 0], strict=True):
            _subtract(values, y, x, psf, y[index], x[index], amount)
    return flux, used


def minor_cycle(
    residual: Array, psf: Array, floor: float, gain: float, iterations: int
) -> tuple[Components, int, float]:
    """Clean down to `floor`. The psf is square, peaks at 1 on its pixel size // 2, and is zero beyond.

    Gives the components, the iterations used and the peak that this PSF predicts is left.
    """
    sizes = np.abs(residual).ravel()
    pixels = np.flatnonzero(sizes > FOLLOWED * floor)
    lowest = _cut(sizes[pixels], FOLLOWED * floor, MAX_CANDIDATES)
    pixels = pixels[sizes[pixels] >= lowest]
    y, x = np.divmod(pixels, residual.shape[1])
    values, psf = residual.ravel()[pixels].astype(float), np.ascontiguousarray(psf, np.float32)
    flux, used = _clark(values, y, x, psf, max(floor, lowest), gain, iterations)
    kept = flux != 0
    return (y[kept], x[kept], flux[kept]), used, float(max(np.abs(values).max(initial=0), lowest))


def deep_cycle(
    residual: Array, psf: Array, taken: Components, pixels: Array, floor: float, gain: float, iterations: int
) -> tuple[Components, int]:
    """Go on from the components `taken` to a lower floor, in some `pixels` of the flattened residual."""
    y, x = np.divmod(pixels, residual.shape[1])
    values, psf = residual.ravel()[pixels].astype(float), np.ascontiguousarray(psf, np.float32)
    for component in zip(*taken, strict=True):
        _subtract(values, y, x, psf, *component)
    flux, used = _clark(values, y, x, psf, floor, gain, iterations)
    return (y[flux != 0], x[flux != 0], flux[flux != 0]), used


@compiled
def pursue(
    heights: Array,
    kind: Array,
    y: Array,
    x: Array,
    tables: Array,
    table_of: Array,
    norms: Array,
    biases: Array,
    floor: float,
    level: float,
    gain: float,
    iterations: int,
) -> tuple[Array, int]:
    """Högbom's loop over components of the kinds of `multiscale`. Gives their fluxes and the iterations.

    It ends when no height is over `floor`, or none times its bias is over `level`.
    """
    count, side = len(heights), tables.shape[2]
    bias, flux = biases[kind].astype(np.float32), np.zeros(count, np.float32)
    # A component is taken many times, so its row of the Gram matrix is kept.
    rows, known = np.empty((count, count), np.float32), np.zeros(count, np.bool_)
    ranks = np.where(np.abs(heights) > floor, np.abs(heights) * bias, np.float32(0))
    # Positive floats sort as their bits do, and the maximum of integers is vectorised.
    bits, start, lowest = ranks.view(np.int32), ranks.max(), np.float32(floor)
    for used in range(iterations):
        top, best = np.int32(0), 0
        for n in range(count):
            top = max(top, bits[n])
        while bits[best] != top:
            best += 1
        if not level < ranks[best] < RISEN * start:
            return flux, used
        row = rows[best]
        if not known[best]:
            known[best] = True
            for n in range(count):
                down = side // 2 - abs(y[n] - y[best])
                across = side // 2 + (x[best] - x[n] if y[n] > y[best] else x[n] - x[best])
                inside = down >= 0 and 0 <= across < side
                row[n] = tables[table_of[kind[best], kind[n]], down, across] / norms[kind[n]] if inside else 0
        amount = np.float32(gain * heights[best] / norms[kind[best]])
        flux[best] += amount
        for n in range(count):
            heights[n] -= amount * row[n]
            size = abs(heights[n])
            ranks[n] = size * bias[n] if size > lowest else np.float32(0)
    return flux, iterations
