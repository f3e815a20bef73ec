"""Opening any input: formats are told by content, and several inputs become one observation."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from distimg.core.errors import InputError
from distimg.core.observation import Observation
from distimg.core.options import ReadOptions
from distimg.io.cube.dataset import from_dataset
from distimg.io.cube.store import is_url, is_zarr, open_cube
from distimg.io.ms import open_ms
from distimg.io.parts import assemble
from distimg.io.selection import (
    choose_fields,
    choose_windows,
    refuse_data_column,
    refuse_station_options,
    with_pols,
    with_ranges,
)

if TYPE_CHECKING:
    import xarray as xr

_SIGNATURES = {b"SIMPLE  =": "uvfits", b"\x89HDF\r\n\x1a\n": "uvh5"}
_ARCHIVES = (b"\x1f\x8b\x08", b"PK\x03\x04", b"\xfd7zXZ\x00")


def detect_format(path: str | Path) -> str:
    """One of "cube", "ms", "uvfits", "uvh5" and "lofar"."""
    try:
        if is_url(path):
            if is_zarr(path):
                return "cube"
            raise InputError(f"{path}: no cube is there, and other formats must be local files")
        return _detect_local(Path(path))
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file or folder") from None
    except (OSError, ImportError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from error


def _detect_local(path: Path) -> str:
    if path.is_dir():
        if (path / "table.dat").exists():
            return "ms"
        if is_zarr(path):
            return "cube"
        if (path / "ANTENNA").is_dir():
            raise InputError(f"{path}: the Measurement Set is incomplete: table.dat is missing")
        raise InputError(f"{path}: this folder is neither a Measurement Set nor a cube")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty")
    with path.open("rb") as file:
        start = file.read(512)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    if start.startswith(_ARCHIVES) or start[257:262] == b"ustar":
        raise InputError(f"{path}: this is an archive; unpack it first")
    from distimg.io.lofar import is_station_file

    if is_station_file(path):
        return "lofar"
    raise InputError(f"{path}: not a Measurement Set, UVFITS, UVH5, LOFAR station file or cube")


def open_observation(
    inputs: Sequence[str | Path | xr.Dataset], options: ReadOptions, cross_hands: bool = False
) -> Observation:
    """The data that the options select from all the inputs together. No visibilities are kept."""
    if not inputs:
        raise InputError("no input was given")
    parts: list[Observation] = []
    stations, seen = [], set()
    for given in inputs:
        if not isinstance(given, str | Path):
            parts.append(_single(from_dataset(given), options, cross_hands))
            continue
        kind = detect_format(given)
        if (place := given if is_url(given) else Path(given).resolve()) in seen:
            raise InputError(f"{given}: given twice")
        seen.add(place)
        if kind == "lofar":
            stations.append(Path(given))
        elif kind == "cube":
            parts.append(_single(open_cube(given), options, cross_hands))
        else:
            parts.extend(_open_rows(kind, Path(given), options, cross_hands))
    if stations:
        from distimg.io.lofar import open_station_files

        parts.append(_single(open_station_files(stations, options), options, cross_hands))
    else:
        refuse_station_options(options, parts[0].header.name)
    return with_ranges(assemble(parts, options), options)


def _open_rows(kind: str, path: Path, options: ReadOptions, cross_hands: bool) -> Sequence[Observation]:
    if kind == "ms":
        return open_ms(path, options, cross_hands)
    refuse_data_column(options, str(path))
    if kind == "uvfits":
        from distimg.io.uv.uvfits import open_uvfits

        return open_uvfits(path, options, cross_hands)
    from distimg.io.uv.uvh5 import open_uvh5

    return open_uvh5(path, options, cross_hands)


def _single(observation: Observation, options: ReadOptions, cross_hands: bool) -> Observation:
    """Apply the options to a format that has one field, one spectral window and one column."""
    header = observation.header
    choose_fields({0: header.field}, options.field, header.name)
    choose_windows([0], options.spw, header.name)
    refuse_data_column(options, header.name)
    return with_pols(observation, options.pol, cross_hands)
