"""Undoing what independent noise in a covariance's entries, such as rounding, does to its inverse.

If R' = R + E has entries with the variance q, then G = (R' + d)⁻¹ acts as (R + t)⁻¹ for t = d − q tr G, and
G² / (1 + q tr G²) as (R + t)⁻². That is the subordination of free probability, and holds in any direction.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio

# With a unit diagonal, a covariance has no eigenvalue below 0. An estimate is raised to keep this far off.
LEAST_EIGENVALUE = 0.05
# The most that q tr G² may be. Towards the edge of the noise's eigenvalues it grows without bound.
LARGEST_CORRECTION = 0.5
HALVINGS = 24


@dataclass(frozen=True, eq=False)
class Mending:
    """For each matrix of a stack. Loads are fractions of its diagonal."""

    load: Array  # d
    surplus: Array  # the part of t that only steadies the inverse, and adds to the image's pedestal
    gain: Array  # 1 + q tr G², by which AAR reads low


def mending(entries: Array, power: Array, variance: Array) -> Mending:
    """For matrices (..., p, p) without their diagonal `power`, whose entries have `variance` × P[i] P[j]."""
    alive, scale = power > 0, ratio(1.0, np.sqrt(power))
    values = 1 + np.linalg.eigvalsh(entries * scale[..., None] * scale[..., None, :])
    dead, lowest = (~alive).sum(axis=-1), values[..., 0]
    edge = 2 * np.sqrt(alive.sum(axis=-1) * variance)  # of the eigenvalues of E

    def trace(load: Array, order: int) -> Array:
        """q tr G, or q tr G²; a dead antenna has the eigenvalue 1."""
        return variance * (((values + load[..., None]) ** -order).sum(axis=-1) - dead * (1 + load) ** -order)

    low = np.maximum(LEAST_EIGENVALUE - lowest, 0)
    high = low + edge * (1 + LARGEST_CORRECTION**-0.5)
    for _ in range(HALVINGS):
        load = (low + high) / 2
        enough = (load >= trace(load, 1)) & (trace(load, 2) <= LARGEST_CORRECTION)
        low, high = np.where(enough, low, load), np.where(enough, load, high)
    lacking = np.maximum(LEAST_EIGENVALUE - lowest - edge, 0)  # the diagonal was too small for a covariance
    return Mending(high, np.maximum(high - trace(high, 1) - lacking, 0), 1 + trace(high, 2))
