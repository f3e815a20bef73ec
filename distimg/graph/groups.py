"""Groups: the blocks that one task grids together, held in a worker's memory or on its disk."""

import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from distributed import get_worker

from distimg.core.arrays import Array
from distimg.core.observation import Header, Loader
from distimg.graph.blocks import Block, Setup, make_blocks
from distimg.graph.sums import Sums, total
from distimg.kernels.matrices import baseline_antennas

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Chunk:
    """How to read one piece of the observation."""

    loader: Loader
    header: Header
    integrations: slice
    channels: slice

    def read(self, setup: Setup) -> tuple[list[Block], dict[str, Any]]:
        return make_blocks(self.loader(), self.header, self.integrations, self.channels, setup)


@dataclass(frozen=True, eq=False)
class Outline:
    """Where a block lies in the uv plane and in its group's visibilities."""

    channels: slice
    uvw: Array
    frequencies: Array


class Stored:
    """The blocks of one chunk. Those that do not fit in memory wait in the worker's scratch folder."""

    def __init__(self, chunk: Chunk, blocks: list[Block], keep: bool) -> None:
        self.chunk, self.count = chunk, len(blocks)
        self.kept = blocks if keep else None
        self.path = None if keep else self._spill(blocks)

    def _spill(self, blocks: list[Block]) -> Path | None:
        # Without room on disk, the input is read again on every pass.
        with (
            suppress(OSError),
            tempfile.NamedTemporaryFile(dir=get_worker().local_directory, delete=False) as file,
        ):
            weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
            pickle.dump(blocks, file, protocol=5)
            file.flush()
            return Path(file.name)
        return None

    def blocks(self, setup: Setup) -> list[Block]:
        if self.kept is not None:
            return self.kept
        if self.path is not None:
            # The file is absent if Dask has moved this object to another machine.
            with suppress(FileNotFoundError), self.path.open("rb") as file:
                return pickle.load(file)
        return self.chunk.read(setup)[0]


@dataclass(frozen=True, eq=False)
class Group:
    """The unit of work of a Dask task."""

    setup: Setup
    stored: list[Stored]
    outlines: list[Outline]
    threads: int
    tapers: Array | None = None  # imaging weight of each uv cell over its natural weight

    def __sizeof__(self) -> int:
        """Tells Dask's scheduler that this is costly to move."""
        return sum(block.nbytes for stored in self.stored for block in stored.kept or ())

    def map(self, work: Callable[[int, Block], T]) -> Iterable[T]:
        """Apply `work` to each block and its number, in order."""
        start = 0
        for stored in self.stored:
            numbers, blocks = range(start, start + stored.count), stored.blocks(self.setup)
            if self.threads == 1:
                yield from map(work, numbers, blocks)
            else:
                with ThreadPoolExecutor(self.threads) as pool:
                    yield from pool.map(work, numbers, blocks)
            start += stored.count


def load_group(chunks: list[Chunk], setup: Setup, keep: bool, threads: int) -> tuple[Group, Sums]:
    """Read a group's chunks, and count what is in them."""
    stored, outlines, counts = [], [], []
    for chunk in chunks:
        blocks, census = chunk.read(setup)
        stored.append(Stored(chunk, blocks, keep))
        outlines += [Outline(block.channels, block.uvw, block.frequencies) for block in blocks]
        counts.append(census)
    return Group(setup, stored, outlines, threads), total(counts)


def with_tapers(group: Group, tapers: Array) -> Group:
    """The group under other imaging weights."""
    return replace(group, tapers=tapers)


class Rows:
    """A group's visibilities in the gridder's layout, (row, channel).

    Blocks of different channels cannot share a frequency axis, so then each visibility is a row.
    """

    def __init__(self, outlines: list[Outline]) -> None:
        self._shared = all(outline.channels == outlines[0].channels for outline in outlines)
        self.frequencies = outlines[0].frequencies if self._shared else outlines[0].frequencies[:1]
        first, second = baseline_antennas(outlines[0].uvw.shape[1])
        self._shapes = [(len(outline.uvw), len(first), len(outline.frequencies)) for outline in outlines]
        self._starts = np.cumsum([0, *(np.prod(shape) // len(self.frequencies) for shape in self._shapes)])
        self.baselines = np.empty((self._starts[-1], 3))
        for outline, start, stop in zip(outlines, self._starts, self._starts[1:], strict=False):
            baselines = outline.uvw[:, second] - outline.uvw[:, first]
            if not self._shared:
                baselines = baselines[:, :, None] * (outline.frequencies / self.frequencies)[:, None]
            self.baselines[start:stop] = baselines.reshape(-1, 3)

    def empty(self, dtype: type) -> Array:
        return np.empty((len(self.baselines), len(self.frequencies)), dtype)

    def of_block(self, visibilities: Array, number: int) -> Array:
        """A view (epoch, channel, pair) of one block's part."""
        rows = visibilities[self._starts[number] : self._starts[number + 1]]
        return rows.reshape(self._shapes[number]).swapaxes(1, 2)
