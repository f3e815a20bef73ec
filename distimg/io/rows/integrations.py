"""Grouping rows into integrations."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.io.rows.table import BLOCK_ROWS, Runs, Table

# Time stamps are one integration if they differ by less than this fraction of its length, and this time.
SAME_FRACTION = 0.02
SAME_SECONDS = 0.5
# UTC MJD seconds of the years 1858 and 2200.
TIME_RANGE = (0.0, 1.08e10)
# Baseline-dependent averaging at least doubles an integration; this leaves room for rounding.
_TWOFOLD = 1.9
BDA_MESSAGE = (
    "baseline-dependent averaging leaves no covariance matrix per integration; use the unaveraged data"
)


def find_integrations(table: Table, runs: Runs) -> tuple[Runs, Array, Array]:
    """From runs labelled by time: runs sorted by integration, and each one's centre and duration."""
    if not ((runs.labels >= TIME_RANGE[0]) & (runs.labels < TIME_RANGE[1])).all():
        raise InputError(f"{table.name}: some rows have no valid time")
    runs = runs[np.argsort(runs.labels, kind="stable")]
    stamps, first, stamp_of_run = np.unique(runs.labels, return_index=True, return_inverse=True)
    rows, place = np.unique(runs.starts[first], return_inverse=True)
    intervals = table.intervals(rows).astype(float)[place]
    step = float(np.quantile(np.diff(stamps), 0.5, method="lower")) if len(stamps) > 1 else 1.0
    intervals[~((intervals > 0) & (intervals < np.inf))] = step
    tolerance = min(SAME_FRACTION * max(np.median(intervals), step), SAME_SECONDS)
    begins = _beginnings(table, Runs(runs.starts, runs.lengths, stamp_of_run), np.diff(stamps) > tolerance)
    integrations = Runs(runs.starts, runs.lengths, (np.cumsum(begins) - 1)[stamp_of_run])
    counts = np.bincount(integrations.labels, runs.lengths)
    offsets = runs.labels - stamps[begins][integrations.labels]
    times = stamps[begins] + np.bincount(integrations.labels, offsets * runs.lengths) / counts
    if counts.min() < counts.max():
        _refuse_averaged(table, integrations, times)
    return integrations, times, intervals[begins]


def _beginnings(table: Table, by_stamp: Runs, apart: Array) -> Array:
    """Which stamps begin an integration. Close stamps that repeat a baseline are different integrations."""
    begins = np.concatenate([[True], apart])
    if begins.all():
        return begins
    group = np.cumsum(begins) - 1
    repeats = np.zeros(group[-1] + 1, bool)
    for span, block in Runs(by_stamp.starts, by_stamp.lengths, group[by_stamp.labels]).blocks(BLOCK_ROWS):
        rows, labels = block.rows()
        codes = _codes(*table.baselines(rows))
        order = np.lexsort((codes, labels))
        same = (np.diff(codes[order]) == 0) & (np.diff(labels[order]) == 0)
        repeats[span.start + labels[order][1:][same]] = True
    return begins | repeats[group]


def _codes(first: Array, second: Array) -> Array:
    return (np.minimum(first, second).astype(np.int64) << 32) + np.maximum(first, second)


def _refuse_averaged(table: Table, runs: Runs, times: Array) -> None:
    """Refuse a file in which baselines follow on without gaps at rates that differ twofold.

    Unequal integration times alone are common, and so are baselines that miss some integrations.
    """
    rows, integrations = next(runs.blocks(8 * BLOCK_ROWS))[1].rows()
    intervals = table.intervals(rows)
    if not intervals.max() > _TWOFOLD * intervals.min():
        return
    codes = _codes(*table.baselines(rows))
    order = np.lexsort((integrations, codes))
    codes, intervals, stamps = codes[order], intervals[order], times[integrations[order]]
    follows = (np.diff(codes) == 0) & np.isclose(np.diff(stamps), intervals[1:], rtol=SAME_FRACTION)
    follows &= np.isclose(intervals[:-1], intervals[1:], rtol=SAME_FRACTION)
    if follows.any():
        lengths, ends = intervals[1:][follows], stamps[1:][follows]
        slowest = lengths.argmax()
        meanwhile = (ends <= ends[slowest]) & (ends > ends[slowest] - lengths[slowest])
        if lengths[slowest] > _TWOFOLD * lengths[meanwhile].min():
            raise InputError(f"{table.name}: {BDA_MESSAGE}")
