"""A survey from start to finish: find what is left to do, do it, and combine the results."""

import os
import shutil
import time
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from threading import Event
from typing import Any

from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.progress import log
from distimg.core.runtime import Runtime
from distimg.graph.tree import task_key
from distimg.pipeline.cluster.budget import tidy_memory
from distimg.pipeline.imaging.run import files_read, prior_knowledge
from distimg.pipeline.output.staging import SUMMARY, holding_folder, protect, writing
from distimg.pipeline.resume.checkpoints import Paused
from distimg.pipeline.resume.fingerprint import difference, fingerprint, settings_of
from distimg.pipeline.survey import plan
from distimg.pipeline.survey.combine import Crew
from distimg.pipeline.survey.dispatch import Dispatcher, cause_of
from distimg.pipeline.survey.drivers import Drivers
from distimg.pipeline.survey.lock import locked
from distimg.pipeline.survey.marks import Mark, shared_mark
from distimg.pipeline.survey.results import Failure, current_summary, publish
from distimg.pipeline.survey.shares import Needs, Shares, with_workers
from distimg.pipeline.survey.subband import Outline, Subband, image_subband, is_foreign, outline, read_record
from distimg.pipeline.survey.workflow import FILES, Workflow

Cluster = Callable[[], AbstractContextManager[Runtime]]

SOME_FAILED = 3  # the exit status


def run_survey(
    workflow: Workflow,
    cluster: Cluster,
    *,
    overwrite: bool = False,
    pause: Event | None = None,
) -> dict[str, Any]:
    """Run or resume a survey, and return its summary. `cluster` is opened only if a subband needs it."""
    started = time.perf_counter()
    subbands = subbands_of(workflow)
    check_output(workflow, overwrite)
    with locked(workflow.state), holding_folder(workflow.output), ExitStack() as stack:
        pending, grid = what_is_left(subbands, overwrite)
        if not pending and (summary := current_summary(workflow, subbands)):
            log.info("%s is finished; nothing to do", workflow.output)
            return summary
        log.info("%d of %d subbands to image", len(pending), len(subbands))
        failures: dict[str, Failure] = {}
        crew = Crew()
        if pending:
            runtime = stack.enter_context(cluster())
            _withdraw(workflow)
            mark = shared_mark(workflow, runtime.client)
            failures = _image(workflow, pending, grid, runtime, mark, overwrite, pause or Event())
            if mark and (workers := len(runtime.client.nthreads())):
                crew = Crew(with_workers(runtime, workers), mark)
        if len(failures) == len(subbands):
            raise InputError(_all_failed(workflow, failures))
        _withdraw(workflow)
        summary = publish(workflow, subbands, failures, started, crew)
        if not failures:
            shutil.rmtree(workflow.state / "checkpoints", ignore_errors=True)
        return summary


def subbands_of(workflow: Workflow) -> list[Subband]:
    """The subbands with their fingerprints. A bad mask or sky model would fail them all, so it is refused."""
    prior_knowledge(workflow.image)
    settings = settings_of(workflow.image)
    return [
        Subband(name, source, workflow.output / name, fingerprint(source, settings))
        for name, source in workflow.subbands.items()
    ]


def check_output(workflow: Workflow, overwrite: bool) -> None:
    """Refuse a folder whose files a survey would replace, but reads or did not write."""
    read = files_read(list(workflow.subbands.values()), workflow.image)
    protect(read, workflow.output, [workflow.output / name for name in FILES])
    ours = (workflow.state / "claimed").exists() or (workflow.output / SUMMARY).exists()
    if overwrite or (ours and not is_foreign(workflow.output)):
        return
    for name in reversed(FILES):
        if os.path.lexists(workflow.output / name):
            raise InputError(f"{workflow.output}: already holds {name}; use --overwrite to replace it")


def what_is_left(subbands: Collection[Subband], overwrite: bool) -> tuple[list[Subband], Grid | None]:
    """The subbands without a current result, and the grid of those that have one."""
    pending, grid = [], None
    for subband in subbands:
        record = read_record(subband.folder)
        if record is None:
            change = "it was not made by a survey" if is_foreign(subband.folder) else ""
        else:
            change = difference(record.fingerprint, subband.fingerprint)
            if not change and record.grid == (grid := grid or record.grid):
                continue
            change = change or "its grid is not that of the other subbands"
        if change and not overwrite:
            raise InputError(
                f"{subband.folder}: holds finished output that does not fit this run: {change}. "
                "Use --overwrite to image it again, or choose another output"
            )
        pending.append(subband)
    return pending, grid


def _withdraw(workflow: Workflow) -> None:
    """Remove the combined products, summary first, as they are about to be out of date."""
    with writing(workflow.output):
        (workflow.state / "claimed").touch()
        for name in reversed(FILES):
            (workflow.output / name).unlink(missing_ok=True)


def _image(
    workflow: Workflow,
    pending: list[Subband],
    grid: Grid | None,
    runtime: Runtime,
    mark: Mark | None,
    overwrite: bool,
    pause: Event,
) -> dict[str, Failure]:
    outlines, failures = _scan(workflow, pending, runtime, pause)
    if not outlines:
        return failures
    # Finished subbands fix the grid, so that adding or mending one does not void the others.
    grid = grid or plan.common_grid([entry.grid for entry in outlines.values()], workflow.image)
    options = plan.on_grid(workflow.image, grid)
    finished = (read_record(workflow.output / name) for name in workflow.subbands if name not in outlines)
    options = plan.with_one_beam(options, outlines.values(), filter(None, finished))
    by_name = {subband.name: subband for subband in pending}
    remote = mark is not None and not runtime.client.scheduler.address.startswith("inproc:")
    shares = Shares(Needs.of(outlines.values(), grid, options), remote)

    def work(name: str, now: Runtime, ways: int) -> None:
        image = partial(image_subband, by_name[name], options, workflow.state, overwrite)
        share = shares.one_of(now, ways)
        if mark and shares.on_workers(now):
            drivers.run(name, partial(mark.guard, image), share, ways, shares.whole(now, ways))
        else:
            image(share, pause)
            tidy_memory()

    def width(now: Runtime) -> int:
        return min(workflow.parallel or shares.at_a_time(now), len(outlines))

    where = ", driven by the workers" if shares.on_workers(runtime) else ""
    log.info("Imaging at %d × %d pixels, %d at a time%s", grid.size, grid.size, width(runtime), where)
    with Drivers(runtime.client, pause).following() as drivers:
        causes = Dispatcher(runtime, work, width, pause).run(list(outlines))
    return failures | {name: Failure(cause, outlines[name].bands) for name, cause in causes.items()}


def _scan(
    workflow: Workflow, pending: list[Subband], runtime: Runtime, pause: Event
) -> tuple[dict[str, Outline], dict[str, Failure]]:
    """Read the headers on the workers: one by one, a night's worth would keep the whole cluster idle."""
    keys = [task_key("header") for _ in pending]
    tasks = runtime.client.map(outline, [s.source for s in pending], options=workflow.image, key=keys)
    outlines, failures = {}, {}
    for subband, future in zip(pending, tasks, strict=True):
        while not future.done():
            if pause.wait(0.01):
                raise Paused
        if future.status == "error":
            failures[subband.name] = Failure(cause_of(future.exception()), [])
            log.warning("%s failed: %s", subband.name, failures[subband.name].cause)
        else:
            outlines[subband.name] = future.result()
    return outlines, failures


def _all_failed(workflow: Workflow, failures: dict[str, Failure]) -> str:
    lines = [f"  {name}: {failure.cause}" for name, failure in failures.items()]
    more = [f"  and {len(lines) - 3} more"] if len(lines) > 3 else []
    return "\n".join([f"{workflow.path}: no subband could be imaged", *lines[:3], *more])
