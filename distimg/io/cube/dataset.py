"""The cube: an observation as an `xarray.Dataset` of full covariance matrices; see docs/cube.md."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from operator import getitem
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import Direction, antenna_uvw
from distimg.core.layout import on_earth
from distimg.core.observation import CHUNK_ENTRIES, PARALLEL_HANDS, Header, Loader, Observation, Visibilities
from distimg.core.text.times import MJD_ZERO, format_time, mjd_seconds
from distimg.io.cube.schema import MATRICES, described, header_of, validated
from distimg.io.matrices import from_matrices, precision, to_matrices
from distimg.io.pieces import largest, tiles_of
from distimg.io.rephase import Delayed

if TYPE_CHECKING:
    import xarray as xr

# Days and Unix seconds, if taken for MJD seconds, lie before this.
_EARLIEST = mjd_seconds(datetime(1950, 1, 1))
# Of the entries' mean size; a thousand times the rounding of single precision.
_HERMITIAN_TOLERANCE = 1e-4


def to_dataset(observation: Observation, entries: int = CHUNK_ENTRIES) -> xr.Dataset:
    """The lazy cube of an observation, in chunks as large as its pieces of `entries`."""
    import dask.array as da

    header, token = observation.header, uuid.uuid4().hex
    dtypes = dict(zip(MATRICES, (precision(observation), bool, np.float32), strict=True))
    tiles = tiles_of(observation, entries)
    long, wide = largest(tiles)
    runs, spans = (np.unique([0, *(tile[axis].stop for tile in tiles)]) for axis in (0, 1))
    places = [
        (int(spans.searchsorted(span.start)), int(runs.searchsorted(run.start)), 0, 0, 0)
        for run, span in tiles
    ]
    sizes = tuple(np.diff(spans).tolist()), tuple(np.diff(runs).tolist())
    loads: dict[Any, Any] = {
        (f"load-{token}", *place): (partial(_load_matrices, observation.loader(*tile), header.pols, dtypes),)
        for place, tile in zip(places, tiles, strict=True)
    }
    count = len(header.antennas)
    shape = (len(header.frequencies), len(header.times), len(header.pols), count, count)
    arrays = {}
    for index, (key, dtype) in enumerate(dtypes.items()):
        picks = {(f"{key}-{token}", *at): (getitem, (f"load-{token}", *at), index) for at in places}
        array = da.Array(loads | picks, f"{key}-{token}", (*sizes, *shape[2:]), dtype, shape=shape)
        # Pieces may differ in size, but only regular chunks can be stored with `to_zarr`.
        arrays[key] = array.rechunk((wide, long, *shape[2:]), method="tasks")
    return described(header, arrays)


def _load_matrices(loader: Loader, pols: tuple[str, ...], dtypes: dict[str, Any]) -> tuple[Array, ...]:
    matrices = to_matrices(loader(), pols)
    return tuple(
        part.astype(dtype, copy=False) for part, dtype in zip(matrices, dtypes.values(), strict=True)
    )


def from_dataset(dataset: xr.Dataset, name: str = "the cube") -> Observation:
    """The observation in a cube, which may be in memory or lazy, and chunked or indexed in any way."""
    cube = validated(dataset, name)
    return _Cube(header_of(cube, name), tuple(cube.variables[key] for key in MATRICES))


@dataclass(frozen=True, eq=False)
class _Cube:
    header: Header
    matrices: tuple[xr.Variable, ...]

    @property
    def dtype(self) -> np.dtype:
        return self.matrices[0].dtype

    def loader(self, integrations: slice, channels: slice) -> Loader:
        pieces = [_detached(variable[channels, integrations]) for variable in self.matrices]
        return partial(_load_piece, pieces, self.header.pols)


def _detached(piece: xr.Variable) -> Any:
    """A piece that holds nothing of the rest of the cube, and can be computed without a cluster."""
    if piece.chunks is None:
        return piece
    import dask.array as da
    from dask.optimization import cull

    array = piece.data
    keys = [(array.name, *index) for index in np.ndindex(array.numblocks)]
    graph, _ = cull(dict(array.__dask_graph__().cull(set(keys))), keys)
    if "distributed" in sys.modules and sys.modules["distributed"].futures_of(list(graph.values())):
        return array.compute()  # persisted on the cluster, where only the client may ask for it
    return da.Array(graph, array.name, array.chunks, array.dtype)


def _load_piece(pieces: list[Any], pols: tuple[str, ...]) -> Visibilities:
    import dask

    # xarray keeps what it has read, so read through a throwaway view: loaders outlive their data.
    lazy = [piece if hasattr(piece, "dask") else np.asarray(piece[...]) for piece in pieces]
    # Unoptimised, the three arrays share the task that reads them.
    covariance, flag, weight = dask.compute(*lazy, scheduler="synchronous", optimize_graph=False)
    return from_matrices(covariance, flag, weight, pols)


def cube_from_covariances(
    covariances: ArrayLike,
    positions: ArrayLike,
    frequencies: ArrayLike,
    times: ArrayLike,
    centre: Direction,
    samples: ArrayLike,
    *,
    pols: Sequence[str] | None = None,
    names: Sequence[str] | None = None,
    flags: ArrayLike = False,
    widths: ArrayLike | None = None,
    phased: bool = True,
    unit: str = "arbitrary",
) -> xr.Dataset:
    """A cube from your own covariance matrices, with the signs of docs/conventions.md.

    Args:
        covariances: (frequency, epoch, antenna, antenna), or (frequency, epoch, pol, antenna, antenna).
        positions: (antenna, 3) ITRF metres.
        frequencies: channel centres in Hz.
        times: integration centres, as `datetime64` in UTC or as UTC MJD seconds.
        centre: the phase centre.
        samples: samples per covariance; a number, or (frequency, epoch).
        pols: names for the pol axis; by default I, or XX and YY.
        names: of the antennas; by default their numbers.
        flags: true for the entries to ignore; broadcast against `covariances`.
        widths: of the channels in Hz; by default their spacing.
        phased: false if the geometric delays towards `centre` have not been taken out.
        unit: "Jy" or "arbitrary".
    """
    name = "cube_from_covariances"
    matrices, flagged = _user_matrices(covariances, flags, name)
    channels, integrations, polarisations, count, _ = matrices.shape
    seconds = np.atleast_1d(times)
    if seconds.dtype.kind == "M":
        seconds = (seconds - MJD_ZERO) / np.timedelta64(1, "s")
    seconds = _fitted(seconds, (integrations,), "times", name)
    centres = _fitted(frequencies, (channels,), "frequencies", name)
    places = _fitted(positions, (count, 3), "positions", name)
    counts = _fitted(samples, (channels, integrations), "samples", name)
    # The mean of a continental array lies deep underground.
    if not (on_earth(places).all() or on_earth(places.mean(axis=0))):
        raise InputError(f"{name}: positions must be ITRF metres from the centre of the Earth")
    if (counts <= 0).any():
        raise InputError(f"{name}: samples must be positive")
    labels = tuple(() if pols is None else map(str, pols)) or {1: ("I",), 2: ("XX", "YY")}.get(
        polarisations, ()
    )
    antennas = tuple(map(str, range(count) if names is None else names))
    if len(labels) != polarisations or len(antennas) != count:
        raise InputError(f"{name}: {polarisations} pols and {count} names are needed")
    if widths is None:
        # One channel has no spacing: take the width that its samples imply, at a second or a step each.
        widths = _spacing(centres, counts.mean() / _spacing(seconds, 1.0))
    bandwidths = np.abs(_fitted(widths, (channels,), "widths", name))  # negative if the channels descend
    if not bandwidths.all():
        raise InputError(f"{name}: widths must not be zero")
    header = Header(
        name=name,
        frequencies=centres,
        widths=bandwidths,
        times=seconds,
        durations=(counts / bandwidths[:, None]).mean(axis=0),
        samples=counts.T,
        pols=labels,
        antennas=antennas,
        numbers=tuple(range(count)),
        positions=places,
        uvw=antenna_uvw(places, seconds, centre),
        centre=centre,
        unit=unit,
        warnings=_time_warnings(seconds),
    )
    _check_hermitian(matrices, flagged, labels, name)
    weight = np.broadcast_to(np.float32(1), matrices.shape)
    raw = from_dataset(described(header, {"covariance": matrices, "flag": flagged, "weight": weight}), name)
    return to_dataset(raw if phased else Delayed(raw, raw.header, raw.header.uvw[..., 2]))


def _time_warnings(seconds: Array) -> tuple[str, ...]:
    if seconds.min() >= _EARLIEST:
        return ()
    return (
        f"the times start at {format_time(seconds.min())}; they are read as seconds since MJD 0, "
        "and with days or Unix seconds the image is wrong",
    )


def _user_matrices(covariances: ArrayLike, flags: ArrayLike, name: str) -> tuple[Array, Array]:
    matrices = np.asarray(covariances)
    if matrices.ndim not in (4, 5) or matrices.shape[-1] != matrices.shape[-2]:
        raise InputError(
            f"{name}: covariances must be (frequency, epoch, [pol,] antenna, antenna), not {matrices.shape}"
        )
    matrices = matrices.astype(np.result_type(matrices, np.complex64), copy=False)
    try:
        flagged = np.broadcast_to(np.asarray(flags, bool), matrices.shape)
    except ValueError:
        raise InputError(f"{name}: flags of shape {np.shape(flags)} do not fit the covariances") from None
    return (matrices, flagged) if matrices.ndim == 5 else (matrices[:, :, None], flagged[:, :, None])


def _check_hermitian(matrices: Array, flagged: Array, pols: tuple[str, ...], name: str) -> None:
    """Only the upper triangle is used, so a matrix stored in another way would pass unnoticed."""
    polarisations = [k for k, pol in enumerate(pols) if pol in PARALLEL_HANDS]
    for channel, flags in zip(matrices, flagged, strict=True):
        values = np.where(flags | flags.swapaxes(-1, -2) | ~np.isfinite(channel), np.nan, channel)[
            :, polarisations
        ]
        mirror = values.swapaxes(-1, -2).conj()
        if np.nansum(np.abs(values - mirror)) > _HERMITIAN_TOLERANCE * np.nansum(np.abs(values)):
            raise InputError(f"{name}: the covariances are not Hermitian in their last two axes")


def _fitted(values: ArrayLike, shape: tuple[int, ...], what: str, name: str) -> Array:
    try:
        fitted = np.broadcast_to(np.asarray(values, float), shape).copy()
    except (TypeError, ValueError):
        given = np.asarray(values)
        raise InputError(
            f"{name}: {what} must be numbers of shape {shape}, not {given.dtype} of shape {given.shape}"
        ) from None
    if not np.isfinite(fitted).all():
        raise InputError(f"{name}: {what} must be finite")
    return fitted


def _spacing(values: Array, default: float) -> float:
    steps = np.diff(np.unique(values))
    return float(steps.min()) if steps.size else default
