"""The interface to a table of rows, and sets of rows stored as runs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from distimg.core.arrays import Array

Rows = slice | Array  # ascending row numbers
# Rows whose times, antennas and coordinates are in memory at once.
BLOCK_ROWS = 2**17


class Cells(NamedTuple):
    """Fresh arrays (row, channel, correlation). The weight is zero or less where flagged."""

    data: Array
    weight: Array


class Table(Protocol):
    """The rows of one spectral window. It is small when pickled, and opens its file in each call."""

    @property
    def name(self) -> str: ...

    def baselines(self, rows: Rows) -> tuple[Array, Array]:
        """The numbers of each row's two antennas."""
        ...

    def uvw(self, rows: Rows) -> Array:
        """(row, 3) metres, such that a source adds exp(+2πi uvw · (l, m, n − 1) f / c) to the data."""
        ...

    def intervals(self, rows: Rows) -> Array:
        """Integration times in seconds."""
        ...

    def cells(self, rows: Rows, channels: slice) -> Cells: ...


@dataclass(frozen=True, eq=False)
class Antennas:
    """The antennas that a file lists."""

    numbers: Array
    names: Sequence[str]
    positions: Array  # (antenna, 3) ITRF metres
    diameters: Array | float = 0.0  # metres: each antenna's, or one for all

    def __getitem__(self, places: Array) -> "Antennas":
        names = [self.names[k] for k in places]
        each = np.shape(self.diameters) == self.numbers.shape
        diameters = np.asarray(self.diameters)[places] if each else self.diameters
        return Antennas(self.numbers[places], names, self.positions[places], diameters)


@dataclass(frozen=True, eq=False)
class Runs:
    """Stretches of consecutive rows, each with a label: a time, or the number of an integration."""

    starts: Array
    lengths: Array
    labels: Array

    def __getitem__(self, which: slice | Array) -> "Runs":
        return Runs(self.starts[which], self.lengths[which], self.labels[which])

    def between(self, integrations: slice) -> "Runs":
        """The runs of a range of integrations, counted from its start. Labels must ascend."""
        part = self[slice(*np.searchsorted(self.labels, [integrations.start, integrations.stop]))]
        return Runs(part.starts, part.lengths, part.labels - integrations.start)

    def rows(self) -> tuple[Rows, Array]:
        """The rows in file order, as a slice if there are no gaps, and the label of each."""
        runs = self[np.argsort(self.starts)]
        labels = np.repeat(runs.labels, runs.lengths)
        first, last = int(runs.starts[0]), int(runs.starts[-1] + runs.lengths[-1])
        if last - first == len(labels):
            return slice(first, last), labels
        skipped = runs.starts - (np.cumsum(runs.lengths) - runs.lengths)
        return np.arange(len(labels)) + np.repeat(skipped, runs.lengths), labels

    def blocks(self, rows: int, least: int = 1) -> Iterator[tuple[slice, "Runs"]]:
        """Ranges of whole integrations with about `rows` rows at most, each counting as `least` or more."""
        counts = np.bincount(self.labels, self.lengths)
        step = max(int(rows // max(counts.max(), least)), 1)
        for start in range(0, len(counts), step):
            integrations = slice(start, min(start + step, len(counts)))
            yield integrations, self.between(integrations)


def scan(count: int, read: Callable[[slice], Sequence[Array]]) -> tuple[Runs, list[Array]]:
    """Split `count` rows into runs on which some columns are constant.

    The first column, the time, labels the runs. The others are returned with one value per run.
    """
    starts, values = [], []
    for start in range(0, count, 8 * BLOCK_ROWS):
        columns = read(slice(start, min(start + 8 * BLOCK_ROWS, count)))
        changes = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
        first = np.concatenate([[0], np.flatnonzero(changes) + 1])
        starts.append(start + first)
        values.append([column[first] for column in columns])
    times, *others = (np.concatenate(parts) for parts in zip(*values, strict=True))
    begins = np.concatenate(starts)
    return Runs(begins, np.diff(begins, append=count), times), others


def numbered(rows: Rows) -> Array:
    """Row numbers as an array."""
    return np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
