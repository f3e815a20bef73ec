"""Antenna gains from sums over a solution interval.

With data R, model M and weights w, the sums are `product` = Σ w R conj(M) and `norm` = Σ w |M|², each
(n, p, p). Their ratio is the paper's X = R ⊘ M, which is g gᴴ without noise.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import antenna_weights, diagonal, ratio, squared

MOST_STEPS = 200


def rank_one_gains(quotient: Array, norm: Array) -> Array:
    """The paper's direct solution: the top eigenvector of X, as (n, p).

    Entries with a weak model are turned down, since dividing by it blows up their noise.
    """
    metric = antenna_weights(norm)
    trust = np.minimum(ratio(norm, metric[:, :, None] * metric[:, None, :]), 1)
    matrices = quotient * trust
    diagonal(matrices)[...] = ratio(np.abs(matrices).sum(axis=-1), trust.sum(axis=-1))
    vectors = np.linalg.eigh(matrices)[1][:, :, -1]
    fitted = vectors[:, :, None] * vectors.conj()[:, None, :]
    power = ratio((norm * quotient * fitted.conj()).real.sum((1, 2)), (norm * squared(fitted)).sum((1, 2)))
    return np.where(metric > 0, vectors * np.sqrt(np.abs(power))[:, None], 1)


def iterate_gains(product: Array, norm: Array, gains: Array, phase_only: bool) -> Array:
    """The least-squares gains, by alternating updates from a start; every second one is averaged."""
    for step in range(MOST_STEPS):
        pull, mass = (product @ gains[..., None])[..., 0], (norm @ squared(gains)[..., None])[..., 0]
        better = np.where(mass > 0, pull * ratio(1.0, mass), 1)
        if step % 2:
            better = (better + gains) / 2
        if phase_only:
            better = np.exp(1j * np.angle(better))
        change, gains = np.abs(better - gains).max(), better
        if step % 2 and change < 1e-8 * np.abs(gains).max():
            break
    return gains


def relative_errors(norm: Array, gains: Array, variance: Array) -> Array:
    """The 1σ error of each gain over its size, given the variance (n,) of a visibility of unit weight."""
    mass = squared(gains) * (norm @ squared(gains)[..., None])[..., 0]
    return np.where(mass > 0, np.sqrt(ratio(variance[:, None], mass)), np.inf)


def refer_phases(gains: Array, solved: Array) -> tuple[Array, Array]:
    """Zero the phase of one antenna: the one most often solved, or the next where it is not.

    Gives the gains and the antenna's index (n,), which is −1 where nothing is solved.
    """
    order = np.argsort(-solved.sum(axis=0), kind="stable")
    reference = order[solved[:, order].argmax(axis=-1)]
    turned = gains * np.exp(-1j * np.angle(np.take_along_axis(gains, reference[:, None], -1)))
    return turned, np.where(solved.any(axis=-1), reference, -1)
