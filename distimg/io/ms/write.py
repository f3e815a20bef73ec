"""Writing an observation as a new Measurement Set."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import CHUNK_ENTRIES, PARALLEL_HANDS, Header, Observation, Visibilities
from distimg.equation.sums import add
from distimg.io.matrices import baseline_index
from distimg.io.ms.subtables import fill_subtables
from distimg.io.ms.tables import CLIPPED, LOCK, NOMINAL_INTERVAL, ONLY_POLARISATION, casacore
from distimg.io.pieces import Review, tiles_of
from distimg.io.rows.integrations import SAME_FRACTION
from distimg.io.streaming import Unwritable, check_room, in_order, staged_dataset

_TILE_ENTRIES = 2**15
# For each visibility: DATA, WEIGHT_SPECTRUM and a bit of FLAG, rounded up.
_ENTRY_BYTES = 12.2
# Beside the spectra: the other columns of a row; the subtables and the last tiles.
_ROW_BYTES, _FIXED_BYTES = 140, 4_000_000


def write_ms(
    observation: Observation,
    path: str | Path,
    overwrite: bool = False,
    review: Review | None = None,
    repeat: bool = False,
) -> None:
    """Write one field and one spectral window, with a row per integration and baseline or antenna.

    Two polarisations become four correlations, and cross-hands that the observation lacks are zero. With
    `repeat` one polarisation does too, as both parallel hands.
    """
    header = observation.header
    correlations = _correlations(header, repeat)
    # Whole spectra where memory allows, so that each tile of the file is written once.
    tiles = tiles_of(
        observation,
        int(np.clip(header.baselines * len(header.frequencies), CHUNK_ENTRIES, 8 * CHUNK_ENTRIES)),
    )
    with staged_dataset(Path(path), overwrite) as folder, writing(str(path)):
        _check_room(path, folder.parent, header, len(correlations))
        with LOCK:
            main = _create(folder, header, len(correlations))
        try:
            with LOCK:
                fill_subtables(folder, header, correlations)
            statistics = None
            pieces = in_order(observation.loader, tiles, "Writing the Measurement Set")
            for piece, (integrations, channels) in zip(pieces, tiles, strict=True):
                _put(main, header, integrations, channels, _cells(piece, header, correlations))
                statistics = add(statistics, piece.statistics)
            if review:
                review(statistics)
        finally:
            with LOCK:
                main.close()


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Report casacore's failures to write, such as a full disk, by the name of the output."""
    try:
        yield
    except RuntimeError as error:
        if type(error) is not RuntimeError:
            raise
        raise Unwritable(f"{name}: cannot be written ({' '.join(str(error).split())})") from error


def _check_room(path: str | Path, parent: Path, header: Header, correlations: int) -> None:
    """casacore aborts the process if the disk fills while it flushes a table."""
    rows = len(header.times) * (header.baselines + len(header.antennas))
    needed = rows * (_ENTRY_BYTES * len(header.frequencies) * correlations + _ROW_BYTES) + _FIXED_BYTES
    check_room(path, parent, needed)


def _correlations(header: Header, repeat: bool) -> tuple[str, ...]:
    polarisations = header.pols[: header.polarisations]
    if len(polarisations) == 1 and not repeat:
        return polarisations
    a, b = "RL" if polarisations[0][0] in "RL" else "XY"
    return a + a, a + b, b + a, b + b


def _create(folder: Path, header: Header, correlations: int) -> Any:
    tables, channels = casacore(), len(header.frequencies)
    wide = min(channels, 256)
    cell, tile = (
        [channels, correlations],
        [correlations, wide, max(_TILE_ENTRIES // (wide * correlations), 1)],
    )
    tiled = {
        "DATA": ("complex", cell, tile),
        "FLAG": ("boolean", cell, tile),
        "WEIGHT_SPECTRUM": ("float", cell, tile),
        "WEIGHT": ("float", [correlations], [correlations, 4096]),
        "SIGMA": ("float", [correlations], [correlations, 4096]),
        "UVW": ("double", [3], [3, 4096]),
    }
    description = tables.required_ms_desc("MAIN")
    managers: dict[str, Any] = {}
    for key, (kind, shape, tiling) in tiled.items():
        storage = {"dataManagerType": "TiledColumnStMan", "dataManagerGroup": f"Tiled{key}"}
        fixed = {"valueType": kind, "ndim": len(shape), "shape": shape, "option": 4, "_c_order": True}
        description[key] = {
            "comment": "",
            "keywords": {},
            "maxlen": 0,
            **description.get(key, {}),
            **fixed,
            **storage,
        }
        managers[f"*{len(managers) + 1}"] = {
            "TYPE": "TiledColumnStMan",
            "NAME": f"Tiled{key}",
            "SPEC": {"DEFAULTTILESHAPE": np.array(tiling, np.int32)},
            "COLUMNS": [key],
        }
    description["UVW"]["keywords"]["MEASINFO"]["Ref"] = "ICRS" if header.centre.frame == "ICRS" else "J2000"
    description["DATA"]["keywords"] = {"UNIT": header.unit if header.unit == "Jy" else "uncalib"}
    if header.clipped:
        description["DATA"]["keywords"][CLIPPED] = True
    main = tables.default_ms(str(folder), description, managers)
    if len(header.pols) == 1 < correlations:
        main.putkeyword(ONLY_POLARISATION, header.pols[0])
    if _intervals(header) is not header.durations:
        main.putkeyword(NOMINAL_INTERVAL, True)
    main.addrows(len(header.times) * (header.baselines + len(header.antennas)))
    return main


def _cells(piece: Visibilities, header: Header, correlations: tuple[str, ...]) -> dict[str, Array]:
    """DATA, FLAG and WEIGHT_SPECTRUM, in rows that run over integrations and then over antennas i ≤ j."""
    count, (integrations, channels) = len(header.antennas), piece.data.shape[:2]
    i, j = np.triu_indices(count)
    source = np.where(i == j, header.baselines + i, baseline_index(i, j, count))
    known = np.isfinite(piece.power)
    known[:, :, header.polarisations :] = known[:, :, : header.polarisations].all(axis=2, keepdims=True)
    values = np.concatenate([piece.data, np.nan_to_num(piece.power)], axis=-1).take(source, axis=-1)
    weights = np.concatenate([piece.weight, known], axis=-1).take(source, axis=-1)
    data = np.zeros((integrations, len(source), channels, len(correlations)), np.complex64)
    weight = np.empty(data.shape, np.float32)
    for k, pol in enumerate(correlations):
        own = header.pols[0] if len(header.pols) == 1 and pol in PARALLEL_HANDS else pol
        if own in header.pols:
            data[..., k] = values[:, :, header.pols.index(own)].swapaxes(1, 2)
            weight[..., k] = weights[:, :, header.pols.index(own)].swapaxes(1, 2)
        else:
            weight[..., k] = weights.min(axis=2).swapaxes(1, 2)
    cells = {"DATA": data, "FLAG": weight == 0, "WEIGHT_SPECTRUM": weight}
    return {key: array.reshape(-1, channels, len(correlations)) for key, array in cells.items()}


def _put(main: Any, header: Header, integrations: slice, channels: slice, cells: dict[str, Array]) -> None:
    rows, _, correlations = cells["DATA"].shape
    start = integrations.start * (header.baselines + len(header.antennas))
    mean = cells["WEIGHT_SPECTRUM"].sum(axis=1) / len(header.frequencies)
    with LOCK:
        for key, values in cells.items():
            if values.shape[1] == len(header.frequencies):
                main.putcol(key, values, start, rows)
            else:
                main.putcolslice(
                    key, values, [channels.start, 0], [channels.stop - 1, correlations - 1], [], start, rows
                )
        if channels.start:
            mean += main.getcol("WEIGHT", start, rows)
        columns = {"WEIGHT": mean, "SIGMA": np.where(mean > 0, mean, 1) ** -0.5}
        for key, values in (
            columns if channels.start else columns | _row_columns(header, integrations)
        ).items():
            main.putcol(key, values, start, rows)


def _intervals(header: Header) -> Array:
    """DP3 fills every gap with flagged rows, so integrations that are all apart are given their spacing."""
    step = np.diff(header.times).min() if len(header.times) > 1 else 0
    apart = step > (1 + SAME_FRACTION) * header.durations.max()
    return np.full(len(header.times), step) if apart else header.durations


def _row_columns(header: Header, integrations: slice) -> dict[str, Array]:
    i, j = np.triu_indices(len(header.antennas))
    sampled = np.median(header.samples[integrations] / header.widths, axis=1)
    exposures = np.minimum(header.durations[integrations], sampled)
    times = np.repeat(header.times[integrations], len(i))
    uvw, repeats = header.uvw[integrations], integrations.stop - integrations.start
    return {
        "TIME": times,
        "TIME_CENTROID": times,
        "INTERVAL": np.repeat(_intervals(header)[integrations], len(i)),
        "EXPOSURE": np.repeat(exposures, len(i)),
        "ANTENNA1": np.tile(i.astype(np.int32), repeats),
        "ANTENNA2": np.tile(j.astype(np.int32), repeats),
        "UVW": (uvw[:, j] - uvw[:, i]).reshape(-1, 3),
        "SCAN_NUMBER": np.ones(len(times), np.int32),
        "STATE_ID": np.full(len(times), -1, np.int32),
        "PROCESSOR_ID": np.full(len(times), -1, np.int32),
    }
