"""Opening a Measurement Set: its subtables, and the layout of its rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, NoData
from distimg.core.observation import FREQUENCY_FRAMES
from distimg.core.options import ReadOptions
from distimg.io.frames import MOVING, Field, utc_from
from distimg.io.ms import contents
from distimg.io.ms.fields import read_field
from distimg.io.ms.subtables import NOMINAL_DIAMETER, UNKNOWN_DIAMETER
from distimg.io.ms.tables import (
    NOMINAL_INTERVAL,
    STOKES,
    MainTable,
    column,
    is_clipped,
    reading,
    reference,
    subtable,
)
from distimg.io.rows.integrations import BDA_MESSAGE
from distimg.io.rows.layout import Window, find_layout
from distimg.io.rows.observation import RowObservation, observe
from distimg.io.rows.table import Antennas, Runs, scan
from distimg.io.selection import check_one_direction, choose_fields, choose_pols, choose_windows

_KEYS = ("TIME", "FIELD_ID", "DATA_DESC_ID")
_CLIPPED = (
    "Dysco compression clips autocorrelations, so none are read; "
    "MVDR and AAR estimate them from the noise, and their background level is approximate"
)
_HIGHEST = 1e5  # metres: a position below this is a height above the ground


@dataclass(frozen=True, eq=False)
class Index:
    """Which rows belong to which field and window."""

    path: Path
    name: str
    runs: Runs
    fields: Array  # (run,)
    descriptions: Array  # (run,)
    labels: dict[int, str]  # the names of the fields that have rows
    window_of: dict[int, int]  # by data description

    def windows(self, fields: list[int]) -> list[int]:
        """The spectral windows in which some fields have rows."""
        return sorted({self.window_of[k] for k in np.unique(self.descriptions[np.isin(self.fields, fields)])})

    def centres(self, fields: list[int]) -> dict[int, Field]:
        """The phase centres of some fields, in the middle of their rows."""
        times = {number: float(np.median(self.runs.labels[self.fields == number])) for number in fields}
        with reading(self.path, self.name) as main:
            positions = _antennas(main, self.name).positions
            return {k: read_field(main, k, self.name, times[k], positions) for k in fields}


def open_ms(path: Path, options: ReadOptions, cross_hands: bool) -> list[RowObservation]:
    """One observation for each chosen spectral window of each chosen field."""
    index = index_ms(path)
    fields = index.centres(choose_fields(index.labels, options.field, index.name))
    check_one_direction(fields, index.name)
    windows = choose_windows(index.windows(list(fields)), options.spw, index.name)
    parts, refusals = open_fields(index, fields, windows, options, cross_hands)
    if not parts:
        raise next(iter(refusals.values()))
    notes = [
        f"window {window} has only autocorrelations, and is left out"
        for window, refusal in refusals.items()
        if isinstance(refusal, NoData)
    ]
    header = replace(parts[0].header, warnings=(*parts[0].header.warnings, *notes))
    return [replace(parts[0], header=header), *parts[1:]]


def index_ms(path: Path) -> Index:
    """Go through the main table once."""
    name, path = str(path), path.absolute()
    with reading(path, name) as main:
        _check(main, name)
        runs, (fields, descriptions) = _scan(main, name)
        runs = replace(runs, labels=utc_from(runs.labels, reference(main, "TIME", "UTC"), name))
        with subtable(main, "FIELD", name) as table:
            labels = {k: table.getcell("NAME", k) for k in np.unique(fields).tolist()}
        with subtable(main, "DATA_DESCRIPTION", name) as table:
            windows = {k: table.getcell("SPECTRAL_WINDOW_ID", k) for k in np.unique(descriptions).tolist()}
    return Index(path, name, runs, fields, descriptions, labels, windows)


def open_fields(
    index: Index, fields: dict[int, Field], windows: list[int], options: ReadOptions, cross_hands: bool
) -> tuple[list[RowObservation], dict[int, InputError]]:
    """An observation for each field and data description of some windows, and why any window gives none."""
    name, parts, refusals = index.name, [], dict[int, InputError]()
    with reading(index.path, name) as main:
        antennas, telescope = _antennas(main, name), _telescope(main, name)
        for number, field in fields.items():
            for window, runs in _windows(main, index, number, field, windows, options.data_column):
                try:
                    pols = choose_pols(window.correlations, options.pol, cross_hands, name)
                except InputError as refusal:
                    refusals[window.number] = refusal
                    continue
                try:
                    layout = find_layout([window], runs, antennas, field)
                except NoData as refusal:
                    refusals[window.number] = refusal
                    continue
                assert isinstance(window.table, MainTable)
                unit = _unit(main, window.table.data_column)
                parts.append(observe(window, layout, field, pols, telescope, unit))
    opened = {part.window.number for part in parts}
    return parts, {window: refusal for window, refusal in refusals.items() if window not in opened}


def _windows(
    main: Any, index: Index, number: int, field: Field, windows: list[int], wanted: str | None
) -> Iterator[tuple[Window, Runs]]:
    """Each data description of a field within some spectral windows, with its rows."""
    name, own = index.name, index.fields == number
    runs, descriptions = index.runs[own], index.descriptions[own]
    chosen = [k for k in np.unique(descriptions).tolist() if index.window_of[k] in windows]
    if not (firsts := {k: int(runs.starts[np.argmax(descriptions == k)]) for k in chosen}):
        return
    key, notes = contents.data_column(main, wanted, name, min(firsts.values()))
    has_spectrum, about_weights = contents.has_spectrum(main, name, min(firsts.values()))
    notes += about_weights + contents.unapplied_flags(main, name)
    clipped, summed = is_clipped(main, key), main.getkeywords().get("pyuvdata_polconv") == "sum"
    notes += [_CLIPPED] * clipped
    for description in firsts:
        contents.check_one_beam(main, name, f"FIELD_ID == {number} && DATA_DESC_ID == {description}")
        rows = runs[descriptions == description]
        window = _window(main, index, key, description, rows, has_spectrum)
        # Writers that state no frame leave the code of SOURCE, which only a moving target has.
        frame = "TOPOCENT" if window.frame == "SOURCE" and MOVING not in field.warnings else window.frame
        yield replace(window, frame=frame, summed=summed, clipped=clipped, warnings=tuple(notes)), rows


def _check(main: Any, name: str) -> None:
    if not {*_KEYS, "ANTENNA1", "ANTENNA2", "UVW", "FLAG"} <= set(main.colnames()):
        raise InputError(f"{name}: a casacore table, but not a Measurement Set")
    if main.nrows() == 0:
        raise InputError(f"{name}: the Measurement Set has no rows")
    if "BDA_FACTORS" in main.keywordnames():
        with subtable(main, "BDA_FACTORS", name) as table:
            averaged = table.nrows() > 1 and any(
                np.ptp(table.getcol(key)) for key in ("FACTOR", "SPECTRAL_WINDOW_ID")
            )
        if averaged:
            raise InputError(f"{name}: {BDA_MESSAGE}")


def _scan(main: Any, name: str) -> tuple[Runs, list[Array]]:
    """Runs of rows with one time, field and data description."""
    # A column costs a tenth of a microsecond per row, so those with one possible value are not read.
    constant = set()
    for key, target in (("FIELD_ID", "FIELD"), ("DATA_DESC_ID", "DATA_DESCRIPTION")):
        with subtable(main, target, name) as table:
            if table.nrows() == 1:
                constant.add(key)

    def read(rows: slice) -> list[Array]:
        return [
            np.zeros(rows.stop - rows.start, np.int8) if k in constant else column(main, k, rows)
            for k in _KEYS
        ]

    return scan(main.nrows(), read)


def _window(
    main: Any, index: Index, data_column: str, description: int, runs: Runs, spectrum: bool
) -> Window:
    name, row = index.name, int(runs.starts[0])
    with subtable(main, "DATA_DESCRIPTION", name) as table:
        number, setup = (table.getcell(key, description) for key in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
    with subtable(main, "SPECTRAL_WINDOW", name) as table:
        frequencies, widths = (table.getcell(key, number) for key in ("CHAN_FREQ", "CHAN_WIDTH"))
        frame = table.getcell("MEAS_FREQ_REF", number) if "MEAS_FREQ_REF" in table.colnames() else -1
    with subtable(main, "POLARIZATION", name) as table:
        correlations = tuple(STOKES.get(code, f"type {code}") for code in table.getcell("CORR_TYPE", setup))
    shape, found = (len(frequencies), len(correlations)), main.getcell(data_column, row).shape
    if found != shape or len(widths) != len(frequencies):
        raise InputError(
            f"{name}: {data_column} has the shape {found}, but window {number} describes {shape}"
        )
    dtype = np.dtype(np.complex128 if main.coldatatype(data_column) == "dcomplex" else np.complex64)
    only = contents.only_polarisation(main, data_column, slice(row, row + min(int(runs.lengths[0]), 64)))
    interval = "EXPOSURE" if NOMINAL_INTERVAL in main.keywordnames() else "INTERVAL"
    return Window(
        number,
        MainTable(index.path, name, data_column, shape, dtype, spectrum, interval, repeated=bool(only)),
        frequencies,
        widths,
        (only,) if only else correlations,
        dtype,
        frame=dict(enumerate(FREQUENCY_FRAMES)).get(frame, "TOPOCENT"),
        exposed=contents.exposed_fraction(main, runs.starts, interval),
        feeds=contents.feeds(main, name, number),
    )


def _antennas(main: Any, name: str) -> Antennas:
    with subtable(main, "ANTENNA", name) as table:
        if table.nrows() == 0:
            raise InputError(f"{name}: the ANTENNA table is empty")
        diameters = table.getcol("DISH_DIAMETER") if "DISH_DIAMETER" in table.colnames() else 0.0
        if UNKNOWN_DIAMETER in table.keywordnames() and np.all(diameters == NOMINAL_DIAMETER):
            diameters = 0.0
        positions = table.getcol("POSITION")
        if reference(table, "POSITION", "ITRF") == "WGS84" and np.abs(positions).max() < _HIGHEST:
            positions = erfa.gd2gc(1, *erfa.p2s(positions))  # casacore stores the height as the length
        return Antennas(np.arange(table.nrows()), _antenna_names(table), positions, diameters)


def _antenna_names(table: Any) -> list[str]:
    """NAME, or STATION if only that tells the antennas apart."""
    names = table.getcol("NAME")
    if len(set(map(str.strip, names))) == 1 and "STATION" in table.colnames():
        stations = table.getcol("STATION")
        return stations if len(set(map(str.strip, stations))) > 1 else names
    return names


def _telescope(main: Any, name: str) -> str:
    with subtable(main, "OBSERVATION", name) as table:
        return str(table.getcell("TELESCOPE_NAME", 0)) if table.nrows() else ""


def _unit(main: Any, data_column: str) -> str:
    """Measurement Sets seldom state a unit, and other imagers then say Jy."""
    keywords = main.getcolkeywords(data_column)
    stated = np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", "Jy")))
    return "Jy" if not stated.size or str(stated[0]).lower() in ("jy", "") else "arbitrary"
