"""Which antennas of several files are the same: those with one name and one place."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Header

# Metres. Surveys and single precision change a position by less, and no two antennas stand closer.
SAME_PLACE = 1.0


@dataclass(eq=False)
class _Antenna:
    name: str  # in the joined observation
    stated: str | None  # its name in the files, or None if they tell it by its row number alone
    position: Array
    start: float
    end: float


def with_common_names(headers: Sequence[Header]) -> tuple[list[Header], list[str]]:
    """The headers with one name for each antenna and place, and a warning if any antenna was moved."""
    known: dict[str, _Antenna] = {}
    renamed, moved = [], list[str]()
    for header in headers:
        free, names = dict(known), []
        for own in _antennas(header):
            if same := _same(own, free):
                same.start, same.end = min(same.start, own.start), max(same.end, own.end)
                names.append(free.pop(same.name).name)
                continue
            name, places = own.name, 1
            while own.name in known:
                places += 1
                own.name = f"{name}@{places}"
            if own.stated and places > 1:
                moved.append(own.name)
            known[own.name] = own
            names.append(own.name)
        renamed.append(replace(header, antennas=tuple(names)))
    note = f"antennas that were moved between the inputs count anew at each place: {', '.join(moved)}"
    return renamed, [note] if moved else []


def _antennas(header: Header) -> list[_Antenna]:
    reach = header.durations / 4  # less than half, so that files which only abut do not overlap
    span = float(header.times[0] - reach[0]), float(header.times[-1] + reach[-1])
    return [
        _Antenna(name, None if name.rpartition("#")[2] == str(number) else name, position, *span)
        for name, number, position in zip(header.antennas, header.numbers, header.positions, strict=True)
    ]


def _same(own: _Antenna, others: dict[str, _Antenna]) -> _Antenna | None:
    def distance(other: _Antenna) -> float:
        return float(np.linalg.norm(other.position - own.position))

    if (namesake := others.get(own.name)) and distance(namesake) == 0:
        return namesake
    alike = [
        each for each in others.values() if not (each.stated and own.stated) or each.stated == own.stated
    ]
    if alike and distance(nearest := min(alike, key=distance)) <= SAME_PLACE:
        return nearest
    # An antenna is in one place at a time, whatever two programs make of its position.
    meanwhile = (each for each in alike if each.start < own.end and own.start < each.end)
    return next((each for each in meanwhile if own.stated and each.stated), None)
