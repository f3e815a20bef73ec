"""Autocorrelations from the scatter of the cross-correlations, for files whose own are spoilt."""

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.residual import Residual
from distimg.kernels.matrices import ratio, squared, unpack

# With a unit diagonal, a covariance has no eigenvalue below 0. An estimate is raised to keep this far off.
LEAST_EIGENVALUE = 0.05
# The scatter follows the antennas' RFI if its slope has so many times its error.
FOLLOWS = 3.0
# A smaller share of the scatter than this is lost in the errors of that slope.
LEAST_THERMAL = 0.1


def powers_from_scatter(residual: Residual, values: Array, covariance: Array) -> Array:
    """The diagonal (integration, channel, pol, antenna), without RFI, of matrices that lack one.

    `values` are their filtered visibilities. Entry (i, j) scatters with the variance P[i] P[j] / samples,
    and the difference of neighbours in time or frequency cancels the sky.
    """
    present = np.broadcast_to((residual.natural > 0)[:, :, None], values.shape)
    rows = [_variances(values, present, axis) for axis in (0, 1) if values.shape[axis] > 1]
    if residual.nulls is not None:
        rfi, stated = (
            _by_antenna(each * present, present)
            for each in (
                squared(residual.values - residual.less_rfi()),
                ratio(1.0, residual.natural)[:, :, None],
            )
        )
        rows = [levelled(each, stated, rfi) for each in rows]
    estimates = [np.where(each > 0, ratio(each, np.sqrt(_mean(each, each > 0))), np.nan) for each in rows]
    power = residual.noise_power.reshape(residual.power.shape).astype(float)
    if estimates:
        quietest = np.fmin.reduce(estimates) * np.sqrt(residual.block.samples)[:, :, None, None]
        if residual.nulls is not None:  # each nulled dimension takes its share of the noise
            alive = (power > 0).sum(axis=-1, keepdims=True)
            quietest *= ratio(alive.astype(float), alive - residual.nulls.rfi.rank.reshape(alive.shape))
        power = np.where(quietest > 0, quietest, power)
    scale = ratio(1.0, np.sqrt(power))
    lowest = np.linalg.eigvalsh(covariance * scale[..., None] * scale[..., None, :])[..., :1]
    return power * np.maximum(-lowest / (1 - LEAST_EIGENVALUE), 1)


def levelled(variances: Array, stated: Array, rfi: Array) -> Array:
    """`variances` (..., antenna), with the compression's own noise shared out as the weights have `stated`.

    It rounds in steps that grow with the visibilities, so its noise follows their squared `rfi`. Taken for
    the antennas' own, that would make the diagonal uneven, and AAR read low. Left out, it would bring the
    matrix nearer to singular, and do the same.
    """
    alive, x, y = variances > 0, ratio(rfi, stated), ratio(variances, stated)
    mean_x, mean_y = _mean(x, alive), _mean(y, alive)
    xx, xy, yy = (_mean(each, alive) for each in ((x - mean_x) ** 2, (x - mean_x) * y, (y - mean_y) ** 2))
    freedom = alive.sum(axis=-1, keepdims=True) - 2
    follows = (xy > 0) & (freedom > 0) & (freedom * xy**2 > FOLLOWS**2 * (xx * yy - xy**2))
    slope = ratio(xy, xx) * follows
    thermal = np.maximum(mean_y - slope * mean_x, LEAST_THERMAL * mean_y)
    return variances * ratio(thermal + slope * mean_x, thermal + slope * x)


def _variances(values: Array, present: Array, axis: int) -> Array:
    """The mean (channel, pol, antenna) of each antenna's baselines; 0 without neighbours."""
    values, present = np.moveaxis(values, axis, 0), np.moveaxis(present, axis, 0)
    both = present[1:] & present[:-1]

    def shared(pairs: Array) -> Array:
        """Each difference counts for both of its members."""
        each = np.zeros(values.shape)
        each[1:] += pairs
        each[:-1] += pairs
        return np.moveaxis(each, 0, axis)

    return _by_antenna(shared(squared(np.diff(values, axis=0).astype(complex)) * both / 2), shared(both))


def _by_antenna(sums: Array, counts: Array) -> Array:
    """Means (channel, pol, antenna) over the integrations and each antenna's baselines."""
    return ratio(*(unpack(each.sum(axis=0, dtype=float)).sum(axis=-1) for each in (sums, counts)))


def _mean(values: Array, alive: Array) -> Array:
    return ratio((values * alive).sum(axis=-1, keepdims=True), alive.sum(axis=-1, keepdims=True, dtype=float))
