"""transmitters.csv: one row for each transmitter and stretch of time."""

import math
from collections.abc import Iterable
from typing import Any

from distimg.core.products import Track
from distimg.core.text.times import to_datetime

COLUMNS = (
    "kind",
    "azimuth_deg",
    "elevation_deg",
    "distance_m",
    "start",
    "end",
    "low_hz",
    "high_hz",
    "inr_db",
)
HEADING = ",".join(COLUMNS) + "\n"


def transmitter_rows(tracks: Iterable[Track]) -> list[dict[str, Any]]:
    """The rows by column. Times are ISO 8601 in UTC, and NaN is what the data cannot tell."""
    return [dict(zip(COLUMNS, _cells(track), strict=True)) for track in tracks]


def transmitters_csv(rows: Iterable[dict[str, Any]]) -> str:
    """The file's text."""
    return HEADING + "".join(",".join(str(row[name]) for name in COLUMNS) + "\n" for row in rows)


def _cells(track: Track) -> tuple[str | float, ...]:
    return (
        track.kind,
        round(math.degrees(track.azimuth), 3) % 360,
        round(math.degrees(track.elevation), 3),
        round(track.distance, 1),
        str(to_datetime(track.start)),
        str(to_datetime(track.end)),
        round(track.low, 3),
        round(track.high, 3),
        round(10 * math.log10(track.inr), 2) if track.inr > 0 else math.nan,
    )
