"""The four-source experiment: one sky, imaged without interference, with it, and filtered."""

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.geometry import Direction
from distimg.core.options import ImageOptions
from distimg.core.products import Products
from distimg.core.progress import log
from distimg.core.runtime import Runtime
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.pipeline.imaging.run import image_observation, save
from distimg.pipeline.output.files import FILES
from distimg.pipeline.output.staging import SUMMARY, staged_folder, writing
from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources

_IMAGE = {"size": 128, "scale": "2.5arcsec"}
_MATCH = 5 * ARCSEC  # under half the beam


def run_demo(runtime: Runtime) -> dict[str, Products]:
    """The three runs. The filtered one's summary compares true and found fluxes, under `demo`."""
    scene = four_sources()
    spoilt, quiet = simulate(scene), simulate(scene.twin())
    runs = {}
    for name, observation, options in (
        ("without_interference", quiet, {"filter": "none"}),
        ("with_interference", spoilt, {"filter": "none"}),
        ("filtered", spoilt, {"rank": 1}),
    ):
        log.info("Demo: imaging the sky %s", name.replace("filtered", "through the filter").replace("_", " "))
        runs[name] = image_observation(observation, ImageOptions.parse(_IMAGE | options), runtime)
    comparison = [_compare(source, runs) for source in spoilt.truth.sources]
    runs["filtered"].summary.update(command="distimg demo", demo=comparison)
    return runs


def demo_to_folder(folder: Path, runtime: Runtime, *, overwrite: bool = False) -> dict[str, Products]:
    """Run the demo, and write the filtered run's products with demo.png and demo.html."""
    from distimg.report.demo import draw_demo, render_demo

    started = time.perf_counter()
    # An earlier demo is no loss: this one gives the same numbers.
    with staged_folder(folder, FILES, overwrite=overwrite or _holds_demo(folder)) as stage:
        runs = run_demo(runtime)
        with writing(folder):
            draw_demo(runs, stage / "demo.png")
            (stage / "demo.html").write_text(render_demo(runs), encoding="utf-8")
        save(runs["filtered"], stage, folder, started, report=True)
    return runs


def _compare(true: Source, runs: dict[str, Products]) -> dict[str, Any]:
    row: dict[str, Any] = {"ra_deg": np.degrees(true.ra), "dec_deg": np.degrees(true.dec), "flux": true.flux}
    for name, products in runs.items():
        found, offset = _nearest(true, products.sources or ())
        row[name] = found and {
            "flux": found.flux,
            "flux_err": found.flux_err,
            "offset_arcsec": offset / ARCSEC,
        }
    return row


def _nearest(true: Source, found: Sequence[Source]) -> tuple[Source | None, float]:
    offsets = [Direction(true.ra, true.dec).separation(Direction(source.ra, source.dec)) for source in found]
    if min(offsets, default=np.inf) > _MATCH:
        return None, np.nan
    return found[int(np.argmin(offsets))], min(offsets)


def _holds_demo(folder: Path) -> bool:
    try:
        return "demo" in json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return False
