"""The cross-hands of a block, through the filters that its parallel hands gave."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.base import Nulls
from distimg.equation.filters.project import Projection
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.scans import make_scan
from distimg.equation.filters.smeared import Smeared
from distimg.equation.residual import Residual
from distimg.kernels.filters import project_cross_hands
from distimg.kernels.matrices import adjoint, baseline_antennas, pack, unpack
from distimg.kernels.smeared.cross import cross_hand_rfi


def cross_residual(residual: Residual, sky: Array | None) -> Array:
    """XY and YX over the gains, less the model's visibilities `sky`, and filtered."""
    values, weight = residual.block.cross_data.astype(residual.data.dtype), residual.cross_imaging
    if residual.gains is not None:
        gains, (first, second) = (
            residual.gains.reshape(residual.power.shape),
            baseline_antennas(residual.power.shape[-1]),
        )
        values /= gains[..., first] * gains[:, :, ::-1, second].conj()
    values = (values if sky is None else values - sky) * (weight > 0)[:, :, None]
    if residual.nulls is not None and residual.nulls.rfi.rank.any():
        filter_cross_hands(residual, residual.nulls, values, np.repeat(weight[:, :, None], 2, axis=2))
    return values


def filter_cross_hands(residual: Residual, nulls: Nulls, values: Array, weight: Array) -> None:
    """Take the RFI out of XY and YX (integration, channel, 2, baseline), in place."""
    for fit in nulls.fits if isinstance(nulls, Smeared) else ():
        for layer in fit.layers:
            values[fit.where] -= _smeared(residual, layer, values, weight.min(axis=2))
    _project(values, weight, nulls.rfi.signatures.reshape(*residual.power.shape, -1))


def cross_hand_nulls(nulls: Nulls) -> Nulls:
    """Those that take as much of the sky. A pair of smeared transmitters takes only one number."""
    rfi = replace(nulls.rfi, rank=nulls.rfi.signatures.any(axis=1).sum(axis=-1))
    return Projection(rfi, [], np.zeros(len(rfi.rank), bool))


def _smeared(residual: Residual, fit: ScanFit, values: Array, weight: Array) -> Array:
    if not weight[fit.where].any():
        return np.zeros(())
    scan = make_scan(residual.block, fit.where, values, weight, residual.block.power, residual.setup.field)
    shape = (*scan.values.shape[:3], *fit.signatures.shape[1:])
    smear = fit.smear()
    smear = (smear[::2] + smear[1::2]) / 2
    return cross_hand_rfi(scan, fit.signatures.reshape(shape), smear.reshape(*shape[:2], *smear.shape[1:]))


def _project(data: Array, weight: Array, signatures: Array) -> None:
    """XY is the first cross-hand above the diagonal, and the conjugate of the second, YX, below it."""
    if not (which := signatures.any(axis=(2, 3, 4))).any():
        return
    values, weights, signatures = unpack(data[which]), unpack(weight[which]), signatures[which]
    present = (np.triu(weights[:, 0]) + np.tril(weights[:, 1])).astype(values.real.dtype)
    cross = project_cross_hands(values[:, 0], values[:, 1], present, (signatures[:, 0], signatures[:, 1]))
    data[which, 0], data[which, 1] = pack(cross), pack(adjoint(cross))
