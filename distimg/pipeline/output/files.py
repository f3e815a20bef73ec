"""The files of one imaging run."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.products import Products
from distimg.io.transmitters import transmitter_rows, transmitters_csv
from distimg.pipeline.output.beside import TRANSMITTERS
from distimg.pipeline.output.staging import SUMMARY

IMAGES = ("dirty", "psf", "image", "model", "residual", "response")
FILES = (
    *(f"{name}.fits" for name in IMAGES),
    "sources.csv",
    "sources.txt",
    TRANSMITTERS,
    "gains.zarr",
    "report.html",
    "demo.html",
    "demo.png",
    SUMMARY,
)


def write_products(products: Products, folder: Path, *, report: bool = True) -> None:
    """Write every product but summary.json into a staging folder."""
    from distimg.io.fits import evenly_spaced, write_fits

    if not evenly_spaced(products.planes):
        products.summary.setdefault("warnings", []).append(
            "The planes are unevenly spaced in frequency, so the FITS frequency axis is approximate; "
            "the CHANNELS table in each file has the true frequencies."
        )
    command = products.summary.get("command", "")
    for name in IMAGES:
        if all(name in plane.images for plane in products.planes):
            write_fits(
                folder / f"{name}.fits", name, products.header, products.grid, products.planes, command
            )
    if products.sources is not None:
        from distimg.io.skymodel import write_csv, write_makesourcedb

        write_csv(products.sources, folder / "sources.csv")
        frequency = float(np.mean([plane.frequency for plane in products.planes]))
        write_makesourcedb(products.sources, folder / "sources.txt", frequency)
    if products.diagnostics is not None:
        text = transmitters_csv(transmitter_rows(products.transmitters))
        (folder / TRANSMITTERS).write_text(text, encoding="utf-8")
    if any(plane.gains is not None for plane in products.planes):
        from distimg.io.gains import write_gains

        write_gains(products, folder / "gains.zarr")
    if report:
        from distimg.report.imaging import render_report

        (folder / "report.html").write_text(render_report(products), encoding="utf-8", errors="replace")


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    """Write summary.json, with the list of files beside it that lets a later run replace just those."""
    summary["files"] = sorted({path.name for path in folder.iterdir()} | {SUMMARY})
    (folder / SUMMARY).write_text(to_json(summary) + "\n", encoding="utf-8")


def to_json(value: Any) -> str:
    """Strict JSON."""
    return json.dumps(plain(value), indent=2, allow_nan=False)


def plain(value: Any) -> Any:
    """A value in JSON's types alone. NaN and infinity become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value
