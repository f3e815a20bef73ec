"""Stacks of Hermitian matrices, and their packed form: the entries i < j, row by row."""

from collections.abc import Callable
from functools import cache
from math import isqrt

import numpy as np
from numpy.typing import DTypeLike

from distimg.core.arrays import Array

# A compiled loop takes about a quarter of NumPy's time, which repays loading it from so many products on.
COMPILED_FROM = 2**16


@cache
def baseline_antennas(antennas: int) -> tuple[Array, Array]:
    """The two antennas of each packed entry."""
    first, second = np.triu_indices(antennas, 1)
    return first, second


def baseline_vectors(places: Array) -> Array:
    """(..., baseline, axis) from the first antenna to the second, of places (..., antenna, axis)."""
    first, second = baseline_antennas(places.shape[-2])
    return places[..., second, :] - places[..., first, :]


@cache
def _sources(antennas: int) -> Array:
    """For each matrix entry, its place in [packed, conjugates, 0]."""
    first, second = baseline_antennas(antennas)
    places = np.full((antennas, antennas), 2 * len(first))
    places[first, second] = np.arange(len(first))
    places[second, first] = len(first) + np.arange(len(first))
    return places


def unpack(packed: Array) -> Array:
    """Hermitian matrices (..., p, p) with a zero diagonal."""
    baselines = packed.shape[-1]
    values = np.empty((*packed.shape[:-1], 2 * baselines + 1), packed.dtype)
    values[..., :baselines] = packed
    values[..., baselines:-1] = packed.conj() if np.iscomplexobj(packed) else packed
    values[..., -1] = 0
    return np.take(values, _sources((1 + isqrt(1 + 8 * baselines)) // 2), axis=-1, mode="clip")


def pack(matrices: Array) -> Array:
    """The entries above the diagonal (..., baseline)."""
    size = matrices.shape[-1]
    first, second = baseline_antennas(size)
    flat = matrices.reshape(*matrices.shape[:-2], size * size)
    return np.take(flat, first * size + second, axis=-1, mode="clip")


def weight_matrices(weight: Array, which: Array, count: int, real: DTypeLike) -> Array:
    """(n, p, p) of some among `count` matrices, runs of which share their weight (..., baseline)."""
    packed = weight.reshape(-1, weight.shape[-1])
    return unpack(packed[which // (count // len(packed))].astype(real, copy=False))


def live_antennas(weight: Array) -> Array:
    """Those (..., p) that have a baseline with some of the packed weight."""
    if weight.all():
        return np.ones((*weight.shape[:-1], (1 + isqrt(1 + 8 * weight.shape[-1])) // 2), bool)
    return np.any(unpack(weight > 0), axis=-1)


def baseline_product(values: Array) -> Array:
    """values[i] · conj(values[j]) for each baseline, from (..., p)."""
    first, second = baseline_antennas(values.shape[-1])
    if values.dtype == np.complex64 and values.size * len(first) > COMPILED_FROM * values.shape[-1]:
        from distimg.kernels.loops.stacks import products

        result = np.empty((*values.shape[:-1], len(first)), values.dtype)
        products(np.array(values, order="C").reshape(-1, values.shape[-1]), result.reshape(-1, len(first)))
        return result
    return np.take(values, first, axis=-1) * np.take(values.conj(), second, axis=-1)


def adjoint(matrices: Array) -> Array:
    """The conjugate transposes."""
    return matrices.conj().swapaxes(-1, -2)


def diagonal(matrices: Array) -> Array:
    """A writable view of the diagonals (..., p)."""
    return np.einsum("...ii->...i", matrices)


def squared(values: Array) -> Array:
    """The squared moduli."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values**2


def inner(first: Array, second: Array) -> Array:
    """Re tr(firstᴴ second) for each matrix of a stack (n, ...)."""
    return np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1)).real


def column_products(first: Array, second: Array) -> Array:
    """Re firstᴴ second for each pair of columns of (n, p, column)."""
    return np.vecdot(first.swapaxes(-1, -2), second.swapaxes(-1, -2)).real


def ratio(top: Array | float, bottom: Array) -> Array:
    """top / bottom where bottom is positive, and 0 elsewhere."""
    if (usable := bottom > 0).all():
        return top / bottom
    return top * usable.astype(bottom.dtype) / np.where(usable, bottom, 1)


def antenna_weights(weight: Array) -> Array:
    """ω (n, p) such that ω[i] ω[j] is close to weight (n, p, p) off the diagonal, with the same sum."""
    rows = weight.sum(axis=-1)
    total = rows.sum(axis=-1, keepdims=True)
    return rows * np.sqrt(ratio(total, total**2 - (rows**2).sum(axis=-1, keepdims=True)))


def inverse_root(gram: Array) -> Array:
    """T with Tᴴ gram T = I; directions in which gram is zero or negative become zero columns."""
    values, vectors = np.linalg.eigh(gram)
    values = np.where(values > 16 * np.finfo(values.dtype).eps * values[..., -1:], values, 0)
    return (vectors * np.sqrt(ratio(1.0, values))[..., None, :])[..., ::-1]


def orthonormal(vectors: Array, metric: Array) -> Array:
    """A basis U of the columns (n, p, q) with Uᴴ diag(metric) U = I. Zero columns go last."""
    lengths = np.sqrt((metric[..., None] * squared(vectors)).sum(axis=-2, keepdims=True))
    unit = vectors * ratio(1.0, lengths)
    return unit @ inverse_root(adjoint(unit) @ (metric[..., None] * unit))


def conjugate_gradient(
    apply: Callable[[Array], Array],
    target: Array,
    precondition: Callable[[Array], Array],
    tolerance: float,
    iterations: int = 40,
) -> Array:
    """Solve apply(x) = target for a stack (n, a, b) of positive semidefinite systems.

    Each system stops on its own, so that its solution does not depend on the rest of the stack.
    """
    solution, remainder = np.zeros_like(target), target.copy()
    direction = precondition(remainder).copy()
    size = inner(remainder, direction)
    enough = tolerance**2 * size
    for _ in range(iterations):
        size = np.where(size > enough, size, 0)
        if not size.any():
            break
        image = apply(direction)
        step = ratio(size, inner(direction, image))[:, None, None]
        solution += step * direction
        remainder -= step * image
        downhill = precondition(remainder)
        size, before = inner(remainder, downhill) * (step[:, 0, 0] > 0), size
        direction = downhill + ratio(size, before)[:, None, None] * direction
    return solution
