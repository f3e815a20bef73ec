"""One subband of a survey: what it holds, imaging it, and the record that it is finished."""

import json
import threading
import time
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from distimg.core.geometry import Direction
from distimg.core.grid import Beam, Grid
from distimg.core.options import ImageOptions
from distimg.core.products import Plane, Products
from distimg.core.runtime import Runtime
from distimg.equation.tiling import even_parts
from distimg.io.inputs import open_observation
from distimg.pipeline.imaging.framing import choose_grid
from distimg.pipeline.imaging.run import command_line, image_observation, output_folder, save
from distimg.pipeline.output.staging import SUMMARY, writing
from distimg.pipeline.resume.checkpoints import CheckpointStore, flush
from distimg.pipeline.resume.fingerprint import Fingerprint, digest
from distimg.solvers.state import PSFS


@dataclass(frozen=True)
class Subband:
    """An input, and the place of its products."""

    name: str
    source: str
    folder: Path
    fingerprint: Fingerprint


@dataclass(frozen=True)
class Outline:
    """What planning needs of a header. Small, as the client holds one for every subband."""

    grid: Grid  # the one it would get on its own
    visibilities: int
    bands: list[tuple[float, float]]  # centre and width of each output plane, in Hz


@dataclass(frozen=True)
class Record:
    """What a finished subband's summary.json tells the survey."""

    fingerprint: Fingerprint
    grid: Grid
    centre: Direction
    unit: str
    planes: list[Plane]  # without their images
    facts: dict[str, Any]


_FACTS = (
    "residual_rms",
    "thermal_rms",
    "mean_rank",
    "flagged_fraction",
    "major_cycles",
    "stop_reason",
    "warnings",
    "seconds",
    "primary_beam",
)


def outline(source: str, options: ImageOptions) -> Outline:
    """Read an input's header."""
    header = open_observation([source], options).header
    count, planes = len(header.frequencies), options.channels_out
    parts = even_parts(slice(0, count), min(planes, count))
    return Outline(
        choose_grid(header, options),
        len(header.times) * len(header.frequencies) * header.polarisations * header.baselines,
        [(float(header.frequencies[k].mean()), float(header.widths[k].sum())) for k in parts],
    )


def read_record(folder: Path) -> Record | None:
    """The record of a subband that a survey finished, if its products are all still there."""
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        entry = summary["subband"]
        if not all((folder / name).exists() for name in summary["files"]):
            return None
        return Record(
            entry["fingerprint"],
            Grid(**entry["grid"]),
            Direction(**entry["centre"]),
            entry["unit"],
            [_plane(**plane) for plane in entry["planes"]],
            {name: summary.get(name) for name in _FACTS},
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None


def is_foreign(folder: Path) -> bool:
    """Whether a folder holds finished output that no survey made."""
    try:
        return not {"subband", "subbands"} & json.loads((folder / SUMMARY).read_text(encoding="utf-8")).keys()
    except (OSError, ValueError, AttributeError):
        return (folder / SUMMARY).exists()


def image_subband(
    subband: Subband,
    options: ImageOptions,
    state: Path,
    overwrite: bool,
    runtime: Runtime,
    stopping: threading.Event,
) -> None:
    """Image a subband from its last checkpoint. Its summary.json appears last, with the fingerprint."""
    started, inputs = time.perf_counter(), [subband.source]
    run = digest([subband.fingerprint, options.size, options.scale])
    # Wide PSFs would treble the checkpoints of many subbands at once, and hardly change but with the gains.
    skipped = (PSFS,) if options.selfcal == "none" else ()
    store = CheckpointStore(state / "checkpoints" / subband.name, run, stopping, skipped)
    runtime = replace(runtime, label=subband.name, checkpoints=store)
    # Finished output that still counts never gets here: this is the remains of a set that lost a file.
    overwrite = overwrite or (subband.folder / SUMMARY).exists()
    with output_folder(subband.folder, inputs, options, overwrite) as stage:
        products = image_observation(open_observation(inputs, options), options, runtime, inputs)
        products.summary["command"] = command_line(inputs, subband.name, options)
        products.summary["subband"] = _entry(products, subband.fingerprint)
        save(products, stage, subband.folder, started, report=options.report)
        with writing(subband.folder):
            flush(stage)
    store.clear()


def _entry(products: Products, fingerprint: Fingerprint) -> dict[str, Any]:
    return {
        "fingerprint": fingerprint,
        "grid": asdict(products.grid),
        "centre": asdict(products.header.centre),
        "unit": products.header.unit,
        "planes": [
            {"frequency": p.frequency, "bandwidth": p.bandwidth, "beam": p.beam and asdict(p.beam)}
            for p in products.planes
        ],
    }


def _plane(frequency: float, bandwidth: float, beam: dict[str, float] | None) -> Plane:
    return Plane(frequency, bandwidth, {}, Beam(**beam) if beam else None, float("nan"), "")
