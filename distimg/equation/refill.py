"""One block of a filtered copy. What the filters take of the sky is refilled from its estimates."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Points
from distimg.equation.filters.scans import ScanFit, make_scan, scans_of
from distimg.equation.filters.smeared import Smeared
from distimg.equation.residual import Residual
from distimg.kernels.filters import filter_cross_hands
from distimg.kernels.matrices import adjoint, baseline_product, pack, ratio, unpack
from distimg.kernels.smeared.cross import cross_hand_rfi
from distimg.kernels.smeared.scan import SlowSky

# Each round returns about 1 − 2q / p of the sky that is still missing.
ROUNDS = 5


def refill(residual: Residual, protected: Points, data: Array, weight: Array, power: Array) -> None:
    """Write a block's filtered values over its part of a piece. Matrices without RFI stay as they are."""
    nulls, block, shape = residual.search(protected), residual.block, residual.data.shape[:3]
    rfi = nulls.rfi
    nulled = (rfi.rank > 0).reshape(*shape, 1)
    touched = (nulled | rfi.abandoned.reshape(nulled.shape)).max(axis=2, keepdims=True)
    for where, _ in nulls.trusts if isinstance(nulls, Smeared) else ():
        touched[where] = True
    factor = ratio(nulls.weights(block.weight), block.weight) * (residual.natural > 0)
    weight *= np.where(touched, factor[:, :, None], 1)
    if nulled.any():
        refilled = _with_slow_sky(residual) + (0 if residual.sky is None else residual.sky)
        if residual.gains is not None:
            refilled = refilled * baseline_product(residual.gains).reshape(refilled.shape)
        parallel, noise = slice(0, residual.polarisations), rfi.noise_power.reshape(residual.power.shape)
        np.copyto(data[:, :, parallel], refilled, where=nulled)
        np.copyto(power[:, :, parallel], noise, where=nulled & np.isfinite(residual.power) & (noise > 0))
    if nulled.any() and block.cross_data.size:
        for fit in nulls.fits if isinstance(nulls, Smeared) else ():
            data[fit.where][:, :, 2:] -= _smeared_cross_hands(residual, fit, weight[:, :, 2:])
        _project_cross_hands(
            data[:, :, 2:], weight[:, :, 2:], rfi.signatures.reshape(*residual.power.shape, -1)
        )
    data *= weight > 0


def _with_slow_sky(residual: Residual) -> Array:
    """The filtered residual. Where scans allow, only its fast part passes through the filters."""
    nulls, block, weight = residual.nulls, residual.block, residual.natural
    assert nulls is not None

    def around(sky: Array | int) -> Array:
        return nulls.apply(residual.values - sky, weight, subtract=True) + sky

    if not isinstance(nulls, Smeared) or nulls.slow_sky is None:
        return around(0)
    sky, plain = nulls.slow_sky.copy(), nulls.plain.rfi.rank.reshape(residual.data.shape[:3]) > 0
    result, field = around(sky), residual.setup.field
    slow = [
        (where, SlowSky(make_scan(block, where, result, weight, residual.power, field)))
        for where in scans_of(block, field.radius)
        if plain[where].any() and weight[where].any()
    ]
    for _ in range(ROUNDS if slow else 0):
        for where, part in slow:
            sky[where] = part.estimate(result[where])
        result = around(sky)
    return result


def _smeared_cross_hands(residual: Residual, fit: ScanFit, weight: Array) -> Array:
    block, both = residual.block, weight.min(axis=2)
    if not both[fit.where].any():
        return np.zeros(())
    scan = make_scan(block, fit.where, block.cross_data, both, block.power, residual.setup.field)
    shape = (*scan.values.shape[:3], *fit.signatures.shape[1:])
    smear = replace(fit, signatures=fit.signatures[::2]).smear()
    return cross_hand_rfi(scan, fit.signatures.reshape(shape), smear.reshape(*shape[:2], *smear.shape[1:]))


def _project_cross_hands(data: Array, weight: Array, signatures: Array) -> None:
    """XY is the first cross-hand above the diagonal, and the conjugate of the second, YX, below it."""
    if not (which := signatures.any(axis=(2, 3, 4))).any():
        return
    values, weights, signatures = unpack(data[which]), unpack(weight[which]), signatures[which]
    present = (np.triu(weights[:, 0]) + np.tril(weights[:, 1])).astype(values.real.dtype)
    cross = filter_cross_hands(values[:, 0], values[:, 1], present, (signatures[:, 0], signatures[:, 1]))
    data[which, 0], data[which, 1] = pack(cross), pack(adjoint(cross))
