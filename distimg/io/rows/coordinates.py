"""Per-antenna coordinates from per-baseline ones."""

import numpy as np

from distimg.core.arrays import Array


def solve_antennas(integrations: Array, first: Array, second: Array, uvw: Array, guess: Array) -> Array:
    """The x (integration, antenna, 3) that best fits uvw = x[second] − x[first] over the given rows.

    Baselines say nothing about the offset of each connected group of antennas, nor about antennas
    without rows. Those follow `guess`, or its negative if that is the file's convention.
    """
    length, count, _ = guess.shape
    at_first, at_second = integrations * count + first, integrations * count + second
    sums = [
        np.bincount(at_second, axis, length * count) - np.bincount(at_first, axis, length * count)
        for axis in np.ascontiguousarray(uvw.T)
    ]
    pulls = np.stack(sums, axis=-1).reshape(guess.shape)
    fitted, free = np.empty_like(guess), np.empty_like(guess)
    for links, members in _patterns(at_first * count + second, length, count):
        laplacian = np.diag(links.sum(axis=0)) - links
        complete = (links + np.eye(count) == 1).all()
        inverse = laplacian / count**2 if complete else np.linalg.pinv(laplacian, 1e-10, hermitian=True)
        fitted[members] = inverse @ pulls[members]
        free[members] = guess[members] - inverse @ (laplacian @ guess[members])
    return fitted + (free if np.vdot(fitted, guess) >= 0 else -free)


def _patterns(entries: Array, length: int, count: int) -> list[tuple[Array, list[int]]]:
    """Each distinct matrix of rows per baseline, with the integrations that have it."""
    links = np.bincount(entries, minlength=length * count * count).reshape(length, count, count)
    members: dict[bytes, list[int]] = {}
    for integration, matrix in enumerate(links):
        members.setdefault(matrix.tobytes(), []).append(integration)
    return [((links[same[0]] + links[same[0]].T).astype(float), same) for same in members.values()]


def misfit(integrations: Array, first: Array, second: Array, uvw: Array, solution: Array) -> float:
    """The largest error of a solution over the given rows, in metres."""
    flat, offsets = solution.reshape(-1, 3), integrations * solution.shape[1]
    errors = flat.take(offsets + second, axis=0) - flat.take(offsets + first, axis=0) - uvw
    return float(np.abs(errors).max(initial=0))
