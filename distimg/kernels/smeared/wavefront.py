"""The wavefront of a transmitter, from products of visibilities with their neighbours.

The product with the neighbour in time has the phase of r and not that of the signature, and the product with
the neighbour in frequency has that of d. Both are close to planes over the array.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_antennas, baseline_product, ratio, squared, unpack
from distimg.kernels.steering import phasors

# Of a search for a plane: steps from its middle to its edge, and the turns that the longest baseline makes.
STEPS, TURNS = 20, 4
# A mast is sought from this many times the array's radius outwards, in steps of so many turns at the edge.
NEAREST, BEND_STEP = 1.2, 0.15


def neighbour_product(values: Array, axis: int) -> Array:
    """Σ next · conj(this) on each baseline, over the size that it would have if the phases were random."""
    products = np.moveaxis(values, axis, 0)[1:] * np.moveaxis(values, axis, 0)[:-1].conj()
    return ratio(products.sum(axis=(0, 1, 2)), np.sqrt(squared(products).sum(axis=(0, 1, 2))))


def best_plane(product: Array, places: Array, reach: float) -> tuple[Array, float]:
    """The slope, within ±reach, of the phases (in turns) over places (antenna, 2) that fit a product best.

    Also gives its significance in σ. Short baselines come first, and ever longer ones narrow it down.
    """
    first, second = baseline_antennas(len(places))
    live = np.flatnonzero(product)
    baselines, votes = (places[first] - places[second])[live], (product * np.abs(product))[live]
    lengths, best = np.hypot(*baselines.T), np.zeros(2)
    while len(live) and reach * lengths.max() > 0.02:
        near = lengths <= max(TURNS / reach, np.sort(lengths)[: len(places)][-1])
        count = int(np.clip(STEPS / TURNS * reach * lengths[near].max(), STEPS // 3, 3 * STEPS))
        steps = np.linspace(-reach, reach, 2 * count + 1)
        x, y = (phasors((best[n] + steps)[:, None] * baselines[near, n], np.complex64) for n in (0, 1))
        image = ((x * votes[near].astype(np.complex64)) @ y.T).real
        # A line of antennas leaves one slope open, so of equal peaks the nearest is taken.
        image -= 1e-3 * np.abs(image).max() * np.add.outer(steps**2, steps**2) / reach**2
        best, reach = best + steps[list(np.unravel_index(image.argmax(), image.shape))], 3 * reach / count
    score = (product[live] * phasors(baselines @ best, complex)).real
    return best, float(np.abs(product[live]) @ score / np.sqrt(max(squared(product).sum(), 1e-30)))


def spherical_path(places: Array, slope: Array, bend: float) -> Array:
    """To places (antenna, 2), of a wave with this slope at the origin, from the distance 1 / |bend|."""
    ahead, square = places @ slope, (places**2).sum(axis=1)
    return (bend * square + 2 * ahead) / (1 + np.sqrt(np.abs(1 + 2 * bend * ahead + bend**2 * square)))


def best_sphere(product: Array, places: Array, slope: Array, per_metre: float) -> Array:
    """The paths (antenna,) of the spherical wave that fits a product best, from the slope of its plane."""
    first, second = baseline_antennas(len(places))
    size = float(np.hypot(*(places - np.median(places, axis=0)).T).max())
    places, turns, votes = (
        (places - np.median(places, axis=0)) / size,
        size * per_metre,
        product * np.abs(product),
    )

    def turned(wave: Array) -> Array:
        return votes * baseline_product(phasors(turns * spherical_path(places, wave[:2], wave[2]), complex))

    def climb(wave: Array) -> Array:
        """Newton's steps, with the curvature that the score has at its peak."""
        for _ in range(3):
            paths = [spherical_path(places, each[:2], each[2]) for each in wave + 1e-6 * np.eye(4, 3)]
            slopes = (paths[:3] - paths[3]) * (2 * np.pi * turns / 1e-6)
            slopes = slopes[:, first] - slopes[:, second]
            wave = (
                wave + np.linalg.lstsq(slopes * np.abs(votes) @ slopes.T, slopes @ turned(wave).imag, 1e-6)[0]
            )
        return wave

    count = int(min(turns / (2 * NEAREST * BEND_STEP), 20)) + 1
    waves = [climb(np.append(slope, bend)) for bend in np.linspace(-1, 1, 2 * count + 1) / NEAREST]
    best = climb(max(waves, key=lambda wave: turned(wave).real.sum()))
    return size * spherical_path(places, best[:2], best[2])


def own_phases(product: Array, turns: Array) -> Array:
    """Each antenna's own phase in a product, nearest to `turns`."""
    matrix = unpack(product * np.abs(product))
    strength, vector = np.abs(matrix).sum(axis=1), phasors(-turns, complex)
    for _ in range(3):
        vector = np.exp(1j * np.angle(matrix @ vector + strength * vector / 4))
    return turns + np.angle(vector * phasors(turns, complex)) / (2 * np.pi)
