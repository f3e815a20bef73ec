"""UVH5 files. pyuvdata reads the header of any version, and h5py reads the rows in parts."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, require
from distimg.core.geometry import DAY
from distimg.core.options import ReadOptions
from distimg.io.feeds import Feeds, first_feeds
from distimg.io.frames import Field, drift_field, sky_field
from distimg.io.parts import chosen_windows
from distimg.io.rows.layout import Window, find_layout
from distimg.io.rows.observation import RowObservation, observe
from distimg.io.rows.table import Antennas, Cells, Rows, numbered, scan
from distimg.io.selection import check_one_direction, choose_fields
from distimg.io.uv.common import pol_names, quietly, reading, unit_of


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Any]:
    h5py = require("h5py", "uv", "A UVH5 file")
    with suppress(ImportError):
        importlib.import_module("hdf5plugin")  # registers the bitshuffle filter of some correlators
    with reading(path, name, "UVH5"), h5py.File(path, "r") as file:
        yield file


def _rows(dataset: Any, rows: Rows, *rest: int | slice) -> Array:
    if isinstance(rows, slice):
        return dataset[rows, *rest]
    first, last = int(rows[0]), int(rows[-1])
    # HDF5 reads a range far faster than a list of rows.
    if last - first < 4 * len(rows) or (dataset.ndim == 1 and last - first < 2**22):
        return dataset[first : last + 1, *rest][rows - first]
    return np.concatenate([dataset[part, *rest] for part in np.split(rows, range(512, len(rows), 512))])


@dataclass(frozen=True, eq=False)
class _Table:
    path: Path
    name: str
    channels: Array  # the window's places on the file's frequency axis
    plane: tuple[int, ...]  # its place on the window axis that files before version 1 have
    dtype: np.dtype
    counted: bool  # whether nsamples holds weights

    def baselines(self, rows: Rows) -> tuple[Array, Array]:
        with _opened(self.path, self.name) as file:
            first, second = (_rows(file[f"Header/ant_{k}_array"], rows).astype(np.int64) for k in (1, 2))
        return first, second

    def uvw(self, rows: Rows) -> Array:
        with _opened(self.path, self.name) as file:
            return _rows(file["Header/uvw_array"], rows).astype(float).reshape(-1, 3)

    def intervals(self, rows: Rows) -> Array:
        with _opened(self.path, self.name) as file:
            times = file["Header/integration_time"]
            if times.ndim:
                return _rows(times, rows)
            return np.full(len(numbered(rows)), times[()])

    def cells(self, rows: Rows, channels: slice) -> Cells:
        wanted = self.channels[channels]
        span = slice(int(wanted[0]), int(wanted[-1]) + 1)
        with _opened(self.path, self.name) as file:
            raw, flags, counts = (
                _rows(file[f"Data/{key}"], rows, *self.plane, span).take(wanted - span.start, axis=1)
                for key in ("visdata", "flags", "nsamples")
            )
            data = raw["r"] + 1j * raw["i"] if raw.dtype.names else raw
            weight = np.where(flags, 0, counts if self.counted else 1)
            return Cells(data.astype(self.dtype, copy=False), weight.astype(np.float32, copy=False))


def open_uvh5(path: Path, options: ReadOptions, cross_hands: bool) -> list[RowObservation]:
    """One observation for each chosen spectral window of each chosen phase centre."""
    name, path = str(path), path.absolute()
    reader = require("pyuvdata.uvdata.uvh5", "uv", "A UVH5 file").FastUVH5Meta
    with _opened(path, name) as file, quietly():
        if "Header/time_array" not in file or "Data/visdata" not in file:
            raise InputError(f"{name}: an HDF5 file, but not UVH5")
        meta, header = reader(file), file["Header"]
        counted = _counted(file)
        windows = _windows(file, path, name, counted)
        site = erfa.gd2gc(
            1, *np.radians([header["longitude"][()], header["latitude"][()]]), header["altitude"][()]
        )
        diameters = header["antenna_diameters"][()] if "antenna_diameters" in header else 0.0
        antennas = Antennas(
            np.array(meta.antenna_numbers, int), meta.antenna_names, site + meta.antenna_positions, diameters
        )
        if not len(antennas.numbers) == len(antennas.names) == len(antennas.positions):
            raise ValueError("the antenna lists differ in length")
        runs, (centres,) = scan(len(header["time_array"]), lambda rows: _keys(header, rows))
        catalog = _catalog(meta)
        labels = {int(k): catalog[k]["cat_name"] for k in np.unique(centres)}
        fields = {
            k: _field(catalog[k], site, name, float(np.median(runs.labels[centres == k])))
            for k in choose_fields(labels, options.field, name)
        }
        check_one_direction(fields, name)
        summed, notes = _text(header, "pol_convention") == "sum", _warnings(header, counted)
        feeds = _feeds(header, antennas.numbers)
        windows = [replace(window, summed=summed, warnings=notes, feeds=feeds) for window in windows]
        telescope, unit = str(meta.telescope_name), unit_of(_text(header, "vis_units"))
    chosen, parts = chosen_windows(windows, options, cross_hands), []
    for number, field in fields.items():
        layout = find_layout([window for window, _ in chosen], runs[centres == number], antennas, field)
        parts += [observe(window, layout, field, pols, telescope, unit) for window, pols in chosen]
    return parts


def _text(header: Any, key: str, default: str = "") -> str:
    return bytes(header[key][()]).decode(errors="replace").strip("\0 ") if key in header else default


def _warnings(header: Any, counted: bool) -> tuple[str, ...]:
    notes = []
    if not counted:
        notes.append("the file's nsamples are not positive, so all unflagged data were given equal weight")
    if "eq_coeffs" in header and np.ptp(header["eq_coeffs"][()]) > 0:
        notes.append(
            "eq_coeffs is not applied; unless that or calibration was done, use pyuvdata's remove_eq_coeffs"
        )
    if _text(header, "telescope_frame", "itrs").lower() != "itrs":
        notes.append("the array is not on the Earth, so its horizon and ground-based RFI are misjudged")
    return tuple(notes)


def _feeds(header: Any, numbers: Array) -> Feeds:
    if "feed_angle" in header and "feed_array" in header:
        kinds = np.reshape(header["feed_array"][()], (len(numbers), -1))[:, 0]
        return first_feeds(numbers, [bytes(kind).decode() for kind in kinds], header["feed_angle"][()])
    east = _text(header, "x_orientation").lower() in ("east", "e", "ew")
    return numbers, np.full(len(numbers), east * np.pi / 2)


def _keys(header: Any, rows: slice) -> list[Array]:
    times = (header["time_array"][rows] - erfa.DJM0) * DAY
    listed = "phase_center_id_array" in header
    return [times, header["phase_center_id_array"][rows] if listed else np.zeros(len(times), int)]


def _counted(file: Any) -> bool:
    """Whether nsamples was filled in, by a sample of rows: some correlators leave it zero or negative."""
    flags, counts = file["Data/flags"], file["Data/nsamples"]
    rows = np.unique(np.linspace(0, len(flags) - 1, 16).astype(int))
    unflagged = counts[rows][~flags[rows].astype(bool)]
    return unflagged.size == 0 or bool((unflagged > 0).any())


def _windows(file: Any, path: Path, name: str, counted: bool) -> list[Window]:
    header, data = file["Header"], file["Data/visdata"]
    frequencies, codes = np.atleast_2d(header["freq_array"][()]), header["polarization_array"][()]
    shape = (len(header["time_array"]), *frequencies.shape[4 - data.ndim :], len(codes))
    if not shape[0] or any(file[f"Data/{key}"].shape != shape for key in ("visdata", "flags", "nsamples")):
        raise InputError(f"{name}: the data have the shape {data.shape}, but the header describes {shape}")
    widths = np.broadcast_to(header["channel_width"][()], frequencies.shape)
    dtype = np.dtype(np.complex128) if data.dtype.names else np.result_type(data.dtype, np.complex64)
    numbers = np.ravel(header["spw_array"][()])
    if "flex_spw_id_array" in header and header["flex_spw_id_array"].size:
        owners = np.atleast_2d(header["flex_spw_id_array"][()])
    else:
        owners = np.broadcast_to(numbers[: len(frequencies), None], frequencies.shape)
    windows = []
    for place, number in enumerate(numbers):
        planes, channels = np.nonzero(owners == number)
        if len(channels):
            own = "flex_spw_polarization_array" in header
            pols = pol_names([header["flex_spw_polarization_array"][place]] if own else list(codes))
            table = _Table(path, name, channels, (int(planes[0]),) * (data.ndim - 3), dtype, counted)
            at = (planes, channels)
            windows.append(Window(int(number), table, frequencies[at], widths[at], pols, dtype))
    if not windows:
        raise InputError(f"{name}: no channel belongs to a spectral window")
    return windows


def _catalog(meta: Any) -> dict[int, dict[str, Any]]:
    if "phase_center_catalog" in meta.header:
        return meta.phase_center_catalog
    label = getattr(meta, "object_name", "")
    if _text(meta.header, "phase_type") != "phased":
        return {0: {"cat_name": label, "cat_type": "unprojected"}}
    entry = {
        "cat_name": label,
        "cat_type": "sidereal",
        "cat_frame": getattr(meta, "phase_center_frame", "icrs"),
    }
    place = {"cat_lon": meta.phase_center_ra, "cat_lat": meta.phase_center_dec}
    return {0: entry | place | {"cat_epoch": getattr(meta, "phase_center_epoch", None)}}


def _field(entry: dict[str, Any], site: Array, name: str, time: float) -> Field:
    label, kind = str(entry["cat_name"]), entry["cat_type"]
    if kind in ("unprojected", "unphased"):
        return drift_field(label, site, 0.0, np.pi / 2, projected=False)
    lon, lat = np.ravel(entry["cat_lon"]), np.ravel(entry["cat_lat"])
    if kind == "driftscan":
        return drift_field(label, site, lon[0], lat[0], projected=True)
    nearest = np.abs((np.ravel(entry["cat_times"]) - erfa.DJM0) * DAY - time).argmin() if len(lon) > 1 else 0
    frame = {"gcrs": "icrs"}.get(entry["cat_frame"], entry["cat_frame"])
    field = sky_field(name, label, lon[nearest], lat[nearest], frame, time, entry.get("cat_epoch"))
    if kind == "sidereal" and not (entry.get("cat_pm_ra") or entry.get("cat_pm_dec")):
        return field
    what = "has a proper motion" if kind == "sidereal" else f"is of the type '{kind}'"
    note = f"the phase centre {what} and is taken as fixed: only offsets from it are reliable"
    return replace(field, warnings=(*field.warnings, note))
