"""Source lists as plain tables: CSV with column names, and OSKAR's fixed columns."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from distimg.core.errors import InputError
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.io.skymodel.values import Entry, checked, position, right_ascension
from distimg.io.table import Row, find_columns, is_absent, is_number, read_rows

Columns = dict[str, tuple[int, str]]  # position and unit

_ALIASES = {
    "name": "name sourcename source id sourceid",
    "ra": "ra raj2000 rightascension",
    "dec": "dec decj2000 dej2000 declination",
    "flux": "flux totalflux intflux fluxdensity stokesi i",
    "index": "spectralindex alpha spindex spix spi",
    "frequency": "referencefrequency reffreq reffrequency frequency freq",
    "major": "major majoraxis fwhmmajor maj",
    "minor": "minor minoraxis fwhmminor min",
    "angle": "angle positionangle orientation pa",
    "flux_err": "fluxerr etotalflux",
    "ra_err": "raerr",
    "dec_err": "decerr",
    "index_err": "spectralindexerr",
}
_DEGREE = math.radians(1)
_ANGLES = {"deg": _DEGREE, "degrees": _DEGREE, "rad": 1.0, "arcmin": 60 * ARCSEC, "arcsec": ARCSEC}
_FLUXES = {"": 1.0, "jy": 1.0, "mjy": 1e-3, "ujy": 1e-6}
_UNITS = {
    **dict.fromkeys(("ra", "dec", "angle"), _ANGLES | {"": _DEGREE}),
    **dict.fromkeys(("major", "minor", "ra_err", "dec_err"), _ANGLES | {"": ARCSEC}),
    **dict.fromkeys(("flux", "flux_err"), _FLUXES),
    "index": {"": 1.0},
    "index_err": {"": 1.0},
    "frequency": {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9},
}
_UNIT_WORDS = " ".join({unit for units in _UNITS.values() for unit in units})
# Stokes Q, U and V are not read. With 12 columns, the ninth is the rotation measure.
_OSKAR = {"ra": 0, "dec": 1, "flux": 2, "frequency": 6, "index": 7}
_OSKAR_SHAPE = ("major", "minor", "angle")
_WRITTEN = (
    "ra_deg,dec_deg,flux,ra_err_arcsec,dec_err_arcsec,flux_err,"
    "spectral_index,spectral_index_err,reference_frequency_hz,major_arcsec,minor_arcsec,angle_deg"
)


def read_columns(text: str, path: Path) -> list[Entry]:
    """The sources of a table. Without column names, the columns are OSKAR's."""
    above, rows = read_rows(text, path)
    for heading in reversed(above):
        columns = find_columns(heading, _ALIASES, _UNIT_WORDS)
        named = {"ra", "dec", "flux"} <= columns.keys()
        if named and heading.comment and re.match(r"(stokes.?)?q\b", heading.cell(3).lower()):
            _check_oskar_width(heading, rows)
            break
        if named and (not heading.comment or _is_over(heading, rows)):
            _check_shape(heading, columns, rows)
            return [_source(row, columns, number) for number, row in enumerate(rows)]
        if not heading.comment and len(heading.cells) >= 3 and (len(columns) > 1 or _is_over(heading, rows)):
            raise heading.error("the columns must include ra_deg, dec_deg and flux")
    if not rows:
        raise InputError(f"{path}: this is no source list: it has no format line, column names or sources")
    return [_source(row, _oskar_columns(row), number) for number, row in enumerate(rows)]


def _is_over(heading: Row, rows: Sequence[Row]) -> bool:
    return bool(rows) and len(heading.cells) == len(rows[0].cells)


def _check_oskar_width(heading: Row, rows: Sequence[Row]) -> None:
    for row in rows:
        if len(row.cells) == 11 and heading.cell(8).lower().startswith(("rm", "rot")):
            raise row.error("there are 11 values, but with a rotation measure OSKAR needs 12")


def _check_shape(heading: Row, columns: Columns, rows: Sequence[Row]) -> None:
    for name, (index, unit) in columns.items():
        if name in _UNITS and unit not in _UNITS[name]:
            raise heading.error(f"column {heading.cells[index]!r} has the wrong kind of unit")
    for row in rows:
        if len(row.cells) > len(heading.cells):
            raise row.error(f"there are {len(row.cells)} values under {len(heading.cells)} column names")


def _oskar_columns(row: Row) -> Columns:
    count = len(row.cells)
    if count < 3 or count == 10 or count > 12 or not is_number(row.cells[0]):
        raise row.error(
            "a list without column names (ra_deg, dec_deg, flux) or a format line needs OSKAR's "
            "3 to 9, 11 or 12 numbers on each line"
        )
    shape = dict(zip(_OSKAR_SHAPE, range(count - 3, count), strict=True)) if count > 10 else {}
    return {name: (index, "") for name, index in (_OSKAR | shape).items()}


def _source(row: Row, columns: Columns, number: int) -> Entry:
    cells = {name: row.cell(index) for name, (index, _) in columns.items()}

    def value(name: str, default: float | None = None) -> float:
        if name in ("ra", "dec") and cells[name] and not is_number(cells[name]):
            return position(row, cells[name], hours=name == "ra")
        unit = columns[name][1] if name in columns else ""
        return row.number(cells.get(name, ""), name, default) * _UNITS[name][unit]

    def error(name: str) -> float:
        return math.inf if cells.get(name, "").lower() == "inf" else value(name, math.nan)

    if cells["flux"] and is_absent(cells["flux"]):
        return row.place
    index = value("index", 0)
    source = Source(
        name=cells.get("name") or f"S{number}",
        ra=right_ascension(row, value("ra")),
        dec=value("dec"),
        flux=value("flux"),
        reference_frequency=value("frequency", 0),
        spectral_terms=(index,) if index else (),
        major=value("major", 0),
        minor=value("minor", 0) if "minor" in columns else value("major", 0),
        angle=value("angle", 0),
        flux_err=error("flux_err"),
        ra_err=error("ra_err"),
        dec_err=error("dec_err"),
        spectral_index_err=error("index_err"),
    )
    return checked(row, source)


def write_csv(sources: Sequence[Source], path: str | Path) -> None:
    """Write sources.csv, in the order given. An error that was not measured is nan."""
    lines = [_WRITTEN, *(",".join(_cells(source)) for source in sources)]
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _cells(source: Source) -> list[str]:
    slope = source.spectral_terms[0] if source.spectral_terms else 0.0
    if not source.logarithmic:  # the logarithmic slope at the reference frequency
        slope = slope / source.flux if source.flux else 0.0
    return [
        f"{math.degrees(source.ra) % 360:.11f}",
        f"{math.degrees(source.dec):.11f}",
        f"{source.flux:.9g}",
        *(f"{error:.6g}" for error in (source.ra_err / ARCSEC, source.dec_err / ARCSEC, source.flux_err)),
        f"{slope:.9g}",
        f"{source.spectral_index_err:.6g}",
        f"{source.reference_frequency:.12g}",
        *(f"{value:.9g}" for value in (source.major / ARCSEC, source.minor / ARCSEC, source.angle / _DEGREE)),
    ]
