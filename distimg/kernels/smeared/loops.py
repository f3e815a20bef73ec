"""The compiled loops. `turns` are (transmitter, integration, channel, 2, antenna), with d before r."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled


@compiled
def _sincs(turns: Array, value: Array, slope: Array) -> None:
    """sinc of each baseline's difference, and its slope, from one sine and cosine for each antenna."""
    angle = np.pi * turns
    sines, cosines, start = np.sin(angle), np.cos(angle), 0
    for i in range(len(turns) - 1):
        count = len(turns) - i - 1
        others, s, c = angle[i + 1 :], sines[i + 1 :], cosines[i + 1 :]
        values, slopes = value[start : start + count], slope[start : start + count]
        own, sine, cosine = angle[i], sines[i], cosines[i]
        for j in range(count):
            x = own - others[j]
            small = abs(x) < 1e-3
            inverse = 1 / (1.0 if small else x)
            sinc = (sine * c[j] - cosine * s[j]) * inverse
            values[j] = 1 - x * x / 6 if small else sinc
            slopes[j] = np.pi * (-x / 3 if small else (cosine * c[j] + sine * s[j] - sinc) * inverse)
        start += count


@compiled
def smearing(turns: Array) -> Array:
    """The product of the two sincs, (n, baseline), for turns (n, 2, antenna)."""
    baselines = turns.shape[-1] * (turns.shape[-1] - 1) // 2
    result, other, slope = np.empty((len(turns), baselines)), np.empty(baselines), np.empty(baselines)
    for n in range(len(turns)):
        _sincs(turns[n, 0], result[n], slope)
        _sincs(turns[n, 1], other, slope)
        for b in range(baselines):
            result[n, b] *= other[b]
    return result


@compiled
def _add_outer(left: Array, right: Array, factor: Array, total: Array) -> None:
    """total[i, j] += left[i] conj(right[j]) factor[i, j]. Complex arrays are (2, ...): real, imaginary."""
    size, start = left.shape[1], 0
    for i in range(size - 1):
        count, x, y = size - i - 1, left[0, i], left[1, i]
        u, v, f = right[0, i + 1 :], right[1, i + 1 :], factor[start : start + count]
        real, imag = total[0, start : start + count], total[1, start : start + count]
        for j in range(count):
            real[j] += (x * u[j] + y * v[j]) * f[j]
            imag[j] += (y * u[j] - x * v[j]) * f[j]
        start += count


@compiled
def _multiply(matrix: Array, factor: Array, vector: Array, result: Array) -> None:
    """result = (matrix ⊙ factor) vector, for a packed Hermitian matrix."""
    size, start = vector.shape[1], 0
    result[:] = 0
    for i in range(size - 1):
        count, x, y = size - i - 1, vector[0, i], vector[1, i]
        u, v, f = vector[0, i + 1 :], vector[1, i + 1 :], factor[start : start + count]
        real, imag = matrix[0, start : start + count], matrix[1, start : start + count]
        out_real, out_imag, sum_real, sum_imag = result[0, i + 1 :], result[1, i + 1 :], 0.0, 0.0
        for j in range(count):
            p, q = real[j] * f[j], imag[j] * f[j]
            sum_real += p * u[j] - q * v[j]
            sum_imag += p * v[j] + q * u[j]
            out_real[j] += p * x + q * y
            out_imag[j] += p * y - q * x
        result[0, i] += sum_real
        result[1, i] += sum_imag
        start += count


@compiled
def _differences(values: Array, result: Array) -> None:
    """The transpose of taking x[i] − x[j] on each baseline."""
    size, start = len(result), 0
    result[:] = 0
    for i in range(size - 1):
        count, total = size - i - 1, 0.0
        row, others = values[start : start + count], result[i + 1 :]
        for j in range(count):
            total += row[j]
            others[j] -= row[j]
        result[i] += total
        start += count


@compiled
def misfit(
    data: Array,
    root: Array,
    modes: Array,
    signatures: Array,
    turns: Array,
    by_signature: Array,
    by_turns: Array,
) -> float:
    """χ² of data less transmitters less the best slow sky. Minus half its gradient fills the last two.

    data is (integration, channel, polarisation, 2, baseline), and signatures (transmitter, the same
    four, antenna). `root` is the root of the weights, and `modes` are those of `slow.sky_modes`.
    """
    integrations, channels, polarisations, _, baselines = data.shape
    count, cost = len(signatures), 0.0
    sincs, slopes = (
        np.empty((count, integrations, 2, baselines)),
        np.empty((count, integrations, 2, baselines)),
    )
    smear, left = (
        np.empty((count, integrations, baselines)),
        np.empty((integrations, polarisations, 2, baselines)),
    )
    amounts, work, ones = np.empty((modes.shape[1], baselines)), np.empty((2, baselines)), np.ones(baselines)
    pull = np.empty(baselines)
    for f in range(channels):
        for k in range(integrations):
            for t in range(count):
                _sincs(turns[t, k, f, 0], sincs[t, k, 0], slopes[t, k, 0])
                _sincs(turns[t, k, f, 1], sincs[t, k, 1], slopes[t, k, 1])
                for b in range(baselines):
                    smear[t, k, b] = sincs[t, k, 0, b] * sincs[t, k, 1, b]
            for h in range(polarisations):
                work[:] = 0
                for t in range(count):
                    _add_outer(signatures[t, k, f, h], signatures[t, k, f, h], smear[t, k], work)
                for part in range(2):
                    for b in range(baselines):
                        value = (data[k, f, h, part, b] - work[part, b]) * root[k, f, b]
                        left[k, h, part, b] = value
                        cost += value * value
        for series in range(2 * polarisations):
            h, part = series // 2, series % 2
            amounts[:] = 0
            for n in range(len(amounts)):
                for k in range(integrations):
                    for b in range(baselines):
                        amounts[n, b] += modes[f, n, k, b] * left[k, h, part, b]
                for b in range(baselines):
                    cost -= amounts[n, b] * amounts[n, b]
            for k in range(integrations):
                for n in range(len(amounts)):
                    for b in range(baselines):
                        left[k, h, part, b] -= modes[f, n, k, b] * amounts[n, b]
                for b in range(baselines):
                    left[k, h, part, b] *= root[k, f, b]
        for k in range(integrations):
            for t in range(count):
                pull[:] = 0
                for h in range(polarisations):
                    _multiply(left[k, h], smear[t, k], signatures[t, k, f, h], by_signature[t, k, f, h])
                    work[:] = 0
                    _add_outer(signatures[t, k, f, h], signatures[t, k, f, h], ones, work)
                    for b in range(baselines):
                        pull[b] += work[0, b] * left[k, h, 0, b] + work[1, b] * left[k, h, 1, b]
                for axis in range(2):
                    for b in range(baselines):
                        work[0, b] = pull[b] * slopes[t, k, axis, b] * sincs[t, k, 1 - axis, b]
                    _differences(work[0], by_turns[t, k, f, axis])
    return cost


@compiled
def project(
    values: Array, weight: Array, columns: Array, smear: Array, ridge: float, tolerance: float
) -> None:
    """Take from one matrix (2, baseline) its weighted fit by Σ (a xᴴ + x aᴴ) ⊙ S, by conjugate gradients.

    The a are `columns` (column, 2, antenna). The first have the S of `smear`, and the rest have 1.
    """
    count, _, size = columns.shape
    factors, weighted = np.ones((len(smear) + 1, len(weight))), np.empty((len(smear) + 1, len(weight)))
    for t in range(len(factors)):
        for b in range(len(weight)):
            if t < len(smear):
                factors[t, b] = smear[t, b]
            weighted[t, b] = factors[t, b] * weight[b]
    work, scale = np.zeros((2, len(weight))), np.empty((count, 2, size))
    remainder, direction, vector = np.empty_like(scale), np.zeros_like(scale), np.zeros((2, size))
    for c in range(count):
        t = min(c, len(smear))
        for i in range(size):
            vector[0, i] = columns[c, 0, i] ** 2 + columns[c, 1, i] ** 2
        for b in range(len(weight)):
            work[0, b] = factors[t, b]
        _multiply(work, weighted[t], vector, scale[c])
        floor = ridge * scale[c, 0].max()
        for i in range(size):
            scale[c, 0, i] = scale[c, 1, i] = 1 / (scale[c, 0, i] + floor) if floor > 0 else 0.0
    before, enough = 1.0, -1.0
    for _ in range(60):
        for c in range(count):
            _multiply(values, weighted[min(c, len(smear))], columns[c], remainder[c])
        flat, scales, moves, now = remainder.ravel(), scale.ravel(), direction.ravel(), 0.0
        for n in range(len(flat)):
            now += flat[n] * flat[n] * scales[n]
        enough = tolerance**2 * now if enough < 0 else enough
        if not now > enough:
            break
        for n in range(len(flat)):
            moves[n] = flat[n] * scales[n] + now / before * moves[n]
        work[:] = 0
        for c in range(count):
            _add_outer(columns[c], direction[c], factors[min(c, len(smear))], work)
            _add_outer(direction[c], columns[c], factors[min(c, len(smear))], work)
        curvature = 0.0
        for b in range(len(weight)):
            curvature += weight[b] * (work[0, b] ** 2 + work[1, b] ** 2)
        step, before = now / curvature, now
        for part in range(2):
            for b in range(len(weight)):
                values[part, b] -= step * work[part, b]
