"""The mean over an integration and a channel of a signal whose delays change, by quadrature.

Antenna i receives exp(2πi f pᵢ(t) / c), for a path pᵢ. Nothing is assumed of p(t) but that it is smooth.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.simulate.sky import delay_phasors

# The error aimed at, as a fraction of the signal's power.
_TOLERANCE = 1e-10
# Finding n Gauss-Legendre nodes costs n³, so a long interval is cut into panels.
_TURNS_PER_PANEL = 64
# Places in an integration at which the fastest fringe is looked for.
_PROBES = np.linspace(-0.5, 0.5, 9)


def quadrature(low: float, high: float, turns: float) -> tuple[Array, Array]:
    """Nodes, and weights that sum to 1, for the mean of phasors that make up to `turns` turns."""
    panels = max(1, math.ceil(turns / _TURNS_PER_PANEL))
    phase = np.pi * turns / panels
    # n nodes err by the Bessel function J₂ₙ(phase), which is below the tolerance from here on.
    nodes, weights = _legendre(math.ceil(phase / 2 + 4.2 * phase ** (1 / 3)) + 2)
    places = (np.arange(panels)[:, None] + nodes).ravel() / panels
    return low + (high - low) * places, np.tile(weights / panels, panels)


@cache
def _legendre(count: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True, eq=False)
class Integration:
    """Paths sampled through one integration.

    A baseline's mean over the channel changes far more slowly than its fringe. So it is found at a few
    knots in time and interpolated, which spares a full grid in time and frequency.
    """

    paths: Array  # (antenna, node) metres
    knot_paths: Array  # (knot, antenna) metres
    weights: Array  # (knot, node) the quadrature's weights times each knot's Lagrange polynomial

    @classmethod
    def of(
        cls, paths: Callable[[Array], Array], on: Array, duration: float, frequency: float, width: float
    ) -> "Integration":
        """Sample `paths`, which maps seconds from the middle to metres (antenna, time).

        `on` (interval, 2) holds the seconds between which the signal is present. The sampling serves
        channels of up to that frequency and width.
        """
        steps = np.diff(paths(duration * _PROBES), axis=1)
        rate = np.ptp(steps, axis=0).max() * (len(_PROBES) - 1) / duration / LIGHT_SPEED
        lengths = on[:, 1] - on[:, 0]
        places, weights = quadrature(0, 1, rate * frequency * lengths.max())
        times = (on[:, :1] + lengths[:, None] * places).ravel()
        weights = np.outer(lengths / lengths.sum(), weights).ravel()
        knots, lagrange = _interpolation(2 * times / duration, rate * width * duration / 2)
        sampled = paths(np.r_[times, knots * duration / 2])
        return cls(sampled[:, : len(times)], sampled[:, len(times) :].T, lagrange * weights)

    def coherence(self, low: float, high: float) -> Array:
        """(antenna, antenna): the mean of a aᴴ, for a flat spectrum between two frequencies."""
        half = (high - low) / 2
        offsets, weights = quadrature(
            -half, half, 2 * half * np.ptp(self.knot_paths, axis=1).max() / LIGHT_SPEED
        )
        fringes = delay_phasors(self.paths, low + half)
        adjoint = fringes.conj().T
        total = np.zeros((len(fringes),) * 2, complex)
        for paths, in_time in zip(self.knot_paths, self.weights, strict=True):
            slopes = delay_phasors(paths[:, None], offsets)
            total += ((fringes * in_time) @ adjoint) * ((slopes * weights) @ slopes.conj().T)
        return total


def _interpolation(places: Array, turns: float) -> tuple[Array, Array]:
    """Chebyshev knots in −1 to 1 for a phasor of so many turns, and their polynomials (knot, place)."""
    count, error = 1, np.pi * turns
    while error > _TOLERANCE:
        count += 1
        error *= np.pi * turns / (2 * count)
    orders = np.arange(count)
    angles = np.pi * (orders + 0.5) / count
    to_series = np.cos(np.outer(angles, orders)) * np.where(orders, 2, 1) / count
    return np.cos(angles), to_series @ np.cos(np.outer(orders, np.arccos(np.clip(places, -1, 1))))


def square_root(covariance: Array) -> Array:
    """(row, rank) L with L Lᴴ equal to a semi-definite matrix whose diagonal is about 1."""
    from scipy.linalg import lapack

    factor, pivots, rank, _ = lapack.zpstrf(covariance, tol=_TOLERANCE, lower=True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
