"""From the tracks of each block and scan to one for each transmitter and stretch of time."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import cos, dist, hypot, inf, isfinite, log, radians, sin

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Track

# Directions within this, or within so many of their errors, are one. A scan mostly gives a mast's azimuth to
# under a degree, and a navigation satellite moves this far in six minutes.
SAME_DIRECTION, SIGMAS = radians(3), 4
# A direction with a larger error is not given. Fits that mix a weak transmitter with a strong one's noise
# have 7° or more, and are off by tens of degrees.
WORST_ERROR = radians(5)
# A stretch ends when its transmitter is silent for this fraction of the integrations, so that a pulsed one
# gets four rows at most.
SILENCE = 0.25
# Edges of times and of channels that meet differ by rounding alone, which is under this fraction of a track.
ROUNDING = 0.01


@dataclass(eq=False)
class _Stretch:
    """The tracks of one transmitter, in order of time."""

    tracks: list[Track] = field(default_factory=list)
    current: list[Track] = field(default_factory=list)  # those that a later one could overlap
    anchor: Track | None = None  # whose direction stands for it
    end: float = -inf
    low: float = inf
    high: float = -inf

    def add(self, track: Track) -> None:
        self.tracks.append(track)
        self.current = [each for each in self.current if each.end > track.start] + [track]
        self.end = max(self.end, track.end)
        self.low, self.high = min(self.low, track.low), max(self.high, track.high)
        if _placed(track) and (
            self.anchor is None or (track.kind == "fixed" and track.error < self.anchor.error)
        ):
            self.anchor = track

    def _heard_with(self, track: Track) -> bool:
        """A wide band has many current tracks, so this is asked last."""
        return any(_together(track, each) for each in self.current)

    def mismatch(self, track: Track) -> float:
        """Under 1 for a match in direction, over 1 for any other, and infinite for another transmitter."""
        if self.anchor is not None and _placed(track):
            apart = _apart(self.anchor, track)
            within = max(SAME_DIRECTION, SIGMAS * hypot(self.anchor.error, track.error))
            if within > max(SAME_DIRECTION, apart) and self._heard_with(track):
                within = SAME_DIRECTION
            return apart / within if apart < within else inf
        last, slack = self.tracks[-1], ROUNDING * (track.high - track.low)
        touches = track.low - slack < self.high and self.low < track.high + slack
        if track.kind != last.kind or not touches or self._heard_with(track):
            return inf
        return 1 + (abs(log(track.inr / last.inr)) if track.inr > 0 and last.inr > 0 else 0)


def merge_tracks(tracks: Iterable[Track], times: Array) -> list[Track]:
    """In order of time, and then strongest first. `times` are the observation's integrations, ascending."""
    stretches: list[_Stretch] = []
    heard: list[_Stretch] = []
    for track in sorted(tracks, key=lambda t: (t.start, not _placed(t), t.low, -np.nan_to_num(t.inr))):
        # Gaps between scans are no silence, so it is counted in integrations.
        earliest = int(times.searchsorted(track.start)) - 1 - int(SILENCE * len(times))
        if earliest >= 0:
            heard = [each for each in heard if each.end > times[earliest]]
        mismatches = [each.mismatch(track) for each in heard]
        if isfinite(least := min(mismatches, default=inf)):
            heard[mismatches.index(least)].add(track)
        else:
            stretches.append(new := _Stretch())
            heard.append(new)
            new.add(track)
    return sorted((_merged(each) for each in stretches), key=lambda t: (t.start, -np.nan_to_num(t.inr)))


def _placed(track: Track) -> bool:
    return isfinite(track.azimuth) and isfinite(track.elevation)


def _vector(track: Track) -> tuple[float, float, float]:
    """East, north and up."""
    level = cos(track.elevation)
    return level * sin(track.azimuth), level * cos(track.azimuth), sin(track.elevation)


def _apart(first: Track, second: Track) -> float:
    """A level array hardly tells elevations near the horizon apart, so a mast's counts for little."""
    axes = 2 if "fixed" in (first.kind, second.kind) else 3
    return dist(_vector(first)[:axes], _vector(second)[:axes])


def _together(first: Track, second: Track) -> bool:
    """Whether they share some time and frequency, and so are two transmitters."""
    seconds = min(first.end, second.end) - max(first.start, second.start)
    hertz = min(first.high, second.high) - max(first.low, second.low)
    return seconds > ROUNDING * (first.end - first.start) and hertz > ROUNDING * (first.high - first.low)


def _well_placed(tracks: list[Track]) -> list[Track]:
    """Those whose directions are about as good as the best; none if they do not tell it even together."""
    placed = [track for track in tracks if _placed(track)]
    least = min((track.error for track in placed), default=inf)
    placed = [track for track in placed if track.error <= max(SIGMAS * least, SAME_DIRECTION / SIGMAS)]
    return placed if least <= WORST_ERROR * len(placed) ** 0.5 else []


def _merged(stretch: _Stretch) -> Track:
    tracks, azimuth, elevation, distance = stretch.tracks, np.nan, np.nan, np.nan
    if placed := _well_placed(tracks):
        east, north, up = np.median([_vector(track) for track in placed], axis=0)
        azimuth, elevation = np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))
        # A distance that few of the scans give is one that passed its test by chance.
        if 2 * len(distances := [track.distance for track in placed if track.distance > 0]) >= len(placed):
            distance = float(np.median(distances))
    powers = [(t.inr, (t.end - t.start) * (t.high - t.low)) for t in tracks if t.inr > 0]
    return Track(
        Counter(track.kind for track in tracks).most_common(1)[0][0],
        float(azimuth),
        float(elevation),
        distance,
        tracks[0].start,
        stretch.end,
        stretch.low,
        stretch.high,
        float(np.average([inr for inr, _ in powers], weights=[area for _, area in powers]))
        if powers
        else np.nan,
    )
