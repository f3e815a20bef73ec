"""The demo's three images, as a picture and as a page."""

from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Products
from distimg.core.text.units import ARCSEC
from distimg.report.page import Figure, render
from distimg.report.raster import HEAT, Scale, extremes
from distimg.report.sky import sky_plot

HEADING = ("Source", "True", "No RFI", "Unfiltered", "Filtered", "Filtered/true", "Offset")
_PANELS = {
    "without_interference": ("Without RFI", "The four sources, as a quiet site would show them."),
    "with_interference": ("With RFI", "The same data and one transmitter. Mind the colour scale."),
    "filtered": ("Filtered", "The transmitter is nulled in every matrix, and CLEAN allows for the nulls."),
}


def flux_rows(comparison: list[dict[str, Any]]) -> list[list[str]]:
    """True against found fluxes in mJy, under HEADING."""
    rows = []
    for count, source in enumerate(comparison, start=1):
        fluxes = [
            f"{1e3 * found['flux']:.2f} ± {1e3 * found['flux_err']:.2f}" if found else "lost"
            for found in (source[name] for name in _PANELS)
        ]
        found = source["filtered"]
        match = (
            [f"{found['flux'] / source['flux']:.3f}", f"{found['offset_arcsec']:.2f}″"] if found else ["", ""]
        )
        rows.append([str(count), f"{1e3 * source['flux']:.2f}", *fluxes, *match])
    return rows


def render_demo(runs: dict[str, Products]) -> str:
    """demo.html."""
    figures = []
    for name, (image, scale) in _panels(runs).items():
        plot = sky_plot(image, runs[name].header, runs[name].grid, scale, "mJy/beam")
        figures.append(Figure(*_PANELS[name], plot))
    rows = flux_rows(runs["filtered"].summary["demo"])
    return render("demo.html", title="Four sources under RFI", figures=figures, heading=HEADING, rows=rows)


def draw_demo(runs: dict[str, Products], path: Path) -> None:
    """demo.png."""
    from matplotlib import colors, figure

    palette = colors.LinearSegmentedColormap.from_list("heat", [f"#{colour}" for colour in HEAT])
    picture = figure.Figure(figsize=(13, 3.9), layout="constrained")
    for axes, (name, (image, scale)) in zip(picture.subplots(1, 3), _panels(runs).items(), strict=True):
        grid = runs[name].grid
        l, m = np.divide(grid.to_lm(*2 * [np.array([-0.5, grid.size - 0.5])]), ARCSEC)
        shown = axes.imshow(image, palette, vmin=scale.low, vmax=scale.high, origin="lower", extent=(*l, *m))
        axes.set(title=_PANELS[name][0], xlabel="Offset east (arcsec)", ylabel="Offset north (arcsec)")
        picture.colorbar(shown, label="mJy/beam", shrink=0.8)
    picture.savefig(path, dpi=110)


def _panels(runs: dict[str, Products]) -> dict[str, tuple[Array, Scale]]:
    """The images in mJy. The first and last share a scale; the RFI is far beyond it."""
    images = {name: 1e3 * runs[name].planes[0].images["image"] for name in _PANELS}
    sky = Scale(*extremes(images["without_interference"], images["filtered"]))
    return {
        name: (image, Scale(*extremes(image)) if name == "with_interference" else sky)
        for name, image in images.items()
    }
