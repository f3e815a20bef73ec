"""Opening a Measurement Set: its subtables, and the layout of its rows."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, NoData
from distimg.core.geometry import local_axes
from distimg.core.options import ReadOptions
from distimg.io.frames import Field, drift_field, sky_field
from distimg.io.ms.subtables import NOMINAL_DIAMETER, UNKNOWN_DIAMETER
from distimg.io.ms.tables import STOKES, MainTable, column, reading, subtable
from distimg.io.rows.integrations import BDA_MESSAGE
from distimg.io.rows.layout import Window, find_layout
from distimg.io.rows.observation import RowObservation, observe
from distimg.io.rows.table import Antennas, Runs, scan
from distimg.io.selection import choose_field, choose_pols, choose_windows

_KEYS = ("TIME", "FIELD_ID", "DATA_DESC_ID")
# casacore's own numbering, for tables that do not carry one.
_FRAME_CODES = {
    0: "J2000",
    1: "JMEAN",
    2: "JTRUE",
    3: "APP",
    4: "B1950",
    8: "GALACTIC",
    10: "AZEL",
    21: "ICRS",
}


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

    def windows(self, field: int) -> list[int]:
        """The spectral windows in which a field has rows."""
        return sorted({self.window_of[k] for k in np.unique(self.descriptions[self.fields == field])})


def open_ms(path: Path, options: ReadOptions, cross_hands: bool) -> list[RowObservation]:
    """One observation for each chosen spectral window of the chosen field."""
    index = index_ms(path)
    field = choose_field(index.labels, options.field, index.name)
    windows = choose_windows(index.windows(field), options.spw, index.name)
    parts, refusals = open_field(index, field, windows, options, cross_hands)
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
        with subtable(main, "FIELD", name) as table:
            labels = {k: table.getcell("NAME", k) for k in np.unique(fields).tolist()}
        with subtable(main, "DATA_DESCRIPTION", name) as table:
            windows = {k: table.getcell("SPECTRAL_WINDOW_ID", k) for k in np.unique(descriptions).tolist()}
    return Index(path, name, runs, fields, descriptions, labels, windows)


def open_field(
    index: Index, number: int, windows: list[int], options: ReadOptions, cross_hands: bool
) -> tuple[list[RowObservation], dict[int, InputError]]:
    """An observation for each data description of some windows, and why any window gives none."""
    path, name = index.path, index.name
    runs, descriptions = index.runs[index.fields == number], index.descriptions[index.fields == number]
    chosen = [k for k in np.unique(descriptions).tolist() if index.window_of[k] in windows]
    firsts = {k: int(runs.starts[np.argmax(descriptions == k)]) for k in chosen}
    parts, refusals = [], dict[int, InputError]()
    with reading(path, name) as main:
        antennas = _antennas(main, name)
        with subtable(main, "FIELD", name) as table:
            field = _field(table, number, name, float(np.median(runs.labels)), antennas.positions)
        data_column = _data_column(main, options.data_column, name, min(firsts.values()))
        telescope, unit = _telescope(main, name), _unit(main, data_column)
        for description, row in firsts.items():
            window = _window(main, path, name, data_column, description, row)
            try:
                pols = choose_pols(window.correlations, options.pol, cross_hands, name)
            except InputError as refusal:
                refusals[window.number] = refusal
                continue
            try:
                layout = find_layout([window], runs[descriptions == description], antennas, field)
            except NoData as refusal:
                refusals[window.number] = refusal
                continue
            parts.append(observe(window, layout, field, pols, telescope, unit))
    opened = {part.window.number for part in parts}
    return parts, {window: refusal for window, refusal in refusals.items() if window not in opened}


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


def _data_column(main: Any, wanted: str | None, name: str, row: int) -> str:
    filled = [
        key
        for key in main.colnames()
        if main.coldatatype(key) in ("complex", "dcomplex") and main.iscelldefined(key, row)
    ]
    for key in [wanted, wanted.upper()] if wanted else ["CORRECTED_DATA", "DATA"]:
        if key in filled:
            return key
    others = f"; the columns of visibilities are {', '.join(filled)}" if filled else ""
    raise InputError(f"{name}: there is no column {wanted or 'DATA'}{others}")


def _window(main: Any, path: Path, name: str, data_column: str, description: int, row: int) -> Window:
    with subtable(main, "DATA_DESCRIPTION", name) as table:
        number, setup = (table.getcell(key, description) for key in ("SPECTRAL_WINDOW_ID", "POLARIZATION_ID"))
    with subtable(main, "SPECTRAL_WINDOW", name) as table:
        frequencies, widths = (table.getcell(key, number) for key in ("CHAN_FREQ", "CHAN_WIDTH"))
    with subtable(main, "POLARIZATION", name) as table:
        correlations = tuple(STOKES.get(code, f"type {code}") for code in table.getcell("CORR_TYPE", setup))
    shape, found = (len(frequencies), len(correlations)), main.getcell(data_column, row).shape
    if found != shape or len(widths) != len(frequencies):
        raise InputError(
            f"{name}: {data_column} has the shape {found}, but window {number} describes {shape}"
        )
    dtype = np.dtype(np.complex128 if main.coldatatype(data_column) == "dcomplex" else np.complex64)
    rows = MainTable(path, name, data_column, shape, dtype)
    return Window(number, rows, frequencies, widths, correlations, dtype)


def _antennas(main: Any, name: str) -> Antennas:
    with subtable(main, "ANTENNA", name) as table:
        if table.nrows() == 0:
            raise InputError(f"{name}: the ANTENNA table is empty")
        diameters = table.getcol("DISH_DIAMETER") if "DISH_DIAMETER" in table.colnames() else 0.0
        if UNKNOWN_DIAMETER in table.keywordnames() and np.all(diameters == NOMINAL_DIAMETER):
            diameters = 0.0
        return Antennas(np.arange(table.nrows()), table.getcol("NAME"), table.getcol("POSITION"), diameters)


def _frame(table: Any, number: int) -> str:
    info = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    if "VarRefCol" not in info:
        return str(info.get("Ref", "J2000"))
    code = table.getcell(info["VarRefCol"], number)
    if isinstance(code, str):
        return code
    codes = info.get("TabRefCodes", _FRAME_CODES)
    return str(dict(zip(codes, info.get("TabRefTypes", _FRAME_CODES.values()), strict=True)).get(code, code))


def _field(table: Any, number: int, name: str, time: float, positions: Array) -> Field:
    label, frame = table.getcell("NAME", number), _frame(table, number)
    lon, lat = table.getcell("PHASE_DIR", number).reshape(-1)[:2]
    if frame not in ("AZEL", "AZELNE", "AZELGEO", "AZELNEGEO", "HADEC"):
        return sky_field(name, label, lon, lat, frame, time)
    site = np.median(positions, axis=0)
    if frame == "HADEC":
        lon, lat = erfa.hd2ae(lon, lat, np.arcsin(local_axes(site)[2, 2]))
    return drift_field(label, site, lon, lat, projected=True)


def _telescope(main: Any, name: str) -> str:
    with subtable(main, "OBSERVATION", name) as table:
        return str(table.getcell("TELESCOPE_NAME", 0)) if table.nrows() else ""


def _unit(main: Any, data_column: str) -> str:
    """Measurement Sets seldom state a unit, and other imagers then say Jy."""
    keywords = main.getcolkeywords(data_column)
    stated = np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", "Jy")))
    return "Jy" if not stated.size or str(stated[0]).lower() in ("jy", "") else "arbitrary"
