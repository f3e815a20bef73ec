"""The four-source experiment and a smeared mast, each imaged without the RFI, with it, and filtered."""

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
from distimg.simulate import Scene, simulate
from distimg.simulate.scenes import four_sources

_IMAGE = {"size": 128, "scale": "2.5arcsec"}
_MATCH = 5 * ARCSEC  # under half the beam
_MAST_IMAGE = {"size": 128, "scale": "6arcsec"}
_MAST = {
    "name": "smeared mast",
    "dec": -45,
    "duration": "6h",
    "epochs": 32,
    "scans": 4,
    "integration_time": "8s",
    "channels": 4,
    "channel_width": "209kHz",
    "array": {"antennas": 27, "radius": "1km", "longitude": 21.44, "latitude": -30.71},
    "sources": [
        {"flux": "0.3mJy", "east": "140arcsec", "north": "95arcsec"},
        {"flux": "0.2mJy", "east": "-170arcsec", "north": "40arcsec"},
        {"flux": "0.1mJy", "east": "25arcsec", "north": "-160arcsec"},
    ],
    "interferers": [{"inr": -10, "azimuth": 130, "distance": "40km", "sidelobes": "5min"}],
}


def run_demo(runtime: Runtime) -> dict[str, Products]:
    """The six runs. The summary of `filtered` compares true and found, under `demo` and `demo_smeared`."""
    runs, comparison = _experiment(four_sources(), "four sources", _IMAGE, {"rank": 1}, runtime)
    smeared, fluxes = _experiment(Scene.parse(_MAST), "the mast's scene", _MAST_IMAGE, {}, runtime)
    mast = {
        "sources": fluxes,
        "residual_rms": {name: products.summary["residual_rms"] for name, products in smeared.items()},
        "transmitters": smeared["filtered"].summary["transmitters"],
    }
    runs["filtered"].summary.update(command="distimg demo", demo=comparison, demo_smeared=mast)
    return runs | {f"smeared_{name}": products for name, products in smeared.items()}


def _experiment(
    scene: Scene, subject: str, image: dict[str, Any], filtered: dict[str, Any], runtime: Runtime
) -> tuple[dict[str, Products], list[dict[str, Any]]]:
    spoilt, quiet = simulate(scene), simulate(scene.twin())
    runs = {}
    for name, manner, observation, options in (
        ("without_interference", "without RFI", quiet, {"filter": "none"}),
        ("with_interference", "with RFI", spoilt, {"filter": "none"}),
        ("filtered", "through the filter", spoilt, filtered),
    ):
        log.info("Demo: imaging %s, %s", subject, manner)
        runs[name] = image_observation(observation, ImageOptions.parse(image | options), runtime)
    return runs, [_compare(source, runs) for source in spoilt.truth.sources]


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
