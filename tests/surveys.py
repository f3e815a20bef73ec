"""Helpers of the survey and batch tests."""

import json
import runpy
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import psutil
from distributed import LocalCluster

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = runpy.run_path(str(ROOT / "workflows" / "survey" / "make_subbands.py"))
RESILIENCE = runpy.run_path(str(ROOT / "workflows" / "benchmarks" / "resilience.py"))
finished = RESILIENCE["finished"]

GRID = 'size = 96\nscale = "3arcsec"\n'
NO_REPORT = GRID + "report = false\n"  # drawing takes as long as imaging a subband this small


def write_workflow(folder, inputs, image=GRID, more=""):
    """Write survey.toml, with its products in `folder`/out."""
    names = [str(name) for name in (inputs if isinstance(inputs, list) else [inputs])]
    folder.mkdir(exist_ok=True)
    path = folder / "survey.toml"
    path.write_text(
        f'inputs = {json.dumps(names)}\noutput = "out"\n[image]\ndashboard = false\n{image}\n{more}\n'
    )
    return path


def program_at(path, script):
    """Write a shell script that stands in for a program."""
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)
    return path


def summary_of(output):
    return json.loads((output / "summary.json").read_text())


def assert_same(output, reference):
    assert RESILIENCE["difference"](output, reference) <= RESILIENCE["TOLERANCE"]


def until(condition, seconds=300):
    """Wait for a true value and return it. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


@contextmanager
def own_cluster(memory_limit, workers=2, threads=3):
    """A user's cluster over TCP. It is in this process, which spares the tests its start-up.

    Its workers so count the memory of all earlier tests as theirs, and must not pause for it.
    """
    unwatched = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
    with (
        dask.config.set(unwatched),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            memory_limit=memory_limit,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
    ):
        yield cluster


def listening(process):
    """The addresses at which a process and its descendants listen."""
    addresses = set()
    for member in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            addresses |= {link.laddr for link in member.net_connections() if link.status == "LISTEN"}
    return addresses
