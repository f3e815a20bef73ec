"""The flag table of a UVFITS file, AIPS FG, whose entries each flag a range of times, IFs and channels."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import DAY

_COLUMNS = ("SOURCE", "SUBARRAY", "FREQ ID", "ANTS", "TIME RANGE", "IFS", "CHANS", "PFLAGS")


@dataclass(frozen=True)
class RowKeys:
    """What an entry may select rows by, in the file's own numbers."""

    times: Array  # MJD seconds
    sources: Array
    setups: Array
    subarrays: Array
    first: Array
    second: Array


@dataclass(frozen=True)
class FlagTable:
    """Where the table is. It may have millions of entries, so each process reads it for itself."""

    path: Path
    place: int  # among the file's HDUs
    midnight: float  # MJD seconds, from which its times count

    def entries(self) -> dict[str, Array]:
        status = self.path.stat()
        return _read(self.path, self.place, (status.st_size, status.st_mtime_ns))

    def apply(self, weight: Array, keys: RowKeys, window: int, channels: slice) -> None:
        """Zero the flagged weights (row, channel, correlation). In every column, 0 stands for all."""
        table, order = self.entries(), np.argsort(keys.times)
        days = (keys.times[order] - self.midnight) / DAY
        starts, stops = (
            days.searchsorted(table["TIME RANGE"][:, 0]),
            days.searchsorted(table["TIME RANGE"][:, 1]),
        )
        wanted = (starts < stops) & _meets(table["IFS"], window, window + 1)
        for k in np.flatnonzero(wanted & _meets(table["CHANS"], channels.start, channels.stop)):
            rows = order[starts[k] : stops[k]]
            for column, own in (
                ("SOURCE", keys.sources),
                ("FREQ ID", keys.setups),
                ("SUBARRAY", keys.subarrays),
            ):
                if table[column][k, 0] > 0:  # a file with only one has no such parameter
                    rows = rows[(own[rows] == table[column][k, 0]) | (own[rows] == 0)]
            one, other = sorted(table["ANTS"][k], reverse=True)
            first, second = keys.first[rows], keys.second[rows]
            if other > 0:
                rows = rows[(np.maximum(first, second) == one) & (np.minimum(first, second) == other)]
            elif one > 0:
                rows = rows[(first == one) | (second == one)]
            low, high = table["CHANS"][k]
            span = slice(max(low - 1 - channels.start, 0), high - channels.start if high > 0 else None)
            for correlation in np.flatnonzero(table["PFLAGS"][k, : weight.shape[2]]):
                weight[rows, span, correlation] = 0


def _meets(ranges: Array, start: int, stop: int) -> Array:
    """Whether ranges, inclusive and counted from 1, meet a slice."""
    return (ranges[:, 0] <= stop) & ((ranges[:, 1] <= 0) | (ranges[:, 1] > start))


@lru_cache(maxsize=4)
def _read(path: Path, place: int, stamp: tuple[int, int]) -> dict[str, Array]:
    """`stamp` is only for the cache, which must not outlive a change to the file."""
    from astropy.io import fits

    with fits.open(path, memmap=False) as hdus:
        rows = hdus[place].data
        table = {key: np.array(rows[key], float).reshape(len(rows), -1) for key in _COLUMNS}
    times = table.pop("TIME RANGE")
    times[~times.any(axis=1)] = -np.finfo(np.float32).max / 2, np.finfo(np.float32).max / 2
    # The ends are in single precision, as the rows' times may be, and belong to the range.
    times += [-1, 1] * np.spacing(np.maximum(np.abs(times), 1).astype(np.float32))
    return {key: values.astype(int) for key, values in table.items()} | {"TIME RANGE": times}
