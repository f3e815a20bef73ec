"""An observation with its RFI removed, for other imagers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Header, Loader, Observation, Visibilities
from distimg.equation.blocks import Band, Block, Chunk, Contents, shifted
from distimg.equation.groups import Group, InMemory
from distimg.equation.predict import GroupSky
from distimg.equation.refill import refill
from distimg.equation.residual import Residual, cached
from distimg.equation.setup import Setup
from distimg.equation.solution import Solution
from distimg.equation.statistics.diagnostics import FilterStatistics, FilterSums
from distimg.equation.sums import Sum, add
from distimg.equation.tiling import tiling


@dataclass(frozen=True, eq=False)
class Filtered:
    """The data less their RFI; see `refill`.

    Matrices without RFI are passed on unchanged. Gains are not applied. The filters are made anew for
    each piece, from whole blocks, so that it needs no cluster and is the same however it is cut.
    """

    original: Observation
    setup: Setup
    at: Solution

    @property
    def header(self) -> Header:
        return self.original.header

    @cached
    def blocks(self) -> tuple[list[slice], list[slice]]:
        """Their ranges of integrations and of channels."""
        return tiling(self.header, [slice(0, self.setup.channels)])

    def loader(self, integrations: slice, channels: slice) -> Loader:
        """The piece's `statistics` are the `PieceSums` of all the blocks that it touches."""
        runs, spans = (
            [part for part in parts if part.start < wanted.stop and wanted.start < part.stop]
            for parts, wanted in zip(self.blocks, (integrations, channels), strict=True)
        )
        within = shifted(integrations, -runs[0].start), shifted(channels, -spans[0].start)
        return partial(_filter, Chunk.of(self.original, runs, spans), within, self.setup, self.at)


@dataclass(frozen=True, eq=False)
class PieceSums(Sum):
    """What was read of some blocks, and what their filters found."""

    contents: Contents
    filters: FilterSums | None  # None without data
    dropped: int  # visibilities that were newly flagged


def _filter(chunk: Chunk, within: tuple[slice, slice], setup: Setup, at: Solution) -> Visibilities:
    piece = chunk.loader()
    arrays = piece.data.copy(), piece.weight.copy(), piece.power.copy()
    blocks, contents = _split(chunk, piece, setup)
    sky = GroupSky(at.skies, Group(setup, [InMemory(blocks)]))
    statistics, sums = FilterStatistics(probes=np.zeros((0, 3))), None
    for block in blocks:
        residual = Residual(block, setup, sky.visibilities, at.gains)
        refill(residual, at.protected, *(array[_place(block, chunk)] for array in arrays))
        sums = add(sums, statistics.of_block(residual))
    if len(setup.pols) == 2:
        for pol, other in ((0, 1), (1, 0)):
            if (alone := (piece.weight[:, :, pol] > 0) & (piece.weight[:, :, other] == 0)).any():
                _filter_alone(chunk, piece, pol, alone.any(axis=-1), setup, at, arrays)
    # Like the reader's counts of flags, these are over all the correlations.
    usable = int(np.count_nonzero(piece.weight)) if piece.weight[:, :, : len(setup.pols)].any() else 0
    counted = PieceSums(replace(contents, usable=usable), sums, int((arrays[1][piece.weight > 0] == 0).sum()))
    data, weight, power = (array[within] for array in arrays)
    factor = weight_factor(weight, piece.weight[within])
    return Visibilities(data, weight, power, piece.invalid, piece.flagged, factor, counted)


def _split(chunk: Chunk, piece: Visibilities, setup: Setup) -> tuple[list[Block], Contents]:
    return chunk.split(piece, [Band(slice(0, setup.channels), setup)])[0]


def _place(block: Block, chunk: Chunk) -> tuple[slice, slice]:
    return shifted(block.integrations, -chunk.runs[0].start), shifted(block.channels, -chunk.spans[0].start)


def weight_factor(new: Array, old: Array) -> Array | None:
    """As `Visibilities` has it."""
    changed = (new > 0) & (new != old)
    return np.divide(new, old, out=np.ones_like(new), where=changed) if changed.any() else None


def _filter_alone(
    chunk: Chunk,
    piece: Visibilities,
    pol: int,
    wanted: Array,
    setup: Setup,
    at: Solution,
    arrays: tuple[Array, Array, Array],
) -> None:
    """Filter the `wanted` matrices (integration, channel) of one parallel hand, as --pol would.

    A block has only the baselines that are unflagged in both, so one feed's flags would spread to the other.
    """
    own = np.s_[:, :, pol : pol + 1]
    single = Visibilities(piece.data[own], piece.weight[own], piece.power[own])
    setup, gains = replace(setup, pols=(setup.pols[pol],)), at.gains
    if gains is not None:
        gains = replace(gains, values=gains.values[:, [pol]], flagged=gains.flagged[:, [pol]])
    blocks = _split(replace(chunk, header=replace(chunk.header, pols=setup.pols)), single, setup)[0]
    sky = GroupSky(at.skies, Group(setup, [InMemory(blocks)]))
    for block in blocks:
        here = _place(block, chunk)
        if not (which := wanted[here]).any():
            continue
        results = [array[here].copy() for array in (single.data, single.weight, single.power)]
        refill(Residual(block, setup, sky.visibilities, gains), at.protected, *results)
        for array, result in zip(arrays, results, strict=True):
            array[own][here][which] = result[which]
        # Without the other feed's filter, the RFI in the cross-hands of those baselines cannot be removed.
        had_rfi = (results[0] != single.data[here]).any(axis=-1, keepdims=True)
        spoilt = had_rfi & (piece.weight[here][:, :, [1 - pol]] == 0)
        for array in arrays[:2]:
            array[here][:, :, 2:] *= ~spoilt
