"""Weighted least-squares fits of an interference subspace to incomplete matrices.

A missing entry, and the whole diagonal, has weight zero, so it is an unknown and not a zero. With
equal weights and nothing missing, removing `fit_tangent` from a matrix Δ leaves the paper's PΔP.
"""

from collections.abc import Callable

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import (
    adjoint,
    antenna_weights,
    conjugate_gradient,
    orthonormal,
    ratio,
)
from distimg.kernels.projection import IN_DOUBLE, IN_SINGLE


def symmetric_product(basis: Array, partner: Array) -> Array:
    """U Xᴴ + X Uᴴ."""
    return np.concatenate([basis, partner], axis=-1) @ adjoint(np.concatenate([partner, basis], axis=-1))


def _tolerance(values: Array) -> float:
    return IN_SINGLE if values.dtype == np.complex64 else IN_DOUBLE


def _normal_operator(weight: Array, basis: Array) -> Callable[[Array], Array]:
    """X ↦ (weight ⊙ (U Xᴴ + X Uᴴ)) U."""
    count, size, rank = basis.shape
    if 2 * rank**2 > size:
        return lambda partner: (weight * symmetric_product(basis, partner)) @ basis
    # For few interferers, q² sums over the weights cost less than a p × p product.
    rows = np.ascontiguousarray(basis.swapaxes(1, 2))

    def weighted_products(other: Array) -> Array:
        """Σ_j weight[i, j] conj(other[a, j]) U[j, b], as (n, a, b, i)."""
        products = (other.conj()[:, :, None] * rows[:, None]).reshape(count, -1, size)
        sums = np.concatenate([products.real, products.imag], axis=1) @ weight
        products.real, products.imag = sums[:, : rank**2], sums[:, rank**2 :]
        return products.reshape(count, rank, rank, size)

    own = weighted_products(rows)

    def apply(partner: Array) -> Array:
        other = np.ascontiguousarray(partner.swapaxes(1, 2))
        total = (rows[:, :, None] * weighted_products(other) + other[:, :, None] * own).sum(axis=1)
        return np.ascontiguousarray(total.swapaxes(1, 2))

    return apply


def _solve_tangent(
    normal: Callable[[Array], Array], target: Array, basis: Array, metric: Array, tolerance: float
) -> Array:
    inverse, dual = ratio(1.0, metric)[..., None], adjoint(basis)

    def precondition(x: Array) -> Array:
        """The exact pseudo-inverse for separable weights with nothing missing.

        X = U A changes nothing if A = −Aᴴ. Rounding in those directions must not be solved for.
        """
        along = dual @ x
        return inverse * x - basis @ (0.75 * along - 0.25 * adjoint(along))

    return conjugate_gradient(normal, target, precondition, tolerance)


def fit_tangent(matrices: Array, weight: Array, signatures: Array) -> Array:
    """The matrix U Xᴴ + X Uᴴ closest to each of (n, p, p), for U spanning the signatures (n, p, q).

    That is all that the interferers add, to first order in the error of their signatures.
    """
    metric = antenna_weights(weight)
    basis = orthonormal(signatures, metric)
    target = (weight * matrices) @ basis
    partner = _solve_tangent(_normal_operator(weight, basis), target, basis, metric, _tolerance(target))
    return symmetric_product(basis, partner)


def fit_core(matrices: Array, weight: Array, signatures: Array) -> tuple[Array, Array]:
    """U and M such that U M Uᴴ is closest to each matrix: the powers of known signatures."""
    basis = orthonormal(signatures, antenna_weights(weight))

    def reduce(full: Array) -> Array:
        return adjoint(basis) @ (weight * full) @ basis

    target = reduce(matrices)
    core = conjugate_gradient(
        lambda core: reduce(basis @ core @ adjoint(basis)), target, lambda x: x, _tolerance(target)
    )
    return basis, core
