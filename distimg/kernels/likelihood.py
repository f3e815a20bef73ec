"""The Gaussian likelihood of sample covariances, and the paper's single-source test."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, column_products, diagonal, ratio


def add_rank_one(inverse: Array, vector: Array, weakness: Array | float) -> tuple[Array, Array]:
    """Update W = C⁻¹ (n, p, p) to (C + v vᴴ / weakness)⁻¹ by the matrix inversion lemma.

    A weakness of 0 projects v out. Also gives the growth of log |C|, up to a constant.
    """
    image = inverse @ vector[..., None]
    size = np.vecdot(vector, image[..., 0]).real + weakness
    updated = inverse - (image * ratio(1.0, size)[:, None, None]) @ adjoint(image)
    return updated, np.log(np.where(size > 0, size, 1).astype(float))


def likelihood_weights(sky: Array, total: Array, signatures: Array, project: bool) -> tuple[Array, Array]:
    """W = C⁻¹ and log |C|, for C with `sky` (n, p, p) off its diagonal and `total` (n, p) on it.

    The interferers signatures · signaturesᴴ join C, with infinite power if `project`. Antennas with a total
    of 0 are left out. Raises LinAlgError unless every C is positive definite.
    """
    alive = total > 0
    covariance = sky.astype(np.complex128)
    if not alive.all():
        covariance *= alive[:, :, None] & alive[:, None, :]
    diagonal(covariance)[...] = np.where(alive, total, 1)
    inverse, logdet = _invert(covariance, sky.dtype)
    diagonal(inverse)[...] *= alive
    for column in np.moveaxis(signatures, -1, 0):
        inverse, growth = add_rank_one(inverse, column, 0.0 if project else 1.0)
        logdet += growth
    return inverse, logdet


def rises(before: float, after: float, scores: Array, step: Array) -> bool:
    """Whether a step raises an objective. If its values are NaN, the sum of the scores at both ends tells."""
    if after == -np.inf or not np.isnan(after - before):
        return after > before
    return bool(scores @ step > 0)


def _invert(covariance: Array, dtype: np.dtype) -> tuple[Array, Array]:
    # N log |C| is summed over every matrix, so it alone needs double precision.
    lower = np.linalg.cholesky(covariance)
    root = _lower_inverse(lower.astype(dtype))
    return adjoint(root) @ root, 2 * np.log(diagonal(lower).real).sum(axis=-1)


def _lower_inverse(lower: Array) -> Array:
    """By halves, as NumPy has no triangular solver for stacks and its general one is 5 times slower."""
    half = lower.shape[-1] // 2
    if not half:
        return 1 / lower
    inverse = np.zeros_like(lower)
    top = inverse[:, :half, :half] = _lower_inverse(lower[:, :half, :half])
    bottom = inverse[:, half:, half:] = _lower_inverse(lower[:, half:, half:])
    inverse[:, half:, :half] = -bottom @ (lower[:, half:, :half] @ top)
    return inverse


def candidate_terms(vectors: Array, inverse: Array, weighted: Array) -> tuple[Array, Array]:
    """The paper's α = aᴴWa, and β − α = aᴴ W Δ W a, for steering vectors (n, p, candidate)."""
    return column_products(vectors, inverse @ vectors), column_products(vectors, weighted @ vectors)


def power_sums(alpha: Array, excess: Array, samples: Array) -> Array:
    """Sums (2, candidate) whose ratio is the mean of the matrices' power estimates (β − α) / α².

    The paper weights the mean by N alone, which is efficient only if all α are equal. After a filter
    they are not, so each estimate is weighted by its Fisher information N α².
    """
    return np.array([samples @ excess, samples @ alpha**2])


def likelihood_gain(alpha: Array, excess: Array, samples: Array, power: Array) -> Array:
    """The rise in log-likelihood (candidate,) when each candidate alone joins C with its power."""
    seen = power * alpha
    return samples @ ((seen + power * excess) / (1 + seen) - np.log1p(seen))
