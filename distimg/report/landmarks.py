"""What an observer knows in the sky: the horizon and the brightest radio sources."""

import warnings

import erfa
import numpy as np
from numpy.typing import ArrayLike

from distimg.core.arrays import Array
from distimg.core.geometry import DAY, celestial_to_itrf, local_axes
from distimg.core.observation import Header

# J2000 degrees, good to about an arcminute.
_BRIGHT = {
    "Cas A": (350.858, 58.815),
    "Cyg A": (299.868, 40.734),
    "Tau A": (83.633, 22.015),
    "Vir A": (187.706, 12.391),
    "Her A": (252.784, 4.993),
    "Hyd A": (139.524, -12.096),
    "Cen A": (201.365, -43.019),
    "For A": (50.674, -37.208),
    "Pic A": (79.957, -45.779),
    "Sgr A": (266.417, -29.008),
}


def bright_sources(header: Header) -> dict[str, tuple[float, float]]:
    """Right ascension and declination in radians, by name. The Sun is placed at mid-observation."""
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
        earth, _ = erfa.epv00(erfa.DJM0, _middle(header) / DAY)
    ra, dec = erfa.c2s(-earth["p"])
    fixed = {name: (np.radians(ra), np.radians(dec)) for name, (ra, dec) in _BRIGHT.items()}
    return fixed | {"Sun": (float(ra), float(dec))}


def local_lmn(header: Header, azimuth: ArrayLike, elevation: float) -> Array:
    """Direction cosines (..., 3) about the phase centre, from degrees at mid-observation."""
    east_north_up = erfa.s2c(np.radians(90 - np.asarray(azimuth)), np.radians(elevation))
    local = local_axes(header.positions.mean(axis=0)) @ celestial_to_itrf(_middle(header))
    return east_north_up @ local @ header.centre.axes().T


def _middle(header: Header) -> float:
    return float(header.times[0] + header.times[-1]) / 2
