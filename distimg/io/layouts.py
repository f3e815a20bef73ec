"""Antenna layouts: tables, CASA .cfg files and OSKAR folders; see docs/text-formats.md."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.layout import Layout, Location, numbered, on_earth
from distimg.io.table import Row, find_columns, is_number, looks_numeric, read_rows
from distimg.io.text import read_text

MAX_BYTES = 5_000_000
_ALIASES = {
    "name": "name antennaname antname antenna ant station stationname pad label id",
    "x": "x itrfx ecefx",
    "y": "y itrfy ecefy",
    "z": "z itrfz ecefz",
    "east": "east e",
    "north": "north n",
    "up": "up u height h altitude alt elevation",
    "longitude": "longitude lon long",
    "latitude": "latitude lat",
}
_SYSTEMS = (("x", "y", "z"), ("east", "north", "up"), ("longitude", "latitude", "up"))
_LENGTHS = {"": 1.0, "m": 1.0, "metres": 1.0, "meters": 1.0, "km": 1e3}
_OSKAR_FILES = ("layout.txt", "layout_enu.txt", "layout_ecef.txt", "layout_wgs84.txt")
# CASA's local files for these arrays name only the observatory. Good to a kilometre.
_OBSERVATORIES = {
    "ALMA": Location(-67.753, -23.019, 5024),
    "ACA": Location(-67.753, -23.019, 5024),
    "SMA": Location(-155.478, 19.824, 4079),
    "NOEMA": Location(5.908, 44.634, 2549),
    "CARMA": Location(-118.142, 37.280, 2198),
}


def read_layout(path: str | Path, site: Location | None = None) -> Layout:
    """The antennas of a table or an OSKAR folder. `site` is the origin of east, north and up."""
    path = Path(path)
    if path.is_dir():
        found = next((path / name for name in _OSKAR_FILES if (path / name).is_file()), None)
        if found is None:
            raise InputError(f"{path}: the folder has none of OSKAR's {', '.join(_OSKAR_FILES)}")
        path = found
    oskar = path.name in _OSKAR_FILES and path.with_name("position.txt").is_file()
    text = read_text(path, MAX_BYTES)
    stated = {key.lower(): value for key, value in re.findall(r'(?m)^[ "]*# *(\w+) *= *([^\s;"].*)', text)}
    system = stated.get("coordsys", "XYZ")[:3].upper()
    if system not in ("XYZ", "LOC"):
        raise InputError(f"{path}: coordsys={system} is not supported; convert it to XYZ or LOC")
    names, points, rows, geodetic = _read_table(text, path, oskar)
    if geodetic or path.name == "layout_wgs84.txt":
        points = np.array(
            [_site(row, *point).to_itrf(np.zeros(3)) for row, point in zip(rows, points, strict=True)]
        )
    elif not _is_itrf(points, rows):
        site = site or (_oskar_site(path.with_name("position.txt")) if oskar else _casa_site(stated, path))
        points = site.to_itrf(points)
    return Layout(names, points, _observatory(stated) or (path.parent if oskar else path).name.split(".")[0])


def _read_table(text: str, path: Path, oskar: bool) -> tuple[tuple[str, ...], Array, list[Row], bool]:
    """Names, coordinates (antenna, 3), their rows, and whether they are longitude and latitude."""
    above, rows = read_rows(text, path)
    if len(rows) < 2:
        raise InputError(f"{path}: this is no antenna layout: it has fewer than two rows of coordinates")
    heading, columns = _heading(above, rows[0]) or (rows[0], _plain_columns(rows))
    axes = next(axes for axes in _SYSTEMS if set(axes[:2]) <= columns.keys())
    points = np.zeros((len(rows), 3))
    for axis, name in enumerate(axes):
        if name not in columns:
            continue
        index, unit = columns[name]
        if unit not in (("", "deg") if name in ("longitude", "latitude") else _LENGTHS):
            raise heading.error(f"column {heading.cells[index]!r} has the wrong kind of unit")
        default = 0.0 if oskar and axis == 2 else None
        values = [row.number(row.cell(index), name, default) for row in rows]
        points[:, axis] = _LENGTHS.get(unit, 1.0) * np.clip(values, -1e12, 1e12)
    for row in rows:
        if len(row.cells) > len(heading.cells) and heading is not rows[0] and not heading.comment:
            raise row.error(f"there are {len(row.cells)} values under {len(heading.cells)} column names")
    names = _names(rows, columns["name"][0]) if "name" in columns else numbered(len(rows))
    return names, points, rows, axes[0] == "longitude"


def _heading(above: Sequence[Row], first: Row) -> tuple[Row, dict[str, tuple[int, str]]] | None:
    for row in reversed(above):
        columns = find_columns(row, _ALIASES, " ".join([*_LENGTHS, "deg"]))
        fits = len(row.cells) == len(first.cells)
        if any(set(axes[:2]) <= columns.keys() for axes in _SYSTEMS) and (fits or not row.comment):
            return row, columns
        if fits and not row.comment and (row is above[-1] or len(columns) > 1):
            raise row.error("the columns must include x, y, z, or east, north, or longitude, latitude")
    return None


def _plain_columns(rows: Sequence[Row]) -> dict[str, tuple[int, str]]:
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
        raise rows[int(np.argmin(fitting))].error(f"this position is not {kind}")
    return fitting is global_


def _site(row: Row, longitude: float, latitude: float, height: float = 0.0) -> Location:
    if abs(longitude) > 360 or abs(latitude) > 90 or abs(height) > 1e4:
        raise row.error("this is not a longitude and a latitude in degrees, and a height in metres")
    return Location(longitude, latitude, height)


def _stated_site(row: Row) -> Location:
    values = [row.number(row.cell(n), what) for n, what in enumerate(("the longitude", "the latitude"))]
    return _site(row, values[0], values[1], row.number(row.cell(2), "the height", 0.0))


def _oskar_site(path: Path) -> Location:
    _, rows = read_rows(read_text(path, MAX_BYTES), path)
    if not rows:
        raise InputError(f"{path}: it must hold the longitude and the latitude in degrees")
    return _stated_site(rows[0])


def _observatory(stated: dict[str, str]) -> str:
    return re.split(r'[\s,;"]', stated.get("observatory", ""))[0]


def _casa_site(stated: dict[str, str], path: Path) -> Location:
    if "cofa" in stated:
        return _stated_site(Row(f"{path}, COFA", tuple(re.findall(r'[^\s,;"]+', stated["cofa"]))))
    if site := _OBSERVATORIES.get(_observatory(stated).upper()):
        return site
    raise InputError(
        f"{path}: the positions are east, north and up, so the site is needed: give longitude and latitude, "
        "or add a line such as '# COFA=116.67,-26.70'"
    )
