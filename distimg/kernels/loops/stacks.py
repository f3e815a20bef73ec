"""Eight packed Hermitian matrices at a time, one in each lane.

Values are (baseline, 2 LANES), weights (baseline, LANES), and columns (column, antenna, 2 LANES). The first
columns may each have a smearing (column, baseline, LANES).
"""

from typing import Any

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, inlined, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import (
    conj,
    if_less,
    imag,
    join,
    load,
    load_pair,
    read,
    real,
    spread,
    store,
    store_pair,
    transpose,
    write,
)


@inlined
def precision(array: Array) -> float:
    return 1.2e-7 if array.itemsize == 4 else 2.2e-16


@inlined
def reciprocal(x: Any) -> Any:
    """1 / x where that is positive, and 0 elsewhere."""
    return if_less(0, x, 1 / x, 0)


@compiled
def products(values: Array, result: Array) -> None:
    """Fill result (n, baseline) with values[i] · conj(values[j]). Here the lanes are a row's baselines."""
    antennas = values.shape[1]
    for n in range(len(values)):
        b = 0
        for i in range(antennas - 1):
            own = join(spread(values, values[n, i].real), spread(values, values[n, i].imag))
            for j in range(i + 1, antennas, LANES):
                write(result, (n, b + j - i - 1), own * conj(read(values, (n, j))))
            b += antennas - i - 1


@part
def gather(source: Array, rows: Array, start: int, target: Array) -> None:
    """Put eight `rows` of source (n, m), from `start`, in target's lanes (m, ...). The last may repeat."""
    whole, zero = source.shape[1] // LANES * LANES, spread(target, 0.0)
    for m in range(0, whole, LANES):
        for lane in range(LANES):
            value = read(source, (rows[min(start + lane, len(rows) - 1)], m)) + join(zero, zero)
            store(target, (m + lane, target.shape[1] - LANES), imag(value))
            store(target, (m + lane, 0), real(value))
        for column in range(0, target.shape[1], LANES):
            transpose(target, (m, column))
    for lane in range(LANES):
        for m in range(whole, source.shape[1]):
            entry = source[rows[min(start + lane, len(rows) - 1)], m]
            target[m, target.shape[1] - LANES + lane], target[m, lane] = entry.imag, entry.real


@part
def scatter(source: Array, rows: Array, start: int, target: Array) -> None:
    """The inverse of `gather`, for complex numbers. It leaves the source in disorder."""
    whole, count = len(source) // LANES * LANES, min(LANES, len(rows) - start)
    for m in range(0, whole, LANES):
        transpose(source, (m, 0))
        transpose(source, (m, LANES))
        for lane in range(count):
            write(target, (rows[start + lane], m), load_pair(source, (m + lane, 0)))
    for lane in range(count):
        for m in range(whole, len(source)):
            target[rows[start + lane], m] = complex(source[m, lane], source[m, LANES + lane])


@part
def add_products(left: Array, right: Array, smear: Array, factor: float, values: Array) -> None:
    """values += factor · Σ (l rᴴ + r lᴴ) ⊙ S over the columns."""
    antennas, b = left.shape[1], 0
    for i in range(antennas - 1):
        for c in range(len(left)):
            x, y = load_pair(left, (c, i, 0)) * factor, load_pair(right, (c, i, 0)) * factor
            for j in range(i + 1, antennas):
                at, term = (
                    b + j - i - 1,
                    x * conj(load_pair(right, (c, j, 0))) + y * conj(load_pair(left, (c, j, 0))),
                )
                if c < len(smear):
                    term *= load(smear, (c, at, 0))
                store_pair(values, (at, 0), load_pair(values, (at, 0)) + term)
        b += antennas - i - 1


@part
def multiply(values: Array, weight: Array, smear: Array, columns: Array, result: Array) -> None:
    """result = (values ⊙ weight ⊙ S) · column, for each column. An empty `weight` stands for ones."""
    antennas, b = columns.shape[1], 0
    clear(result)
    for i in range(antennas - 1):
        for c in range(len(columns)):
            own, summed = load_pair(columns, (c, i, 0)), load_pair(result, (c, i, 0))
            for j in range(i + 1, antennas):
                at = b + j - i - 1
                value = load_pair(values, (at, 0))
                if len(weight):
                    value *= load(weight, (at, 0))
                if c < len(smear):
                    value *= load(smear, (c, at, 0))
                summed += value * load_pair(columns, (c, j, 0))
                store_pair(result, (c, j, 0), load_pair(result, (c, j, 0)) + conj(value) * own)
            store_pair(result, (c, i, 0), summed)
        b += antennas - i - 1


@part
def clear(columns: Array) -> None:
    for c in range(len(columns)):
        for i in range(columns.shape[1]):
            store_pair(columns, (c, i, 0), 0.0)


@part
def inner(first: Array, c: int, second: Array, d: int, metric: Array) -> Any:
    """first[c]ᴴ diag(metric) second[d]. An empty `metric` (antenna, LANES) stands for ones."""
    summed = join(spread(first, 0.0), spread(first, 0.0))
    for i in range(first.shape[1]):
        term = conj(load_pair(first, (c, i, 0))) * load_pair(second, (d, i, 0))
        summed += term * load(metric, (i, 0)) if len(metric) else term
    return summed


@part
def mix(target: Array, c: int, kept: Any, source: Array, d: int, amount: Any) -> None:
    """target[c] = kept · target[c] + amount · source[d], for a real `kept` and a complex `amount`."""
    for i in range(target.shape[1]):
        store_pair(
            target, (c, i, 0), load_pair(target, (c, i, 0)) * kept + load_pair(source, (d, i, 0)) * amount
        )
