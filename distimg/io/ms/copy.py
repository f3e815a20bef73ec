"""Copying a Measurement Set with new visibilities in place of the ones that were read."""

import shutil
import stat
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.observation import Observation, Visibilities
from distimg.core.options import ReadOptions
from distimg.io.join import Place, baselines_of, exchanged, join, overlap
from distimg.io.matrices import mirrored
from distimg.io.ms.read import open_ms
from distimg.io.ms.subtables import add_history
from distimg.io.ms.tables import LOCK, MainTable, casacore, reading, selected
from distimg.io.ms.write import writing
from distimg.io.parts import in_one_frame
from distimg.io.rephase import Delayed
from distimg.io.rows.observation import RowObservation
from distimg.io.selection import choose_ranges
from distimg.io.streaming import in_order, staged_dataset


def copy_ms(
    source_path: str | Path,
    options: ReadOptions,
    replacement: Observation,
    path: str | Path,
    overwrite: bool = False,
) -> None:
    """Copy a Measurement Set whole, and write `replacement` over the data that `options` select.

    `replacement` has the header of `open_observation([source_path], options, cross_hands=True)`.
    Entries without weight are flagged and keep their values, and no flag is ever cleared.
    """
    source, target = Path(source_path), Path(path)
    if source.resolve().is_relative_to(target.resolve()) or target.resolve().is_relative_to(source.resolve()):
        raise InputError(f"{path}: the output would change the input {source}")
    parts = open_ms(source, options, cross_hands=True)
    converted = in_one_frame(parts, options)
    whole = join(converted, [part.layout.measured for part in parts])
    long, wide = choose_ranges(whole.header, options)
    header, expected = replacement.header, whole.header.cut(long, wide)
    if (header.samples.shape, header.pols, header.antennas) != (
        expected.samples.shape,
        expected.pols,
        expected.antennas,
    ):
        raise ValueError(f"the replacement does not have the header of {source}")
    tiles = header.chunks()
    with staged_dataset(target, overwrite) as folder, writing(str(path)):
        _duplicate(source, folder)
        for piece, (integrations, channels) in zip(
            in_order(replacement.loader, tiles, "Writing the copy"), tiles, strict=True
        ):
            within = _shifted(integrations, long.start), _shifted(channels, wide.start)
            for part, phased, place in zip(parts, converted, whole.places, strict=True):
                if found := overlap(place, *within):
                    paths = phased.paths[found[0]] if isinstance(phased, Delayed) else None
                    _replace(folder, part, found[0], found[1], *_own(piece, part, *found[1:], paths))
        with LOCK:
            add_history(folder, f"Replaced {_table(parts[0]).data_column} of {source} by filtered data")


def _shifted(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def _table(part: RowObservation) -> MainTable:
    assert isinstance(part.window.table, MainTable)
    return part.window.table


def _duplicate(source: Path, folder: Path) -> None:
    with reading(source, str(source)) as table:
        # A selection or concatenation only points at other tables, which must not be written through it.
        if [Path(name).resolve() for name in table.partnames()] != [source.resolve()]:
            table.copy(str(folder), deep=True, valuecopy=True).close()
            return
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    for path in (folder, *folder.rglob("*")):
        path.chmod(path.stat().st_mode | stat.S_IWUSR)


def _own(
    piece: Visibilities, part: RowObservation, channels: slice, place: Place, paths: Array | None
) -> tuple[Array, Array, Array]:
    """A window's share of a piece: values, which to write and which to flag, each (slot, channel, pol)."""
    baselines, reverse = baselines_of(place, piece.power.shape[-1])

    def share(values: Array, last: Array) -> Array:
        for axis, index in enumerate((place.integrations, place.channels, place.pols, last)):
            if not np.array_equal(index, np.arange(values.shape[axis])):
                values = values.take(index, axis)
        return values

    data = exchanged(share(piece.data, baselines), reverse, part.header.pols)
    good = exchanged(share(piece.weight, baselines), reverse, part.header.pols) > 0
    power = share(piece.power, place.antennas)
    if paths is not None:  # a drift scan goes back to the file's own phase centre
        i, j = np.triu_indices(len(place.antennas), 1)
        waves = part.header.frequencies[channels, None, None] / LIGHT_SPEED
        data = data * np.exp(2j * np.pi * waves * (paths[:, j] - paths[:, i])[:, None, None])

    def by_slot(baselines: Array, antennas: Array) -> Array:
        return (
            np.concatenate([baselines, antennas], axis=-1).transpose(0, 3, 1, 2).reshape(-1, *data.shape[1:3])
        )

    return (
        by_slot(data, power),
        by_slot(good, np.isfinite(power)),
        by_slot(~good, np.zeros(power.shape, bool)),
    )


def _replace(
    folder: Path,
    part: RowObservation,
    integrations: slice,
    channels: slice,
    values: Array,
    write: Array,
    flag: Array,
) -> None:
    table, shape = _table(part), part.shape(channels)
    rows, slots, reverse = shape.slots(table, part.layout.runs.between(integrations))
    values, write, flag = (array[slots] for array in (values, write, flag))
    for array in (values, write, flag):
        array[reverse] = array[reverse][..., mirrored(shape.pols)]
    values[reverse] = values[reverse].conj()
    write[slots < 0] = flag[slots < 0] = False
    at = (slice(None), shape.channels[:, None] - shape.span.start, np.array(shape.correlations))
    with LOCK, casacore().table(str(folder), readonly=False, ack=False) as main:
        data = table.spectra(main, table.data_column, rows, shape.span, table.dtype)
        flags = table.spectra(main, "FLAG", rows, shape.span, np.dtype(bool))
        data[at] = np.where(write, values, data[at])
        flags[at] |= flag
        with selected(main, rows) as (subset, start, count):
            for key, cells in ((table.data_column, data), ("FLAG", flags)):
                if cells.shape[1:] == table.shape:
                    subset.putcol(key, cells, start, count)
                else:
                    subset.putcolslice(key, cells, *table.corners(shape.span), [], start, count)
