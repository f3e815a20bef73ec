"""Both ends of the spectra of packed Hermitian matrices. See `stacks` for the arrays."""

from typing import Any

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, inlined, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import (
    if_less,
    join,
    load,
    load_pair,
    real,
    root,
    size,
    spread,
    store,
    store_pair,
)
from distimg.kernels.loops.stacks import clear, gather, inner, mix, multiply, precision, reciprocal, scatter

# A matrix of low rank exhausts its Krylov space. What is left is rounding, of up to so many last places.
ROUNDING = 100
INVERSE_ITERATIONS = 3


@part
def _tridiagonalise(values: Array, basis: Array, bands: Array) -> Any:
    """Grow a Krylov basis (step + 1, antenna, 2 LANES) from its first vector.

    Fills bands (2, step, LANES) with the diagonal and what precedes it, over a bound that is returned.
    """
    zero, plain = spread(bands, 0.0), bands[0, :0]
    largest = zero
    for step in range(len(basis) - 1):
        length = root(real(inner(basis, step, basis, step, plain)))
        length = if_less(largest * (ROUNDING * precision(bands)), length, length, 0)
        mix(basis, step, reciprocal(length), basis, step, join(zero, zero))
        multiply(values, plain, bands[:0], basis[step : step + 1], basis[step + 1 : step + 2])
        middle, length = real(inner(basis, step, basis, step + 1, plain)), length * min(step, 1)
        store(bands, (0, step, 0), middle)
        store(bands, (1, step, 0), length)
        largest = if_less(largest, length + size(middle), length + size(middle), largest)
        # The recurrence takes nearly all of the vector, so orthogonality needs a second pass.
        mix(basis, step + 1, zero + 1, basis, step, join(-middle, zero))
        mix(basis, step + 1, zero + 1, basis, max(step - 1, 0), join(-length, zero))
        for back in range(step + 1):
            mix(basis, step + 1, zero + 1, basis, back, -inner(basis, back, basis, step + 1, plain))
    for n in range(2 * bands.shape[1]):
        store(bands, (n % 2, n // 2, 0), load(bands, (n % 2, n // 2, 0)) * reciprocal(2 * largest))
    return 2 * largest


@inlined
def _pivot(bands: Array, step: int, shift: Any, last: Any) -> Any:
    """The next pivot of the shifted matrix, kept from zero."""
    beside, least = load(bands, (1, step, 0)), precision(bands)
    pivot = load(bands, (0, step, 0)) - shift - beside * beside / last
    return if_less(size(pivot), least, -least, pivot)


@part
def _bisect(bands: Array, found: Array) -> None:
    """Fill found (n + 1, LANES) with the n highest eigenvalues and the lowest, by Sturm's count."""
    zero, steps, reach = spread(bands, 0.0), bands.shape[1], 0.5
    for n in range(len(found)):
        store(found, (n, 0), zero)
    while reach > precision(bands) / 4:
        for n in range(len(found)):
            shift, pivot, below = load(found, (n, 0)), zero + 1, zero
            for step in range(steps):
                pivot = _pivot(bands, step, shift, pivot)
                below += if_less(pivot, 0, 1, 0)
            wanted = steps - 1 - n if n < len(found) - 1 else 0
            store(found, (n, 0), shift + if_less(wanted + 0.5, below, -reach, reach))
        reach /= 2


@part
def _invert(bands: Array, found: Array, pivots: Array, vectors: Array) -> None:
    """Fill vectors (n, step, 2 LANES) by inverse iteration, each at right angles to those before it."""
    zero, steps, plain = spread(bands, 0.0), bands.shape[1], pivots[:0]
    for n in range(len(vectors)):
        pivot = zero + 1
        for step in range(steps):
            pivot = _pivot(bands, step, load(found, (n, 0)), pivot)
            store(pivots, (step, 0), 1 / pivot)
            store_pair(vectors, (n, step, 0), (step + 1) * (n + 1) * 0.618 % 1)
        for _ in range(INVERSE_ITERATIONS):
            for step in range(1, steps):
                carried = load_pair(vectors, (n, step - 1, 0)) * load(pivots, (step - 1, 0))
                entry = load_pair(vectors, (n, step, 0)) - carried * load(bands, (1, step, 0))
                store_pair(vectors, (n, step, 0), entry)
            carried = join(zero, zero)
            for step in range(steps - 1, -1, -1):
                entry = (load_pair(vectors, (n, step, 0)) - carried) * load(pivots, (step, 0))
                store_pair(vectors, (n, step, 0), entry)
                carried = entry * load(bands, (1, step, 0))
            for m in range(n):
                mix(vectors, n, zero + 1, vectors, m, -inner(vectors, m, vectors, n, plain))
            mix(
                vectors,
                n,
                reciprocal(root(real(inner(vectors, n, vectors, n, plain)))),
                vectors,
                n,
                join(zero, zero),
            )


@compiled
def extremes(
    values: Array, rows: Array, scale: Array, first: Array, ends: Array, vectors: Array, work: tuple[Any, ...]
) -> None:
    """For some `rows` of the values (n, baseline), each times its scale (n, antenna) on both sides.

    Fills ends (n, count + 1) with the highest eigenvalues and the lowest, and vectors (n, count × antenna)
    with those of the highest. The Krylov space starts from `first` (2, antenna).
    """
    own, scales, basis, bands, found, pivots, small, top = work
    antennas, zero = len(scales), spread(scales, 0.0)
    for start in range(0, len(rows), LANES):
        gather(values, rows, start, own)
        gather(scale, rows, start, scales)
        b = 0
        for i in range(antennas):
            entry = join(zero + first[0, i], zero + first[1, i])
            store_pair(basis, (0, i, 0), if_less(0, load(scales, (i, 0)), entry, 0))
            for j in range(i + 1, antennas):
                store_pair(own, (b, 0), load_pair(own, (b, 0)) * load(scales, (i, 0)) * load(scales, (j, 0)))
                b += 1
        bound = _tridiagonalise(own, basis, bands)
        _bisect(bands, found)
        _invert(bands, found, pivots, small)
        clear(top)
        for n in range(len(found)):
            store(found, (n, 0), load(found, (n, 0)) * bound)
            for lane in range(min(LANES, len(rows) - start)):
                ends[rows[start + lane], n] = found[n, lane]
            for step in range(small.shape[1] * (n < len(top))):
                mix(top, n, zero + 1, basis, step, load_pair(small, (n, step, 0)))
        scatter(top.reshape((-1, 2 * LANES)), rows, start, vectors)
