"""Where transmitters are, and how far their signals travel to each antenna."""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import EARTH_RATE, celestial_to_itrf, local_axes
from distimg.core.observation import Header

EARTH_RADIUS = 6378137.0  # at the equator, in metres
EARTH_GM = 3.986004418e14  # m³/s²


@dataclass(frozen=True, eq=False)
class Site:
    """An array on the turning Earth, whose correlator tracks the phase centre."""

    middle: Array  # (3,) ITRF metres
    axes: Array  # (3, 3) rows east, north and up in ITRF
    antennas: Array  # (antenna, 3) east, north, up in metres from the middle
    header: Header

    @classmethod
    def of(cls, header: Header) -> "Site":
        middle = header.positions.mean(axis=0)
        axes = local_axes(middle)
        return cls(middle, axes, (header.positions - middle) @ axes.T, header)

    @property
    def extent(self) -> float:
        """Metres that no baseline exceeds."""
        return 2 * float(np.linalg.norm(self.antennas, axis=1).max())

    def tracking(self, integration: int, seconds: Array) -> Array:
        """(antenna, time) metres that the correlator adds, at seconds from the middle of an integration."""
        w = self.header.uvw[integration, :, 2:]
        if not seconds.any():
            return w
        centre = celestial_to_itrf(self.header.times[integration]) @ self.header.centre.axes()[2][:, None]
        return w + self.antennas @ (self.axes @ (_turned(centre, seconds) - centre))

    def paths(self, towards: Array, distance: Array | float | None) -> Array:
        """(antenna, time) metres beyond the path to the middle, from local unit vectors (3, time)."""
        if distance is None:
            return -self.antennas @ towards
        return np.linalg.norm(distance * towards - self.antennas[:, :, None], axis=1) - distance


def unit_vectors(azimuths: Array, elevation: float) -> Array:
    """(3, azimuth) east, north and up, from radians."""
    level, up = np.cos(elevation), np.full(len(azimuths), np.sin(elevation))
    return np.stack([level * np.sin(azimuths), level * np.cos(azimuths), up])


def _turned(vectors: Array, seconds: Array) -> Array:
    """(3, time) in ITRF: vectors that are fixed in space, after the Earth has turned for so long."""
    x, y, z = vectors
    equatorial = (x + 1j * y) * np.exp(-1j * EARTH_RATE * seconds)
    return np.stack([equatorial.real, equatorial.imag, z + np.zeros_like(seconds)])


@dataclass(frozen=True, eq=False)
class Ground:
    """A place at a constant elevation and distance, whose azimuth may change steadily."""

    azimuths: Array  # (epoch,) radians east of north, in the middle of each integration
    rate: float  # radians per second
    elevation: float  # radians
    distance: float | None  # metres; None is the far field

    def seen(self, integration: int, seconds: Array) -> tuple[Array, float | None]:
        """Local unit vectors (3, time) and the distance, at seconds from the middle of an integration."""
        return unit_vectors(self.azimuths[integration] + self.rate * seconds, self.elevation), self.distance


@dataclass(frozen=True, eq=False)
class Orbit:
    """A circle about the Earth's centre that is fixed in space."""

    site: Site
    time: float  # UTC MJD seconds at which the next two hold
    position: Array  # (3,) ITRF metres
    ahead: Array  # (3,) the position a quarter of an orbit later, on the same axes

    @classmethod
    def through(cls, site: Site, time: float, towards: Array, height: float, heading: float) -> "Orbit":
        """The orbit of a satellite seen along a local unit vector, flying `heading` radians east of north."""
        radius, sight = EARTH_RADIUS + height, towards @ site.axes
        along = site.middle @ sight
        position = site.middle + sight * (np.sqrt(along**2 + radius**2 - site.middle @ site.middle) - along)
        longitude = np.arctan2(position[1], position[0])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
        ahead = np.sin(heading) * radius * east + np.cos(heading) * np.cross(position, east)
        return cls(site, time, position, ahead)

    @property
    def mean_motion(self) -> float:
        """Radians per second about the Earth's centre."""
        return float(np.sqrt(EARTH_GM / np.linalg.norm(self.position) ** 3))

    @property
    def rate(self) -> float:
        """Radians per second that its motion across the sky cannot exceed."""
        radius = np.linalg.norm(self.position)
        return float((self.mean_motion + EARTH_RATE) * radius / (radius - np.linalg.norm(self.site.middle)))

    def seen(self, integration: int, seconds: Array) -> tuple[Array, Array]:
        """Local unit vectors (3, time) and distances, at seconds from the middle of an integration."""
        elapsed = self.site.header.times[integration] - self.time + seconds
        angle = self.mean_motion * elapsed
        in_space = np.outer(self.position, np.cos(angle)) + np.outer(self.ahead, np.sin(angle))
        local = self.site.axes @ (_turned(in_space, elapsed) - self.site.middle[:, None])
        distances = np.linalg.norm(local, axis=0)
        return local / distances, distances
