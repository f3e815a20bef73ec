"""Reading chunks on the workers, and keeping their blocks in memory or on disk."""

import pickle
import tempfile
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path

from distimg.equation.blocks import Band, Block, Chunk, Contents
from distimg.equation.groups import Group, InMemory, Outline, Shelf
from distimg.equation.setup import Setup
from distimg.equation.sums import add

# The worker's scratch folder, in threads that are not Dask's.
scratch = ContextVar[str | None]("scratch", default=None)


def _scratch_folder() -> str:
    from distributed import get_worker

    return scratch.get() or get_worker().local_directory


class OnDisk:
    """A `Shelf` in the worker's scratch folder, for one band of a chunk."""

    nbytes = 0

    def __init__(self, blocks: list[Block], chunk: Chunk, band: Band) -> None:
        self.outlines, self._chunk, self._band = list(map(Outline.of, blocks)), chunk, band
        self._path: Path | None = None
        # Without room on disk, the input is read again on every pass.
        with (
            suppress(OSError),
            tempfile.NamedTemporaryFile(dir=_scratch_folder(), delete=False) as file,
        ):
            weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
            pickle.dump(blocks, file, protocol=5)
            file.flush()
            self._path = Path(file.name)

    def blocks(self) -> list[Block]:
        if self._path is not None:
            # The file is absent if Dask has moved this object to another worker.
            with suppress(FileNotFoundError), self._path.open("rb") as file:
                return pickle.load(file)
        return self._chunk.read([self._band])[0][0]


class Shelves(list[Shelf]):
    """What one read gave of one band."""

    def __sizeof__(self) -> int:
        """Tells Dask's scheduler that this is costly to move."""
        return sum(shelf.nbytes for shelf in self)


def read(
    chunks: list[Chunk], bands: list[Band], keep: bool, threads: int = 1
) -> tuple[list[Shelves], dict[int, Contents]]:
    """By band: the chunks' blocks, and what is in them. Only those that it is to `keep` use the threads."""
    shelves = [Shelves() for _ in bands]
    contents: dict[int, Contents] = {}
    with ThreadPoolExecutor(threads) as pool:
        found = (pool.map if keep and threads > 1 else map)(partial(Chunk.read, bands=bands), chunks)
        for chunk, by_band in zip(chunks, found, strict=True):
            for number, (blocks, counted) in by_band.items():
                contents = add(contents, {number: counted})
                if blocks:
                    shelves[number].append(InMemory(blocks) if keep else OnDisk(blocks, chunk, bands[number]))
    return shelves, contents


def make_group(setup: Setup, threads: int, *parts: Shelves) -> Group:
    """One band's blocks from some reads."""
    return Group(setup, [shelf for part in parts for shelf in part], threads)
