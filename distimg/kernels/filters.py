"""The paper's four spatial filters, each as one linear operator on a residual matrix.

The operator is applied to data less sky model less the fitted interference, and to any source whose
beam is wanted. Its output times the weights is what is gridded. The noise lies on the diagonal, which
has weight zero, so no filter needs it subtracted.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, antenna_weights, diagonal, orthonormal, ratio
from distimg.kernels.subspace import fit_core, fit_tangent


def apply_filter(kind: str, matrices: Array, weight: Array, factor: Array, level: Array) -> Array:
    """Filter matrices (n, p, p) against the interference factor · factorᴴ, with noise `level` (n, p).

    With equal weights and nothing missing this is W Δ W for W = LᴴL, where L is the paper's filter.
    """
    if kind == "reference":
        basis, core = fit_core(matrices, weight, factor)
        return matrices - basis @ core @ adjoint(basis)
    tangent = fit_tangent(matrices, weight, factor)
    if kind == "project":
        return matrices - tangent
    # Subtraction and whitening turn the interferers' dimensions down to the noise, not to zero.
    left, right = factor @ _damping(factor, level), adjoint(factor * ratio(1.0, level)[..., None])
    kept = tangent - left @ (right @ tangent)
    return matrices - tangent + kept - (kept @ adjoint(right)) @ adjoint(left)


def _damping(factor: Array, level: Array) -> Array:
    """(I + Fᴴ D⁻¹ F)⁻¹."""
    gram = adjoint(factor) @ (factor * ratio(1.0, level)[..., None])
    diagonal(gram)[...] += 1
    return np.linalg.inv(gram)


def blind_vectors(kind: str, weight: Array, factor: Array, level: Array) -> Array:
    """Z (n, p, q) such that a filter takes the share |Zᴴa|² of the power of a steering vector a."""
    metric = antenna_weights(weight)
    basis = orthonormal(factor, metric)
    if kind in ("subtract", "whiten"):
        strength = adjoint(basis * metric[..., None]) @ factor
        values, vectors = np.linalg.eigh(strength @ _damping(factor, level) @ adjoint(strength))
        typical = ratio((metric * level).sum(axis=-1), (metric > 0).sum(axis=-1).astype(metric.dtype))
        basis = (basis @ vectors) * np.sqrt(ratio(values, typical[:, None]).clip(0, 1))[:, None, :]
    return basis * (metric * np.sqrt(ratio(1.0, metric.sum(axis=-1, keepdims=True))))[..., None]


def filter_cross_hands(upper: Array, lower: Array, weight: Array, factors: tuple[Array, Array]) -> Array:
    """Project both hands' interferers out of the cross-hand matrices XY (n, p, p).

    `upper` and `lower` hold XY above and below the diagonal, and `weight` is that of XY.
    """
    count, size, _ = upper.shape
    cross = np.triu(upper, 1) + np.tril(lower, -1)
    zero, widths = np.zeros_like(cross), [factor.shape[-1] for factor in factors]
    both = np.block([[zero, cross], [adjoint(cross), zero]])
    weights = np.block([[zero.real, weight], [weight.swapaxes(1, 2), zero.real]])
    signatures = np.zeros((count, 2 * size, sum(widths)), cross.dtype)
    signatures[:, :size, : widths[0]], signatures[:, size:, widths[0] :] = factors
    # A second fit removes what the first leaves of a strong interferer.
    for _ in range(2):
        both = both - fit_tangent(both, weights, signatures)
    return both[:, :size, size:]
