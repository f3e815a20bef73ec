"""The spectra and the polarisation of a source list."""

import math
import re
from contextlib import suppress

import numpy as np

from distimg.core.arrays import Array
from distimg.core.progress import log
from distimg.io.skymodel.catalogues import MAKESOURCEDB, PLAIN, TIGGER
from distimg.io.skymodel.listing import Listing
from distimg.io.table import is_absent

Terms = tuple[float, ...]
RADIO = (1e5, 1e13)  # Hz, as for scenes
# Pulsars, the steepest sources, reach −3. A list whose typical index is beyond this has some other column.
STEEPEST = 10
_NOT_MEASURED = (-99, -999, -9999)


def spectra(listing: Listing) -> tuple[Array, list[Terms], Array]:
    """Reference frequencies, terms, and whether those are logarithmic, as in `Source`."""
    listing.places.require(listing.values("line_width") == 0, "spectral lines (LineWidth) are not supported")
    terms, logarithmic = _with_curvature(listing, _terms(listing)), listing.switches("LogarithmicSI", True)
    frequency = listing.values("reference_frequency", listing.catalogue.frequency)
    if listing.catalogue is TIGGER:  # the first holds for the lines that have none
        frequency[frequency == 0] = frequency[np.argmax(frequency != 0)]
    flat = np.array([not any(each) for each in terms])
    if listing.catalogue is PLAIN and not flat.all() and logarithmic.all():
        typical = np.median([abs(each[0]) for each in terms if any(each)])
        if typical > STEEPEST:
            raise listing.heading.error(f"a typical spectral index of {typical:.3g} is not credible")
    listing.places.require(flat | (frequency > 0), "a spectral index needs a positive reference frequency")
    listing.places.require(
        flat | ((RADIO[0] <= frequency) & (frequency <= RADIO[1])),
        lambda n: (
            f"a reference frequency of {frequency[n]:g} Hz is no radio frequency; "
            "give it in Hz, or put its unit in the column's name, as in freq_MHz"
        ),
    )
    if flat.all() and listing.catalogue.frequency:
        listing.taken["flat"] = f"the flux at {listing.catalogue.frequency / 1e6:g} MHz for every frequency"
    return frequency, terms, logarithmic


def _terms(listing: Listing) -> list[Terms]:
    cells = listing.text("spectral_index")
    if "spectral_index" in listing:
        listing.factor("spectral_index")
    if not any("[" in cell or "]" in cell or " " in cell for cell in cells):
        return [(index,) if index else () for index in _measured(listing, "spectral_index").tolist()]
    if listing.places.decimal == "." and not re.search(r"[^-+.0-9eE, \[\]]|[eE]\+?\d{3}", ",".join(cells)):
        with suppress(ValueError):
            if all(not cell or (cell[0] == "[" and cell[-1] == "]") for cell in cells):
                terms = [tuple(map(float, cell[1:-1].split(","))) if len(cell) > 2 else () for cell in cells]
                if math.isfinite(sum(map(sum, terms))):
                    return terms
    return [_listed(listing, n, cell) for n, cell in enumerate(cells)]


def _listed(listing: Listing, n: int, text: str) -> Terms:
    row = listing.places.row(n)
    if text.startswith("[") != text.endswith("]"):
        raise row.error(f"SpectralIndex {text[:40]!r} has an unmatched bracket")
    terms = re.findall(r"[^\s;\[\]\"]+" if row.decimal == "," else r"[^\s,;\[\]\"]+", text)
    if all(map(is_absent, terms)):
        return ()
    return tuple(row.number(term.rstrip(","), "SpectralIndex") for term in terms)


def _measured(listing: Listing, meaning: str) -> Array:
    values = listing.values(meaning)
    return np.where(np.isin(values, _NOT_MEASURED), 0, values) if listing.catalogue.fitted else values


def _with_curvature(listing: Listing, terms: list[Terms]) -> list[Terms]:
    """OSKAR, Selavy and Tigger have their higher terms in powers of ln x, and makesourcedb of log₁₀ x."""
    names = [
        "spectral_curvature" if "term_2" not in listing else "term_2",
        *(f"term_{n}" for n in range(3, 10)),
    ]
    if not any(name in listing for name in names):
        return terms
    higher = [
        np.clip(_measured(listing, name), -1e30, 1e30) * math.log(10) ** n for n, name in enumerate(names, 1)
    ]
    return [
        (*(each[:1] or (0.0,)), *np.trim_zeros(more, "b")) if any(more) else each
        for each, more in zip(terms, np.transpose(higher).tolist(), strict=True)
    ]


def polarisations(listing: Listing, flux: Array, terms: list[Terms]) -> Array:
    """(source, 3) Q, U and V over I."""
    stokes = np.transpose([listing.values(name) for name in "quv"])
    with np.errstate(all="ignore"):
        fractions = np.where(flux[:, None] != 0, stokes / flux[:, None], 0)
    if "fraction" in listing and ("polarisation_angle" in listing or listing.catalogue is TIGGER):
        linear = _fraction(listing) * np.exp(2j * (listing.values("polarisation_angle") % np.pi))
        fractions[:, :2] = np.where(linear[:, None] != 0, np.c_[linear.real, linear.imag], fractions[:, :2])
    listing.places.require(np.isfinite(fractions).min(axis=1), "Q, U or V is too large for I")
    _warn(listing, stokes.any(axis=1) & (flux == 0), "Q, U and V are left out where I is 0")
    measure = listing.values("rotation_measure", np.nan) if fractions.any() else np.zeros(len(flux))
    rotating = (np.nan_to_num(measure) != 0) & fractions[:, :2].any(axis=1)
    _warn(listing, rotating, "Faraday rotation is not modelled, so Q and U are left out")
    fractions[rotating, :2] = 0
    if listing.catalogue is MAKESOURCEDB and fractions.any():
        fixed = (fractions[:, 2] != 0) | (fractions[:, :2].any(axis=1) & np.isnan(measure))
        cause = (
            "Q, U and V follow the spectrum of I here, whereas DP3 keeps them as listed at every frequency"
        )
        _warn(listing, fixed & np.array([any(each) for each in terms]), cause)
    return fractions


def _fraction(listing: Listing) -> Array:
    """Tigger allows 10% for 0.1."""
    column = listing.columns["fraction"]
    plain = [cell.removesuffix("%") for cell in column.cells]
    percent = np.array([cell.endswith("%") for cell in column.cells])
    return listing.places.numbers(plain, column.name, 0.0) * np.where(percent, 0.01, 1)


def _warn(listing: Listing, where: Array, cause: str) -> None:
    if where.any():
        place = listing.places.row(int(where.argmax())).place
        log.warning("%s: %s (%d of the sources)", place, cause, where.sum())
