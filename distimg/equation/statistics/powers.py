"""Autocorrelations from the scatter of the cross-correlations, for files whose compression spoilt their own.

Entry (i, j) scatters with the variance P[i] P[j] / samples, to which the compression adds its rounding.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.residual import Residual
from distimg.kernels.matrices import baseline_product, ratio, squared, unpack

# Dysco's steps are even up to this share of a baseline's amplitude, and 23 times as wide at the whole of it.
FINELY_ROUNDED = 0.4
# Successive squared differences correlate by 1/4. So the means of two, which overlap, vary by 1.25 / 2, but
# add up as if by 1.5.
OVERLAP = 1.5 / (1.25 / 2)
# Each step of the fit of P[i] P[j] about halves its error.
STEPS = 8


@dataclass(frozen=True, eq=False)
class Scatter:
    """Estimates (integration, channel, pol, baseline) of each entry's variance times its weight."""

    values: Array
    counts: Array  # how much each is worth; 0 for none
    overlap: float = 1.0  # the variance of their mean over that of independent ones
    doubt: Array | float = 0.0  # (channel, pol, antenna) an error of the means that does not average out

    def mean(self) -> float:
        return float((self.values * self.counts).sum() / self.counts.sum())

    def by_antenna(self) -> Array:
        """Means (channel, pol, antenna) that differ only as far as their own errors do not explain."""
        sums, each = (unpack(part).sum(axis=-1) for part in (self.values * self.counts, self.counts))
        counts = each.sum(axis=0)
        means, alive = ratio(sums.sum(axis=0), counts), counts > 0
        squares = [_rows(self.counts**2 * self.values**order) for order in range(3)]
        apart = squares[2] - 2 * means * squares[1] + means**2 * squares[0]
        # What a filter spreads is shared by an antenna's baselines, and shows only between integrations.
        together = (sums - means * each) ** 2
        errors = self.overlap * ratio(np.maximum(apart, together.sum(axis=0)), counts**2)
        levels, live = _mean(means, alive), alive.any(axis=-1, keepdims=True)
        # Each baseline counts for two antennas.
        level_errors = 2 * ratio(_mean(errors, alive), alive.sum(axis=-1, keepdims=True, dtype=float))
        whole = levels[live].mean()
        steady = whole + _shrunk(levels - whole, level_errors, live)
        least = np.sqrt(level_errors[live].mean() / live.sum())  # the error of the whole
        return np.maximum(steady + _shrunk(means - levels, errors + self.doubt**2, alive), least) * alive


def powers_from_scatter(residual: Residual, values: Array) -> tuple[Array, Array]:
    """The diagonal (integration, channel, pol, antenna), without RFI, of matrices that lack one.

    `values` are their filtered residuals. Also gives each matrix's mean variance of rounding, over P[i] P[j].
    """
    stated = residual.weight * (residual.natural > 0)  # the filter's own weights also follow the rounding
    weight = np.broadcast_to(stated[:, :, None], values.shape).astype(float)
    present, power = weight > 0, residual.noise_power.reshape(residual.power.shape).astype(float)
    alive, rounding = (power > 0).sum(axis=-1, keepdims=True), np.zeros(values.shape[:3])
    rank = residual.nulls.rfi.rank.reshape(alive.shape) if residual.nulls else np.zeros_like(alive)
    kept = ratio(alive - rank, alive.astype(float)) ** 2  # each nulled dimension takes its share of the noise
    ways = [_differences(values * np.sqrt(ratio(1.0, kept)), weight, axis) for axis in (0, 1)]
    fine = _finely_rounded(residual, values, weight) if rank.any() else None
    if not (ways := [each for each in (*ways, fine) if each is not None and each.counts.any()]):
        return power, rounding
    # Sky and rounding only add to the scatter.
    thermal = _variances(min(ways, key=Scatter.mean), weight)
    power = np.where(thermal > 0, thermal * np.sqrt(residual.block.samples)[:, :, None, None], power)
    if fine in ways:
        excess = squared(values) - kept * baseline_product(_variances(fine, weight))
        rounding = _mean(ratio(excess, baseline_product(power)), present).clip(0)[..., 0] * (rank[..., 0] > 0)
    return power, rounding


def _differences(values: Array, weight: Array, axis: int) -> Scatter:
    """From neighbours in time or frequency, whose difference cancels the sky."""
    values, weight = np.moveaxis(values, axis, 0), np.moveaxis(weight, axis, 0)
    joint = ratio(weight[1:] * weight[:-1], weight[1:] + weight[:-1])
    sums, counts = np.zeros((2, *values.shape))
    for members in (np.s_[1:], np.s_[:-1]):
        sums[members] += squared(np.diff(values, axis=0)) * joint
        counts[members] += joint > 0
    return Scatter(np.moveaxis(ratio(sums, counts), 0, axis), np.moveaxis(counts, 0, axis), OVERLAP)


def _finely_rounded(residual: Residual, values: Array, weight: Array) -> Scatter:
    """From the real and imaginary parts that were small when they were stored, and so hardly rounded.

    The filter spreads the rounding of the large parts over all. Sending them through it again, with
    random signs, measures how much.
    """
    stored = residual.data - residual.less_rfi()
    rows = ratio(
        *(unpack(each).sum(axis=-1) for each in (squared(stored) * (weight > 0), 1.0 * (weight > 0)))
    )
    amplitude = np.sqrt(ratio(baseline_product(rows), _mean(rows, rows > 0)))
    small = (np.abs(_parts(stored)) <= FINELY_ROUNDED * amplitude) & (weight > 0)
    large, parts = ~small & (weight > 0), _parts(values)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], parts.shape)

    def filtered(noise: Array) -> Array:
        return weight * _parts(residual.filtered(residual.natural, noise[0] + 1j * noise[1])) ** 2

    seen = weight * parts**2
    even, spread = filtered(signs * small * np.sqrt(ratio(0.5, weight))), filtered(signs * large * parts)
    # Over the small parts, and over the large: seen = variance × even + factor × spread.
    sums = np.array([[each[which].sum() for each in (even, spread, seen)] for which in (small, large)])
    factor = np.linalg.lstsq(sums[:, :2], sums[:, 2])[0][1]
    counts = small.sum(axis=0, dtype=float)
    kept, spread = ratio(sums[0, 0], counts.sum()), (factor * spread * small).sum(axis=0)
    # The large parts had been filtered once already, which moved about this share of them between antennas.
    doubt = (1 - kept) * ratio(_rows(spread), kept * _rows(counts))
    return Scatter(ratio((seen * small).sum(axis=0) - spread, kept * counts), counts, doubt=doubt)


def _variances(scatter: Scatter, weight: Array) -> Array:
    """V (channel, pol, antenna) such that V[i] V[j] is the variance of entry (i, j)."""
    pairs = unpack((weight > 0).sum(axis=0, dtype=float))
    rows = scatter.by_antenna() * _rows(ratio(1.0, weight))
    found = np.sqrt(ratio(rows, pairs.sum(axis=-1)))
    for _ in range(STEPS):
        found = np.sqrt(found * ratio(rows, (pairs * found[..., None, :]).sum(axis=-1)))
    return found


def _shrunk(deviations: Array, errors: Array, alive: Array) -> Array:
    """Scaled to the variance that they would have without their `errors`.

    An uneven diagonal makes AAR read low, by its variance, whether that is true or an error.
    """
    true = max((deviations**2 - errors)[alive].mean(), 0)
    return deviations * np.sqrt(ratio(true, true + errors))


def _parts(values: Array) -> Array:
    return np.stack([values.real, values.imag]).astype(float)


def _rows(values: Array) -> Array:
    """Sums (channel, pol, antenna) over the integrations and each antenna's baselines."""
    return unpack(values.sum(axis=0, dtype=float)).sum(axis=-1)


def _mean(values: Array, alive: Array) -> Array:
    return ratio((values * alive).sum(axis=-1, keepdims=True), alive.sum(axis=-1, keepdims=True, dtype=float))
