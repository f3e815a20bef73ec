"""Directions, frames and the one sign convention; see docs/conventions.md.

A source at direction cosines (l, m) has the steering vector
a = exp(−2πi (u l + v m + w (n − 1)) f / c), and adds flux · a aᴴ to a covariance matrix.
"""

import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass

import erfa
import numpy as np
from numpy.typing import ArrayLike

from distimg.core.arrays import Array

LIGHT_SPEED = 299792458.0
DAY = 86400.0
EARTH_RATE = 7.292115e-5  # radians per second
# Seconds, since 2017. It enters only the precession and nutation, where a minute is nothing.
_TT_MINUS_UTC = 69.184


@dataclass(frozen=True)
class Direction:
    """Right ascension and declination in radians. The frame is FK5 (J2000) or ICRS."""

    ra: float
    dec: float
    frame: str = "FK5"

    def axes(self) -> Array:
        """Rows u (east), v (north) and w (towards the direction), as celestial unit vectors."""
        return _east_north_up(self.ra, self.dec)

    def to_lmn(self, ra: ArrayLike, dec: ArrayLike) -> Array:
        """Direction cosines (..., 3) of sky positions. n < 0 on the far hemisphere."""
        return erfa.s2c(ra, dec) @ self.axes().T

    def to_radec(self, l: ArrayLike, m: ArrayLike) -> tuple[Array, Array]:
        """Sky positions of direction cosines on the near hemisphere."""
        ra, dec = erfa.c2s(lmn_from(l, m) @ self.axes())
        return ra % (2 * np.pi), dec

    def separation(self, other: "Direction") -> float:
        """The angle to another direction, in radians."""
        return float(erfa.seps(self.ra, self.dec, other.ra, other.dec))


def lmn_from(l: ArrayLike, m: ArrayLike) -> Array:
    """Unit vectors (..., 3) on the near hemisphere; n is 0 beyond its edge."""
    east, north = np.broadcast_arrays(np.asarray(l, float), np.asarray(m, float))
    return np.stack([east, north, np.sqrt(np.maximum(1 - east**2 - north**2, 0))], axis=-1)


def _east_north_up(longitude: float, latitude: float) -> Array:
    up = erfa.s2c(longitude, latitude)
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return np.array([east, np.cross(up, east), up])


def local_axes(position: Array) -> Array:
    """Rows east, north and up, in ITRF, at an ITRF position in metres."""
    longitude, latitude, _ = erfa.gc2gd(1, position)
    return _east_north_up(longitude, latitude)


def any_year() -> AbstractContextManager[None]:
    """Silence ERFA's warnings of dates beyond its tables, whose errors are far too small to matter here."""
    return warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning)


def celestial_to_itrf(times: ArrayLike) -> Array:
    """Rotations (..., 3, 3) from J2000 to ITRF axes, at UTC times in MJD seconds.

    UT1 is taken as UTC and polar motion as zero, so no IERS table is needed. That turns the
    array by at most 14″, which moves a source by 7e-5 of its distance from the phase centre.
    """
    days = np.asarray(times, float) / DAY
    with any_year():
        return erfa.c2t00b(erfa.DJM0, days + _TT_MINUS_UTC / DAY, erfa.DJM0, days, 0.0, 0.0)


def antenna_uvw(positions: Array, times: Array, centre: Direction) -> Array:
    """Per-antenna coordinates (integration, antenna, 3) in metres, about the mean ITRF position."""
    celestial = (positions - positions.mean(axis=0)) @ celestial_to_itrf(times)
    return celestial @ centre.axes().T


def zenith(position: Array, time: float) -> Direction:
    """The direction overhead at an ITRF position and a UTC time in MJD seconds."""
    ra, dec = erfa.c2s(local_axes(position)[2] @ celestial_to_itrf(time))
    return Direction(float(ra % (2 * np.pi)), float(dec))
