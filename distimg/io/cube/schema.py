"""What a cube holds: one registry of variables, and the checks and header that follow from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.core.observation import CROSS_HANDS, FREQUENCY_FRAMES, PARALLEL_HANDS, Header
from distimg.core.text.units import format_bytes
from distimg.io.validity import smallest_diameter

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
VERSION_KEY = "distimg_cube_version"
MATRIX = ("frequency", "epoch", "pol", "antenna1", "antenna2")
_LARGEST_HEADER = 2**33
_KINDS = {"complex": "c", "real": "fiu", "integer": "iu", "boolean": "b", "text": "OUT"}


@dataclass(frozen=True)
class Variable:
    """One variable of the cube."""

    dims: tuple[str, ...]
    kind: str  # a key of _KINDS
    description: str
    units: str = ""
    coordinate: bool = False

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": self.description} | ({"units": self.units} if self.units else {})


VARIABLES = {
    "covariance": Variable(MATRIX, "complex", "covariance; 0 where flagged"),
    "flag": Variable(MATRIX, "boolean", "true where an entry is flagged or absent"),
    "weight": Variable(MATRIX, "real", "imaging weight; 0 where flagged"),
    "samples": Variable(("frequency", "epoch"), "real", "samples per covariance"),
    "uvw": Variable(("epoch", "antenna", "axis"), "real", "antenna coordinates u, v, w", "m"),
    "position": Variable(("antenna", "axis"), "real", "ITRF position x, y, z", "m"),
    "frequency": Variable(("frequency",), "real", "channel centre", "Hz", True),
    "width": Variable(("frequency",), "real", "channel width", "Hz", True),
    "time": Variable(("epoch",), "real", "integration centre, UTC, since MJD 0", "s", True),
    "duration": Variable(("epoch",), "real", "integration time", "s", True),
    "pol": Variable(("pol",), "text", "correlation product", "", True),
    "antenna": Variable(("antenna",), "text", "antenna name", "", True),
    "antenna1": Variable(("antenna1",), "text", "antenna of the row", "", True),
    "antenna2": Variable(("antenna2",), "text", "antenna of the column", "", True),
    "number": Variable(("antenna",), "integer", "antenna number in the original file", "", True),
}
MATRICES = tuple(name for name, variable in VARIABLES.items() if variable.dims == MATRIX)


def described(header: Header, matrices: dict[str, Any]) -> xr.Dataset:
    """A dataset of a header and the given matrix variables."""
    import xarray as xr

    names = np.array(header.antennas, object)
    values = matrices | {
        "samples": np.array(header.samples, float).T,
        "uvw": header.uvw,
        "position": header.positions,
        "frequency": header.frequencies,
        "width": header.widths,
        "time": header.times,
        "duration": header.durations,
        "pol": np.array(header.pols, object),
        "antenna": names,
        "antenna1": names,
        "antenna2": names,
        "number": np.array(header.numbers, np.int64),
    }
    attrs = {
        VERSION_KEY: FORMAT_VERSION,
        "phase_centre_ra": float(header.centre.ra),
        "phase_centre_dec": float(header.centre.dec),
        "frame": header.centre.frame,
        "telescope": header.telescope,
        "field": header.field,
        "unit": header.unit,
        "all_sky": bool(header.all_sky),
        "warnings": list(header.warnings),
    }
    if header.diameter is not None:
        attrs["diameter"] = float(header.diameter)
    if header.frequency_frame != "TOPOCENT":
        attrs["frequency_frame"] = header.frequency_frame
    if header.clipped:
        attrs["clipped_autocorrelations"] = True
    if any(header.feed_angles):
        attrs["feed_angles"] = list(header.feed_angles)
    variables = {key: (VARIABLES[key].dims, value, VARIABLES[key].attrs) for key, value in values.items()}
    dataset = xr.Dataset(variables, attrs=attrs)
    return dataset.set_coords([key for key in values if VARIABLES[key].coordinate])


def validated(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Check a cube, and undo what indexing may have done to it: lost axes, any order, subsets."""
    import xarray as xr

    _check_version(dataset, name)
    variables = {key: _variable(dataset, key, name) for key in VARIABLES}
    try:
        cube = xr.Dataset(variables, attrs=dataset.attrs)
    except ValueError as error:
        raise InputError(f"{name}: the cube's variables do not fit together ({error})") from None
    for dim, size in cube.sizes.items():
        if size == 0 or (dim == "axis" and size != 3):
            raise InputError(f"{name}: the cube's axis '{dim}' has length {size}")
    for key in ("frequency", "time", "pol", "antenna", "antenna1", "antenna2"):
        if len(set(cube[key].values)) < cube[key].size:
            raise InputError(f"{name}: the cube's '{key}' has repeated values")
    orders = {"frequency": np.argsort(cube["frequency"].values), "epoch": np.argsort(cube["time"].values)}
    orders |= _pol_order(cube, name) | _antenna_orders(cube, name)
    return cube.isel({dim: at for dim, at in orders.items() if list(at) != list(range(cube.sizes[dim]))})


def _check_version(dataset: xr.Dataset, name: str) -> None:
    version = dataset.attrs.get(VERSION_KEY)
    if version is None:
        raise InputError(
            f"{name}: not a distimg cube, or one whose writing did not finish (no '{VERSION_KEY}' attribute)"
        )
    if version != FORMAT_VERSION:
        raise InputError(f"{name}: cube format version {version}; this distimg reads {FORMAT_VERSION}")


def _variable(dataset: xr.Dataset, key: str, name: str) -> xr.Variable:
    expected = VARIABLES[key]
    if key not in dataset.variables:
        raise InputError(f"{name}: the cube has no variable '{key}'")
    found = dataset.variables[key].to_base_variable()
    if not set(found.dims) <= set(expected.dims):
        raise InputError(f"{name}: '{key}' has the axes {found.dims}, not {expected.dims}")
    if found.dtype.kind not in _KINDS[expected.kind]:
        raise InputError(f"{name}: '{key}' must be {expected.kind}, not {found.dtype}")
    if found.dims != expected.dims:
        found = found.set_dims({dim: dataset.sizes.get(dim, 1) for dim in expected.dims})
    if key not in MATRICES:
        if found.nbytes > _LARGEST_HEADER:
            raise InputError(f"{name}: '{key}' alone would need {format_bytes(found.nbytes)} of memory")
        found = found.compute()
        if expected.kind == "real" and not np.isfinite(found.values).all():
            raise InputError(f"{name}: '{key}' has missing or infinite values")
    return found


def _pol_order(cube: xr.Dataset, name: str) -> dict[str, Any]:
    pols = list(map(str, cube["pol"].values))
    polarisations = [pol for pol in PARALLEL_HANDS if pol in pols]
    if not polarisations:
        raise InputError(f"{name}: no parallel-hand correlations, only {', '.join(pols)}")
    cross = [pol for pol in CROSS_HANDS if pol in pols and pol[::-1] in pols]
    return {"pol": [pols.index(pol) for pol in polarisations + cross]}


def _antenna_orders(cube: xr.Dataset, name: str) -> dict[str, Any]:
    places = {
        dim: {antenna: place for place, antenna in enumerate(cube[dim].values)}
        for dim in ("antenna1", "antenna2", "antenna")
    }
    common = [antenna for antenna in places["antenna1"] if all(antenna in at for at in places.values())]
    if len(common) < 2:
        raise InputError(f"{name}: the cube has fewer than two antennas")
    return {dim: [at[antenna] for antenna in common] for dim, at in places.items()}


def header_of(cube: xr.Dataset, name: str) -> Header:
    """The header of a validated cube."""
    if (cube["frequency"].values <= 0).any():
        raise InputError(f"{name}: frequencies must be positive")
    if (frame := cube.attrs.get("frequency_frame", "TOPOCENT")) not in FREQUENCY_FRAMES:
        raise InputError(f"{name}: frequency_frame must be one of {', '.join(FREQUENCY_FRAMES)}, not {frame}")
    return Header(
        name=name,
        frequencies=cube["frequency"].values.astype(float),
        widths=np.abs(cube["width"].values.astype(float)),
        times=cube["time"].values.astype(float),
        durations=cube["duration"].values.astype(float),
        samples=cube["samples"].values.T.astype(float),
        pols=tuple(map(str, cube["pol"].values)),
        antennas=tuple(map(str, cube["antenna"].values)),
        numbers=tuple(map(int, cube["number"].values)),
        positions=cube["position"].values.astype(float),
        uvw=cube["uvw"].values.astype(float),
        centre=_centre(cube.attrs, name),
        telescope=str(cube.attrs.get("telescope", "")),
        field=str(cube.attrs.get("field", "")),
        unit="Jy" if (unit := str(cube.attrs.get("unit", "Jy"))).lower() == "jy" else unit,
        all_sky=bool(cube.attrs.get("all_sky", False)),
        warnings=tuple(map(str, cube.attrs.get("warnings", ()))),
        diameter=smallest_diameter(cube.attrs.get("diameter")),
        frequency_frame=frame,
        clipped=bool(cube.attrs.get("clipped_autocorrelations", False)),
        feed_angles=_feed_angles(cube.attrs, name),
    )


def _feed_angles(attrs: dict[Any, Any], name: str) -> tuple[float, ...]:
    try:
        return tuple(np.ravel(attrs.get("feed_angles", 0)).astype(float).tolist()) or (0.0,)
    except (TypeError, ValueError):
        raise InputError(f"{name}: the attribute feed_angles must be a list of radians") from None


def _centre(attrs: dict[Any, Any], name: str) -> Direction:
    try:
        centre = Direction(float(attrs["phase_centre_ra"]), float(attrs["phase_centre_dec"]), attrs["frame"])
        if np.isfinite(centre.ra) and abs(centre.dec) <= np.pi / 2 and centre.frame in ("FK5", "ICRS"):
            return centre
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{name}: the cube needs phase_centre_ra and _dec in radians, and frame FK5 or ICRS")
