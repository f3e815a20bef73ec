"""Replace the CLEAN components of a bright point source by one component between the pixels.

On the grid such a source takes ever more components of both signs as the cleaning goes deeper. Each
slows the prediction, and their slow convergence costs major cycles.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam
from distimg.core.model import Points

# In units of the beam's σ: how far a source's components lie, and how close two sources may be.
REACH, APART = 3.2, 2.2
# The most that a replacement may miss of the components that it takes. A resolved source fails this
# once it has its point, so it keeps its components.
MISS = 0.3
MOST_POINTS = 500


def condense(
    pixels: Points, points: Points, beam: Beam, least: float, harmless: float
) -> tuple[Points, Points]:
    """New pixels and points. Sources under `least` stay, as do those whose image would change by over `harmless`."""
    whiten = np.linalg.inv(np.linalg.cholesky(beam.covariance()))
    both = points + pixels
    where = both.table[:, 1:] @ whiten.T
    seeds = _seeds(both.flux, where, len(points), least / 4)
    if not len(seeds) or not len(pixels):
        return pixels, points
    owner = _owners(where[len(points) :], where[seeds])
    kept, rows = np.ones(len(pixels), bool), list(points.table)
    for number, seed in enumerate(seeds):
        own = np.flatnonzero(owner == number)
        members = np.concatenate([own + len(points), [seed] * int(seed < len(points))]).astype(int)
        flux, offsets = both.flux[members], where[members] - where[seed]
        if not 0 < len(own) < 1000:
            continue
        top, height = _summit(flux, offsets)
        miss = np.sqrt(max(_energy(flux, offsets) - height**2, 0))
        taken = np.sqrt(max(_energy(flux[: len(own)], offsets[: len(own)]), 0))
        if height > least and miss < min(MISS * taken, harmless):
            row = np.array([height, *np.linalg.solve(whiten, where[seed] + top)])
            if seed < len(points):
                rows[seed] = row
            else:
                rows.append(row)
            kept[own] = False
    return pixels[kept], Points(np.reshape(rows, (-1, 3)))


def _seeds(flux: Array, where: Array, existing: int, least: float) -> Array:
    """The existing points, and the brightest components that are apart from those and each other."""
    seeds = list(range(existing))
    for index in existing + np.argsort(-flux[existing:], kind="stable")[: 10 * MOST_POINTS]:
        if flux[index] < least or len(seeds) >= MOST_POINTS:
            break
        if not seeds or np.hypot(*(where[seeds] - where[index]).T).min() > APART:
            seeds.append(index)
    return np.array(seeds, int)


def _owners(where: Array, seeds: Array) -> Array:
    """The nearest seed within reach of each position, or −1."""
    owner, nearest = np.full(len(where), -1), np.full(len(where), REACH)
    for number, seed in enumerate(seeds):
        distance = np.hypot(*(where - seed).T)
        owner, nearest = np.where(distance < nearest, number, owner), np.minimum(distance, nearest)
    return owner


def _summit(flux: Array, offsets: Array) -> tuple[Array, float]:
    """The top of the components' restored image, which is the single source closest to them."""
    top, height = np.zeros(2), 0.0
    for _ in range(12):
        shares = flux * np.exp(-((offsets - top) ** 2).sum(axis=-1) / 2)
        if not (height := float(shares.sum())) > 0:
            break
        top = (shares @ offsets / height).clip(-REACH, REACH)
    return top, height


def _energy(flux: Array, offsets: Array) -> float:
    """The weighted mean square of the components' visibilities."""
    return float(flux @ np.exp(-((offsets[:, None] - offsets) ** 2).sum(axis=-1) / 2) @ flux)
