"""The products of a survey as a whole, made from the subbands' files alone."""

import json
import shlex
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from distimg.core.grid import Beam
from distimg.core.products import Products
from distimg.core.sky import Source
from distimg.core.version import __version__
from distimg.io.inputs import open_observation
from distimg.io.skymodel import read_sky_model, write_csv, write_makesourcedb
from distimg.io.skymodel.written import read_measures
from distimg.pipeline.imaging.framing import BEAMFORMERS
from distimg.pipeline.output.files import plain, write_summary
from distimg.pipeline.output.staging import SUMMARY, staged_folder, writing
from distimg.pipeline.resume.checkpoints import flush
from distimg.pipeline.resume.fingerprint import digest
from distimg.pipeline.survey.combine import (
    Band,
    Crew,
    Layer,
    Stack,
    coarseness,
    layers_of,
    misfit,
    reference_of,
)
from distimg.pipeline.survey.subband import Record, Subband, read_record
from distimg.pipeline.survey.workflow import FILES, Workflow
from distimg.solvers.crossmatch import merge_catalogues

# Of a subband's beam over the usual. The first doubles the area of the common beam, and earns a warning.
# The second would blend sources that all the other subbands resolve, so that subband is left out.
COARSE, TOO_COARSE = 2**0.5, 2.0


@dataclass(frozen=True)
class Failure:
    """A subband without products."""

    cause: str
    bands: list[Band]  # empty if its header could not be read


def current_summary(workflow: Workflow, subbands: Sequence[Subband]) -> dict[str, Any] | None:
    """The summary of a survey whose products are all there, and are of exactly these subbands."""
    try:
        summary = json.loads((workflow.output / SUMMARY).read_text(encoding="utf-8"))
        whole = all((workflow.output / name).exists() for name in summary["files"]) and not summary["failed"]
        return summary if whole and summary["fingerprint"] == _fingerprint(subbands) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def publish(
    workflow: Workflow,
    subbands: Sequence[Subband],
    failures: Mapping[str, Failure],
    started: float,
    crew: Crew,
) -> dict[str, Any]:
    """Write the survey's own files, summary.json last, and return the summary."""
    records = {s.name: _finished(s) for s in subbands if s.name not in failures}
    command = shlex.join(["distimg", "run", str(workflow.path)])
    with staged_folder(workflow.output, FILES, overwrite=True) as stage, writing(workflow.output):
        stack, warnings = _stack(workflow, records, failures)
        stack.spool.mkdir(exist_ok=True)
        try:
            plane = stack.write(stage, command, crew)
        finally:
            shutil.rmtree(stack.spool, ignore_errors=True)
        assert plane.beam is not None
        sources = _sources(workflow, stack.records, plane.beam)
        if sources is not None:
            write_csv(sources, stage / "sources.csv", stack.stokes)
            write_makesourcedb(
                sources, stage / "sources.txt", plane.frequency, stack.header.pointing or stack.header.centre
            )
        products = Products(stack.header, stack.grid, [plane], sources, None, {})
        rows = [_row(subband, records, failures, stack.layers) for subband in subbands]
        summary = _summary(workflow, products, rows, stack.layers)
        summary.update(
            warnings=warnings + _passed_on(records), command=command, fingerprint=_fingerprint(subbands)
        )
        products.summary = summary = plain(summary)
        if workflow.image.report:
            from distimg.report.survey import render_survey

            (stage / "report.html").write_text(render_survey(products), encoding="utf-8", errors="replace")
        summary["seconds"] = round(time.perf_counter() - started, 3)
        write_summary(summary, stage)
        flush(stage)
    return summary


def _fingerprint(subbands: Sequence[Subband]) -> str:
    return digest([[subband.name, subband.fingerprint] for subband in subbands])


def _finished(subband: Subband) -> Record:
    if (record := read_record(subband.folder)) is None:
        raise OSError(f"{subband.folder}: its products were removed during the survey; run again")
    return record


def _stack(
    workflow: Workflow, records: Mapping[str, Record], failures: Mapping[str, Failure]
) -> tuple[Stack, list[str]]:
    """The stack of the subbands that fit together, and warnings about the others."""
    middle, options = reference_of(records), workflow.image
    reference, smoothed = records[middle], options.method not in BEAMFORMERS
    warnings = [f"{name} failed: {failure.cause}" for name, failure in failures.items()]
    misfits = {name: reason for name, record in records.items() if (reason := misfit(record, reference))}
    ratios = coarseness({name: record for name, record in records.items() if name not in misfits})
    blank = []
    for other, ratio in ratios.items():
        why = f"its beam is {ratio:.1f} times the usual, as it lacks long baselines"
        if ratio > TOO_COARSE:
            misfits[other] = why
            blank += [(plane.frequency, plane.bandwidth) for plane in records[other].planes]
        elif ratio > COARSE and smoothed:
            warnings.append(f"{other} may widen the common beam: {why}.")
    warnings += [f"{name} is left out of the combined products: {why}." for name, why in misfits.items()]
    if not smoothed:
        warnings.append(
            f"{options.method.upper()} images have no fixed beam, so the planes are not smoothed."
        )
    fitting = {name: record for name, record in records.items() if name not in misfits}
    missing = blank + [band for failure in failures.values() for band in failure.bands]
    unknown = options.channels_out * sum(not failure.bands for failure in failures.values())
    header = open_observation([workflow.subbands[middle]], options).header
    header = replace(header, centre=reference.centre, pointing=header.centre)
    layers = layers_of(fitting, missing, unknown)
    spool, stokes = workflow.state / "planes", options.stokes or "I"
    return Stack(workflow.output, spool, fitting, layers, header, reference.grid, smoothed, stokes), warnings


def _passed_on(records: Mapping[str, Record]) -> list[str]:
    """One line for all the subbands' own warnings, of which a night has hundreds."""
    warned = [name for name, record in records.items() if record.facts["warnings"]]
    if not warned:
        return []
    first = records[warned[0]].facts["warnings"][0]
    return [f"There are warnings in the summaries of {len(warned)} of the subbands. {warned[0]}: {first}"]


def _sources(workflow: Workflow, records: Mapping[str, Record], beam: Beam) -> list[Source] | None:
    """Sources within half a common beam of each other are one."""
    lists = {name: workflow.output / name / "sources.csv" for name in records}
    catalogues = [
        (
            float(np.mean([plane.frequency for plane in records[name].planes if plane.beam])),
            [replace(s, **own) for s, own in zip(read_sky_model(path), read_measures(path), strict=True)],
        )
        for name, path in lists.items()
        if path.exists()
    ]
    return merge_catalogues(catalogues, beam.major / 2) if catalogues else None


def _row(
    subband: Subband, records: Mapping[str, Record], failures: Mapping[str, Failure], layers: list[Layer]
) -> dict[str, Any]:
    row: dict[str, Any] = {"name": subband.name, "input": subband.source}
    if subband.name in failures:
        return row | {"status": "failed", "error": failures[subband.name].cause}
    record = records[subband.name]
    frequency = np.mean([plane.frequency for plane in record.planes])
    weight = sum(layer.weight for layer in layers if layer.subband == subband.name)
    return row | {"status": "done", "frequency": frequency, "weight": weight} | record.facts


def _summary(
    workflow: Workflow, products: Products, rows: list[dict[str, Any]], layers: list[Layer]
) -> dict[str, Any]:
    done, (plane,) = [row for row in rows if row["status"] == "done"], products.planes
    failed = [row["name"] for row in rows if row["status"] == "failed"]
    return {
        "residual_rms": plane.rms,
        **{key: np.mean([row[key] or 0 for row in done]) for key in ("mean_rank", "flagged_fraction")},
        "major_cycles": max(row["major_cycles"] or 0 for row in done),
        "stop_reason": "some subbands failed" if failed else "all subbands done",
        "done": len(done),
        "failed": failed,
        "sources": None if products.sources is None else len(products.sources),
        "frequency": plane.frequency,
        "beam": plane.beam and {f"{key}_deg": np.degrees(value) for key, value in asdict(plane.beam).items()},
        "size": products.grid.size,
        "scale_deg": np.degrees(products.grid.scale),
        "unit": products.header.unit,
        "subbands": rows,
        "planes": [asdict(layer) for layer in layers],
        "workflow": workflow.path,
        "options": workflow.image.model_dump(mode="json"),
        "version": __version__,
    }
