"""The peak of the image of a few matrices, on a grid of its own."""

from collections.abc import Callable

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.grid import Grid
from distimg.kernels.gridding import Gridder
from distimg.kernels.peaks import between_pixels, local_maxima
from distimg.kernels.steering import phasors

MAX_PIXELS, FEWEST_PIXELS, PIXELS_PER_FRINGE = 512, 9, 4
# With fewer, the sidelobes of a source come near its peak.
FEWEST_BASELINES = 10

# Which of some directions (..., 3) count. The flank of a peak elsewhere then does not.
Allowed = Callable[[Array], Array]


def peak_of(
    baselines: Array, frequency: float, values: Array, radius: float, allowed: Allowed | None = None
) -> tuple[float, float, float]:
    """That of the values' image within a radius, with its l and m; infinite if the image is too large."""
    radius = min(radius, 1)
    size = max(int(_pixels(baselines, frequency, radius).max()) + 1, FEWEST_PIXELS)
    if size > MAX_PIXELS:
        return np.inf, 0.0, 0.0
    grid = Grid(size | 1, 2 * radius / ((size | 1) - 1))
    east, north = grid.axes()
    image = Gridder(grid, 1e-2).image(baselines, np.array([frequency]), values[:, None])
    counts = np.hypot(east, north[:, None]) <= min(radius + grid.scale, 1)
    if allowed is not None:
        counts &= allowed(lmn_from(*np.meshgrid(east, north))) & local_maxima(image)
    y, x = np.unravel_index([(image * counts).argmax()], image.shape)
    l, m = grid.to_lm(*between_pixels(image, y, x))
    return float((image * counts)[y[0], x[0]]), float(l[0]), float(m[0])


def locate(
    baselines: Array, frequency: float, values: Array, radius: float, allowed: Allowed | None = None
) -> tuple[float, float] | None:
    """The l and m of a source that dominates the values. In a wide image, short baselines find it first."""
    baselines, values = baselines[values != 0], values[values != 0]
    radius, place, used = min(radius, 1), np.zeros(2), FEWEST_BASELINES - 1
    while (near := _pixels(baselines, frequency, radius) < MAX_PIXELS).sum() > used:
        turns = baselines[near] @ (lmn_from(*place) - [0, 0, 1]) * (frequency / LIGHT_SPEED)
        centred = values[near] * phasors(turns, complex)
        place += peak_of(baselines[near], frequency, centred, radius, allowed)[1:]
        if near.all():
            return float(place[0]), float(place[1])
        # The next image is one of these baselines' finest fringes wide.
        radius *= PIXELS_PER_FRINGE / _pixels(baselines[near], frequency, radius).max()
        used, allowed = near.sum(), None
    return None


def widest_radius(baselines: Array, frequency: float) -> float:
    """That within which `peak_of` can search."""
    return min((MAX_PIXELS - 1) / max(float(_pixels(baselines, frequency, 1).max()), 1), 1)


def _pixels(baselines: Array, frequency: float, radius: float) -> Array:
    """The side of the image that each baseline needs."""
    return 2 * PIXELS_PER_FRINGE * radius * np.hypot(*baselines[:, :2].T) * (frequency / LIGHT_SPEED)
