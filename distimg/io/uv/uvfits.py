"""Opening a UVFITS file, as AIPS Memo 117 describes it and as correlators write it."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import DAY
from distimg.core.observation import FREQUENCY_FRAMES
from distimg.core.options import ReadOptions
from distimg.core.text.times import mjd_seconds
from distimg.io.feeds import Feeds, first_feeds
from distimg.io.frames import MOVING, Field, about_the_pole, sky_field, utc_from
from distimg.io.parts import chosen_windows
from distimg.io.rows.layout import Window, find_layout
from distimg.io.rows.observation import RowObservation, observe
from distimg.io.rows.table import Antennas, scan
from distimg.io.selection import check_one_direction, choose_fields
from distimg.io.uv.common import pol_names, quietly, reading, unit_of
from distimg.io.uv.flags import FlagTable
from distimg.io.uv.groups import SUBARRAY_STEP, Groups

# Tables that AIPS applies as it reads, and what they hold. The first CL table changes nothing.
_CALIBRATION = {
    "AIPS SN": "gains",
    "AIPS CL": "gains",
    "AIPS BP": "bandpasses",
    "AIPS BL": "baseline corrections",
    "AIPS PD": "leakages",
    "AIPS FO": "frequency offsets",
}
_TABLES = ("AIPS AN", "AIPS FQ", "AIPS SU", "AIPS FG", "AIPS PO", *_CALIBRATION)
# Metres. Positions nearer to the origin than this are offsets from the array's centre, and not ITRF.
_GEOCENTRIC = 6e6
_AIPS_FRAMES = {"LSR": "LSRK", "HEL": "BARYCENT", "HELIOCEN": "BARYCENT"}


class _Table(NamedTuple):
    place: int  # among the HDUs
    version: int
    length: int
    header: Any
    data: Any  # of those that are read on opening


def open_uvfits(path: Path, options: ReadOptions, cross_hands: bool) -> list[RowObservation]:
    """One observation for each chosen IF of each chosen source."""
    name, path = str(path), path.absolute()
    with reading(path, name, "UVFITS"), quietly():
        header, groups, tables = _contents(path, name)
        runs, (sources, setups) = scan(
            groups.count, lambda rows: groups.values(rows, "DATE", "SOURCE", "FREQSEL")
        )
        groups = replace(groups, flags=_flag_table(path, header, tables, float(runs.labels.min())))
        runs = replace(runs, labels=_utc(runs.labels, tables["AIPS AN"][0].header, name))
        listed = {int(row["ID. NO."]): row for table in tables.get("AIPS SU", ()) for row in table.data}
        if np.ptp(sources) and not listed:
            raise InputError(f"{name}: the table 'AIPS SU' is missing; the UVFITS file may be truncated")
        labels = {
            int(k): str(listed[k]["SOURCE"] if k in listed else header.get("OBJECT", "")).strip()
            for k in np.unique(sources)
        }
        fields = {
            k: _field(header, listed.get(k), labels[k], name, float(np.median(runs.labels[sources == k])))
            for k in choose_fields(labels, options.field, name)
        }
        check_one_direction(fields, name)
        antennas, stated = _antennas(tables["AIPS AN"]), _conventions(header, tables)
        windows = {
            replace(window, **stated): (number, setup)
            for place, setup in enumerate(np.unique(setups[np.isin(sources, list(fields))]))
            for number in fields
            if (setups[sources == number] == setup).any()
            for window in _windows(header, groups, _setup(tables, setup), listed.get(number), place)
        }
        telescope, unit = str(header.get("TELESCOP", "")).strip(), unit_of(header.get("BUNIT"))
    chosen, parts = chosen_windows(list(windows), options, cross_hands), []
    for number, setup in dict.fromkeys(windows[window] for window, _ in chosen):
        mine = [(window, pols) for window, pols in chosen if windows[window] == (number, setup)]
        own, field = runs[(sources == number) & (setups == setup)], fields[number]
        layout = find_layout([window for window, _ in mine], own, antennas, field)
        parts += [observe(window, layout, field, pols, telescope, unit) for window, pols in mine]
    return parts


def _contents(path: Path, name: str) -> tuple[Any, Groups, dict[str, list[Any]]]:
    from astropy.io import fits

    with path.open("rb") as file:
        header = fits.Header.fromfile(file)
        offset = file.tell()
    if not header.get("GROUPS"):
        kind = "FITS-IDI; convert it to a Measurement Set" if "CORRELAT" in header else "an image or a table"
        raise InputError(f"{name}: a FITS file without visibility groups: it may be {kind}")
    groups = Groups.of(header, offset, path, name)
    tables: dict[str, list[Any]] = {}
    with fits.open(path, memmap=False) as hdus:
        for place, hdu in sorted(enumerate(hdus), key=lambda each: each[1].ver):
            # An empty flag table counts, as it replaces the earlier ones.
            if hdu.name in _TABLES and ((count := hdu.header["NAXIS2"]) or hdu.name == "AIPS FG"):
                rows = hdu.data if hdu.name in ("AIPS AN", "AIPS FQ", "AIPS SU") else None
                tables.setdefault(hdu.name, []).append(_Table(place, hdu.ver, count, hdu.header, rows))
        last = hdus[-1].fileinfo()
        _check_end(path, name, last["datLoc"] + hdus[-1].size, last["datLoc"] + last["datSpan"])
    needed = {"AIPS AN": True, "AIPS FQ": groups.length("IF") > 1}
    for key in needed:
        if needed[key] and key not in tables:
            raise InputError(f"{name}: the table '{key}' is missing; the UVFITS file may be truncated")
    return header, groups, tables


def _check_end(path: Path, name: str, used: int, padded: int) -> None:
    """astropy passes over a last table that is cut short, and the defaults might then be wrong."""
    with path.open("rb") as file:
        file.seek(padded)
        rest = file.read(8)
    if path.stat().st_size < used or (rest and b"XTENSION".startswith(rest)):
        raise InputError(f"{name}: the UVFITS file is truncated in one of its tables")


def _utc(times: Array, header: Any, name: str) -> Array:
    system = str(header.get("TIMSYS", header.get("TIMESYS", "UTC"))).strip().upper()
    if system not in ("IAT", "TAI"):
        return times
    return times - float(header["IATUTC"]) if "IATUTC" in header else utc_from(times, system, name)


def _flag_table(path: Path, header: Any, tables: dict[str, list[Any]], start: float) -> FlagTable | None:
    """The highest version, as in AIPS. Its times count from the reference day."""
    if "AIPS FG" not in tables or not tables["AIPS FG"][-1].length:
        return None
    midnight = start // DAY * DAY
    for stated in (tables["AIPS AN"][0].header.get("RDATE"), header.get("DATE-OBS")):
        for form in ("%Y-%m-%d", "%d/%m/%y", "%Y%m%d"):
            with suppress(ValueError):
                midnight = mjd_seconds(datetime.strptime(str(stated).strip()[:10], form))
    table = FlagTable(path, tables["AIPS FG"][-1].place, midnight)
    table.entries()  # a table that cannot be read is reported on opening
    return table


def _conventions(header: Any, tables: dict[str, list[Any]]) -> dict[str, Any]:
    """What every `Window` of the file shares."""
    axes = [str(header.get(f"CTYPE{k}", "")).strip().upper() for k in range(2, header["NAXIS"] + 1)]
    suffix = next((axis.rpartition("-")[2] for axis in axes if axis.startswith("FREQ-")), "")
    frame = str(header.get("SPECSYS", suffix)).strip().upper()
    unread = [
        f"{key} ({what})"
        for key, what in _CALIBRATION.items()
        if key in tables and (key != "AIPS CL" or tables[key][-1].version > 1)
    ]
    note = f"the tables {', '.join(unread)} are not applied; apply them in AIPS first, with SPLIT"
    return {
        "frame": frame if frame in FREQUENCY_FRAMES else _AIPS_FRAMES.get(frame, "TOPOCENT"),
        "summed": str(header.get("POLCONV", "")).strip().lower() == "sum",
        "warnings": (note,) * bool(unread) + (MOVING,) * ("AIPS PO" in tables),
        "feeds": _feeds(tables["AIPS AN"]),
    }


def _axis(header: Any, kind: str) -> tuple[float, float, Array]:
    """The reference value and step of an axis, and each pixel's distance from the reference pixel."""
    for k in range(2, header["NAXIS"] + 1):
        if str(header.get(f"CTYPE{k}", "")).strip().upper().split("-")[0] == kind:
            pixels = np.arange(header[f"NAXIS{k}"]) + 1 - header.get(f"CRPIX{k}", 1)
            return float(header[f"CRVAL{k}"]), float(header.get(f"CDELT{k}", 1)), pixels
    raise KeyError(f"no {kind} axis")


def _field(header: Any, source: Any, label: str, name: str, time: float) -> Field:
    frame = str(header.get("RADESYS", header.get("PHSFRAME", ""))).strip().upper().removesuffix("-NO-E")
    equinox = header.get("EQUINOX", header.get("EPOCH", 1950 if frame == "FK4" else 2000))
    if source is None:
        ra, dec = _axis(header, "RA")[0], _axis(header, "DEC")[0]
    else:
        ra, dec, equinox = source["RAEPO"], source["DECEPO"], source["EPOCH"] or equinox
    equinox = float(str(equinox).lstrip("JB"))
    if not frame:
        # The rule of FITS; a negative epoch is how AIPS marks coordinates of date.
        frame = "APP" if equinox < 0 else "FK4" if 1800 < equinox < 1984 else "FK5"
    field = sky_field(
        name, label, np.radians(ra), np.radians(dec), frame, time, equinox if equinox > 0 else None
    )
    if source is not None and any(source[key] for key in ("PMRA", "PMDEC") if key in source.array.names):
        field = replace(field, warnings=(*field.warnings, MOVING))
    kinds = (str(header[f"PTYPE{k}"]).strip().upper() for k in range(1, header["PCOUNT"] + 1))
    polar = any(kind.startswith("VV") and kind.endswith("NCP") for kind in kinds)
    return about_the_pole(field, np.radians(dec)) if polar else field


def _numbers(tables: list[Any]) -> Array:
    """Of all the antennas. A table's version is the number of its subarray."""
    numbered = len({table.version for table in tables}) == len(tables) > 1
    return np.concatenate(
        [
            table.data["NOSTA"].astype(int) + SUBARRAY_STEP * (table.version - 1 if numbered else place)
            for place, table in enumerate(tables)
        ]
    )


def _feeds(tables: list[Any]) -> Feeds | None:
    if not all({"POLTYA", "POLAA", "POLAB"} <= set(table.data.names) for table in tables):
        return None
    kinds = [_text(kind) for table in tables for kind in table.data["POLTYA"]]
    angles = np.concatenate([np.column_stack([table.data["POLAA"], table.data["POLAB"]]) for table in tables])
    return first_feeds(_numbers(tables), kinds, np.radians(angles))


def _antennas(tables: list[Any]) -> Antennas:
    names, positions, diameters = [], [], []
    for table in tables:
        names += [_text(name) for name in table.data["ANNAME"]]
        centre = np.array([float(table.header.get(f"ARRAY{axis}", 0)) for axis in "XYZ"])
        offsets = table.data["STABXYZ"].astype(float).reshape(-1, 3)
        if str(table.header.get("XYZHAND", "")).strip().upper() == "LEFT":
            offsets[:, 1] *= -1
        if np.median(np.linalg.norm(offsets, axis=1)) < _GEOCENTRIC:
            # Offsets from the array's centre have x in its own meridian.
            turned = (offsets[:, 0] + 1j * offsets[:, 1]) * np.exp(1j * np.arctan2(centre[1], centre[0]))
            offsets = centre + np.stack([turned.real, turned.imag, offsets[:, 2]], axis=-1)
        positions.append(offsets)
        stated = table.data["DIAMETER"] if "DIAMETER" in table.data.names else np.zeros(len(offsets))
        diameters.append(stated if stated.shape == (len(offsets),) else np.zeros(len(offsets)))
    return Antennas(_numbers(tables), names, np.concatenate(positions), np.concatenate(diameters))


def _text(value: str | bytes) -> str:
    # Some writers leave rubbish after a null.
    return (value.decode("latin-1") if isinstance(value, bytes) else value).split("\0")[0].strip()


def _setup(tables: dict[str, list[Any]], number: float) -> Any:
    """The row of the frequency table that some groups refer to, or None without one."""
    rows = [row for table in tables.get("AIPS FQ", ()) for row in table.data]
    return next((row for row in rows if row["FRQSEL"] == number), rows[0] if rows else None)


def _windows(header: Any, groups: Groups, setup: Any, source: Any, place: int) -> list[Window]:
    count = groups.length("IF")
    first, step, pixels = _axis(header, "STOKES")
    correlations = pol_names([round(code) for code in first + step * pixels])
    reference, step, pixels = _axis(header, "FREQ")
    offsets, steps = np.zeros(count), np.full(count, step)
    if setup is not None:
        offsets += np.ravel(setup["IF FREQ"])
        if count > 1 or place or setup["FRQSEL"] > 1:  # the axis describes the first IF of the first setup
            widths = np.ravel(setup["CH WIDTH"]).astype(float)
            lower = (np.ravel(setup["SIDEBAND"]) < 0) & (step < 0)
            steps = np.where(lower, -np.abs(widths), widths)
    if source is not None and "FREQOFF" in source.array.names:
        offsets += np.ravel(source["FREQOFF"])[:count]
    return [
        Window(
            place * count + k,
            replace(groups, window=k),
            reference + offsets[k] + steps[k] * pixels,
            np.full(len(pixels), steps[k]),
            correlations,
            groups.dtype,
        )
        for k in range(count)
    ]
