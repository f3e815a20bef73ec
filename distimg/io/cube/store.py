"""Cubes in zarr stores, on disk or at any fsspec URL."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.observation import CHUNK_ENTRIES, Header, Loader, Observation, Visibilities
from distimg.equation.sums import add
from distimg.io.access import check_access
from distimg.io.cube.dataset import from_dataset
from distimg.io.cube.schema import MATRICES, MATRIX, VARIABLES, described
from distimg.io.matrices import precision, to_matrices
from distimg.io.pieces import Review, largest, tiles_of
from distimg.io.streaming import check_replaceable, check_room, in_order, staged_dataset

# Zarr reads an absent chunk as its fill value. This file says that no chunk was left out on purpose.
# It is no attribute, because xarray would carry that into copies that do leave chunks out.
COMPLETE = "covariance/all_chunks_stored"
_FILL = {"covariance": complex(np.nan, np.nan), "flag": True, "weight": np.nan}


def is_url(path: str | Path) -> bool:
    """Whether fsspec, and not the local file system, must find this."""
    return "://" in str(path)


def _exists(root: str, key: str = "") -> bool:
    if not is_url(root):
        return (Path(root) / key).exists()
    import fsspec

    system, path = fsspec.url_to_fs(root)
    return bool(system.exists(f"{path}/{key}" if key else path))


def _store(root: str) -> Any:
    # Zarr takes a string with "::" for a chain of URLs.
    return root if is_url(root) else Path(root)


def is_zarr(path: str | Path) -> bool:
    """Whether there is a zarr store here."""
    return _exists(str(path), "zarr.json") or _exists(str(path), ".zgroup")


def write_cube(
    observation: Observation,
    path: str | Path,
    overwrite: bool = False,
    entries: int = CHUNK_ENTRIES,
    review: Review | None = None,
) -> None:
    """Store an observation, in chunks as large as its pieces of `entries`. The run's workers compute them."""
    with _staged(path, overwrite) as root:
        header, dtype = observation.header, precision(observation)
        if not is_url(root):  # flags and weights compress to little
            matrices = header.samples.size * len(header.pols)
            check_room(path, Path(root).parent, matrices * len(header.antennas) ** 2 * dtype.itemsize)
        tiles = tiles_of(observation, entries)
        long, wide = largest(tiles)
        attrs = _create(root, header, dtype, (wide, long))
        # Zarr's chunks are all alike. Pieces that are not would share some, so they are written in turn.
        aligned = not any(run.start % long or span.start % wide for run, span in tiles)

        def task(integrations: slice, channels: slice) -> Callable[[], _Piece]:
            store = partial(_write, root, integrations, channels) if aligned else None
            return partial(_compute, observation.loader(integrations, channels), header.pols, store)

        usable, invalid, statistics = 0, 0, None
        for piece, tile in zip(in_order(task, tiles, "Writing the cube"), tiles, strict=True):
            if piece.unwritten:
                _write(root, *tile, piece.unwritten)
            usable, invalid = usable + piece.usable, invalid + piece.invalid
            statistics = add(statistics, piece.statistics)
        if review:
            review(statistics)
        if not usable:
            raise InputError(f"{header.name}: all visibilities are flagged or invalid")
        if invalid:
            attrs["warnings"].append(
                f"{invalid} visibilities were NaN, infinite, huge or zero without a flag, and were flagged"
            )
        _finish(root, attrs)


@contextmanager
def _staged(path: str | Path, overwrite: bool) -> Iterator[str]:
    if not is_url(local := str(path).removeprefix("file://")):
        with staged_dataset(Path(local), overwrite) as folder:
            yield str(folder)
        return
    import fsspec

    # Object stores cannot rename, so the version attribute, written last, marks a whole cube.
    try:
        system, place = fsspec.url_to_fs(str(path))
    except (ImportError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error
    if system.exists(place):
        check_replaceable(path, overwrite, is_zarr(path))
        system.rm(place, recursive=True)
    try:
        yield str(path)
    except BaseException as error:
        with suppress(OSError):
            system.rm(place, recursive=True)
        if isinstance(error, OSError):
            raise InputError(f"{path}: cannot be written ({error})") from error
        raise


def _create(root: str, header: Header, dtype: np.dtype, chunk: tuple[int, int]) -> dict[str, Any]:
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    small = described(header, {})
    attrs, small.attrs = small.attrs, {}
    for variable in small.variables.values():
        variable.encoding["compressors"] = (Crc32cCodec(),)
    small.to_zarr(_store(root), mode="w", zarr_format=3, consolidated=False, write_empty_chunks=True)
    matrix = (len(header.pols), len(header.antennas), len(header.antennas))
    group = zarr.open_group(_store(root), mode="r+")
    for key, kind in zip(MATRICES, (dtype, np.dtype(bool), np.dtype(np.float32)), strict=True):
        group.create_array(
            key,
            shape=(len(header.frequencies), len(header.times), *matrix),
            chunks=(*chunk, *matrix),
            dtype=kind,
            fill_value=_FILL[key],
            # Noise does not compress.
            compressors=[Crc32cCodec()] if key == "covariance" else [ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=MATRIX,
            attributes={**VARIABLES[key].attrs, "coordinates": "duration time width"},
        )
    return dict(group.attrs) | attrs


@dataclass(frozen=True, eq=False)
class _Piece:
    usable: int
    invalid: int
    statistics: Any
    unwritten: tuple[Array, ...]


def _compute(
    load: Loader, pols: tuple[str, ...], store: Callable[[tuple[Array, ...]], None] | None
) -> _Piece:
    piece = load()
    matrices = to_matrices(piece, pols)
    if store:
        store(matrices)
    return _Piece(
        int(np.count_nonzero(piece.weight)), piece.invalid, piece.statistics, () if store else matrices
    )


def _write(root: str, integrations: slice, channels: slice, matrices: tuple[Array, ...]) -> None:
    import zarr

    for key, values in zip(MATRICES, matrices, strict=True):
        array: Any = zarr.open_array(_store(root), path=key, mode="r+")
        array = zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True}))
        array[channels, integrations] = values


def _finish(root: str, attrs: dict[str, Any]) -> None:
    import fsspec
    import zarr

    if is_url(root):
        system, place = fsspec.url_to_fs(root)
        system.pipe_file(f"{place}/{COMPLETE}", b"")
    else:
        (Path(root) / COMPLETE).touch()
    zarr.open_group(_store(root), mode="r+").update_attributes(attrs)
    with warnings.catch_warnings():
        # xarray warns without consolidated metadata, and zarr warns that they are an extension.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(_store(root))


@contextmanager
def _reading(name: str, root: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        if not is_url(root):
            check_access(Path(root), name)
        raise InputError(f"{name}: the cube is truncated or damaged ({error})") from error


def open_cube(path: str | Path) -> Observation:
    """The observation in a stored cube. Each loader reads the store itself."""
    import xarray as xr

    name = str(path)
    root = name if is_url(path) else str(Path(path).absolute())
    with _reading(name, root), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        dataset = xr.open_zarr(_store(root), chunks=None)
        cube = from_dataset(dataset, name)
        if _exists(root, COMPLETE):
            _check_chunks(root, name)
    return _Stored(cube, dataset["covariance"].dtype, root)


def _check_chunks(root: str, name: str) -> None:
    import zarr

    group = zarr.open_group(_store(root), mode="r")
    for key, array in group.arrays():
        if key in VARIABLES and (missing := array.nchunks - array.nchunks_initialized):
            raise InputError(f"{name}: the cube is incomplete: {missing} chunk(s) of '{key}' are missing")


@dataclass(frozen=True, eq=False)
class _Stored:
    cube: Observation
    dtype: np.dtype
    root: str

    @property
    def header(self) -> Header:
        return self.cube.header

    def loader(self, integrations: slice, channels: slice) -> Loader:
        return partial(_read, self.cube.loader(integrations, channels), self.header.name, self.root)


def _read(load: Loader, name: str, root: str) -> Visibilities:
    with _reading(name, root):
        if not is_url(root):
            Path(root).stat()  # zarr reads a store that a worker cannot see as wholly flagged
        return load()
