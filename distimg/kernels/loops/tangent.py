"""Weighted least-squares fits of Σ (a xᴴ + x aᴴ) ⊙ S: all that a change of the signatures a can add.

Flagged entries and the diagonal have no weight, so they are unknowns. See `stacks` for the arrays.
"""

from typing import Any

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.lanes import (
    conj,
    dot,
    if_less,
    join,
    load,
    load_pair,
    real,
    root,
    spread,
    store,
    store_pair,
    total,
)
from distimg.kernels.loops.stacks import (
    add_products,
    clear,
    gather,
    inner,
    mix,
    multiply,
    precision,
    reciprocal,
    scatter,
)
from distimg.kernels.loops.waves import SMALL_IN_DOUBLE, SMALL_IN_SINGLE, half_turn, sinc

MOST_ITERATIONS = 60
# What steadies the antennas that smearing cuts off, as a fraction of the best held.
RIDGE = 1e-4
# Gauss-Newton converges quadratically for strong transmitters, so a last step of this relative size
# leaves about its square. For weak ones, what the cap leaves is far below the noise.
LAST_STEP, MOST_STEPS, STEP_TOLERANCE = 5e-4, 8, 3e-3
# Misfits this close differ by their rounding, and the later step is then the better.
TIED, TINY = 1.001, 1e-30


@part
def _prepare(weight: Array, smear: Array, columns: Array, metrics: Array) -> None:
    """Make the plain columns orthonormal, and fill metrics (smeared column + 1, antenna, LANES).

    A smeared column's is the weight with which the data hold each entry of its x. The last is ω, such that
    ω[i] ω[j] is close to the weights, and serves the plain columns.
    """
    smeared, antennas, zero = len(smear), columns.shape[1], spread(weight, 0.0)
    for c in range(smeared + 1):
        for i in range(antennas):
            store(metrics, (c, i, 0), zero)
        b, most, summed, squares = 0, zero, zero, zero
        for i in range(antennas):
            row = load(metrics, (c, i, 0))
            for j in range(i + 1, antennas):
                ours = theirs = load(weight, (b, 0))
                if c < smeared:
                    x, y = (
                        load_pair(columns, (c, i, 0)) * load(smear, (c, b, 0)),
                        load_pair(columns, (c, j, 0)) * load(smear, (c, b, 0)),
                    )
                    ours, theirs = ours * dot(y, y), theirs * dot(x, x)
                store(metrics, (c, j, 0), load(metrics, (c, j, 0)) + theirs)
                row, b = row + ours, b + 1
            store(metrics, (c, i, 0), row)
            most, summed, squares = if_less(most, row, row, most), summed + row, squares + row * row
        factor = root(summed * reciprocal(summed * summed - squares))
        for i in range(antennas):
            row = load(metrics, (c, i, 0))
            store(metrics, (c, i, 0), row + most * RIDGE if c < smeared else row * factor)
    metric, nothing = metrics[smeared], join(zero, zero)
    for c in range(smeared, len(columns)):
        before = real(inner(columns, c, columns, c, metric))
        # A second round mends the rounding of the first.
        for n in range(2 * (c - smeared)):
            d = smeared + n % (c - smeared)
            mix(columns, c, zero + 1, columns, d, -inner(columns, d, columns, c, metric))
        after = real(inner(columns, c, columns, c, metric))
        mix(
            columns,
            c,
            if_less(before * (16 * precision(weight)), after, 1 / root(after), 0),
            columns,
            c,
            nothing,
        )


@part
def _power(values: Array, weight: Array) -> Any:
    summed = spread(weight, 0.0)
    for b in range(len(values)):
        value = load_pair(values, (b, 0))
        summed += dot(value, value) * load(weight, (b, 0))
    return summed


@part
def _take_fit(
    values: Array,
    weight: Array,
    smear: Array,
    columns: Array,
    metrics: Array,
    tolerance: float,
    work: Array,
    change: Array,
) -> None:
    """Take the fit from the values by conjugate gradients, with x in work[0]. Each lane stops by itself."""
    partner, pull, downhill, direction, plain = work[0], work[1], work[2], work[3], metrics[0, :0]
    zero, smeared = spread(weight, 0.0), len(smear)
    before, one = zero, join(zero + 1, zero)
    clear(partner)
    clear(direction)
    # A search has taken most of a smeared fit already, and the tolerance is of the whole.
    least = (4 * precision(weight)) ** 2 + tolerance**2 * smeared / columns.shape[1]
    enough = _power(values, weight) * least
    for iteration in range(MOST_ITERATIONS):
        multiply(values, weight, smear, columns, pull)
        now = zero
        for c in range(len(columns)):
            for i in range(columns.shape[1]):
                scale = reciprocal(load(metrics, (min(c, smeared), i, 0)))
                store_pair(downhill, (c, i, 0), load_pair(pull, (c, i, 0)) * scale)
            # This is exact for separable weights. X = U A changes nothing if A = −Aᴴ, so that is left out.
            for d in range(smeared, len(columns) * (c >= smeared)):
                along = (
                    conj(inner(columns, c, pull, d, plain)) * 0.25 - inner(columns, d, pull, c, plain) * 0.75
                )
                mix(downhill, c, zero + 1, columns, d, along)
            now += real(inner(pull, c, downhill, c, plain))
        if iteration == 0:
            enough += now * tolerance**2
        now = if_less(enough, now, now, 0)
        if not total(now) > 0:
            break
        for c in range(len(columns)):
            mix(direction, c, now * reciprocal(before), downhill, c, one)
        clear(change)
        add_products(columns, direction, smear, 1.0, change[0])
        step, before = now * reciprocal(_power(change[0], weight)), now
        for b in range(len(values)):
            store_pair(values, (b, 0), load_pair(values, (b, 0)) - load_pair(change, (0, b, 0)) * step)
        for c in range(len(columns)):
            mix(partner, c, zero + 1, direction, c, one * step)


@part
def _fill_smear(turns: Array, waves: Array, smear: Array) -> None:
    """For turns (column, 2, antenna, LANES)."""
    antennas, small = turns.shape[2], SMALL_IN_SINGLE if turns.itemsize == 4 else SMALL_IN_DOUBLE
    for c in range(len(smear)):
        for axis in range(2):
            for i in range(antennas):
                store_pair(waves, (0, i, 0), half_turn(load(turns, (c, axis, i, 0))))
            b = 0
            for i in range(antennas):
                for j in range(i + 1, antennas):
                    wave = load_pair(waves, (0, i, 0)) * conj(load_pair(waves, (0, j, 0)))
                    value = sinc(load(turns, (c, axis, i, 0)) - load(turns, (c, axis, j, 0)), wave, small)[0]
                    store(smear, (c, b, 0), value * load(smear, (c, b, 0)) if axis else value)
                    b += 1


@compiled
def project(
    values: Array,
    rows: Array,
    weight: Array,
    shared: Array,
    columns: Array,
    turns: Array,
    subtracted: int,
    tolerance: float,
    work: tuple[Any, ...],
) -> None:
    """Take the fit from some `rows` of the values (n, baseline), in place.

    Each has the weights and the turns (n, column × 2 × antenna) of a `shared` row, and its own columns
    (n, column × antenna). The first so many columns are `subtracted` as they are, before the fit.
    """
    own, weights, smear, vectors, own_turns, metrics, steps, change = work
    for start in range(0, len(rows), LANES):
        gather(values, rows, start, own)
        gather(weight, shared, start, weights)
        gather(columns, rows, start, vectors.reshape((-1, 2 * LANES)))
        if len(smear):
            gather(turns, shared, start, own_turns.reshape((-1, LANES)))
            _fill_smear(own_turns, steps[0], smear)
        add_products(vectors[:subtracted], vectors[:subtracted], smear, -0.5, own)
        _prepare(weights, smear, vectors, metrics)
        _take_fit(own, weights, smear, vectors, metrics, tolerance, steps, change)
        scatter(own, rows, start, values)


@part
def _step(signatures: Array, basis: Array, metric: Array, partner: Array, better: Array) -> Any:
    """Fill `better` with the F for which F Fᴴ agrees on the basis with the signatures' plus U Xᴴ + X Uᴴ.

    Gives the square of the step's size, each column's relative to its power.
    """
    zero = spread(metric, 0.0)
    size, largest = zero, zero
    for c in range(len(basis)):
        mix(better, c, zero, partner, c, join(zero + 1, zero))
        for d in range(len(basis)):
            mix(better, c, zero + 1, signatures, d, inner(signatures, d, basis, c, metric))
            mix(better, c, zero + 1, basis, d, inner(partner, d, basis, c, metric))
        # Cholesky's factors, column by column. A column whose power is not positive becomes zero.
        for d in range(c):
            mix(better, c, zero + 1, better, d, -inner(better, d, basis, c, metric))
        power = real(inner(basis, c, better, c, metric))
        largest = if_less(largest, power, power, largest)
        inverse = if_less(largest * (16 * precision(metric)), power, 1 / power, 0)
        mix(better, c, root(inverse), better, c, join(zero, zero))
        size += real(inner(partner, c, partner, c, metric)) * inverse * inverse
    return size


@part
def _copy_if_less(small: Any, large: Any, source: Array, target: Array) -> None:
    for c in range(len(source)):
        for i in range(source.shape[1]):
            at = c, i, 0
            store_pair(target, at, if_less(small, large, load_pair(source, at), load_pair(target, at)))


@compiled
def polish(values: Array, rows: Array, present: Array, columns: Array, work: tuple[Any, ...]) -> None:
    """Improve the columns F so that F Fᴴ fits the entries that are `present`, by Gauss-Newton's steps.

    The arrays are as for `project`. The values are left less F Fᴴ. The best F is kept, as the steps diverge
    if the rest has a larger eigenvalue, of either sign, such as that of a sky model that is too bright.
    """
    own, weights, smear, vectors, _, metrics, steps, change = work
    basis, better, best, zero = steps[4], steps[5], steps[6], spread(weights, 0.0)
    for start in range(0, len(rows), LANES):
        gather(present, rows, start, weights)
        gather(columns, rows, start, vectors.reshape((-1, 2 * LANES)))
        going, misfit, least = zero + 1, zero, zero
        for taken in range(MOST_STEPS + 1):
            gather(values, rows, start, own)
            add_products(vectors, vectors, smear, -0.5, own)
            misfit = _power(own, weights)
            least = if_less(misfit, least, misfit, least) if taken else misfit
            _copy_if_less(misfit, least * TIED + TINY, vectors, best)
            if taken == MOST_STEPS or not total(going) > 0:
                break
            for c in range(len(basis)):
                mix(basis, c, zero, vectors, c, join(zero + 1, zero))
            _prepare(weights, smear, basis, metrics)
            _take_fit(own, weights, smear, basis, metrics, STEP_TOLERANCE, steps, change)
            size = _step(vectors, basis, metrics[0], steps[0], better)
            for c in range(len(basis)):
                mix(vectors, c, 1 - going, better, c, join(going, zero))
            going = if_less(LAST_STEP**2, size, going, 0)
        if total(if_less(misfit, least * TIED + TINY, zero, 1)) > 0:
            gather(values, rows, start, own)
            add_products(best, best, smear, -0.5, own)
        scatter(own, rows, start, values)
        scatter(best.reshape((-1, 2 * LANES)), rows, start, columns)
