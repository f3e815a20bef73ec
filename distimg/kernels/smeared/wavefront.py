"""The wavefront of a transmitter, from products of visibilities with their neighbours.

The product with the neighbour in time has the phase of r and not that of the signature, and the product with
the neighbour in frequency has that of d. Both are close to planes over the array.
"""

from functools import cache

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.loops import LANES
from distimg.kernels.matrices import baseline_antennas, ratio, squared, unpack
from distimg.kernels.steering import phasors

# Of a search for a plane: steps from its middle to its edge, and the turns that the longest baseline makes.
STEPS, TURNS = 20, 4
# A mast is sought from this many times the array's radius outwards, in steps of so many turns at the edge.
NEAREST, BEND_STEP = 1.2, 0.15


def neighbour_sums(values: Array, factor: Array, axis: int) -> Array:
    """Of next · conj(this) along time or frequency; see `loops.waves.neighbour_sums`."""
    from distimg.kernels.loops import waves

    sums = np.zeros((2, 4, values.shape[3] + LANES), values.real.dtype)
    values, factor = np.ascontiguousarray(values), np.ascontiguousarray(factor, values.dtype)
    waves.neighbour_sums(values, factor, 1 - axis, axis, sums)
    return sums[..., :-LANES].astype(float)


def neighbour_product(values: Array, factor: Array, axis: int) -> Array:
    """Σ next · conj(this) on each baseline, over the size that it would have if the phases were random.

    The values are first multiplied by a factor (integration, channel, baseline).
    """
    real, imag, *squares = neighbour_sums(values, factor, axis).sum(axis=0)
    return ratio(real + 1j * imag, np.sqrt(sum(squares)))


def best_plane(product: Array, places: Array, reach: float) -> tuple[Array, float]:
    """The slope, within ±reach, of the phases (in turns) over places (antenna, 2) that fit a product best.

    Also gives its significance in σ. Short baselines come first, and ever longer ones narrow it down.
    """
    from distimg.kernels.loops.waves import plane_image

    first, second = baseline_antennas(len(places))
    live = np.flatnonzero(product)
    baselines = (places[first] - places[second])[live].T.astype(np.float32)
    order = np.argsort(lengths := np.hypot(*baselines))
    product, baselines, lengths = product[live[order]], baselines[:, order], lengths[order]
    votes, best = (product * np.abs(product)).astype(np.complex64), np.zeros(2)
    while len(live) and reach * lengths[-1] > 0.02:
        near = int(lengths.searchsorted(max(TURNS / reach, lengths[: len(places)][-1]), "right"))
        count = int(min(max(STEPS / TURNS * reach * lengths[near - 1], STEPS // 3), 3 * STEPS))
        steps, radii = _steps(count)
        image, waves = (
            np.zeros((len(steps), *shape), np.float32) for shape in ((len(steps), LANES), (2 * LANES,))
        )
        plane_image(
            votes[:near], np.ascontiguousarray(baselines[:, :near]), best - reach, reach / count, waves, image
        )
        image = image @ np.ones(LANES, np.float32)
        # A line of antennas leaves one slope open, so of equal peaks the nearest is taken.
        image -= 1e-3 * np.abs(image).max() * radii
        best, reach = best + reach * steps[list(divmod(int(image.argmax()), len(steps)))], 3 * reach / count
    score = (product * phasors(best @ baselines, np.complex64)).real
    return best, float(np.abs(product) @ score / np.sqrt(max(squared(product).sum(), 1e-30)))


@cache
def _steps(count: int) -> tuple[Array, Array]:
    """From −1 to 1, and the squares of the radii on their grid."""
    steps = np.linspace(-1, 1, 2 * count + 1)
    return steps, np.add.outer(steps**2, steps**2).astype(np.float32)


def spherical_path(places: Array, slope: Array, bend: Array | float) -> Array:
    """To places (antenna, 2), of waves with slopes (..., 2) at the origin, from distances 1 / |bend|."""
    ahead, square, bend = slope @ places.T, (places**2).sum(axis=1), np.asarray(bend)[..., None]
    return (bend * square + 2 * ahead) / (1 + np.sqrt(np.abs(1 + 2 * bend * ahead + bend**2 * square)))


def best_sphere(product: Array, places: Array, slope: Array, per_metre: float) -> Array:
    """The paths (antenna,) of the spherical wave that fits a product best, from the slope of its plane."""
    places = places - np.median(places, axis=0)
    size = float(np.hypot(*places.T).max())
    places, turns, votes = places / size, size * per_metre, unpack(product * np.abs(product))
    coupling = np.diag(np.abs(votes).sum(axis=1)) - np.abs(votes)

    def paths(waves: Array) -> Array:
        return spherical_path(places, waves[..., :2], waves[..., 2])

    def turned(waves: Array) -> Array:
        """Each antenna's votes (wave, antenna), with the waves taken out."""
        phases = phasors(turns * paths(waves), complex)
        return phases * (phases.conj() @ votes.T)

    def climb(waves: Array) -> Array:
        """Newton's steps, with the curvature that the score has at its peak."""
        for _ in range(3):
            nudged = paths(waves[:, None] + 1e-6 * np.eye(4, 3))
            slopes = (nudged[:, :3] - nudged[:, 3:]) * (2 * np.pi * turns / 1e-6)
            curvature = slopes @ coupling @ slopes.swapaxes(1, 2)
            # A line of antennas leaves one direction open.
            curvature += np.eye(3) * (1e-6 * np.abs(curvature).max() or 1)
            waves = waves + np.linalg.solve(curvature, slopes @ turned(waves).imag[..., None])[..., 0]
        return waves

    count = int(min(turns / (2 * NEAREST * BEND_STEP), 20)) + 1
    waves = climb(np.array([[*slope, bend] for bend in np.linspace(-1, 1, 2 * count + 1) / NEAREST]))
    return size * paths(climb(waves[[turned(waves).real.sum(axis=1).argmax()]]))[0]


def follows(product: Array, turns: Array) -> bool:
    """Whether every antenna's phase in a product is within a sixth of a turn of `turns`."""
    matrix, vector = unpack(product * np.abs(product)), phasors(-turns, complex)
    return bool(((vector.conj() * (matrix @ vector)).real >= np.abs(matrix).sum(axis=1) / 2).all())


def own_phases(product: Array, turns: Array) -> Array:
    """Each antenna's own phase in a product, nearest to `turns`."""
    matrix = unpack(product * np.abs(product))
    strength, vector = np.abs(matrix).sum(axis=1), phasors(-turns, complex)
    for _ in range(3):
        vector = np.exp(1j * np.angle(matrix @ vector + strength * vector / 4))
    return turns + np.angle(vector * phasors(turns, complex)) / (2 * np.pi)
