"""Weight a residual by the inverse covariance of its noise, under transmitters that are already subtracted.

The noise of a sample covariance is C ⊗ C / N with C = F + D, so the best weighting of a residual Δ is
C⁻¹ Δ C⁻¹: the paper's whitening filter. Flagged entries and the diagonal are unknowns, as ever.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, conjugate_gradient, diagonal, pack, ratio, unpack

# Entries with under this fraction of a matrix's highest weight count as flagged.
NEGLIGIBLE = 1e-6
# Of the fit of the unknown entries. It leaves about this fraction of a transmitter's own noise.
TOLERANCE, MOST_STEPS = 1e-4, 100


def whiten(values: Array, weight: Array, roots: Array) -> Array:
    """Packed matrices (n, baseline), such that times their weights they are C⁻¹ Δ C⁻¹.

    F = roots rootsᴴ (n, p, q) is in units of the mean noise power. The operator is symmetric under any
    weights, as their departure from a product of antennas' weights goes between its two halves.
    """
    real = values.real.dtype
    dense = unpack(ratio(weight, weight.max(axis=-1, keepdims=True)).astype(real))
    present = dense > NEGLIGIBLE
    rows = ratio(dense.sum(axis=-1), present.sum(axis=-1).astype(real))
    mean = ratio(rows.sum(axis=-1, keepdims=True), (rows > 0).sum(axis=-1, keepdims=True).astype(real))
    scale = np.sqrt(ratio(rows, mean))
    half = _inverse_root(roots * scale[..., None]).astype(values.dtype)
    whole, scales = half @ half, scale[:, :, None] * scale[:, None]
    curvature = diagonal(whole).real
    steps = ~present / (curvature[:, :, None] * curvature[:, None])

    def unknowns(weighted: Array) -> Array:
        """The missing entries that would give those of a weighted matrix."""
        return conjugate_gradient(
            lambda x: (whole @ x @ whole) * ~present,
            weighted * ~present,
            lambda x: x * steps,
            TOLERANCE,
            MOST_STEPS,
        )

    matrices = unpack(values) * (scales * present)
    white = half @ (matrices - unknowns(whole @ matrices @ whole)) @ half
    uneven = np.where(present, ratio(dense, scales**2 * mean[..., None]), 1)
    result = half @ (white * uneven) @ half
    if np.abs(uneven - 1).max() > TOLERANCE:
        result -= whole @ unknowns(result) @ whole
    return pack(result * ratio(scales * mean[..., None], dense * present))


def _inverse_root(roots: Array) -> Array:
    """(I + roots rootsᴴ)^(−½)."""
    roots = roots.astype(complex)
    values, vectors = np.linalg.eigh(adjoint(roots) @ roots)
    root, columns = np.sqrt(1 + values.clip(0)), roots @ vectors
    result = -(columns / (root * (1 + root))[:, None]) @ adjoint(columns)
    diagonal(result)[...] += 1
    return result
