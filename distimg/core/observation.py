"""An observation: a small header, and visibilities that are loaded piece by piece.

Every reader, the cube and the simulator offer this one interface, so imaging reads a telescope
file without expanding it into full matrices first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction, zenith

# The parallel hands of linear feeds, of circular ones, and of data that hold only Stokes I.
FEEDS = (("XX", "YY"), ("RR", "LL"), ("I",))
PARALLEL_HANDS = tuple(pol for feeds in FEEDS for pol in feeds)
CROSS_HANDS = ("XY", "YX", "RL", "LR")
# By their names in FITS (SPECSYS), in the order of casacore's codes.
FREQUENCY_FRAMES = (
    "SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL"
)  # fmt: skip
# Small enough to stream, large enough that reading a piece costs more than asking for it.
CHUNK_ENTRIES = 2**19
# A step in time of more than this many integrations starts a new scan. One may be missing within a scan.
SCAN_GAP = 2.5


@dataclass(frozen=True, eq=False)
class Header:
    """Everything about an observation but its visibilities."""

    name: str  # the file, for messages
    frequencies: Array  # (channel,) centres in Hz, ascending
    widths: Array  # (channel,) Hz, positive
    times: Array  # (integration,) centres in UTC MJD seconds, ascending
    durations: Array  # (integration,) seconds
    samples: Array  # (integration, channel) samples per covariance, as the file states it
    pols: tuple[str, ...]  # one or two parallel hands, then XY, YX (or RL, LR) if asked for
    antennas: tuple[str, ...]  # distinct names of the antennas that have data
    numbers: tuple[int, ...]  # their numbers in the file
    positions: Array  # (antenna, 3) ITRF metres
    uvw: Array  # (integration, antenna, 3) metres; baseline (i, j) is uvw[j] − uvw[i]
    centre: Direction
    telescope: str = ""
    field: str = ""
    unit: str = "Jy"  # or "arbitrary"
    all_sky: bool = False  # the antennas see the whole sky, so that is the default image
    warnings: tuple[str, ...] = ()
    diameter: float | None = None  # of the smallest dish or station in metres, if the file says
    frequency_frame: str = "TOPOCENT"  # one of FREQUENCY_FRAMES
    clipped: bool = False  # compression spoilt the autocorrelations, so they are not read
    pointing: Direction | None = None  # the first phase centre, if it was moved
    feed_angles: tuple[float, ...] = (0.0,)  # the distinct angles of the X or R feeds on their mounts

    @property
    def polarisations(self) -> int:
        """How many of `pols` are parallel hands."""
        return sum(pol in PARALLEL_HANDS for pol in self.pols)

    @property
    def baselines(self) -> int:
        """The number of baselines."""
        return len(self.antennas) * (len(self.antennas) - 1) // 2

    @property
    def scans(self) -> Array:
        """The number of each integration's scan, which is a run of integrations that follow one another."""
        steps, durations = np.diff(self.times), np.maximum(self.durations[1:], self.durations[:-1])
        return np.concatenate([[0], np.cumsum(steps > SCAN_GAP * durations)])

    @property
    def zenith(self) -> Array:
        """The direction cosines (3,) of the zenith in the middle of the observation."""
        overhead = zenith(self.positions.mean(axis=0), (self.times[0] + self.times[-1]) / 2)
        return self.centre.to_lmn(overhead.ra, overhead.dec)

    def cut(self, integrations: slice, channels: slice) -> "Header":
        """The header of a range of integrations and channels."""
        return replace(
            self,
            frequencies=self.frequencies[channels],
            widths=self.widths[channels],
            times=self.times[integrations],
            durations=self.durations[integrations],
            samples=self.samples[integrations, channels],
            uvw=self.uvw[integrations],
        )

    def chunks(self, entries: int = CHUNK_ENTRIES) -> list[tuple[slice, slice]]:
        """A regular tiling into (integrations, channels), with whole spectra where they fit."""
        integrations, channels = len(self.times), len(self.frequencies)
        wide = int(np.clip(entries // max(self.baselines, 1), 1, channels))
        long = int(np.clip(entries // max(self.baselines * wide, 1), 1, integrations))
        return [
            (slice(k, min(k + long, integrations)), slice(f, min(f + wide, channels)))
            for f in range(0, channels, wide)
            for k in range(0, integrations, long)
        ]


@dataclass(frozen=True, eq=False)
class Visibilities:
    """A piece of an observation. Baselines run over i < j, as in `np.triu_indices(antennas, 1)`.

    A missing or flagged entry has weight 0 and data 0. All values of `data` are finite.
    """

    data: Array  # (integration, channel, pol, baseline) complex64 or complex128: covariance[i, j]
    weight: Array  # (integration, channel, pol, baseline) float32
    power: Array  # (integration, channel, pol, antenna) autocorrelations; NaN if unknown or cross-hand
    invalid: int = 0  # entries without a flag that were dropped as NaN, infinite, huge or zero
    flagged: int = 0  # entries that the file holds and flags
    weight_factor: Array | None = None  # `weight` over the file's, if a filter changed more than flags
    statistics: Any = None  # what a filter found in the piece; those of two pieces add


Loader = Callable[[], Visibilities]


class Observation(Protocol):
    """A source of visibilities."""

    @property
    def header(self) -> Header: ...

    def loader(self, integrations: slice, channels: slice) -> Loader:
        """A picklable, thread-safe call that reads one piece. Slices have a start and a stop."""
        ...


@dataclass(frozen=True)
class Selection:
    """A range of integrations and channels of another observation."""

    whole: Observation
    integrations: slice
    channels: slice

    @property
    def header(self) -> Header:
        return self.whole.header.cut(self.integrations, self.channels)

    def loader(self, integrations: slice, channels: slice) -> Loader:
        return self.whole.loader(_within(self.integrations, integrations), _within(self.channels, channels))


def _within(outer: slice, inner: slice) -> slice:
    return slice(outer.start + inner.start, outer.start + inner.stop)
