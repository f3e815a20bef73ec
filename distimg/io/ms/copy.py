"""Copying a Measurement Set with new visibilities in place of the ones that were read."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.observation import CHUNK_ENTRIES, Observation, Visibilities
from distimg.equation.blocks import shifted
from distimg.equation.sums import add
from distimg.io.join import Place, baselines_of, exchanged, overlap
from distimg.io.matrices import mirrored
from distimg.io.ms.columns import follow_spectrum, provide_data, provide_weights, worth_writing
from distimg.io.ms.storage import duplicate, stored_in
from distimg.io.ms.subtables import add_history
from distimg.io.ms.tables import LOCK, SPECTRUM, MainTable, casacore, reading, selected
from distimg.io.ms.windows import FieldWindow, main_table
from distimg.io.ms.write import writing
from distimg.io.pieces import tiles_of
from distimg.io.rephase import Delayed
from distimg.io.rows.observation import RowObservation
from distimg.io.rows.table import Rows, numbered
from distimg.io.streaming import in_order, staged_dataset

_VISIBILITIES = ("DATA", "CORRECTED_DATA", "MODEL_DATA")
# Optional columns, in which other programs expect something else.
_RESERVED = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "FLOAT_DATA", "LAG_DATA", "IMAGING_WEIGHT", "VIDEO_POINT")


class _Slots(NamedTuple):
    """New content, each (slot, channel, pol), with the correlations in the file's order."""

    values: Array
    write: Array | None  # None for all
    flag: Array | None  # None for none
    weight_factor: Array | None


@contextmanager
def copy_ms(
    source: str | Path, path: str | Path, overwrite: bool = False, column: str | None = None
) -> Iterator["Copy"]:
    """A whole copy to write into, which appears at `path` if the block succeeds.

    New visibilities go into `column`, or by default into the one that they were read from.
    """
    target = Path(path).resolve()
    if any(place.is_relative_to(target) or target.is_relative_to(place) for place in stored_in(Path(source))):
        raise InputError(f"{path}: the output would change the input {source}")
    column = column and _output_column(Path(source), column)
    with staged_dataset(Path(path), overwrite) as folder:
        copy = Copy(Path(source), folder, str(path), column)
        yield copy
        with copy.opened():
            for written, read in copy.columns:
                add_history(folder, f"Wrote {written}: {read} of {source}, filtered")


def _output_column(source: Path, wanted: str) -> str:
    with reading(source, str(source)) as main:
        names = main.colnames()
        if wanted not in names and wanted.upper() in {*names, *_VISIBILITIES, *_RESERVED}:
            wanted = wanted.upper()
        fits = wanted not in names or ("complex" in main.coldatatype(wanted) and not main.isscalarcol(wanted))
    if wanted in _RESERVED or not fits:
        raise InputError(f"{source}: --output-column {wanted} is not a column for visibilities")
    return wanted


class Copy:
    """The copy while it is written. Its files are made on first use, after the quick refusals."""

    def __init__(self, source: Path, folder: Path, name: str, column: str | None) -> None:
        self._source, self._folder, self._name, self._column = source, folder, name, column
        self._has_spectrum = False
        self.columns: list[tuple[str, str]] = []  # that were written, each with the one that was read

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Hold the lock and the main table."""
        self._make()
        with (
            LOCK,
            writing(self._name),
            casacore().table(str(self._folder), readonly=False, ack=False) as main,
        ):
            yield main

    def _make(self) -> None:
        if not self._folder.exists():
            with writing(self._name):
                duplicate(self._source, self._folder, self._name)

    def replace(self, window: FieldWindow, replacement: Observation) -> Any:
        """Write over `window.observation` one with the same header. Gives the sum of its statistics.

        Entries without weight are flagged and keep the input's values, and no flag is ever cleared.
        """
        new, old = replacement.header, window.observation.header
        if (new.samples.shape, new.pols, new.antennas) != (old.samples.shape, old.pols, old.antennas):
            raise ValueError(f"the replacement does not have the header of {self._source}")
        key = self._column or window.column
        if (key, window.column) not in self.columns:
            self.columns.append((key, window.column))
            if key != window.column:
                with self.opened() as main:
                    provide_data(main, key, window.column)
        tiles, statistics = tiles_of(replacement), None
        reweighted = defaultdict[RowObservation, list[Array]](list)
        pieces = in_order(replacement.loader, tiles, "Writing the copy", self._make)
        for piece, (integrations, channels) in zip(pieces, tiles, strict=True):
            statistics = add(statistics, piece.statistics)
            within = (
                shifted(integrations, window.integrations.start),
                shifted(channels, window.channels.start),
            )
            for part, phased, place in zip(window.parts, window.converted, window.whole.places, strict=True):
                if found := overlap(place, *within):
                    paths = phased.paths[found[0]] if isinstance(phased, Delayed) else None
                    rows = self._put(key, part, found[0], found[1], _own(piece, part, *found[1:], paths))
                    if len(rows):
                        reweighted[part].append(rows)
            # A row's WEIGHT depends on all its channels, so it waits until the last of those is written.
            while channels == tiles[-1][1] and reweighted:
                self._follow_spectrum(*reweighted.popitem())
        return statistics

    def _put(
        self, key: str, part: RowObservation, integrations: slice, channels: slice, new: _Slots
    ) -> Array:
        """Gives the rows whose weights have changed."""
        table, shape = main_table(part), part.shape(channels)
        rows, slots, reverse = shape.slots(table, part.layout.runs.between(integrations))
        channel, correlation = shape.channels - shape.span.start, np.sort(shape.correlations)
        pols = tuple(shape.pols[n] for n in np.argsort(shape.correlations))
        in_place = all(np.array_equal(each, np.arange(len(each))) for each in (channel, correlation))
        at = (
            np.s_[:, : len(channel), : len(correlation)]
            if in_place
            else np.s_[:, channel[:, None], correlation]
        )
        known, changed = (slots >= 0)[:, None, None], np.zeros(len(slots), bool)

        def by_row(values: Array, some: slice | Array = np.s_[:]) -> Array:
            values = values.take(slots[some], axis=0)
            turned = values[reverse[some]][..., mirrored(pols)]
            values[reverse[some]] = turned.conj() if np.iscomplexobj(turned) else turned
            return values

        with self.opened() as main:

            def read(name: str, dtype: Any, some: Rows = rows) -> Array:
                return table.spectra(main, name, some, shape.span, np.dtype(dtype))

            double = main.coldatatype(key) == "dcomplex"
            dtype, values = np.dtype(complex if double else np.complex64), by_row(new.values)
            values = values.astype(np.result_type(values, table.dtype), copy=False)
            if not (write := known if new.write is None else by_row(new.write) & known).all():
                np.copyto(values, read(table.data_column, table.dtype)[at], where=~write)
            if in_place and values.shape[1:] == (shape.span.stop - shape.span.start, table.shape[1]):
                cells = {key: values.astype(dtype, copy=False)}
            else:
                cells = {key: read(key, dtype)}
                cells[key][at] = values
            if new.flag is not None:
                cells["FLAG"] = read("FLAG", bool)
                cells["FLAG"][at] |= by_row(new.flag) & known
            for name, values in cells.items():
                _write(main, table, name, rows, shape.span, values)
            if new.weight_factor is not None:
                if not self._has_spectrum:
                    provide_weights(main, anew=not table.has_spectrum)
                    self._has_spectrum = True
                changed = worth_writing((new.weight_factor != 1).any(axis=(1, 2))[slots] & (slots >= 0))
            # casacore holds the GIL, so rows that keep their weights are left alone.
            if len(reweighted := numbered(rows)[changed]):
                assert new.weight_factor is not None
                weights = read(SPECTRUM, np.float32, reweighted)
                factors = by_row(new.weight_factor, changed)
                weights[at] *= factors if known.all() else np.where(known[changed], factors, 1)
                _write(main, table, SPECTRUM, reweighted, shape.span, weights)
        return reweighted

    def _follow_spectrum(self, part: RowObservation, reweighted: list[Array]) -> None:
        table, rows = main_table(part), np.unique(np.concatenate(reweighted))
        step = max(CHUNK_ENTRIES // table.shape[0], 1)
        with reading(self._source, str(self._source)) as original, self.opened() as main:
            for start in range(0, len(rows), step):
                follow_spectrum(main, original, table, rows[start : start + step])


def _write(main: Any, table: MainTable, name: str, rows: Rows, channels: slice, values: Array) -> None:
    if table.repeated:
        values[..., -1] = values[..., 0] | values[..., -1] if name == "FLAG" else values[..., 0]
    with selected(main, rows) as (subset, start, count):
        if values.shape[1:] == table.shape:
            subset.putcol(name, values, start, count)
        else:
            subset.putcolslice(name, values, *table.corners(channels), [], start, count)


def _own(
    piece: Visibilities, part: RowObservation, channels: slice, place: Place, paths: Array | None
) -> _Slots:
    """A data description's part of a piece."""
    baselines, reverse = baselines_of(place, piece.power.shape[-1])

    def share(values: Array, last: Array) -> Array:
        for axis, index in enumerate((place.integrations, place.channels, place.pols, last)):
            if not np.array_equal(index, np.arange(values.shape[axis])):
                values = values.take(index, axis)
        return values

    data = exchanged(share(piece.data, baselines), reverse, part.header.pols)
    good = exchanged(share(piece.weight, baselines), reverse, part.header.pols) > 0
    power, order = share(piece.power, place.antennas), np.argsort(part.shape(channels).correlations)
    if paths is not None:  # a drift scan goes back to the file's own phase centre
        i, j = np.triu_indices(len(place.antennas), 1)
        waves = part.header.frequencies[channels, None, None] / LIGHT_SPEED
        data = data * np.exp(2j * np.pi * waves * (paths[:, j] - paths[:, i])[:, None, None])

    def by_slot(baselines: Array, antennas: Array) -> Array:
        count = baselines.shape[3]
        slots = np.empty(
            (len(data), count + power.shape[3], *data.shape[1:3]), np.result_type(baselines, antennas)
        )
        slots[:, count:] = np.moveaxis(antennas.take(order, axis=2), 3, 1)
        for own, values in zip(slots, baselines, strict=True):  # an integration stays in the cache
            own[:count] = np.moveaxis(values.take(order, axis=1), 2, 0)
        return slots.reshape(-1, *data.shape[1:3])

    factor = piece.weight_factor
    if factor is not None:
        factor = exchanged(share(factor, baselines), reverse, part.header.pols)
        factor = by_slot(factor, np.ones(power.shape, factor.dtype))
    values, measured = by_slot(data, power), np.isfinite(power)
    return _Slots(
        values if part.window.scale == 1 else values / part.window.scale,
        None if good.all() and measured.all() else by_slot(good, measured),
        None if good.all() else by_slot(~good, np.zeros(power.shape, bool)),
        factor,
    )
