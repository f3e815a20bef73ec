"""Named antenna positions, and places on the Earth."""

from dataclasses import dataclass

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import local_axes

# Metres: the Earth's mean radius, and well over what its flattening and its mountains add or take.
_RADIUS, _LEEWAY = 6.37e6, 1e5


@dataclass(frozen=True, eq=False)
class Layout:
    """An antenna array."""

    names: tuple[str, ...]
    positions: Array  # (antenna, 3) ITRF metres
    telescope: str = ""


@dataclass(frozen=True)
class Location:
    """A place on the WGS84 ellipsoid, in degrees and metres."""

    longitude: float
    latitude: float
    height: float = 0.0

    def to_itrf(self, east_north_up: Array) -> Array:
        """ITRF positions of (..., 3) offsets in metres from the site."""
        origin = erfa.gd2gc(1, np.radians(self.longitude), np.radians(self.latitude), self.height)
        return origin + east_north_up @ local_axes(origin)


def numbered(count: int, prefix: str = "ANT") -> tuple[str, ...]:
    """Names for antennas that have none."""
    return tuple(f"{prefix}{number}" for number in range(count))


def on_earth(positions: Array) -> Array:
    """True for each (..., 3) position that is near the Earth's surface when read as ITRF metres."""
    return np.abs(np.linalg.norm(np.clip(positions, -1e8, 1e8), axis=-1) - _RADIUS) < _LEEWAY
