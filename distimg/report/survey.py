"""A survey's report.html, which links to each subband's own page."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any
from urllib.parse import quote

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Products
from distimg.report import charts, facts
from distimg.report.canvas import drawing
from distimg.report.images import SkyImages
from distimg.report.levels import extremes
from distimg.report.page import Cell, Chart, render
from distimg.report.sky import Panel, SkyView
from distimg.report.sources import MAX_ROWS, source_table
from distimg.report.verdict import survey_verdict


@drawing()
def render_survey(products: Products) -> str:
    """The page. `products` has the combined image as its one plane, and the survey's summary."""
    summary, images = products.summary, SkyImages(products)
    view = SkyView(products.header, products.grid, images.planes[0].beam, (products.sources or [])[:MAX_ROWS])
    done = [row for row in summary["subbands"] if row["status"] == "done"]
    return render(
        "survey.html",
        title=f"Survey of {PurePath(summary['workflow']).name}",
        products=products,
        summary=summary,
        verdict=survey_verdict(summary),
        view=view,
        observation=_observation(products, done),
        result=_result(products),
        combined=_combined(images),
        spectra=_spectra(done, products.header.unit),
        subbands=[_subband(row, products.header.unit) for row in summary["subbands"]],
        sources=source_table(images, view),
    )


def _observation(products: Products, done: Sequence[Mapping[str, Any]]) -> facts.Facts:
    low, high = extremes(_column(done, "frequency") / 1e6)
    shared = [fact for fact in facts.observation_facts(products.header) if fact[0] in ("Telescope", "Field")]
    count = f"{len(done):,} of {len(products.summary['subbands']):,} imaged"
    return [*shared, ("Subbands", f"{count}, from {low:.7g} to {high:.7g} MHz")]


def _result(products: Products) -> facts.Facts:
    (plane,), summary = products.planes, products.summary
    return [
        ("Cube", facts.grid_text(products.grid, len(summary["planes"]))),
        ("Common beam", facts.beam_text(plane.beam) if plane.beam else "none"),
        ("Combined rms", facts.flux_text(plane.rms, products.header.unit, "/beam")),
        ("Flagged", f"{summary['flagged_fraction']:.1%} of the data"),
        *facts.rfi_facts(summary),
    ]


def _combined(images: SkyImages) -> Panel:
    (plane,) = images.planes
    caption = (
        "The mean of the subbands on the common beam (lower left), each weighted by its inverse noise "
        f"variance. Its weighted frequency is {plane.frequency / 1e6:.7g} MHz."
    )
    return images.flux_panel("Combined image", caption, images.image, images.noise, restored=True)


def _spectra(done: Sequence[Mapping[str, Any]], unit: str) -> list[Chart]:
    megahertz, rms = _column(done, "frequency") / 1e6, _column(done, "residual_rms")
    size, name = facts.flux_unit(extremes(rms)[1], unit, "/beam")
    return [
        Chart(
            "Noise",
            "Each subband's residual rms. One that stands out has lost data or kept RFI.",
            _curve(megahertz, rms / size, name),
        ),
        Chart(
            "RFI",
            "The dimensions nulled per matrix in each subband: about one for each steady transmitter.",
            _curve(megahertz, _column(done, "mean_rank"), "Mean dimensions nulled"),
        ),
        Chart(
            "Flagged data",
            "The fraction of each subband that was not used.",
            _curve(megahertz, 100 * _column(done, "flagged_fraction"), "Per cent"),
        ),
    ]


def _curve(megahertz: Array, values: Array, label: str) -> str:
    return charts.curve(megahertz, values, "Frequency (MHz)", label)


def _column(rows: Sequence[Mapping[str, Any]], key: str) -> Array:
    return np.array([row[key] for row in rows], float)


def _subband(row: Mapping[str, Any], unit: str) -> dict[str, Any]:
    if row["status"] != "done":
        return {"name": row["name"], "error": row["error"]}
    cells = [
        f"{row['frequency'] / 1e6:.7g}",
        Cell(facts.flux_text(row["residual_rms"], unit, "/beam"), row["residual_rms"] or 0),
        f"{row['weight']:.1%}",
        f"{row['mean_rank'] or 0:.2f}",
        f"{row['flagged_fraction'] or 0:.1%}",
        row["major_cycles"],
        row["stop_reason"],
        len(row["warnings"] or ()),
    ]
    link = f"./{quote(row['name'], safe='', errors='surrogateescape')}/report.html"
    return {"name": row["name"], "error": "", "link": link, "cells": cells}
