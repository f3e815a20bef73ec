"""Access to casacore tables, and the main table of a Measurement Set as rows."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, require
from distimg.io.access import check_access
from distimg.io.rows.table import Cells, Rows, numbered

# casacore shares one object per table over the whole process, and is not thread-safe.
LOCK = threading.RLock()
SPECTRUM = "WEIGHT_SPECTRUM"
# DP3 needs integrations that abut, and four correlations. These keywords tell us what was filled in for it.
NOMINAL_INTERVAL, ONLY_POLARISATION = "INTERVAL_IS_NOMINAL", "ONLY_POLARISATION"
# On a column that we decompressed, or made from a compressed one.
CLIPPED = "AUTOCORRELATIONS_ARE_CLIPPED"
STOKES = dict(enumerate("I Q U V RR RL LR LL XX XY YX YY".split(), start=1))  # noqa: SIM905


def casacore() -> ModuleType:
    """The module `casacore.tables`."""
    if not os.environ.get("HOME"):  # as in some containers and batch jobs; casacore opens nothing without it
        home = os.path.expanduser("~")  # noqa: PTH111
        os.environ["HOME"] = tempfile.gettempdir() if home == "~" else home
    return require("casacore.tables", "ms", "A Measurement Set")


@contextmanager
def reading(path: Path, name: str) -> Iterator[Any]:
    """Hold the lock and an open table, without locking the file against other programs."""
    tables = casacore()
    with LOCK:
        try:
            with tables.table(str(path), ack=False, lockoptions="usernoread") as table:
                yield table
        except InputError:
            raise
        except (RuntimeError, ValueError, IndexError, KeyError) as error:
            cause = " ".join(str(error).split())
            if lacking := re.search(r"Shared library (\w+) not found|class (\w+) is not registered", cause):
                raise InputError(
                    f"{name}: it is stored with {lacking[1] or lacking[2]}, a storage manager that is not "
                    "installed here; install it, or copy the data with DP3 where it is installed"
                ) from error
            if path.exists() or not (path.parent / "table.dat").exists():  # a lost subtable is damage
                check_access(path, name)
            raise InputError(f"{name}: the Measurement Set is truncated or damaged ({cause})") from error


def subtable(main: Any, key: str, name: str) -> AbstractContextManager[Any]:
    """Open a subtable. Those of a selection or concatenation lie in another Measurement Set."""
    if key not in main.keywordnames():
        raise InputError(f"{name}: the Measurement Set has no {key} table")
    return reading(Path(main.getkeyword(key).removeprefix("Table: ")), name)


def reference(table: Any, key: str, default: str) -> str:
    """The frame that a column states for all its rows."""
    return str(table.getcolkeywords(key).get("MEASINFO", {}).get("Ref", default)).upper()


def is_clipped(table: Any, key: str) -> bool:
    """Whether compression spoilt a column's autocorrelations.

    Dysco's usual normalisation, AF, fits the range of its numbers to the cross-correlations alone.
    """
    manager = table.getdminfo(key)
    compressed = manager["TYPE"] == "DyscoStMan" and manager["SPEC"].get("normalization", "AF") == "AF"
    return compressed or CLIPPED in table.colkeywordnames(key)


@contextmanager
def selected(table: Any, rows: Rows) -> Iterator[tuple[Any, int, int]]:
    """A table, a first row and a count that give these rows."""
    if isinstance(rows, slice):
        yield table, rows.start, rows.stop - rows.start
    elif rows[-1] - rows[0] + 1 == len(rows):
        yield table, int(rows[0]), len(rows)
    else:
        with table.selectrows(rows.tolist()) as subset:  # it converts an array three times as slowly
            yield subset, 0, len(rows)


def column(table: Any, key: str, rows: Rows) -> Array:
    """Some rows of a column."""
    with selected(table, rows) as (source, start, count):
        return source.getcol(key, start, count)


def in_every_channel(values: Array, channels: int) -> Array:
    """(row, channel, correlation) from (row, correlation). `repeat` would hold the GIL."""
    return values[:, None].take(np.zeros(channels, int), axis=1)


@dataclass(frozen=True)
class MainTable:
    """The rows of one data description."""

    path: Path
    name: str
    data_column: str
    shape: tuple[int, int]  # (channel, correlation)
    dtype: np.dtype
    has_spectrum: bool = True  # false if WEIGHT_SPECTRUM is there, but was never filled in
    interval_column: str = "INTERVAL"
    repeated: bool = False  # one polarisation fills the first and the last correlation

    def baselines(self, rows: Rows) -> tuple[Array, Array]:
        with reading(self.path, self.name) as table:
            return column(table, "ANTENNA1", rows), column(table, "ANTENNA2", rows)

    def uvw(self, rows: Rows) -> Array:
        with reading(self.path, self.name) as table:
            return column(table, "UVW", rows)

    def intervals(self, rows: Rows) -> Array:
        with reading(self.path, self.name) as table:
            return column(table, self.interval_column, rows)

    def cells(self, rows: Rows, channels: slice) -> Cells:
        with reading(self.path, self.name) as table:
            data = self.spectra(table, self.data_column, rows, channels, self.dtype)
            weight = self.weights(table, rows, channels)
            flag = self.spectra(table, "FLAG", rows, channels, np.dtype(bool))
            flag[column(table, "FLAG_ROW", rows)] = True
        if flag.any():
            np.putmask(weight, flag, 0)
        return Cells(data, weight)

    def spectra(self, table: Any, key: str, rows: Rows, channels: slice, dtype: np.dtype) -> Array:
        """(row, channel, correlation) of a column, read straight into the result."""
        with selected(table, rows) as (source, start, count):
            values = np.empty((count, channels.stop - channels.start, self.shape[1]), dtype)
            if values.shape[1] == self.shape[0]:
                source.getcolnp(key, values, start, count)
            else:
                source.getcolslicenp(key, values, *self.corners(channels), [], start, count)
        return values

    def corners(self, channels: slice) -> tuple[list[int], list[int]]:
        """The first and last element of a range of channels in a cell."""
        return [channels.start, 0], [channels.stop - 1, self.shape[1] - 1]

    def weights(self, table: Any, rows: Rows, channels: slice) -> Array:
        """WEIGHT_SPECTRUM, or WEIGHT in every channel of the rows that have none."""
        key, single = SPECTRUM, np.dtype(np.float32)
        defined = np.zeros(0, bool)
        if self.has_spectrum and key in table.colnames():
            try:
                return self.spectra(table, key, rows, channels, single)
            except RuntimeError:  # undefined cells; or damage, which the second reading reports
                defined = self._defined(table, key, rows)
        weight = in_every_channel(column(table, "WEIGHT", rows), channels.stop - channels.start)
        if defined.any():
            weight[defined] = self.spectra(table, key, numbered(rows)[defined], channels, single)
        return weight

    def _defined(self, table: Any, key: str, rows: Rows) -> Array:
        with selected(table, rows) as (source, start, count):
            try:
                shapes = source.getcolshapestring(key, start, count)
                return np.broadcast_to(np.array(shapes) == str(list(self.shape)), count)
            except RuntimeError:
                return np.array([source.iscelldefined(key, row) for row in range(start, start + count)])
