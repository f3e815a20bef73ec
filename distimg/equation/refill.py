"""One block of a filtered copy, in which the sky is as bright as it was.

The sky that is known goes round the filters. What they pass of the rest is divided by the fraction that they
pass, and the weights are multiplied by it. An imager then has the filters' mean PSF, and the true noise.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Points
from distimg.equation.cross import cross_hand_nulls, filter_cross_hands
from distimg.equation.filters.base import Nulls
from distimg.equation.filters.probing import LEAST_PASSED
from distimg.equation.filters.scans import make_scan, scans_of
from distimg.equation.filters.smeared import Smeared
from distimg.equation.residual import Residual
from distimg.kernels.matrices import baseline_product, ratio
from distimg.kernels.smeared.scan import SlowSky

# Each round returns about 1 − 2q / p of the sky that is still missing.
ROUNDS = 5


def refill(residual: Residual, protected: Points, data: Array, weight: Array, power: Array) -> None:
    """Write a block's filtered values over its part of a piece. Matrices without RFI stay as they are."""
    nulls, block, shape = residual.search(protected), residual.block, residual.data.shape[:3]
    rfi = nulls.rfi
    nulled = (rfi.rank > 0).reshape(*shape, 1)
    touched = (nulled | rfi.abandoned.reshape(nulled.shape)).max(axis=2, keepdims=True)
    factor = ratio(nulls.weights(block.weight), block.weight)
    touched |= np.any((factor < 1) & (block.weight > 0), axis=-1, keepdims=True)[..., None]
    factor *= residual.natural > 0
    weight *= np.where(touched, factor[:, :, None], 1)
    if nulled.any():
        passed = _passed(nulls, residual.natural, shape)
        slow, rest = _slow_and_rest(residual)
        refilled = rest / passed + slow + (0 if residual.sky is None else residual.sky)
        if residual.gains is not None:
            refilled = refilled * baseline_product(residual.gains).reshape(refilled.shape)
        parallel, noise = slice(0, residual.polarisations), rfi.noise_power.reshape(residual.power.shape)
        np.copyto(data[:, :, parallel], refilled, where=nulled)
        weight[:, :, parallel] *= passed
        np.copyto(power[:, :, parallel], noise, where=nulled & np.isfinite(residual.power) & (noise > 0))
    if nulled.any() and block.cross_data.size:
        filter_cross_hands(residual, nulls, data[:, :, 2:], weight[:, :, 2:])
        if rfi.signatures.any():
            passed = _passed(cross_hand_nulls(nulls), residual.natural, shape).mean(axis=2, keepdims=True)
            data[:, :, 2:] /= passed
            weight[:, :, 2:] *= passed
    data *= weight > 0


def _passed(nulls: Nulls, weight: Array, shape: tuple[int, ...]) -> Array:
    return nulls.passed(weight, by_baseline=True).reshape(*shape, -1).clip(LEAST_PASSED)


def _slow_and_rest(residual: Residual) -> tuple[Array | int, Array]:
    """The residual's slow sky, where scans give one, and the rest of it through the filters."""
    nulls, block, weight = residual.nulls, residual.block, residual.natural
    assert nulls is not None

    def without(sky: Array | int) -> Array:
        return nulls.apply(residual.values - sky, weight, subtract=True)

    if not isinstance(nulls, Smeared) or nulls.slow_sky is None:
        return 0, without(0)
    sky, plain = nulls.slow_sky.copy(), nulls.plain.rfi.rank.reshape(residual.data.shape[:3]) > 0
    rest, field = without(sky), residual.setup.field
    slow = [
        (where, SlowSky(make_scan(block, where, rest, weight, residual.power, field)))
        for where in scans_of(block, field.radius)
        if plain[where].any() and weight[where].any()
    ]
    for _ in range(ROUNDS if slow else 0):
        for where, part in slow:
            sky[where] = part.clear_sky(sky[where] + rest[where])
        rest = without(sky)
    return sky, rest
