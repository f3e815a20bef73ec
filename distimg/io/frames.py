"""Phase centres in any frame, and drift scans, brought to one J2000 direction."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import DAY, Direction, antenna_uvw, any_year, celestial_to_itrf, local_axes
from distimg.core.observation import Header, Loader, Observation
from distimg.core.text.units import ARCSEC
from distimg.io.rephase import Delayed

# Phase centres this close differ by rounding or by frame, and are brought together.
SAME_CENTRE = 0.1 * ARCSEC
# A step north, in radians, that shows how a change of frame turns the sky.
_STEP = 1e-5
_AHEAD_OF_TAI = {"TAI": 0.0, "IAT": 0.0} | dict.fromkeys(("TT", "TDT", "TDB", "ET"), erfa.TTMTAI)
MOVING = "the phase centre moves, and is taken as fixed where it is midway: only offsets from it are reliable"
Conversion = Callable[[float, float], tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Field:
    """A phase centre, and the axes of the file's uvw: on the sky, or on the ground for a drift scan."""

    name: str
    direction: Direction | None  # None for a drift scan
    axes: Array | None = None  # rows u, v, w in J2000 or ITRF; None if they are those of `direction`
    projected: bool = True  # false if not even the path w has been taken out of the data
    warnings: tuple[str, ...] = ()

    def centre(self, times: Array) -> Direction:
        """The phase centre; for a drift scan, where it points in the middle of these times."""
        if self.direction is not None:
            return self.direction
        assert self.axes is not None
        time = (times.min() + times.max()) / 2
        ra, dec = erfa.c2s(_aberrated(self.axes[2] @ celestial_to_itrf(time), time, -1))
        return Direction(float(ra % (2 * np.pi)), float(dec), "ICRS")

    def predict(self, positions: Array, times: Array) -> Array:
        """The (integration, antenna, 3) coordinates that ITRF positions imply, on the file's axes."""
        if self.axes is None:
            return antenna_uvw(positions, times, self.centre(times))
        offsets = np.repeat((positions - positions.mean(axis=0))[None], len(times), axis=0)
        return (offsets if self.direction is None else offsets @ celestial_to_itrf(times)) @ self.axes.T


def spread(fields: Sequence[Field]) -> float:
    """The largest angle from the first field to another; infinite if only some of them drift."""
    if len({field.direction is None for field in fields}) > 1:
        return np.inf
    towards = [f.direction.axes()[2] if f.direction else np.asarray(f.axes)[2] for f in fields]
    return float(erfa.sepp(towards[0], np.array(towards)).max())


def _aberrated(vector: Array, time: float, sign: int = 1) -> Array:
    """A direction as the moving Earth sees it, up to 20″ away; or, with sign −1, the reverse."""
    with any_year():
        moved = vector + sign * erfa.epv00(erfa.DJM0, time / DAY)[1]["v"] / erfa.DC
    return moved / np.linalg.norm(moved)


def _from_date(matrix: Array, time: float | None = None) -> Conversion:
    def convert(ra: float, dec: float) -> tuple[float, float]:
        vector = erfa.s2c(ra, dec) @ matrix
        return erfa.c2s(vector if time is None else _aberrated(vector, time, -1))

    return convert


def _from_besselian(equinox: float, ra: float, dec: float) -> tuple[float, float]:
    from astropy.coordinates import FK4, SkyCoord  # erfa lacks Newcomb's precession

    found = SkyCoord(ra, dec, unit="rad", frame=FK4(equinox=f"B{equinox}")).transform_to(FK4(equinox="B1950"))
    return erfa.fk45z(found.ra.rad, found.dec.rad, 1950.0)


def _conversion(frame: str, equinox: float | None, time: float) -> tuple[Conversion, str] | None:
    date = (erfa.DJM0, time / DAY)
    match frame:
        case "FK4" if equinox is not None and equinox != 1950:
            return partial(_from_besselian, equinox), "FK5"
        case "B1950" | "B1950_VLA" | "FK4":
            epoch = 1979.9 if frame == "B1950_VLA" else 1950.0
            return (lambda ra, dec: erfa.fk45z(ra, dec, epoch)), "FK5"
        case "FK5" if equinox is not None:
            return _from_date(erfa.bp06(*erfa.epj2jd(equinox))[1]), "FK5"
        case "GALACTIC":
            return erfa.g2icrs, "ICRS"
        case "ECLIPTIC":
            return (lambda lon, lat: erfa.eceq06(erfa.DJ00, 0.0, lon, lat)), "ICRS"
        case "JMEAN":
            return _from_date(erfa.pmat06(*date)), "ICRS"
        case "JTRUE":
            return _from_date(erfa.pnm06a(*date)), "ICRS"
        case "APP" | "GAPPT" | "TOPO":
            return _from_date(erfa.pnm06a(*date), time), "ICRS"
    return None


def sky_field(
    file: str, name: str, lon: float, lat: float, frame: str, time: float, equinox: float | None = None
) -> Field:
    """A field at a direction in radians, in a frame named as casacore or FITS does, at MJD seconds."""
    if not (np.isfinite(lon) and abs(lat) <= np.pi / 2 + 1e-7):
        raise InputError(f"{file}: the phase centre ({lon}, {lat}) is no direction")
    frame = frame.upper()
    stated = Direction(float(lon % (2 * np.pi)), float(np.clip(lat, -np.pi / 2, np.pi / 2)))
    if frame in ("J2000", "ICRS") or (frame == "FK5" and equinox in (None, 2000)):
        return Field(name, replace(stated, frame="ICRS" if frame == "ICRS" else "FK5"))
    found = _conversion(frame, equinox, time)
    if found is None:
        note = f"the phase centre is in the frame {frame}, taken as J2000: only offsets from it are reliable"
        return Field(name, stated, warnings=(note,))
    convert, target = found
    ra, dec = convert(stated.ra, stated.dec)
    w = erfa.s2c(ra, dec)
    _, north, up = stated.axes()
    east = np.cross(erfa.s2c(*convert(*erfa.c2s(up + _STEP * north))), w)
    east /= np.linalg.norm(east)
    centre = Direction(float(ra % (2 * np.pi)), float(dec), target)
    return Field(name, centre, np.array([east, np.cross(w, east), w]))


def with_uvw_frame(field: Field, frame: str, time: float) -> Field:
    """The field of a file whose v points to the pole of another frame than that of its phase centre."""
    assert field.direction is not None
    if frame in ("J2000", "ICRS"):
        return replace(field, axes=None)
    if (found := _conversion(frame, None, time)) is None:
        note = f"the UVW are in the frame {frame}, taken as the phase centre's: the image may be turned"
        return replace(field, warnings=(*field.warnings, note))
    w = field.direction.axes()[2]
    east = np.cross(erfa.s2c(*found[0](0.0, np.pi / 2)), w)
    east /= np.linalg.norm(east)
    return replace(field, axes=np.array([east, np.cross(w, east), w]))


def about_the_pole(field: Field, declination: float) -> Field:
    """The field of a file whose w points to the pole, from the `declination` that it states."""
    assert field.direction is not None
    axes = field.direction.axes() if field.axes is None else field.axes
    return replace(field, axes=erfa.rx(declination - np.pi / 2, axes))


def utc_from(times: Array, system: str, name: str) -> Array:
    """UTC of MJD seconds in a time system, named as in casacore."""
    if system in ("UTC", "UT1", "UT2", "UT"):  # within a second, as elsewhere
        return times
    if system not in _AHEAD_OF_TAI:
        raise InputError(f"{name}: the times are in {system}; convert them to UTC")
    atomic = times - _AHEAD_OF_TAI[system]
    with any_year(), suppress(erfa.ErfaError):  # invalid times are refused later
        return atomic - erfa.dat(*erfa.jd2cal(erfa.DJM0, atomic / DAY))
    return times


def drift_field(name: str, site: Array, azimuth: float, elevation: float, projected: bool) -> Field:
    """A field at a fixed azimuth and elevation, seen from an ITRF position. v points to the pole."""
    local = [np.sin(azimuth) * np.cos(elevation), np.cos(azimuth) * np.cos(elevation), np.sin(elevation)]
    return Field(name, None, Direction(*erfa.c2s(local @ local_axes(site))).axes(), projected)


def in_j2000(observation: Observation, field: Field, centre: Direction) -> Observation:
    """Give an observation the uvw axes of `centre`, and phase it there if it is a drift scan."""
    header = observation.header
    if field.axes is None:
        return observation
    if field.direction is not None:
        return _Relabelled(
            observation, replace(header, uvw=header.uvw @ (field.axes @ header.centre.axes().T))
        )
    seen = Direction(*erfa.c2s(_aberrated(centre.axes()[2], float(header.times.mean()))))
    uvw = header.uvw @ field.axes @ celestial_to_itrf(header.times) @ seen.axes().T
    paths = uvw[..., 2] - (header.uvw[..., 2] if field.projected else 0)
    return Delayed(observation, replace(header, uvw=uvw, centre=centre), paths)


@dataclass(frozen=True, eq=False)
class _Relabelled:
    whole: Observation
    header: Header

    def loader(self, integrations: slice, channels: slice) -> Loader:
        return self.whole.loader(integrations, channels)
