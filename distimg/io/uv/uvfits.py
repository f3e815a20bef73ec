"""Opening a UVFITS file, as AIPS Memo 117 describes it and as correlators write it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.options import ReadOptions
from distimg.io.frames import Field, sky_field
from distimg.io.parts import chosen_windows
from distimg.io.rows.layout import Window, find_layout
from distimg.io.rows.observation import RowObservation, observe
from distimg.io.rows.table import Antennas, Runs, scan
from distimg.io.selection import choose_field
from distimg.io.uv.common import pol_names, quietly, reading, unit_of
from distimg.io.uv.groups import SUBARRAY_STEP, Groups


def open_uvfits(path: Path, options: ReadOptions, cross_hands: bool) -> list[RowObservation]:
    """One observation for each chosen IF of the chosen source."""
    name = str(path)
    with reading(name, "UVFITS"), quietly():
        header, groups, tables = _contents(path.absolute(), name)
        runs, (sources, setups) = scan(
            groups.count, lambda rows: groups.values(rows, "DATE", "SOURCE", "FREQSEL")
        )
        runs = Runs(runs.starts, runs.lengths, runs.labels - _ahead_of_utc(tables["AIPS AN"][0].header))
        listed = {int(row["ID. NO."]): row for table in tables.get("AIPS SU", ()) for row in table.data}
        if np.ptp(sources) and not listed:
            raise InputError(f"{name}: the table 'AIPS SU' is missing; the UVFITS file may be truncated")
        labels = {
            int(k): str(listed[k]["SOURCE"] if k in listed else header.get("OBJECT", "")).strip()
            for k in np.unique(sources)
        }
        number = choose_field(labels, options.field, name)
        runs, setups = runs[sources == number], setups[sources == number]
        field = _field(header, listed.get(number), labels[number], name, float(np.median(runs.labels)))
        antennas = _antennas(tables["AIPS AN"])
        windows = {
            window: setup
            for place, setup in enumerate(np.unique(setups))
            for window in _windows(header, groups, _setup(tables, setup), listed.get(number), place)
        }
        telescope, unit = str(header.get("TELESCOP", "")).strip(), unit_of(header.get("BUNIT"))
    chosen, parts = chosen_windows(list(windows), options, cross_hands), []
    for setup in dict.fromkeys(windows[window] for window, _ in chosen):
        mine = [(window, pols) for window, pols in chosen if windows[window] == setup]
        layout = find_layout([window for window, _ in mine], runs[setups == setup], antennas, field)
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
        for hdu in hdus[1:]:
            if hdu.name in ("AIPS AN", "AIPS FQ", "AIPS SU") and len(hdu.data):
                tables.setdefault(hdu.name, []).append(hdu)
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


def _ahead_of_utc(header: Any) -> float:
    system = str(header.get("TIMSYS", header.get("TIMESYS", "UTC"))).strip().upper()
    return float(header.get("IATUTC", 0)) if system in ("IAT", "TAI") else 0.0


def _axis(header: Any, kind: str) -> tuple[float, float, Array]:
    """The reference value and step of an axis, and each pixel's distance from the reference pixel."""
    for k in range(2, header["NAXIS"] + 1):
        if str(header.get(f"CTYPE{k}", "")).strip().upper().split("-")[0] == kind:
            pixels = np.arange(header[f"NAXIS{k}"]) + 1 - header.get(f"CRPIX{k}", 1)
            return float(header[f"CRVAL{k}"]), float(header.get(f"CDELT{k}", 1)), pixels
    raise KeyError(f"no {kind} axis")


def _field(header: Any, source: Any, label: str, name: str, time: float) -> Field:
    equinox = header.get("EQUINOX", header.get("EPOCH", 2000))
    if source is None:
        ra, dec = _axis(header, "RA")[0], _axis(header, "DEC")[0]
    else:
        ra, dec, equinox = source["RAEPO"], source["DECEPO"], source["EPOCH"] or equinox
    equinox = float(str(equinox).lstrip("JB"))
    frame = str(header.get("RADESYS", header.get("PHSFRAME", ""))).strip().upper()
    if frame not in ("ICRS", "FK4", "FK5"):
        # The rule of FITS; a negative epoch is how AIPS marks coordinates of date.
        frame = "APP" if equinox < 0 else "FK4" if 1800 < equinox < 1984 else "FK5"
    return sky_field(
        name, label, np.radians(ra), np.radians(dec), frame, time, equinox if equinox > 0 else None
    )


def _antennas(tables: list[Any]) -> Antennas:
    numbers, names, positions, diameters = [], [], [], []
    for subarray, table in enumerate(tables):
        numbers.append(table.data["NOSTA"].astype(int) + SUBARRAY_STEP * subarray)
        names += [_text(name) for name in table.data["ANNAME"]]
        centre = np.array([float(table.header.get(f"ARRAY{axis}", 0)) for axis in "XYZ"])
        offsets = table.data["STABXYZ"].astype(float).reshape(-1, 3)
        if str(table.header.get("XYZHAND", "")).strip().upper() == "LEFT":
            offsets[:, 1] *= -1
        if np.median(np.linalg.norm(offsets, axis=1)) < 6e6:
            # Offsets from the array's centre have x in its own meridian.
            turned = (offsets[:, 0] + 1j * offsets[:, 1]) * np.exp(1j * np.arctan2(centre[1], centre[0]))
            offsets = centre + np.stack([turned.real, turned.imag, offsets[:, 2]], axis=-1)
        positions.append(offsets)
        stated = table.data["DIAMETER"] if "DIAMETER" in table.data.names else np.zeros(len(offsets))
        diameters.append(stated if stated.shape == (len(offsets),) else np.zeros(len(offsets)))
    return Antennas(np.concatenate(numbers), names, np.concatenate(positions), np.concatenate(diameters))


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
        if count > 1 or place:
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
