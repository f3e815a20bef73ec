"""One step of `smeared.fit.Problem`, whole, as threads would wait for the GIL between its parts.

Its unknowns are the `signatures` of `loops.smeared`, the smearing (transmitter, 4, antenna + LANES) and the
filling (transmitter, channel). A pull or a step has the same three parts.
"""

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, part
from distimg.kernels.loops import LANES
from distimg.kernels.loops.smeared import misfit

Parts = tuple[Array, ...]


@part
def _clear(values: Array) -> None:
    for n in range(len(values)):
        values[n] = 0


@compiled
def evaluate(
    data: Parts, clock: Array, stretch: Array, ridge: Array, unknowns: Parts, work: Parts, pull: Parts
) -> float:
    """The `misfit`, plus each signature's power times its `ridge`. Minus half its gradient fills the pull."""
    (signatures, smearing, filling), (by_signature, by_smearing, by_filling) = unknowns, pull
    turns, by_turns, (count, _, width) = work[0][0], work[0][1], smearing.shape
    for t in range(count):
        for k, time in enumerate(clock):
            for f in range(len(stretch)):
                for i in range(width):
                    turns[t, k, f, 0, i] = (smearing[t, 0, i] + time * smearing[t, 2, i]) * filling[t, f]
                    turns[t, k, f, 1, i] = (smearing[t, 1, i] + time * smearing[t, 3, i]) * stretch[f]
    for each in (
        by_signature.reshape(-1),
        by_smearing.reshape(-1),
        by_filling.reshape(-1),
        by_turns.reshape(-1),
    ):
        _clear(each)
    cost = misfit(*data, signatures, turns, *work[1:], by_signature, by_turns)
    rows, by_row, ridge = signatures.reshape(-1, width), by_signature.reshape(-1, width), ridge.reshape(-1)
    for n in range(len(rows)):
        for i in range(width - LANES):
            by_row[n, i] -= ridge[n // 2] * rows[n, i]
            cost += ridge[n // 2] * rows[n, i] * rows[n, i]
        _clear(by_row[n, width - LANES :])
    for t in range(count):
        for k, time in enumerate(clock):
            for f in range(len(stretch)):
                by_own = 0.0
                for i in range(width - LANES):
                    by_d, by_r = by_turns[t, k, f, 0, i], by_turns[t, k, f, 1, i] * stretch[f]
                    by_own += by_d * (smearing[t, 0, i] + time * smearing[t, 2, i])
                    by_smearing[t, 0, i] += by_d * filling[t, f]
                    by_smearing[t, 1, i] += by_r
                    by_smearing[t, 2, i] += by_d * filling[t, f] * time
                    by_smearing[t, 3, i] += by_r * time
                by_filling[t, f] += by_own
    return cost


@part
def _times(matrix: Array, vector: Array, result: Array) -> None:
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(matrix)):
            total += matrix[i, j] * vector[j]
        result[i] = total


@compiled
def precondition(
    pull: Parts,
    start: Array,
    inverse: Array,
    middle: Array,
    change: Array,
    per_channel: Array,
    work: Array,
    step: Parts,
) -> None:
    """Fill the step. Each signature has its `inverse` curvatures, and then moves along that at the `start`.

    The other inverse curvatures are those of `fit._geometry_inverses`, by transmitter. `work` is (2, 3 p).
    """
    count, _, width = pull[1].shape
    size, given, solved = width - LANES, work[0], work[1]
    by_row, start = pull[0].reshape(count, -1, width), start.reshape(count, -1, width)
    rows, inverse = step[0].reshape(count, -1, width), inverse.reshape(count, -1, width)
    _clear(step[1].reshape(-1))
    _clear(step[2].reshape(-1))
    for t in range(count):
        for n in range(rows.shape[1]):
            for i in range(width):
                rows[t, n, i] = by_row[t, n, i] * inverse[t, n // 2, i]
    for t in range(len(middle)):
        for i in range(size):
            given[i], given[size + i], given[2 * size + i] = pull[1][t, 0, i], pull[1][t, 1, i], 0
        for n in range(rows.shape[1]):
            for i in range(size):
                given[2 * size + i] += by_row[t, n, i] * start[t, n, i]
        _times(middle[t], given, solved)
        for n in range(rows.shape[1]):
            for i in range(size):
                rows[t, n, i] += start[t, n, i] * solved[2 * size + i]
        for i in range(size):
            step[1][t, 0, i], step[1][t, 1, i], given[i] = solved[i], solved[size + i], pull[1][t, 3, i]
        _times(change[t], given, solved)
        for i in range(size):
            step[1][t, 3, i] = solved[i]
        for f in range(per_channel.shape[1]):
            step[2][t, f] = pull[2][t, f] * per_channel[t, f]
