"""The default filter, and the fit of its signatures, on packed matrices (n, baseline)."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.loops import LANES
from distimg.kernels.matrices import baseline_product, ratio

# The gradient at which a fit stops, over its first. Smeared transmitters are never removed more closely
# than their model holds.
IN_SINGLE, IN_DOUBLE, SMEARED = 1e-4, 1e-8, 1e-3


def project_out(
    values: Array, weight: Array, columns: Array, turns: Array | None = None, subtracted: int = 0
) -> Array:
    """Visibilities less all that a change of the signatures `columns` (n, column, antenna) could add.

    With equal weights and nothing missing, that is the paper's PΔP. The first columns may be smeared, by
    `turns` (m, column, 2, antenna). The first so many are `subtracted` before the fit. Runs of n / m
    matrices share their `weight` (m, baseline) and turns. The result is as precise as the columns.
    """
    from distimg.kernels.loops.tangent import project

    result, real = values.astype(columns.dtype, order="C"), columns.real.dtype
    if len(rows := np.flatnonzero(columns.any(axis=(1, 2)))):
        turns = np.zeros((len(weight), 0, 2, columns.shape[2])) if turns is None else turns
        tolerance = SMEARED if turns.size else IN_SINGLE if real == np.float32 else IN_DOUBLE
        work, shared = _workspace(columns, turns.shape[1]), rows // (len(values) // len(weight))
        # Squares of sums of weights must not leave single precision.
        weight = np.multiply(weight, ratio(1.0, weight.max(axis=1, keepdims=True)), dtype=real, order="C")
        turns = np.ascontiguousarray(turns, real).reshape(len(turns), -1)
        columns = np.ascontiguousarray(columns).reshape(len(columns), -1)
        project(result, rows, weight, shared, columns, turns, subtracted, tolerance, work)
    return result


def polish_signatures(values: Array, present: Array, scale: Array, signatures: Array) -> tuple[Array, Array]:
    """Improve F (n, p, q) so that F Fᴴ fits the present entries, each weighted by scale[i]² scale[j]².

    Also gives what F Fᴴ leaves of those entries. Columns of zeros stay so.
    """
    from distimg.kernels.loops.tangent import polish

    real = values.real.dtype
    scale, present = scale.astype(real), present.astype(real, order="C")
    left, inverse = np.multiply(values, baseline_product(scale), order="C"), ratio(1.0, scale)
    columns = np.multiply(signatures.swapaxes(1, 2), scale[:, None], dtype=values.dtype, order="C")
    polish(left, np.arange(len(left)), present, columns.reshape(len(left), -1), _workspace(columns, 0))
    left *= baseline_product(inverse) * present
    return (columns * inverse[:, None]).swapaxes(1, 2), left


def _workspace(columns: Array, smeared: int) -> tuple[Array, ...]:
    (_, count, size), pair = columns.shape, 2 * LANES
    baselines = size * (size - 1) // 2
    shapes = [(baselines, pair), (baselines, LANES), (smeared, baselines, LANES), (count, size, pair)]
    shapes += [
        (smeared, 2, size, LANES),
        (smeared + 1, size, LANES),
        (7, count, size, pair),
        (1, baselines, pair),
    ]
    return tuple(np.zeros(shape, columns.real.dtype) for shape in shapes)
