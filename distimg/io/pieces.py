"""How a writer cuts an observation into pieces."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distimg.core.observation import CHUNK_ENTRIES, Header, Loader, Observation

Tile = tuple[slice, slice]  # integrations and channels
# Is given the sum of the pieces' statistics before the output appears, and may refuse it by raising.
Review = Callable[[Any], None]
# Even a small observation has to keep several threads busy.
FEWEST_PIECES = 8


@dataclass(frozen=True, eq=False)
class Blocked:
    """An observation that is computed in blocks, so that any part of a block costs as much as all of it."""

    whole: Observation
    runs: list[slice]  # the blocks' integrations
    spans: list[slice]  # and their channels
    dtype: np.dtype

    @property
    def header(self) -> Header:
        return self.whole.header

    def loader(self, integrations: slice, channels: slice) -> Loader:
        return self.whole.loader(integrations, channels)


def tiles_of(observation: Observation, entries: int = CHUNK_ENTRIES) -> list[Tile]:
    """Pieces of up to `entries` visibilities per polarisation, or of one block. They never cut a block."""
    header = observation.header
    if not isinstance(observation, Blocked):
        return header.chunks(entries)
    matrices = min(entries // header.baselines, header.samples.size // FEWEST_PIECES)
    spans = _gathered(observation.spans, matrices // _longest(observation.runs))
    runs = _gathered(observation.runs, matrices // _longest(spans))
    return [(run, span) for run in runs for span in spans]


def largest(tiles: list[Tile]) -> tuple[int, int]:
    """The most integrations and the most channels in a tile."""
    return _longest([run for run, _ in tiles]), _longest([span for _, span in tiles])


def _longest(parts: list[slice]) -> int:
    return max(part.stop - part.start for part in parts)


def _gathered(parts: list[slice], longest: int) -> list[slice]:
    found = parts[:1]
    for part in parts[1:]:
        if part.stop - found[-1].start <= longest:
            found[-1] = slice(found[-1].start, part.stop)
        else:
            found.append(part)
    return found
