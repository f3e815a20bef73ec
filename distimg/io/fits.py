"""FITS images, with the axes RA---SIN, DEC--SIN, FREQ and STOKES."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import DAY, Direction
from distimg.core.grid import Beam, Grid
from distimg.core.model import STOKES
from distimg.core.observation import Header
from distimg.core.products import Plane, stokes_name
from distimg.core.text.times import to_datetime
from distimg.core.version import __version__
from distimg.io.cards import BLOCK, header_bytes

_STOKES = {"RR": -1, "LL": -2, "XX": -5, "YY": -6}
# The images that hold no flux.
_KINDS = {"response": "Response", "primary_beam": "Primary beam"}
_KINDS |= dict.fromkeys(("spectral_index", "spectral_index_pb"), "Spectral index")


def write_fits(
    path: Path,
    name: str,
    header: Header,
    grid: Grid,
    planes: Sequence[Plane],
    history: str = "",
    stokes: str = "I",
    images: Iterable[Array] | None = None,
) -> None:
    """Write the image `name` of every plane and Stokes parameter as one file, one image at a time.

    `images` take the place of the planes' own, Stokes by Stokes.
    What a header cannot hold follows in tables: BEAMS if the planes' beams differ, and CHANNELS if
    their frequencies are unevenly spaced.
    """
    cards: dict[str, Any] = {
        "SIMPLE": (True, "conforms to FITS standard"),
        "BITPIX": (-32, "array data type"),
        "NAXIS": (4, "number of array dimensions"),
        **{f"NAXIS{n}": size for n, size in enumerate((grid.size, grid.size, len(planes), len(stokes)), 1)},
        "EXTEND": True,
        **image_cards(name, header, grid, planes),
    }
    if stokes != "I":
        first, last = (STOKES.index(each) + 1 for each in (stokes[0], stokes[-1]))
        cards |= _axis(4, "STOKES", 1, first, (last - first) / (len(stokes) - 1) if last > first else 1, "")
        cards["POLCCONV"] = ("IAU", "the parallactic angle was not applied")
    if beams_differ := len({plane.beam for plane in planes} - {None}) > 1:
        cards["CASAMBM"] = (True, "the BEAMS table has each plane's beam")
    cards["HISTORY"] = _ascii(history)
    if uneven := not evenly_spaced(planes):
        cards["COMMENT"] = "Axis 3 is approximate: the CHANNELS table has the true frequencies."
    with path.open("wb") as file:
        file.write(header_bytes(cards))
        for image in _pixels(name, planes, stokes) if images is None else images:
            file.write(np.ascontiguousarray(image, ">f4").data)
        file.write(bytes(-file.tell() % BLOCK))
    if beams_differ or uneven:
        from distimg.io import fits_tables  # astropy is slow to import

        if beams_differ:
            fits_tables.append_beams(path, planes, len(stokes))
        if uneven:
            fits_tables.append_channels(path, planes)


def image_cards(name: str, header: Header, grid: Grid, planes: Sequence[Plane]) -> dict[str, Any]:
    """The header cards that describe the image `name`."""
    start = header.times[0] - header.durations[0] / 2
    return {
        "BUNIT": image_unit(name, header),
        "BTYPE": _KINDS.get(name, "Intensity"),
        **_beam_cards(planes),
        **sky_cards(header.centre, grid),
        **_axis(3, "FREQ", 1, planes[0].frequency, _frequency_step(planes), "Hz"),
        **_axis(4, "STOKES", 1, _STOKES.get(header.pols[0], 1) if header.polarisations == 1 else 1, 1, ""),
        "SPECSYS": header.frequency_frame,
        "TIMESYS": "UTC",
        "DATE-OBS": str(to_datetime(start)),
        "MJD-OBS": round(float(start), 3) / DAY,
        "TELESCOP": _ascii(header.telescope)[:32],
        "OBJECT": _ascii(header.field)[:32],
        "ORIGIN": f"distimg {__version__}",
    }


def sky_cards(centre: Direction, grid: Grid) -> dict[str, Any]:
    """The cards of the two celestial axes."""
    pixel, step = grid.size // 2 + 1, math.degrees(grid.scale)
    return {
        **_axis(1, "RA---SIN", pixel, math.degrees(centre.ra) % 360, -step, "deg"),
        **_axis(2, "DEC--SIN", pixel, math.degrees(centre.dec), step, "deg"),
        # The default differs at the north pole, where it would turn the image by 180°.
        "LONPOLE": 180.0,
        "RADESYS": centre.frame,
        "EQUINOX": 2000.0,
    }


def image_unit(name: str, header: Header) -> str:
    """BUNIT. UNCALIB is the usual word for data on an arbitrary scale."""
    if name in _KINDS:
        return ""
    if header.unit != "Jy":
        return "UNCALIB"
    return "Jy/pixel" if name == "model" else "Jy/beam"


def evenly_spaced(planes: Sequence[Plane]) -> bool:
    """Whether a linear axis gives every plane's frequency, to a thousandth of a step."""
    steps = np.diff([plane.frequency for plane in planes])
    step = _frequency_step(planes)
    return bool(np.all(np.abs(np.cumsum(steps - step)) <= 1e-3 * abs(step)))


def image_of(plane: Plane, name: str, stokes: str) -> Array:
    """An image such as the PSF serves all the Stokes parameters. One that a plane lacks is NaN."""
    if name not in plane.images:
        return np.full(plane.images["image"].shape, np.nan, np.float32)
    own = stokes_name(name, stokes)
    return plane.images[own if own in plane.images else name]


def _pixels(name: str, planes: Sequence[Plane], parameters: str) -> Iterator[Array]:
    for stokes, plane in product(parameters, planes):
        image = image_of(plane, name, stokes)
        # WSClean refuses to predict from a model with NaN beyond the horizon.
        yield np.where(np.isnan(image), 0, image) if name == "model" and plane.beam is not None else image


def _axis(number: int, kind: str, pixel: float, value: float, step: float, unit: str) -> dict[str, Any]:
    cards = {"CTYPE": kind, "CRPIX": float(pixel), "CRVAL": float(value), "CDELT": float(step), "CUNIT": unit}
    return {f"{key}{number}": entry for key, entry in cards.items()}


def _frequency_step(planes: Sequence[Plane]) -> float:
    span = planes[-1].frequency - planes[0].frequency
    return span / (len(planes) - 1) if span else planes[0].bandwidth


def _beam_cards(planes: Sequence[Plane]) -> dict[str, float]:
    beams = [plane.beam for plane in planes if plane.beam is not None]
    if not beams:
        return {}
    # Programs that read no table average the planes, and the mean beam then keeps their fluxes.
    beam = (
        beams[0]
        if len(set(beams)) == 1
        else Beam.from_covariance(np.mean([b.covariance() for b in beams], axis=0))
    )
    return {
        "BMAJ": math.degrees(beam.major),
        "BMIN": math.degrees(beam.minor),
        "BPA": math.degrees(beam.angle),
    }


def _ascii(text: str) -> str:
    """FITS headers hold printable ASCII only."""
    return "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)
