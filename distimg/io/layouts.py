"""Antenna layouts: tables, CASA .cfg files and OSKAR folders; see docs/text-formats.md."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, did_you_mean
from distimg.core.layout import Layout, Location, numbered, on_earth
from distimg.core.progress import log
from distimg.core.text.sexagesimal import parse_position
from distimg.io.headings import Columns, find_columns, refuse_near_misses
from distimg.io.observatories import OBSERVATORIES
from distimg.io.table import Row, is_number, looks_numeric, read_rows
from distimg.io.text import read_text

MAX_BYTES = 5_000_000
_ALIASES = {
    "name": "name antennaname antname antenna ant station stationname pad label id",
    "x": "x itrfx ecefx",
    "y": "y itrfy ecefy",
    "z": "z itrfz ecefz",
    "east": "east easting eastings e",
    "north": "north northing northings n",
    "up": "up u height h altitude alt elevation elev",
    "longitude": "longitude lon long lng",
    "latitude": "latitude lat",
}
_SYSTEMS = (("x", "y", "z"), ("east", "north", "up"), ("longitude", "latitude", "up"))
_LENGTHS = dict.fromkeys(("", "m", "metre", "metres", "meter", "meters"), 1.0)
_LENGTHS |= {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
_DEGREES = {"": 1.0, "deg": 1.0, "degrees": 1.0, "dms": 1.0, "rad": 180 / np.pi}
_UNITS = {*_LENGTHS, *_DEGREES}
# Metres. No two antennas stand closer than this, but longitudes and latitudes differ by less.
CLOSEST = 0.1
# Metres. Map eastings, such as UTM's, are never smaller; no compact array is so far from its own site.
MAP_OFFSET = 1e5
_OSKAR_FILES = ("layout.txt", "layout_enu.txt", "layout_ecef.txt", "layout_wgs84.txt")


def read_layout(path: str | Path, site: Location | None = None) -> Layout:
    """The antennas of a table or an OSKAR folder. `site` is the origin of east, north and up."""
    path = Path(path)
    if path.is_dir():
        found = next((path / name for name in _OSKAR_FILES if (path / name).is_file()), None)
        if found is None:
            raise InputError(f"{path}: the folder has none of OSKAR's {', '.join(_OSKAR_FILES)}")
        path = found
    oskar = path.name in _OSKAR_FILES and path.with_name("position.txt").is_file()
    text = read_text(path, MAX_BYTES, code_page=True)
    stated = {key.lower(): value for key, value in re.findall(r'(?m)^[ "]*# *(\w+) *= *([^\s;"].*)', text)}
    system = stated.get("coordsys", "XYZ")[:3].upper()
    if system not in ("XYZ", "LOC"):
        raise InputError(f"{path}: coordsys={system} is not supported; convert it to XYZ or LOC")
    names, points, rows, geodetic = _read_table(text, path, oskar)
    if geodetic or path.name == "layout_wgs84.txt":
        points = np.array(
            [_site(row, *point).to_itrf(np.zeros(3)) for row, point in zip(rows, points, strict=True)]
        )
        taken = "longitude, latitude and height"
    elif _is_itrf(points, rows):
        taken = "ITRF positions"
    else:
        _check_local(points, path)
        site = site or (_oskar_site(path.with_name("position.txt")) if oskar else _casa_site(stated, path))
        points = site.to_itrf(points)
        taken = f"east, north and up from longitude {site.longitude:g}°, latitude {site.latitude:g}°"
    across = np.linalg.norm(np.ptp(points, axis=0))
    log.info("%s: %d antennas over about %.0f m, read as %s", path, len(names), across, taken)
    return Layout(names, points, _observatory(stated) or (path.parent if oskar else path).name.split(".")[0])


def _read_table(text: str, path: Path, oskar: bool) -> tuple[tuple[str, ...], Array, list[Row], bool]:
    """Names, coordinates (antenna, 3), their rows, and whether they are longitude and latitude."""
    above, table = read_rows(text, path)
    rows = list(table)
    if len(rows) < 2:
        raise InputError(f"{path}: this is no antenna layout: it has fewer than two rows of coordinates")
    heading, columns = _heading(above, rows[0]) or (rows[0], _plain_columns(rows))
    axes = next(axes for axes in _SYSTEMS if set(axes[:2]) <= columns.keys())
    points = np.zeros((len(rows), 3))
    for axis, name in enumerate(axes):
        if name not in columns:
            continue
        index, unit = columns[name]
        factors = _DEGREES if name in ("longitude", "latitude") else _LENGTHS
        if unit not in factors:
            raise heading.error(f"column {heading.cells[index]!r} has the wrong kind of unit")
        default = 0.0 if oskar and axis == 2 else None
        values = [
            _degrees(row, index, name, factors[unit])
            if factors is _DEGREES
            else factors[unit] * row.number(row.cell(index), name, default)
            for row in rows
        ]
        points[:, axis] = np.clip(values, -1e12, 1e12)
    if heading is not rows[0] and not heading.comment:
        table.require_within(heading)
    if heading is rows[0] and not oskar and _starts_with_numbers(table.column(columns["x"][0]), points):
        raise heading.error(
            "the first column of numbers may be the antennas' numbers or a coordinate; "
            "name the columns, such as antenna,east,north,up, on a line above them"
        )
    names = _names(rows, columns["name"][0]) if "name" in columns else numbered(len(rows))
    return names, points, rows, axes[0] == "longitude"


def _starts_with_numbers(cells: Sequence[str], points: Array) -> bool:
    """Antenna numbers, if taken for east, make an array that is taller than it is wide that way."""
    numbers = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    return bool(numbers and np.ptp(points[:, 2]) > np.ptp(points[:, 0]) and not on_earth(points).any())


def _degrees(row: Row, index: int, name: str, factor: float) -> float:
    """Also from 52°54'52" or 52:54:52, and with a hemisphere. `factor` is for a bare number."""
    text = row.cell(index)
    if match := re.fullmatch(r"(\d.*?)\s*([EW])" if name == "longitude" else r"(\d.*?)\s*([NS])", text):
        text = "-" * (match[2] in "SW") + match[1]
    try:
        return float(np.degrees(parse_position(text, hours=False)))
    except ValueError:
        return factor * row.number(text, name)


def _heading(above: Sequence[Row], first: Row) -> tuple[Row, Columns] | None:
    for row in reversed(above):
        columns = find_columns(row, _ALIASES, _UNITS)
        fits = len(row.cells) == len(first.cells)
        axes = next((axes for axes in _SYSTEMS if set(axes[:2]) <= columns.keys()), None)
        if axes and (fits or not row.comment):
            # In a local system, z and up are the same.
            if axes[2] not in columns and (other := columns.get("z") or columns.get("up")):
                columns[axes[2]] = other
            refuse_near_misses(row, columns, {axes[2]: _ALIASES["up"]}, _UNITS)
            return row, columns
        if fits and not row.comment and (row is above[-1] or len(columns) > 1):
            refuse_near_misses(row, columns, {m: n for m, n in _ALIASES.items() if m != "name"}, _UNITS)
            raise row.error("the columns must include x, y, z, or east, north, or longitude, latitude")
    return None


def _plain_columns(rows: Sequence[Row]) -> Columns:
    """Without column names: the first numbers are the coordinates, and the first distinct words the names."""
    width = max(len(row.cells) for row in rows)
    cells = [[row.cell(index) for row in rows] for index in range(min(width, 12))]
    numeric = [
        n for n, column in enumerate(cells) if 2 * sum(map(looks_numeric, column)) >= sum(map(bool, column))
    ]
    counting = [list(map(str, range(first, first + len(rows)))) for first in (0, 1)]
    if cells[0] in counting and len(numeric) > 3:
        numeric = numeric[1:]
    if len(numeric) < 2:
        raise rows[0].error("an antenna needs at least two coordinates")
    columns = {axis: (index, "") for axis, index in zip("xyz", numeric, strict=False)}
    words = [n for n, column in enumerate(cells) if not any(map(is_number, column)) and len(set(column)) > 1]
    distinct = [n for n in words if len(set(cells[n])) == len(rows)]
    return columns | ({"name": (distinct[0], "")} if distinct else {})


def _names(rows: Sequence[Row], column: int) -> tuple[str, ...]:
    names: dict[str, Row] = {}
    for row in rows:
        name = row.cell(column)
        if not name or name in names:
            raise row.error(f"the antenna name {name!r} is used twice" if name else "the antenna has no name")
        names[name] = row
    return tuple(names)


def _is_itrf(points: Array, rows: Sequence[Row]) -> bool:
    global_, local = on_earth(points), np.abs(points).max(axis=1) < 1e6
    fitting = global_ if global_.sum() >= local.sum() else local
    if not fitting.all():
        kind = "on the Earth in ITRF metres" if fitting is global_ else "within 1000 km of the site"
        hint = "" if fitting.any() else "; convert map coordinates such as UTM to longitude and latitude"
        raise rows[int(np.argmin(fitting))].error(f"this position is not {kind}{hint}")
    return fitting is global_


def _check_local(points: Array, path: Path) -> None:
    """Refuse coordinates that fit the range of east, north and up in metres, but are something else."""
    across, offset = np.ptp(points[:, :2], axis=0).max(), np.abs(points[:, :2]).min(axis=0).max()
    if on_earth(points * 1e3).all() and np.abs(points[:, 2]).max() > across / 10:
        raise InputError(f"{path}: these look like ITRF positions in km; name the columns x_km, y_km, z_km")
    if offset > max(MAP_OFFSET, 10 * across):
        raise InputError(
            f"{path}: the antennas are {offset / 1e3:.0f} km from the site, as map coordinates such as UTM "
            "would be; convert those to longitude and latitude"
        )
    small, large = np.sort(np.abs(points[:, :2]).max(axis=0))
    if small <= 90 and large <= 360 and offset > across / 2:
        steps = np.hypot(*np.diff(points[:, :2], axis=0).T)
        if np.median(steps) < CLOSEST or np.ptp(points[:, 2]) > across:
            raise InputError(
                f"{path}: these look like degrees, not metres; name the columns, such as "
                "name,latitude,longitude,height, on a line above them"
            )


def _site(row: Row, longitude: float, latitude: float, height: float = 0.0) -> Location:
    if abs(longitude) > 360 or abs(latitude) > 90 or abs(height) > 1e4:
        raise row.error("this is not a longitude and a latitude in degrees, and a height in metres")
    return Location(longitude, latitude, height)


def _stated_site(row: Row) -> Location:
    values = [row.number(row.cell(n), what) for n, what in enumerate(("the longitude", "the latitude"))]
    return _site(row, values[0], values[1], row.number(row.cell(2), "the height", 0.0))


def _oskar_site(path: Path) -> Location:
    rows = list(read_rows(read_text(path, MAX_BYTES, code_page=True), path)[1])
    if not rows:
        raise InputError(f"{path}: it must hold the longitude and the latitude in degrees")
    return _stated_site(rows[0])


def _observatory(stated: dict[str, str]) -> str:
    return re.split(r'[\s,;"]', stated.get("observatory", ""))[0]


def _casa_site(stated: dict[str, str], path: Path) -> Location:
    if "cofa" in stated:
        return _stated_site(Row(f"{path}, COFA", tuple(re.findall(r'[^\s,;"]+', stated["cofa"]))))
    observatory = _observatory(stated).upper()
    if site := OBSERVATORIES.get(observatory):
        return site
    unknown = f"the observatory {observatory!r} is not known{did_you_mean(observatory, OBSERVATORIES)}"
    raise InputError(
        f"{path}: the positions are east, north and up, so the site is needed: give longitude and latitude, "
        f"or add a line such as '# COFA=116.67,-26.70'{f' ({unknown})' if observatory else ''}"
    )
