"""The paper's spatial filters beside `projection`, each a linear operator on residual matrices (n, p, p).

The operator is applied to data less sky model less the fitted RFI, and to any source whose PSF is
wanted. Its output times the weights is what is gridded. The noise lies on the diagonal, which has
weight zero, so no filter needs it subtracted. With equal weights and nothing missing each gives
W Δ W for W = LᴴL, where L is the paper's filter. The RFI is signatures · signaturesᴴ.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, antenna_weights, diagonal, orthonormal, pack, ratio, unpack
from distimg.kernels.projection import project_out
from distimg.kernels.subspace import fit_core, fit_tangent


def turn_down(matrices: Array, weight: Array, signatures: Array, noise_power: Array) -> Array:
    """Turn the transmitters' dimensions down to the noise (n, p), as subtraction and whitening do."""
    tangent = fit_tangent(matrices, weight, signatures)
    left = signatures @ _damping(signatures, noise_power)
    right = adjoint(signatures * ratio(1.0, noise_power)[..., None])
    kept = tangent - left @ (right @ tangent)
    return matrices - tangent + kept - (kept @ adjoint(right)) @ adjoint(left)


def subtract_powers(matrices: Array, weight: Array, signatures: Array) -> Array:
    """Remove transmitters whose signatures were measured elsewhere, so that only their powers are fitted."""
    basis, core = fit_core(matrices, weight, signatures)
    return matrices - basis @ core @ adjoint(basis)


def _damping(signatures: Array, noise_power: Array) -> Array:
    """(I + Fᴴ D⁻¹ F)⁻¹."""
    gram = adjoint(signatures) @ (signatures * ratio(1.0, noise_power)[..., None])
    diagonal(gram)[...] += 1
    return np.linalg.inv(gram)


def null_basis(weight: Array, signatures: Array, noise_power: Array | None = None) -> Array:
    """Z (n, p, q) such that a filter takes the fraction |Zᴴa|² of the power of a steering vector a.

    It is that of `turn_down` if the noise is given, and else that of projection.
    """
    metric = antenna_weights(weight)
    basis = orthonormal(signatures, metric)
    if noise_power is not None:
        strength = adjoint(basis * metric[..., None]) @ signatures
        values, vectors = np.linalg.eigh(strength @ _damping(signatures, noise_power) @ adjoint(strength))
        typical = ratio((metric * noise_power).sum(axis=-1), (metric > 0).sum(axis=-1).astype(metric.dtype))
        basis = (basis @ vectors) * np.sqrt(ratio(values, typical[:, None]).clip(0, 1))[:, None, :]
    return basis * (metric * np.sqrt(ratio(1.0, metric.sum(axis=-1, keepdims=True))))[..., None]


def passed_by_nulls(rank: Array, antennas: Array | int) -> Array:
    """The fraction of a source that so many nulls leave on average, under equal weights; never quite 0.

    The unknown diagonal takes p of the (p − q)² numbers that are left.
    """
    return np.maximum((antennas - rank) ** 2 - antennas, 1) / np.maximum(antennas**2 - antennas, 1)


def project_cross_hands(upper: Array, lower: Array, weight: Array, signatures: tuple[Array, Array]) -> Array:
    """Project both feeds' transmitters out of the cross-hand matrices XY (n, p, p).

    `upper` and `lower` hold XY above and below the diagonal, and `weight` is that of XY.
    """
    count, size, _ = upper.shape
    cross = np.triu(upper, 1) + np.tril(lower, -1)
    zero, widths = np.zeros_like(cross), [each.shape[-1] for each in signatures]
    both = pack(np.block([[zero, cross], [zero, zero]]))
    weights = pack(np.block([[zero.real, weight], [zero.real, zero.real]]))
    joint = np.zeros((count, 2 * size, sum(widths)), cross.dtype)
    joint[:, :size, : widths[0]], joint[:, size:, widths[0] :] = signatures
    # A second fit removes what the first leaves of a strong transmitter.
    for _ in range(2):
        both = project_out(both, weights, joint.swapaxes(1, 2))
    return unpack(both)[:, :size, size:]
