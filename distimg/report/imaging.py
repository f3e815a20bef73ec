"""report.html: one imaging run, for a reader who has never seen distimg."""

from pathlib import PurePath

import numpy as np

from distimg.core.products import Diagnostics, Products
from distimg.report import charts, facts, transmitters
from distimg.report.canvas import drawing
from distimg.report.images import SkyImages
from distimg.report.levels import extremes
from distimg.report.page import Cell, Chart, render
from distimg.report.sky import SkyView
from distimg.report.sources import MAX_ROWS, source_table
from distimg.report.verdict import verdict


@drawing()
def render_report(products: Products) -> str:
    """The page."""
    summary, header, images = products.summary, products.header, SkyImages(products)
    view = SkyView(header, products.grid, images.planes[0].beam, (products.sources or [])[:MAX_ROWS])
    options = summary.get("options", {})
    coverage = (
        "The array's samples of the Fourier plane, flagged ones included; yellow is the densest. "
        "Gaps make the sidelobes."
    )
    return render(
        "imaging.html",
        title=PurePath(header.name).name or "Observation",
        products=products,
        summary=summary,
        options=options,
        verdict=verdict(products),
        view=view,
        transmitter_heading=transmitters.HEADING,
        transmitters=transmitters.table_rows(products.transmitters, MAX_ROWS),
        observation=facts.observation_facts(header),
        result=facts.result_facts(products),
        images=images.before_and_after()
        + images.final(options.get("method", "clean" if products.sources is not None else "dirty"))
        + images.others(),
        corrected="image_pb" in images.names,
        filtering=_filter_text(products.diagnostics, len(header.antennas)),
        interference=_interference(products) + _horizon(products),
        response=images.response(),
        sources=source_table(images, view),
        convergence=_convergence(products),
        planes=_plane_rows(products),
        gains=_gains(products),
        array=[Chart("uv coverage", coverage, charts.uv_plot(header)), images.psf()],
    )


def _horizon(products: Products) -> list[Chart]:
    caption = (
        "The field and the transmitters, as seen from the middle of the array. The numbers are the table's. "
        "A level array measures elevations near the horizon only to several degrees."
    )
    url = transmitters.horizon_map(products.header, products.transmitters)
    return [Chart("Sky and horizon", caption, url)] if url else []


def _filter_text(diagnostics: Diagnostics | None, antennas: int) -> str:
    if diagnostics is None:
        return ""
    ranks = diagnostics.rank[diagnostics.rank >= 0]
    text = "No dimension was nulled in any matrix."
    if ranks.any():
        text = (
            f"Dimensions were nulled in {np.count_nonzero(ranks):,} of {ranks.size:,} matrices, "
            f"at most {ranks.max()} of the {antennas} in any one."
        )
    if np.isfinite(diagnostics.eigenvalue).any():
        largest = extremes(diagnostics.eigenvalue)[1]
        text += f" The largest eigenvalue was {largest:.3g}, where noise alone gives a little over 1."
    if diagnostics.abandoned.any():
        text += f" Matrices flagged because they could not be saved: {diagnostics.abandoned.sum():,}."
    return text


def _interference(products: Products) -> list[Chart]:
    seen, header = products.diagnostics, products.header
    if seen is None or header.samples.size == 1:  # one point is no plot; the text has it
        return []
    rank = np.fmax.reduce(np.where(seen.rank >= 0, seen.rank, np.nan), axis=2)
    eigenvalue = np.fmax.reduce(seen.eigenvalue, axis=2)
    polarisations = " The greater of the two polarisations is shown." if seen.rank.shape[2] > 1 else ""
    blanks = "Grey cells" if min(rank.shape) > 1 else "Gaps"  # one row or column is drawn as a curve
    gaps = f" {blanks} have no data." if np.isnan(rank).any() else ""
    figures = []
    if np.isfinite(eigenvalue).any():
        caption = (
            "Of each matrix before filtering, less the sky model and scaled to a unit diagonal. "
            f"RFI raises it, and so does sky that the model lacks.{polarisations}"
        )
        figures.append(
            Chart("Largest eigenvalue", caption, charts.waterfall(eigenvalue, header, "Eigenvalue"))
        )
    if not (rank == rank.flat[0]).all():  # one colour is no plot either
        caption = f"One for each transmitter that was active; more for a strong one.{polarisations}{gaps}"
        plot = charts.waterfall(rank, header, "Dimensions", counts=True)
        figures.append(Chart("Dimensions nulled", caption, plot))
    return figures


def _convergence(products: Products) -> list[Chart]:
    plane = max(products.planes, key=lambda plane: len(plane.cycles))
    if products.sources is None or not plane.cycles:
        return []
    caption = "The residual's peak should fall to a few times its rms, as the model's flux levels off."
    if len(products.planes) > 1:
        caption += f" This is the plane at {plane.frequency / 1e6:.7g} MHz, which took the most cycles."
    unit = "Jy/beam; model in Jy" if products.header.unit == "Jy" else "Arbitrary units"
    return [Chart("Convergence", caption, charts.convergence_plot(plane.cycles, unit))]


def _plane_rows(products: Products) -> list[list[Cell | str]]:
    return [
        [
            f"{plane.frequency / 1e6:.7g}",
            Cell(facts.beam_text(plane.beam), plane.beam.major) if plane.beam else "no data",
            Cell(facts.flux_text(plane.rms, products.header.unit, "/beam"), np.nan_to_num(plane.rms)),
            plane.stop_reason,
        ]
        for plane in products.planes
    ]


def _gains(products: Products) -> list[Chart]:
    plane = next((plane for plane in products.planes if plane.gains is not None), None)
    if plane is None or plane.gains is None:
        return []
    gains, header, figures = plane.gains, products.header, []
    caption = (
        f"At {plane.frequency / 1e6:.7g} MHz, one solution per {facts.counted(gains.solint, 'integration')}."
    )
    if gains.flagged.any():
        caption += f" Grey cells ({gains.flagged.mean():.1%}) could not be solved."
    for polarisation, pol in enumerate(gains.pols(header)):
        for phase in (True,) if np.allclose(np.abs(gains.values), 1) else (True, False):
            plot = charts.gain_plot(gains, polarisation, header.antennas, phase=phase)
            figures.append(Chart(f"Gain {'phases' if phase else 'amplitudes'}, {pol}", caption, plot))
    return figures
