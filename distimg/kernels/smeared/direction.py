"""Where a transmitter is, from its delays. Directions are in the uvw axes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import EARTH_RATE
from distimg.kernels.aliases import is_line

# Heights and distances, in radii of the array, are kept so far from zero.
LEAST = 0.01
# A distance is given if it is known to this fraction.
DISTANCE_ERROR = 0.3
# In radii of the array. A navigation satellite's wave bends less than its motion within the scan bends it.
FARTHEST = 1000
# A celestial source moves as the sky does, to this fraction of the Earth's rate. Sidelobes that drift,
# and the error of its direction, take about a third of that.
SIDEREAL = 0.1
# The smearing across a channel of any usual shape is within this fraction of what the delay implies.
AGREEMENT = 0.3
# That shape does not turn its plane, which is within this angle: five times its error at −28 dB.
ASKEW = 0.1
# So many directions are 2.3° apart, and so miss a rate by under a third of SIDEREAL. Refraction and a tilted
# array let a source be seen from a little under the horizon.
DIRECTIONS, BELOW_HORIZON = 4000, 0.05
# A step that gains this fraction of χ² moves the direction by a small part of its error.
CONVERGED, MOST_STEPS = 1e-3, 12


@dataclass(frozen=True, eq=False)
class Place:
    """NaN for what the delays cannot tell."""

    direction: Array  # (3,)
    distance: float
    error: float = 0.0  # of the direction's level part


def locate(delay: Array | None, uvw: Array, weights: Array, zenith: Array) -> Place:
    """The source of a spherical wave with these delays (antenna,), seen from the antennas' mean place."""
    level, root = np.linalg.svd(zenith[None])[2][1:], np.sqrt(weights / weights.max())
    places = uvw - uvw[weights > 0].mean(axis=0)
    if delay is None or np.count_nonzero(weights) < 5 or is_line(places[weights > 0] @ level.T):
        return Place(np.full(3, np.nan), np.nan)
    size = np.linalg.norm(places[weights > 0], axis=1).max()
    places, target = places / size, delay / size

    ground, heights, square = places @ level.T, places @ zenith, (places**2).sum(axis=1)

    def misfit(x: Array) -> tuple[Array, Array]:
        """And its slopes by x: the direction's level part, the array's size over the distance, a delay."""
        up, bend = _height(x), x[2]
        ahead = ground @ x[:2] + heights * up
        far = np.sqrt(np.abs(1 - 2 * bend * ahead + bend**2 * square)).clip(LEAST)
        path = (bend * square - 2 * ahead) / (1 + far)
        across = (np.outer(heights, x[:2]) * (up > 0) / max(up, LEAST) - ground) / far[:, None]
        by_bend = (square - path * (bend * square - ahead) / far) / (1 + far)
        return (path + x[3] - target) * root, np.column_stack([across, by_bend, root**0]) * root[:, None]

    plane = np.linalg.lstsq(np.column_stack([-ground, root**0]) * root[:, None], target * root)[0]
    x, left, slopes = _gauss_newton(misfit, np.array([*plane[:2], 0, plane[2]]))
    variance = left @ left / max(np.count_nonzero(weights) - 4, 1)
    *errors, error, _ = np.sqrt(np.linalg.pinv(slopes.T @ slopes).diagonal().clip(0) * variance)
    # Some files have their baselines reversed, which bends the wave the other way.
    bend, direction = abs(x[2]), x[:2] @ level + _height(x) * zenith
    distance = size / bend if error < DISTANCE_ERROR * bend and bend > 1 / FARTHEST else np.nan
    return Place(direction / np.linalg.norm(direction), float(distance), float(np.hypot(*errors)))


def _height(x: Array) -> float:
    return float(np.sqrt(max(1 - x[:2] @ x[:2], 0)))


def _gauss_newton(misfit: Callable[[Array], tuple[Array, Array]], x: Array) -> tuple[Array, Array, Array]:
    """SciPy's solver circles for long about the kink at the horizon, with the GIL held."""
    left, slopes = misfit(x)
    for _ in range(MOST_STEPS):
        step, cost = np.linalg.lstsq(slopes, left)[0], left @ left
        for length in (1, 0.3, 0.1):
            tried, turned = misfit(x - length * step)
            if tried @ tried < cost:
                x, left, slopes = x - length * step, tried, turned
                break
        if left @ left > (1 - CONVERGED) * cost:
            break
    return x, left, slopes


def could_be_celestial(
    rate: Array, directions: Array | None, uvw: Array, seconds: Array, weights: Array
) -> bool:
    """Whether a source in one of some directions (n, 3), or in any, would have these rates (antenna,)."""
    slopes = _weighted((uvw[0] - uvw[-1]) / np.ptp(seconds), weights)
    target = _weighted(rate[:, None], weights)
    if directions is None:
        directions = np.linalg.lstsq(slopes, target, 0.05)[0].T
        directions /= max(float(np.linalg.norm(directions)), 1)
    misfit = np.linalg.norm(slopes @ directions.T - target, axis=0).min()
    return bool(misfit < SIDEREAL * EARTH_RATE * np.linalg.norm(_weighted(uvw[0], weights)))


def smeared_like(paths: Array, uvw: Array, weights: Array, zenith: Array) -> Array:
    """The directions (n, 3) in the sky from which a continuum source is smeared as by these `paths`.

    They (antenna,) are the smearing's turns across a channel, in metres. It has no sign.
    """
    steps = np.arange(DIRECTIONS) + 0.5
    up, angle = 1 - (1 + BELOW_HORIZON) * steps / DIRECTIONS, np.pi * (1 + 5**0.5) * steps
    level = np.sqrt(1 - up**2)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    directions = level @ np.linalg.svd(zenith[None])[2][1:] + np.outer(up, zenith)
    places, seen = _weighted(uvw, weights), _weighted(paths[:, None], weights)[:, 0]
    offsets, size = directions - [0, 0, 1], seen @ seen
    along = np.abs(offsets @ (seen @ places)) / size
    across = np.vecdot(offsets @ (places.T @ places), offsets) / size - along**2
    # Near the phase centre, the spacing of the directions counts too.
    slack = np.sqrt(2 * np.pi / DIRECTIONS / size) * np.linalg.norm(places, 2)
    return directions[(np.abs(along - 1) < AGREEMENT + slack) & (across < (ASKEW + slack) ** 2)]


def _weighted(values: Array, weights: Array) -> Array:
    """(antenna, n) about their mean."""
    return (values - weights @ values / weights.sum()) * np.sqrt(weights / weights.sum())[:, None]
