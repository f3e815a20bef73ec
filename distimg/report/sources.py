"""The table of sources, with a cut-out of each."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.report.colours import Stretch
from distimg.report.facts import angle_text, flux_unit
from distimg.report.images import SkyImages
from distimg.report.levels import extremes
from distimg.report.numbers import number, position_text, with_error
from distimg.report.page import Cell
from distimg.report.sky import Mark, SkyView

MAX_ROWS = 200
_CUT_OUT_PIXELS, _CUT_OUT_WIDTHS = 41, 5  # odd, to have a middle; in widths of the source

Column = tuple[str, Callable[[Source], Cell | str]]


@dataclass(frozen=True)
class Row:
    cells: list[Cell | str]
    mark: Mark | None  # None outside the image, where there is no cut-out
    cut_out: str = ""
    span: float = 1.0  # of the cut-out, as a fraction of the image


@dataclass(frozen=True)
class Table:
    heading: list[str]
    rows: list[Row]


def source_table(images: SkyImages, view: SkyView) -> Table:
    """The brightest sources. A column that none of them fills is left out."""
    sources, beam, grid = (images.products.sources or [])[:MAX_ROWS], images.planes[0].beam, view.grid
    columns, rows = _columns(sources, images.products.header.unit), []
    for count, source in enumerate(sources, start=1):
        cells = [str(count), *(cell(source) for _, cell in columns)]
        if mark := view.mark(str(count), source.ra, source.dec):
            width = math.hypot(beam.major if beam else 3 * grid.scale, source.major) / grid.scale
            span = min(_CUT_OUT_WIDTHS * width / grid.size, 1.0)
            rows.append(Row(cells, mark, _cut_out(images, mark, span), span))
        else:
            rows.append(Row(cells, None))
    return Table(["No.", *(title for title, _ in columns)], rows)


def _cut_out(images: SkyImages, mark: Mark, span: float) -> str:
    """From the image at its full resolution, up to the brightness of the source itself."""
    size, offsets = len(images.image), np.linspace(-span / 2, span / 2, _CUT_OUT_PIXELS)
    y, x = (np.floor((middle + offsets) * size).astype(int) for middle in (1 - mark.y, mark.x))
    inside = ((y >= 0) & (y < size))[:, None] & (x >= 0) & (x < size)
    values = np.where(inside, images.image[np.ix_(y % size, x % size)], np.nan)
    core = slice(_CUT_OUT_PIXELS // 2 - 3, _CUT_OUT_PIXELS // 2 + 4)
    peak = max(extremes(values[core, core])[1], 3 * images.noise)
    return Stretch(-2 * images.noise, peak, knee=max(3 * images.noise, peak / 100)).png_url(values)


def _columns(sources: Sequence[Source], unit: str) -> list[Column]:
    size, name = flux_unit(float(np.median([abs(s.flux) for s in sources] or [1])), unit)

    def position(source: Source, axis: int) -> Cell:
        arcsec = min(source.dec_err / ARCSEC, 0.1) if source.dec_err > 0 else 0.1
        return Cell(position_text(source.ra, source.dec, arcsec)[axis], (source.ra, source.dec)[axis])

    def fraction(axis: int) -> Column:
        return f"{'QUV'[axis]}/I (%)", lambda s: number(100 * s.polarisation[axis])

    columns: list[Column] = [
        (f"Flux ({name})", lambda s: Cell(with_error(s.flux / size, s.flux_err / size), s.flux)),
        ("S/N", _signal_to_noise),
    ]
    # Before the positions, which fill the width of a page.
    if any(source.spectral_terms for source in sources):
        columns += [("α", _index), ("At (MHz)", lambda s: f"{s.reference_frequency / 1e6:.7g}")]
    columns += [
        ("Name", lambda s: s.designation or s.name),
        ("Right ascension", lambda s: position(s, 0)),
        ("Declination", lambda s: position(s, 1)),
        ("± RA (″)", lambda s: number(s.ra_err / ARCSEC, 2)),
        ("± Dec (″)", lambda s: number(s.dec_err / ARCSEC, 2)),
    ]
    if any(math.isfinite(source.peak_flux) for source in sources):
        columns.append((f"Peak ({name}/beam)", lambda s: number(s.peak_flux / size, 4)))
    if any(source.major for source in sources):
        columns.append(("Size", _size))
    return columns + [fraction(k) for k in range(3) if any(source.polarisation[k] for source in sources)]


def _signal_to_noise(source: Source) -> str:
    """The list's own, if it has one."""
    if math.isfinite(source.snr):
        return number(source.snr)
    return number(source.flux / source.flux_err if source.flux_err > 0 else math.nan)


def _size(source: Source) -> Cell:
    text = f"{angle_text(source.major)} × {angle_text(source.minor)}" if source.major else "point"
    return Cell(text, source.major)


def _index(source: Source) -> str:
    if not (source.spectral_terms and source.logarithmic):
        return "–"
    return with_error(source.spectral_terms[0], source.spectral_index_err)
