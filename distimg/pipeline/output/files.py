"""The files of one imaging run."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.products import Plane, Products
from distimg.io.fits import evenly_spaced, write_fits
from distimg.io.transmitters import transmitter_rows, transmitters_csv
from distimg.pipeline.output.beside import TRANSMITTERS
from distimg.pipeline.output.staging import SUMMARY

IMAGES = ("dirty", "psf", "image", "model", "residual", "response", "image_pb", "primary_beam")
INDICES = ("spectral_index", "spectral_index_pb")
FILES = (
    *(f"{name}.fits" for name in (*IMAGES, *INDICES, "continuum", "continuum_pb")),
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
    if not evenly_spaced(products.planes):
        products.summary.setdefault("warnings", []).append(
            "The planes are unevenly spaced in frequency, so the FITS frequency axis is approximate; "
            "the CHANNELS table in each file has the true frequencies."
        )
    command = products.summary.get("command", "")
    for stem, name, planes, stokes in image_files(products):
        write_fits(folder / f"{stem}.fits", name, products.header, products.grid, planes, command, stokes)
    if products.sources is not None:
        from distimg.io.skymodel import write_csv, write_makesourcedb

        write_csv(products.sources, folder / "sources.csv", products.stokes)
        frequency = float(np.mean([plane.frequency for plane in products.planes]))
        write_makesourcedb(
            products.sources,
            folder / "sources.txt",
            frequency,
            products.header.pointing or products.header.centre,
        )
    if products.diagnostics is not None:
        text = transmitters_csv(transmitter_rows(products.transmitters))
        (folder / TRANSMITTERS).write_text(text, encoding="utf-8")
    if any(plane.gains is not None for plane in products.planes):
        from distimg.io.gains import write_gains

        write_gains(products, folder / "gains.zarr")
    if report:
        from distimg.report.imaging import render_report

        (folder / "report.html").write_text(render_report(products), encoding="utf-8", errors="replace")


def image_files(products: Products) -> Iterator[tuple[str, str, list[Plane], str]]:
    """Each file's stem, the image that it holds, and of which planes and Stokes parameters."""
    whole = [] if products.continuum is None else [products.continuum]
    wanted = [(name, name, products.planes, products.stokes) for name in IMAGES]
    wanted += [(name, name, whole or products.planes, "I") for name in INDICES]
    wanted += [(f"continuum{end}", f"image{end}", whole, products.stokes) for end in ("", "_pb")]
    return (each for each in wanted if any(each[1] in plane.images for plane in each[2]))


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
