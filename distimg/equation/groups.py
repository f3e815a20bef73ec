"""Groups: the blocks of one band that are gridded in one call."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.blocks import Block, shifted
from distimg.equation.setup import Setup
from distimg.kernels.matrices import baseline_antennas

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Outline:
    """Where a block lies in its band and in the uv plane."""

    integrations: slice
    channels: slice
    uvw: Array
    frequencies: Array

    @classmethod
    def of(cls, block: Block) -> "Outline":
        return cls(block.integrations, block.channels, block.uvw, block.frequencies)


class Shelf(Protocol):
    """Some blocks, wherever they are kept."""

    outlines: list[Outline]
    nbytes: int  # in memory

    def blocks(self) -> list[Block]: ...


class InMemory:
    """The simplest shelf."""

    def __init__(self, blocks: list[Block]) -> None:
        self.outlines, self._blocks = list(map(Outline.of, blocks)), blocks
        self.nbytes = sum(block.nbytes for block in blocks)

    def blocks(self) -> list[Block]:
        return self._blocks


@dataclass(frozen=True, eq=False)
class Group:
    """The unit of work of a pass."""

    setup: Setup
    shelves: Sequence[Shelf]
    threads: int = 1
    cell_weights: Array | None = None  # imaging weight of each uv cell over its natural weight
    backdrops: dict[str, Array] = field(default_factory=dict)  # their visibilities, which never change

    @property
    def outlines(self) -> list[Outline]:
        return [outline for shelf in self.shelves for outline in shelf.outlines]

    def __sizeof__(self) -> int:
        """Tells a scheduler that this is costly to move."""
        return sum(shelf.nbytes for shelf in self.shelves)

    def map(self, work: Callable[[int, Block], T]) -> Iterable[T]:
        """Apply `work` to each block's number and the block, in order."""
        start = 0
        # Threads wait for each other after a shelf, so that only one is read from disk at a time.
        batches = (
            [self.shelves] if all(each.nbytes for each in self.shelves) else [[each] for each in self.shelves]
        )
        for shelves in batches:
            blocks = [block for shelf in shelves for block in shelf.blocks()]
            numbers = range(start, start + len(blocks))
            if self.threads == 1:
                yield from map(work, numbers, blocks)
            else:
                with ThreadPoolExecutor(self.threads) as pool:
                    yield from pool.map(work, numbers, blocks)
            start = numbers.stop


class Rows:
    """A group's visibilities in the gridder's layout, (row, channel), with zeros where it has no block.

    A baseline's integrations are adjacent rows, as the gridder takes together what is near in the uv plane.
    """

    def __init__(self, outlines: list[Outline]) -> None:
        self._first = min(outline.channels.start for outline in outlines)
        # Channels without a block hold nothing, so any frequency serves them.
        count = max(outline.channels.stop for outline in outlines) - self._first
        self.frequencies = np.full(count, outlines[0].frequencies[0])
        for outline in outlines:
            self.frequencies[shifted(outline.channels, -self._first)] = outline.frequencies
        runs = {outline.integrations.start: outline.uvw for outline in outlines}
        self._starts = dict(zip(runs, np.cumsum([0, *map(len, runs.values())]).tolist(), strict=False))
        uvw = np.concatenate(list(runs.values())).swapaxes(0, 1).copy()
        first, second = baseline_antennas(len(uvw))
        self._shape = len(first), uvw.shape[1], count
        self.baselines = (uvw[second] - uvw[first]).reshape(-1, 3)

    def zeros(self, dtype: type) -> Array:
        return np.zeros((len(self.baselines), len(self.frequencies)), dtype)

    def of_block(self, visibilities: Array, block: Block) -> Array:
        """A view (integration, channel, baseline) of one block's part."""
        start = self._starts[block.integrations.start]
        part = visibilities.reshape(self._shape)[:, start : start + len(block.times)]
        return part[:, :, shifted(block.channels, -self._first)].transpose(1, 2, 0)
