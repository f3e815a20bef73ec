"""A survey's report.html, which links to each subband's own page."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any
from urllib.parse import quote

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Products
from distimg.core.sky import Source
from distimg.report import facts
from distimg.report.imaging import MAX_ROWS
from distimg.report.page import Figure, render
from distimg.report.raster import extremes, shrink_image
from distimg.report.sky import flux_scale, sky_plot
from distimg.report.svg import Plot, padded
from distimg.report.ticks import number


def render_survey(products: Products) -> str:
    """The page. `products` has the combined image as its one plane, and the survey's summary."""
    summary, sources = products.summary, (products.sources or [])[:MAX_ROWS]
    done = [row for row in summary["subbands"] if row["status"] == "done"]
    return render(
        "survey.html",
        title=f"Survey of {PurePath(summary['workflow']).name}",
        products=products,
        summary=summary,
        observation=_observation(products, done),
        result=_result(products),
        figures=[_combined(products), *_spectra(done, products.header.unit)],
        subbands=[_subband(row, products.header.unit) for row in summary["subbands"]],
        sources=[
            cells + _spectrum(source)
            for cells, source in zip(facts.source_rows(sources), sources, strict=True)
        ],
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
        ("RFI", f"{summary['mean_rank']:.2f} dimensions nulled per matrix, on average"),
    ]


def _combined(products: Products) -> Figure:
    (plane,) = products.planes
    image = shrink_image(plane.images["image"], plane.rms)
    size, unit = facts.flux_unit(extremes(image)[1], products.header.unit, "/beam")
    scale, sources = flux_scale(plane.rms / size, image / size), products.sources or ()
    plot = sky_plot(
        image / size, products.header, products.grid, scale, unit, sources=sources, beam=plane.beam
    )
    caption = (
        "The mean of the subbands on the common beam (lower left), each weighted by its inverse noise "
        f"variance. Its weighted frequency is {plane.frequency / 1e6:.7g} MHz."
    )
    return Figure("Combined image", caption, plot)


def _spectra(done: Sequence[Mapping[str, Any]], unit: str) -> list[Figure]:
    megahertz, rms = _column(done, "frequency") / 1e6, _column(done, "residual_rms")
    size, name = facts.flux_unit(extremes(rms)[1], unit, "/beam")
    return [
        Figure(
            "Noise",
            "Each subband's residual rms. One that stands out has lost data or kept RFI.",
            _curve(megahertz, rms / size, name),
        ),
        Figure(
            "RFI",
            "The dimensions nulled per matrix in each subband: about one for each steady transmitter.",
            _curve(megahertz, _column(done, "mean_rank"), "Mean dimensions nulled"),
        ),
        Figure(
            "Flagged data",
            "The fraction of each subband that was not used.",
            _curve(megahertz, 100 * _column(done, "flagged_fraction"), "Per cent"),
        ),
    ]


def _curve(megahertz: Array, values: Array, label: str) -> Plot:
    order = np.argsort(megahertz)
    plot = Plot(padded(*extremes(megahertz)), padded(0, extremes(values)[1] or 1))
    plot.line(megahertz[order], values[order])
    plot.dots(megahertz, values)
    plot.axes("Frequency (MHz)", label)
    return plot


def _column(rows: Sequence[Mapping[str, Any]], key: str) -> Array:
    return np.array([row[key] for row in rows], float)


def _subband(row: Mapping[str, Any], unit: str) -> dict[str, Any]:
    if row["status"] != "done":
        return {"name": row["name"], "error": row["error"]}
    cells = [
        f"{row['frequency'] / 1e6:.7g}",
        facts.flux_text(row["residual_rms"], unit, "/beam"),
        f"{row['weight']:.1%}",
        f"{row['mean_rank'] or 0:.2f}",
        f"{row['flagged_fraction'] or 0:.1%}",
        row["major_cycles"],
        row["stop_reason"],
        len(row["warnings"] or ()),
    ]
    link = f"./{quote(row['name'], safe='', errors='surrogateescape')}/report.html"
    return {"name": row["name"], "error": "", "link": link, "cells": cells}


def _spectrum(source: Source) -> list[str]:
    known = bool(source.spectral_terms)
    index = [f"{source.spectral_terms[0]:.2f}", number(source.spectral_index_err, 2)] if known else ["", ""]
    return [f"{source.reference_frequency / 1e6:.7g}", *index]
