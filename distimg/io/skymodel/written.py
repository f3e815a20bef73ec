"""sources.csv, as distimg writes it."""

import csv
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC, DEGREE

Column = tuple[Callable[[Source], float | str], str]  # the value, and its format


def _index(source: Source) -> float:
    slope = source.spectral_terms[0] if source.spectral_terms else 0.0
    if source.logarithmic:
        return slope
    return slope / source.flux if source.flux else 0.0  # the logarithmic slope at the reference frequency


_ALWAYS: dict[str, Column] = {
    "ra_deg": (lambda s: math.degrees(s.ra) % 360, ".11f"),
    "dec_deg": (lambda s: math.degrees(s.dec), ".11f"),
    "flux": (lambda s: s.flux, ".9g"),
    "ra_err_arcsec": (lambda s: s.ra_err / ARCSEC, ".6g"),
    "dec_err_arcsec": (lambda s: s.dec_err / ARCSEC, ".6g"),
    "flux_err": (lambda s: s.flux_err, ".6g"),
    "spectral_index": (_index, ".9g"),
    "spectral_index_err": (lambda s: s.spectral_index_err, ".6g"),
    "reference_frequency_hz": (lambda s: s.reference_frequency, ".12g"),
    "major_arcsec": (lambda s: s.major / ARCSEC, ".9g"),
    "minor_arcsec": (lambda s: s.minor / ARCSEC, ".9g"),
    "angle_deg": (lambda s: s.angle / DEGREE, ".9g"),
    "name": (lambda s: s.designation or s.name, ""),
    "peak_flux": (lambda s: s.peak_flux, ".9g"),
    "snr": (lambda s: s.snr, ".4g"),
}


def columns(sources: Sequence[Source], stokes: str = "I") -> dict[str, Column]:
    """Those of a list. With polarisation, a parameter that was not imaged is nan."""

    def polarised(letter: str) -> Column:
        return lambda s: s.flux * s.polarisation["QUV".index(letter)] if letter in stokes else math.nan, ".9g"

    chosen = _ALWAYS | {f"flux_{each.lower()}": polarised(each) for each in "QUV" if stokes != "I"}
    if any(source.primary_beam >= 0 for source in sources):
        chosen["primary_beam"] = lambda s: s.primary_beam, ".6g"
    return chosen


def write_csv(sources: Sequence[Source], path: str | Path, stokes: str = "I") -> None:
    """Write sources.csv, in the order given. What was not measured is nan."""
    chosen = columns(sources, stokes)
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        rows = ([_cell(value(source), form) for value, form in chosen.values()] for source in sources)
        csv.writer(file, lineterminator="\n").writerows([list(chosen), *rows])


def _cell(value: float | str, form: str) -> str:
    """A spreadsheet would run a name that starts as a formula does."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else format(value, form)


def read_measures(path: Path) -> list[dict[str, Any]]:
    """For each row, the fields of `Source` that a sky model has no use for."""
    with path.open(encoding="utf-8", newline="") as file:
        names = ("peak_flux", "snr", "primary_beam")
        return [{name: float(row.get(name) or "nan") for name in names} for row in csv.DictReader(file)]
