"""An observation with its RFI removed, for other imagers."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Header, Loader, Observation, Visibilities
from distimg.equation.blocks import Band, Chunk, shifted
from distimg.equation.predict import DirectSky
from distimg.equation.residual import Residual
from distimg.equation.setup import Setup
from distimg.equation.solution import Solution
from distimg.equation.tiling import tiling
from distimg.kernels.filters import filter_cross_hands
from distimg.kernels.matrices import adjoint, baseline_product, pack, unpack


@dataclass(frozen=True, eq=False)
class Filtered:
    """The filtered residual plus the sky model, which refills the nulled dimensions.

    Matrices without RFI are passed on unchanged. Gains are not applied. The filters are made anew for
    each piece, from whole blocks, so that it needs no cluster and is the same however it is cut.
    """

    original: Observation
    setup: Setup
    at: Solution
    allowance: Array

    @property
    def header(self) -> Header:
        return self.original.header

    def loader(self, integrations: slice, channels: slice) -> Loader:
        band = Band(slice(0, self.setup.channels), self.setup)
        runs, spans = (
            [part for part in parts if part.start < wanted.stop and wanted.start < part.stop]
            for parts, wanted in zip(
                tiling(self.header, [band.channels]), (integrations, channels), strict=True
            )
        )
        within = shifted(integrations, -runs[0].start), shifted(channels, -spans[0].start)
        return partial(_filter, Chunk.of(self.original, runs, spans), within, band, self.at, self.allowance)


def _filter(
    chunk: Chunk, within: tuple[slice, slice], band: Band, at: Solution, allowance: Array
) -> Visibilities:
    piece, setup = chunk.loader(), band.setup
    arrays = piece.data.copy(), piece.weight.copy(), piece.power.copy()
    sky = DirectSky(at.sky, setup.centre, setup.pols)
    for block in chunk.split(piece, [band])[0][0]:
        residual = Residual(block, setup, sky.visibilities(block), at.gains)
        here = (
            shifted(block.integrations, -chunk.runs[0].start),
            shifted(block.channels, -chunk.spans[0].start),
        )
        _replace(residual, allowance, *(array[here] for array in arrays))
    data, weight, power = (array[within] for array in arrays)
    return Visibilities(data, weight, power, piece.invalid, piece.flagged)


def _replace(residual: Residual, allowance: Array, data: Array, weight: Array, power: Array) -> None:
    """Write a block's filtered values over its part of a piece."""
    rfi, shape = residual.search(allowance).rfi, residual.data.shape[:3]
    nulled = (rfi.rank > 0).reshape(*shape, 1)
    touched = (nulled | rfi.abandoned.reshape(nulled.shape)).any(axis=2, keepdims=True)
    weight *= ~touched | (residual.natural > 0)[:, :, None]
    refilled = residual.filtered(residual.natural) + (0 if residual.sky is None else residual.sky)
    if residual.gains is not None:
        refilled = refilled * baseline_product(residual.gains).reshape(refilled.shape)
    parallel = slice(0, residual.polarisations)
    np.copyto(data[:, :, parallel], refilled, where=nulled)
    noise_power = rfi.noise_power.reshape(residual.power.shape)
    np.copyto(
        power[:, :, parallel], noise_power, where=nulled & np.isfinite(residual.power) & (noise_power > 0)
    )
    block, which = residual.block, nulled.max(axis=(2, 3))
    if block.cross_data.size and which.any():
        signatures = rfi.signatures.reshape(*residual.power.shape, -1)[which]
        # XY is the first cross-hand above the diagonal, and the conjugate of the second, YX, below it.
        values, weights = unpack(block.cross_data[which]), unpack(weight[which][:, 2:])
        present = (np.triu(weights[:, 0]) + np.tril(weights[:, 1])).astype(values.real.dtype)
        cross = filter_cross_hands(values[:, 0], values[:, 1], present, (signatures[:, 0], signatures[:, 1]))
        data[which, 2], data[which, 3] = pack(cross), pack(adjoint(cross))
    data *= weight > 0
