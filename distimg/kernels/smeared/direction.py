"""Where a transmitter is, from its delays. Directions are in the uvw axes."""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.fringes import EARTH_RATE

# An array is a line, and cannot tell an azimuth, if it is thinner than this over its length.
THIN = 0.01
# A distance is given if it is known to this fraction.
DISTANCE_ERROR = 0.3
# In radii of the array. A navigation satellite's wave bends less than its motion within the scan bends it.
FARTHEST = 1000
# A celestial source moves as the sky does, to this fraction of the Earth's rate. Sidelobes that drift,
# and the error of its direction, take about a third of that.
SIDEREAL = 0.1


@dataclass(frozen=True, eq=False)
class Place:
    """NaN for what the delays cannot tell."""

    direction: Array  # (3,)
    distance: float
    error: float = 0.0  # of the direction's level part


def locate(delay: Array | None, uvw: Array, weights: Array, zenith: Array) -> Place:
    """The source of a spherical wave with these delays (antenna,), seen from the antennas' mean place."""
    from scipy.optimize import least_squares

    level, root = np.linalg.svd(zenith[None])[2][1:], np.sqrt(weights / weights.max())
    places = uvw - uvw[weights > 0].mean(axis=0)
    extents = np.linalg.svd(places[weights > 0] @ level.T, compute_uv=False)
    if delay is None or np.count_nonzero(weights) < 5 or extents[1] < THIN * extents[0]:
        return Place(np.full(3, np.nan), np.nan)
    size = np.linalg.norm(places[weights > 0], axis=1).max()
    places, target = places / size, delay / size

    def direction(x: Array) -> Array:
        return x[:2] @ level + np.sqrt(max(1 - x[:2] @ x[:2], 0)) * zenith

    def misfit(x: Array) -> Array:
        """x is the direction's level part, the array's size over the distance, and a common delay."""
        ahead, square = places @ direction(x), (places**2).sum(axis=1)
        path = (x[2] * square - 2 * ahead) / (1 + np.sqrt(np.abs(1 - 2 * x[2] * ahead + x[2] ** 2 * square)))
        return (path + x[3] - target) * root

    plane = np.linalg.lstsq(np.column_stack([-places @ level.T, root**0]) * root[:, None], target * root)[0]
    fit = least_squares(misfit, [*plane[:2], 0, plane[2]], method="lm", max_nfev=150)
    variance = 2 * fit.cost / max(np.count_nonzero(weights) - 4, 1)
    *errors, error, _ = np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac).diagonal().clip(0) * variance)
    # Some files have their baselines reversed, which bends the wave the other way.
    bend = abs(fit.x[2])
    distance = size / bend if error < DISTANCE_ERROR * bend and bend > 1 / FARTHEST else np.nan
    return Place(
        direction(fit.x) / np.linalg.norm(direction(fit.x)), float(distance), float(np.hypot(*errors))
    )


def could_be_celestial(rate: Array, place: Place, uvw: Array, seconds: Array, weights: Array) -> bool:
    """Whether a source in that place, or anywhere if none is known, would have these rates (antenna,)."""
    root = np.sqrt(weights / weights.sum())[:, None]

    def weighted(values: Array) -> Array:
        return (values - weights @ values / weights.sum()) * root

    slopes, target = weighted((uvw[0] - uvw[-1]) / np.ptp(seconds)), weighted(rate[:, None])[:, 0]
    direction = place.direction
    if np.isnan(direction).any():
        direction = np.linalg.lstsq(slopes, target, 0.05)[0]
        direction /= max(float(np.linalg.norm(direction)), 1)
    return bool(
        np.linalg.norm(slopes @ direction - target) < SIDEREAL * EARTH_RATE * np.linalg.norm(weighted(uvw[0]))
    )
