"""One spectral window of a table of rows, as an observation."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.observation import CHUNK_ENTRIES, PARALLEL_HANDS, Header, Loader, Visibilities
from distimg.io.feeds import distinct_angles
from distimg.io.frames import Field
from distimg.io.matrices import baseline_index, mirrored
from distimg.io.rows.layout import Layout, Window, places
from distimg.io.rows.table import Cells, Runs, Table
from distimg.io.validity import smallest_diameter, validated

# Entries that are reordered and validated at once, so that the work stays in the processor's cache.
CACHE_ENTRIES = 2**15


@dataclass(frozen=True, eq=False)
class RowObservation:
    """The data as the file has them; `frames.in_j2000` makes the coordinates true to the header."""

    header: Header
    window: Window
    layout: Layout
    field: Field

    @property
    def dtype(self) -> np.dtype:
        return self.window.dtype

    def shape(self, channels: slice) -> "Shape":
        """What to take from the rows for a range of the header's channels."""
        window, pols = self.window, self.header.pols
        correlations = [window.correlations.index(pol) for pol in pols]
        chosen = np.argsort(window.frequencies)[channels]
        return Shape(self.layout.antennas.numbers, chosen, correlations, pols, self.layout.order)

    def loader(self, integrations: slice, channels: slice) -> Loader:
        runs = self.layout.runs.between(integrations)
        return partial(_load, self.window, runs, self.shape(channels))


def observe(
    window: Window, layout: Layout, field: Field, pols: tuple[str, ...], telescope: str, unit: str
) -> RowObservation:
    """The observation of the given polarisations of a window."""
    name, order = window.table.name, np.argsort(window.frequencies)
    frequencies, widths = window.frequencies[order].astype(float), np.abs(window.widths[order]).astype(float)
    if not (
        frequencies.size and frequencies[0] > 0 and frequencies[-1] < np.inf and all(np.diff(frequencies))
    ):
        raise InputError(f"{name}: window {window.number} needs distinct, positive frequencies")
    widths[~((widths > 0) & (widths < np.inf))] = np.diff(frequencies).min() if len(order) > 1 else 1.0
    header = Header(
        name=name,
        frequencies=frequencies,
        widths=widths,
        times=layout.times,
        durations=layout.durations,
        samples=np.outer(layout.durations * window.exposed, widths),
        pols=pols,
        antennas=tuple(layout.antennas.names),
        numbers=tuple(map(int, layout.antennas.numbers)),
        positions=layout.antennas.positions,
        uvw=layout.uvw,
        centre=field.centre(layout.times),
        telescope=telescope,
        field=field.name,
        unit=unit,
        warnings=layout.warnings + field.warnings + window.warnings,
        diameter=smallest_diameter(layout.antennas.diameters),
        frequency_frame=window.frame,
        clipped=window.clipped,
        feed_angles=distinct_angles(window.feeds, layout.antennas.numbers),
    )
    return RowObservation(header, window, layout, field)


@dataclass(frozen=True, eq=False)
class Shape:
    """What to take from the rows, by the file's numbers."""

    antennas: Array
    channels: Array
    correlations: list[int]
    pols: tuple[str, ...]
    order: Array | None  # as in `Layout`; it saves reading the antennas of every row

    @property
    def span(self) -> slice:
        """The range of channels to read."""
        return slice(int(self.channels.min()), int(self.channels.max()) + 1)

    def slots(self, table: Table, runs: Runs) -> tuple[slice | Array, Array, Array]:
        """The rows, the slot of each, and whether it runs from the higher antenna to the lower.

        An integration has a slot for each baseline and then for each antenna. Rows of other antennas have −1.
        """
        rows, integrations = runs.rows()
        numbers = table.baselines(rows) if self.order is None else self.order
        first, second = (places(self.antennas, column) for column in numbers)
        count = len(self.antennas)
        baselines = count * (count - 1) // 2
        own = np.where(first == second, baselines + first, baseline_index(first, second, count))
        slots = own + (baselines + count) * integrations.reshape(-1, len(own))
        slots[:, (first < 0) | (second < 0)] = -1
        return rows, slots.ravel(), np.tile(first > second, len(slots))


def _load(window: Window, runs: Runs, shape: Shape) -> Visibilities:
    table, dtype, count = window.table, window.dtype, len(shape.antennas)
    leading = (int(runs.labels[-1]) + 1, len(shape.channels), len(shape.pols))
    data = np.empty((*leading, count * (count - 1) // 2), dtype)
    weight, power = np.empty(data.shape, np.float32), np.empty((*leading, count), data.real.dtype)
    polarisations = sum(pol in PARALLEL_HANDS for pol in shape.pols)
    invalid = flagged = 0
    step = max(CACHE_ENTRIES // (data.shape[1] * data.shape[3]), 1)
    for span, block in runs.blocks(2 * CHUNK_ENTRIES // len(shape.channels)):
        cells, source = _read(table, block, shape)
        for start in range(0, len(source), step):
            part = source[start : start + step]
            out = [array[span][start : start + step] for array in (data, weight, power)]
            absent = _gather(cells, part, shape, *out)
            piece = validated(out[0], out[1], out[2], polarisations, absent)
            invalid, flagged = invalid + piece.invalid, flagged + piece.flagged
    if window.clipped:
        power[:] = np.nan
    if window.weight_exponent:
        np.ldexp(weight, window.weight_exponent, out=weight)
    if window.scale != 1:
        data *= window.scale
        power *= window.scale
    return Visibilities(data, weight, power, invalid, flagged)


def _read(table: Table, runs: Runs, shape: Shape) -> tuple[Cells, Array]:
    """Some cells, all as (lower antenna, higher), and the row in each (integration, slot) or −1."""
    rows, slots, reverse = shape.slots(table, runs)
    cells = table.cells(rows, shape.span)
    if reverse.any():
        swap = np.arange(cells.data.shape[2])
        swap[shape.correlations] = np.array(shape.correlations)[mirrored(shape.pols)]
        cells.data[reverse] = cells.data[reverse][..., swap].conj()
        cells.weight[reverse] = cells.weight[reverse][..., swap]
    count = len(shape.antennas)
    width = count * (count + 1) // 2
    source = np.full((int(runs.labels[-1]) + 1) * width + 1, -1)
    source[slots] = np.arange(len(slots))
    hidden = (source[slots] != np.arange(len(slots))) & (slots >= 0)
    if hidden.any():
        _average(cells, np.flatnonzero(hidden), source[slots[hidden]])
    return cells, source[:-1].reshape(-1, width)


def _average(cells: Cells, repeats: Array, kept: Array) -> None:
    """Fold rows that repeat a baseline into the kept one, as gridding each of them would."""
    targets, group = np.unique(kept, return_inverse=True)
    rows, group = np.concatenate([targets, repeats]), np.concatenate([np.arange(len(targets)), group])
    # As matrices of one entry, with every correlation checked for dropouts.
    data, weight = cells.data[rows][..., None], cells.weight[rows][..., None].astype(np.float32)
    validated(data, weight, np.ones(data.shape), data.shape[2])
    total, sums = np.zeros_like(cells.weight[targets]), np.zeros_like(cells.data[targets])
    np.add.at(total, group, weight[..., 0])
    np.add.at(sums, group, (data * weight)[..., 0])
    some = total > 0
    cells.data[targets] = np.where(some, sums / np.where(some, total, 1), cells.data[targets])
    cells.weight[targets] = np.where(some, total, cells.weight[targets])


def _gather(cells: Cells, source: Array, shape: Shape, data: Array, weight: Array, power: Array) -> int:
    """Fill the three arrays from rows, and count the entries that have no row."""
    baselines = data.shape[-1]
    columns = (shape.channels[:, None] - shape.span.start) * cells.data.shape[2] + shape.correlations

    def arranged(values: Array) -> Array:
        rows = values.reshape(len(values), -1).take(source, axis=0)
        return rows.swapaxes(1, 2)[:, columns]

    values, weights = arranged(cells.data), arranged(cells.weight)
    missing = source < 0
    if missing.any():
        np.copyto(weights, 0, where=missing[:, None, None, :])
    data[:], weight[:] = values[..., :baselines], weights[..., :baselines]
    power[:] = np.where(weights[..., baselines:] > 0, values[..., baselines:].real, np.nan)
    return int(np.count_nonzero(missing[:, :baselines])) * columns.size
