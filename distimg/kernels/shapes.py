"""Decide whether a patch of a restored image shows one point source, a few, or a resolved source."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array

MAX_POINTS = 3
# The beam's Gaussian is not the true beam, so a point source differs from it by this share of its peak.
BEAM_ERROR = 0.015
SIGMAS = 4


@dataclass(frozen=True, eq=False)
class Shape:
    """Point sources as rows (flux, a, b), or one Gaussian with the covariance `extent`."""

    rows: Array
    extent: Array | None = None
    fits: bool = True  # False for emission that is none of these


def _points(rows: Array, where: Array) -> Array:
    rows = rows.reshape(-1, 3)
    return np.exp(-((where[:, None] - rows[:, 1:]) ** 2).sum(axis=-1) / 2) @ rows[:, 0]


def _extent(parameters: Array) -> Array:
    root = np.array([[parameters[3], 0], parameters[4:]])
    return root @ root.T


def _gaussian(parameters: Array, where: Array) -> Array:
    blurred, offsets = np.eye(2) + _extent(parameters), where - parameters[1:3]
    distance = np.vecdot(offsets @ np.linalg.inv(blurred), offsets)
    return parameters[0] / np.sqrt(np.linalg.det(blurred)) * np.exp(-distance / 2)


def _fit(
    model: Callable[[Array, Array], Array], start: Array, where: Array, values: Array
) -> tuple[Array, Array]:
    from scipy.optimize import least_squares

    result = least_squares(lambda x: model(x, where) - values, start.ravel(), max_nfev=40, ftol=1e-5)
    return result.x, -result.fun


def _one_point(start: Array, where: Array, values: Array) -> tuple[Array, Array]:
    """A few Gauss-Newton steps. Most islands end here, and so never import SciPy."""
    row = start.copy()
    for _ in range(4):
        unit = _points(np.array([1, *row[1:]]), where)
        slopes = np.column_stack([unit, row[0] * unit[:, None] * (where - row[1:])])
        row += np.linalg.lstsq(slopes, values - row[0] * unit)[0].clip(-1, 1)
    return row, values - _points(row, where)


def explain(where: Array, values: Array, rms: float) -> Shape:
    """The simplest shape for pixel values at `where` (pixel, 2), in units of the beam's σ about the peak."""
    peak = values[np.hypot(*where.T).argmin()]
    values, tolerance = values / peak, SIGMAS * rms / peak + BEAM_ERROR
    scale = np.array([peak, 1, 1])
    single, left = _one_point(np.array([1.0, 0, 0]), where, values)
    if np.abs(left).max() < tolerance or len(values) < 3 * MAX_POINTS:
        return Shape(single[None] * scale if single[0] > 0 else np.array([[peak, 0, 0]]))
    gaussian, beyond = _fit(_gaussian, np.array([*single, 0.5, 0, 0.5]), where, values)
    rows = single[None]
    while len(rows) < MAX_POINTS:
        best = left.argmax()
        rows, left = _fit(_points, np.append(rows, [left[best], *where[best]]), where, values)
        rows = rows.reshape(-1, 3)
        # Any small Gaussian can be made of a few points, so they must do clearly better.
        better = left @ left < (0.5 if len(rows) == 2 else 0.1) * (beyond @ beyond)
        if better and (rows[:, 0] > 0).all() and np.abs(left).max() < tolerance:
            return Shape(rows * scale)
    if np.linalg.det(np.eye(2) + _extent(gaussian)) < (1 + tolerance) ** 2 and single[0] > 0:
        return Shape(single[None] * scale)
    return Shape(gaussian[None, :3] * scale, _extent(gaussian), bool(np.abs(beyond).max() < tolerance + 0.05))
