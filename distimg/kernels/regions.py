"""Cut an image into regions, each around a peak or around peaks that run into one another."""

import numpy as np

from distimg.core.arrays import Array

# A Gaussian fits a source if it holds this much of its square. Each round halves the error of that fit.
GAUSSIAN, ROUNDS = 0.99, 10

_STEPS = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


def regions(image: Array, level: float, saddle: float, dip: float = 0.0) -> list[tuple[Array, Array]]:
    """The rows and columns of each region's pixels, which are above `level`. The highest region comes first.

    Two peaks are one region if the pass between them is higher than `saddle` times the lower one, or
    within `dip` of it.
    """
    y, x = np.nonzero(image > level)
    if not len(y):
        return []
    number = np.full((image.shape[0] + 2, image.shape[1] + 2), -1, np.int32)
    number[y + 1, x + 1] = np.arange(len(y))
    values = np.append(image[y, x], -np.inf)
    neighbours = np.array([np.arange(len(y)), *(number[y + 1 + dy, x + 1 + dx] for dy, dx in _STEPS)])
    top = np.take_along_axis(neighbours, values[neighbours].argmax(axis=0)[None], 0)[0]
    while ((further := top[top]) != top).any():
        top = further
    root = np.arange(len(y))
    for first, second, height in _passes(top, neighbours[1:5], values):
        low, high = sorted((_root(root, first), _root(root, second)), key=values.__getitem__)
        if height > min(saddle * values[low], values[low] - dip):
            root[low] = high
    peaks = np.unique(top)
    root[peaks] = [_root(root, peak) for peak in peaks]
    owner = root[top]
    order = np.lexsort((owner, -values[owner]))
    return [(y[own], x[own]) for own in np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)]


def _passes(top: Array, neighbours: Array, values: Array) -> list[tuple[int, int, float]]:
    """The highest pass between each two peaks whose slopes meet, highest first."""
    side, own = np.nonzero((neighbours >= 0) & (top[neighbours] != top))
    other = neighbours[side, own]
    heights = np.minimum(values[own], values[other])
    order = np.argsort(-heights, kind="stable")
    pairs = np.sort([top[own], top[other]], axis=0)[:, order].astype(np.int64)
    first = np.sort(np.unique(pairs[0] * len(top) + pairs[1], return_index=True)[1])
    return list(zip(*pairs[:, first].tolist(), heights[order][first].tolist(), strict=True))


def _root(root: Array, peak: int) -> int:
    while root[peak] != peak:
        root[peak] = root[root[peak]]
        peak = root[peak]
    return peak


def _moments(places: Array, values: Array) -> tuple[Array, Array]:
    middle = places @ values / values.sum()
    return middle, (places - middle[:, None]) * values @ (places - middle[:, None]).T / values.sum()


def extent_of(places: Array, values: Array) -> tuple[Array, Array]:
    """The middle and the covariance of positive values at places (2, n): a Gaussian's, if one fits them.

    Plain moments count the faint wings that CLEAN's widest components leave. Under the Gaussian that fits
    best, the moments are half of its own, which finds it.
    """
    middle, spread = plain = _moments(places, values)
    for _ in range(ROUNDS):
        if np.linalg.det(spread) < 1:  # too narrow to fit
            return plain
        offsets = places - middle[:, None]
        shape = np.exp(-0.5 * (offsets * np.linalg.solve(spread, offsets)).sum(axis=0))
        middle, half = _moments(places, values * shape)
        spread = 2 * half
    return (
        (middle, spread) if (values @ shape) ** 2 > GAUSSIAN * (values @ values) * (shape @ shape) else plain
    )
