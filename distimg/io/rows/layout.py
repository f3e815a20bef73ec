"""The integrations, antennas and coordinates of a set of rows: all that is read on opening a file."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, NoData
from distimg.core.observation import CHUNK_ENTRIES
from distimg.io.feeds import Feeds
from distimg.io.frames import Field
from distimg.io.rows.coordinates import misfit, solve_antennas
from distimg.io.rows.integrations import find_integrations
from distimg.io.rows.table import BLOCK_ROWS, Antennas, Rows, Runs, Table, numbered
from distimg.io.validity import HUGE, TINY

# Errors of closure, as a fraction of the longest baseline. Above the first, flagged rows are suspected.
# The second is a phase error of 0.06 rad at 100 beams from the centre, and earns a warning.
SUSPECT_CLOSURE = 1e-5
POOR_CLOSURE = 1e-4
LONGEST_BASELINE = 1e10  # metres, far beyond space VLBI; a larger coordinate is junk


@dataclass(frozen=True, eq=False)
class Window:
    """One spectral window of a file, in the file's order."""

    number: int
    table: Table
    frequencies: Array
    widths: Array
    correlations: tuple[str, ...]
    dtype: np.dtype
    frame: str = "TOPOCENT"  # of the frequencies
    summed: bool = False  # the file declares I = XX + YY, where ours is their mean
    clipped: bool = False  # as in `Header`
    exposed: float = 1.0  # the fraction of an integration in which samples were taken
    weight_exponent: int = 0  # our weights are the file's times this power of two
    warnings: tuple[str, ...] = ()
    feeds: Feeds | None = None

    @property
    def scale(self) -> float:
        """Our visibilities over the file's."""
        return 2.0 if self.summed and "I" not in self.correlations else 1.0


@dataclass(frozen=True, eq=False)
class Layout:
    """Where each integration's rows are, and where its antennas were."""

    runs: Runs  # labelled by integration, ascending
    times: Array
    durations: Array
    antennas: Antennas  # those that have cross-correlations, by rising number
    uvw: Array  # (integration, antenna, 3) in the file's own frame
    measured: Array  # (integration, antenna) false where `uvw` comes from the antenna positions
    order: Array | None  # (2, row) antenna numbers, if all integrations have the same rows one after another
    warnings: tuple[str, ...]


def find_layout(windows: Sequence[Window], runs: Runs, listed: Antennas, field: Field) -> Layout:
    """Lay out runs, labelled by time, whose rows all the `windows` share."""
    table = windows[0].table
    runs, times, durations = find_integrations(table, runs)
    listed = _sorted(listed)
    uvw = field.predict(listed.positions, times)
    measured, used, error = np.zeros(uvw.shape[:2], bool), np.zeros(uvw.shape[1], bool), 0.0
    order = np.stack(table.baselines(runs.between(slice(0, 1)).rows()[0]))
    tidy = bool((np.diff(runs.starts) > 0).all() and np.ptp(np.bincount(runs.labels, runs.lengths)) == 0)
    for span, block in runs.blocks(BLOCK_ROWS, least=len(used) ** 2 // 64):
        rows, integrations = block.rows()
        numbers = np.stack(table.baselines(rows))
        tidy = tidy and bool((numbers.reshape(2, -1, order.shape[1]) == order[:, None]).all())
        first, second = _known(listed, numbers, table.name)
        cross, here = first != second, np.zeros_like(used)
        here[first[cross]] = here[second[cross]] = True
        if here.any():
            local = np.cumsum(here) - 1
            fit = _fit(windows, rows, cross, (integrations, local[first], local[second]), uvw[span, here])
            uvw[span, here], measured[span, here], error = fit[0], fit[1], max(error, fit[2])
            used |= here
    if not used.any():
        raise NoData(f"{table.name}: there are only autocorrelations, and no baselines to image")
    uvw = uvw[:, used] - uvw[:, used].mean(axis=1, keepdims=True)
    antennas, notes = listed[np.flatnonzero(used)], _warnings(uvw, measured, error)
    return Layout(runs, times, durations, antennas, uvw, measured[:, used], order if tidy else None, notes)


def _sorted(listed: Antennas) -> Antennas:
    """The antennas by rising number, with distinct names and finite positions."""
    names = [name.strip() or str(number) for name, number in zip(listed.names, listed.numbers, strict=True)]
    counts = Counter(names)
    names = [
        name if counts[name] == 1 else f"{name}#{k}" for name, k in zip(names, listed.numbers, strict=True)
    ]
    positions = np.where(np.abs(listed.positions) < LONGEST_BASELINE, listed.positions, 0)
    return Antennas(listed.numbers, names, positions, listed.diameters)[
        np.argsort(listed.numbers, kind="stable")
    ]


def _known(listed: Antennas, numbers: Array, name: str) -> Array:
    found = places(listed.numbers, numbers)
    if found.min() < 0:
        raise InputError(
            f"{name}: some rows have antenna {numbers[found < 0][0]}, which the file does not list"
        )
    return found


def places(numbers: Array, wanted: Array) -> Array:
    """The place of each wanted number among ascending `numbers`, or −1."""
    if len(numbers) and numbers[0] >= 0 and numbers[-1] < 2**16:
        lookup = np.full(int(numbers[-1]) + 3, -1)
        lookup[numbers + 1] = np.arange(len(numbers))
        return lookup.take(wanted + 1, mode="clip")
    found = np.searchsorted(numbers, wanted)
    return np.where(np.isin(wanted, numbers), found, -1)


def _fit(
    windows: Sequence[Window], rows: Rows, cross: Array, index: tuple[Array, Array, Array], guess: Array
) -> tuple[Array, Array, float]:
    """Coordinates (integration, antenna, 3), which of them were measured, and the error of closure."""
    uvw = windows[0].table.uvw(rows)
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.einsum("ij,ij->i", uvw, uvw)
    keep = cross & (squares > 0) & (squares < LONGEST_BASELINE**2)
    for careful in (False, True):
        if careful:
            keep &= _usable(windows, numbered(rows))
        integrations, first, second, values = (column.compress(keep, axis=0) for column in (*index, uvw))
        solution = solve_antennas(integrations, first, second, values, guess)
        error = misfit(integrations, first, second, values, solution)
        # Junk in a row that closes no loop shows only in its length.
        extent = np.sqrt(squares[keep].max(initial=0))
        if error <= SUSPECT_CLOSURE * extent and extent <= 4 * np.abs(guess).max():
            break
    measured = np.zeros(guess.shape[:2], bool)
    measured[integrations, first] = measured[integrations, second] = True
    return solution, measured, error


def _usable(windows: Sequence[Window], rows: Array) -> Array:
    """Whether each row has any unflagged, valid data."""
    usable = np.zeros(len(rows), bool)
    for window in windows:
        step = max(CHUNK_ENTRIES // len(window.frequencies), 1)
        for start in range(0, len(rows), step):
            data, weight = window.table.cells(rows[start : start + step], slice(0, len(window.frequencies)))
            with np.errstate(invalid="ignore", over="ignore"):
                size = np.abs(data)
            usable[start : start + step] |= ((weight > 0) & (size > TINY) & (size < HUGE)).any(axis=(1, 2))
    return usable


def _warnings(uvw: Array, measured: Array, error: float) -> tuple[str, ...]:
    if not measured.any():
        return ("no row has a usable UVW; coordinates were computed from the antenna positions",)
    return closure_warnings(uvw, error)


def closure_warnings(uvw: Array, error: float) -> tuple[str, ...]:
    """A warning if baselines differ from the antenna coordinates by enough to matter."""
    fraction = error / max(np.ptp(uvw, axis=1).max(), TINY)
    if fraction <= POOR_CLOSURE:
        return ()
    return (
        f"the baselines' UVW differ by up to {error:.3g} m from any set of antenna coordinates; "
        f"sources more than {0.01 / fraction:.0f} beams from the phase centre may be smeared",
    )
