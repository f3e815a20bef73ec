"""A Measurement Set as separate observations: one for each spectral window of each field."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.observation import Observation, Selection
from distimg.core.options import ReadOptions, resolve_range
from distimg.io.join import Joined, common_axes, join
from distimg.io.ms.read import Index, index_ms, open_field
from distimg.io.ms.tables import MainTable
from distimg.io.parts import in_one_frame
from distimg.io.rows.observation import RowObservation
from distimg.io.selection import choose_field, choose_windows


@dataclass(frozen=True)
class Label:
    """Which window of which field."""

    field: int
    name: str
    window: int

    def __str__(self) -> str:
        return f"field {self.field} ({self.name}), window {self.window}"


@dataclass(frozen=True, eq=False)
class FieldWindow:
    """The selected data of one window, and the way back to their rows."""

    parts: list[RowObservation]  # by data description: a window may have one for each polarisation
    converted: list[Observation]  # the same in J2000
    whole: Joined
    integrations: slice
    channels: slice

    @property
    def observation(self) -> Observation:
        whole = self.converted[0] if len(self.parts) == 1 else self.whole
        return Selection(whole, self.integrations, self.channels)

    @property
    def column(self) -> str:
        """The one that is read."""
        return main_table(self.parts[0]).data_column


def main_table(part: RowObservation) -> MainTable:
    """The rows behind a part of a Measurement Set."""
    assert isinstance(part.window.table, MainTable)
    return part.window.table


def open_windows(path: Path, options: ReadOptions) -> Iterator[tuple[Label, FieldWindow | InputError]]:
    """Each window that the options select, or why it cannot be used. All fields, unless one is named."""
    index = index_ms(path)
    fields = list(index.labels)
    if options.field is not None:
        fields = [choose_field(index.labels, options.field, index.name)]
    available = {window for field in fields for window in index.windows(field)}
    wanted = choose_windows(sorted(available), options.spw, index.name)
    for field in fields:
        if windows := [window for window in index.windows(field) if window in wanted]:
            for window, found in sorted(_of_field(index, field, windows, options).items()):
                yield Label(field, index.labels[field], window), found


def _of_field(
    index: Index, field: int, windows: list[int], options: ReadOptions
) -> dict[int, FieldWindow | InputError]:
    parts, refusals = open_field(index, field, windows, options, cross_hands=True)
    if not parts:
        return {**refusals}
    # As in every command, --epochs and --channels count along the field's windows together.
    times, frequencies = (axis for axis, _ in common_axes([part.header for part in parts]))
    try:
        converted = in_one_frame(parts, options)
        long = resolve_range(options.epochs, len(times), "epochs", index.name)
        wide = resolve_range(options.channels, len(frequencies), "channels", index.name)
    except InputError as refusal:
        return dict.fromkeys(windows, refusal)
    found: dict[int, FieldWindow | InputError] = {**refusals}
    for window in {part.window.number for part in parts}:
        own = [k for k, part in enumerate(parts) if part.window.number == window]
        rows, phased = [parts[k] for k in own], [converted[k] for k in own]
        whole = join(phased, [part.layout.measured for part in rows])
        integrations = _within(whole.header.times, times, long)
        channels = _within(whole.header.frequencies, frequencies, wide)
        if integrations.start < integrations.stop and channels.start < channels.stop:
            found[window] = FieldWindow(rows, phased, whole, integrations, channels)
    return found


def _within(own: Array, common: Array, chosen: slice) -> slice:
    """The part of an axis that lies in a range of the common one."""
    places = np.searchsorted(common, own, "right") - 1
    return slice(*map(int, np.searchsorted(places, [chosen.start, chosen.stop])))
