"""The cost model of docs/clusters.md: fit it, check it on a survey, and project it to 256 nodes.

    python workflows/benchmarks/costs.py [--folder DIR]

The scheduler and two workers are processes of their own, with TLS on loopback. Times are CPU seconds,
which other work on the machine changes less than it does the wall clock.
"""

import argparse
import os
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import ceil
from pathlib import Path
from subprocess import Popen

import dask
import numpy as np
from distributed import Client, get_task_stream
from distributed.scheduler import heartbeat_interval
from scaling import measurement_set
from scipy.optimize import nnls

from distimg.core.grid import Grid
from distimg.core.options import ImageOptions, Resources
from distimg.core.progress import step
from distimg.core.runtime import Runtime
from distimg.graph.plan import GROUP_VISIBILITIES
from distimg.graph.tree import Submitter
from distimg.pipeline.batch.keys import write_keys
from distimg.pipeline.batch.scripts import job_environment
from distimg.pipeline.cluster import budget
from distimg.pipeline.cluster.connect import EXPECTED_WORKERS, connect
from distimg.pipeline.cluster.local import ANY_PORT, LOOPBACK
from distimg.pipeline.imaging.run import image_to_folder
from distimg.pipeline.survey.combine import Crew
from distimg.pipeline.survey.driver import run_survey, subbands_of
from distimg.pipeline.survey.drivers import REPORTS_PER_SECOND, Drivers
from distimg.pipeline.survey.results import publish
from distimg.pipeline.survey.shares import SCHEDULER_THREADS, Needs, Shares
from distimg.pipeline.survey.subband import Outline
from distimg.pipeline.survey.workflow import Workflow, read_workflow

PER_EPOCH = 2016 * 16  # baselines × channels
BOOKKEEPING = ("sum", "keep", "drive")
TASKS_PER_GROUP = 3  # in a pass: its own, a sum, and at times two that keep a result
FITTED = ((24, 1024), (24, 2048), (96, 1024))  # integrations, and pixels on a side
SMALL, SMALL_SIZE = (4, 8), 512  # the subbands of a first survey, which imports and compiles
CHECKED, CHECKED_SIZE = (48, 144), 1536
IDLE_DRIVERS = 100

# What the projection assumes.
SUBBANDS, VISIBILITIES, SIZE = 1024, 3600 * 4 * PER_EPOCH, 4096
CORES, NODE_BYTES = 32, 240e9
STORED_PER_VISIBILITY = 52  # bytes of four correlations, with their flags and weights
STREAM = 1e9  # bytes a second, for one process to or from a disk or another node
START_SECONDS = 30  # of Python and Dask on all nodes
GOAL = 0.8


@dataclass(frozen=True)
class Load:
    """One subband."""

    visibilities: int
    pixels: int
    passes: float

    @property
    def groups(self) -> int:
        return 2 * ceil(self.visibilities / GROUP_VISIBILITIES / 2)

    @property
    def tasks(self) -> float:
        return TASKS_PER_GROUP * self.groups * self.passes

    @property
    def worker_terms(self) -> list[float]:
        return [self.passes * self.visibilities, self.passes * self.groups * self.pixels]

    @property
    def driver_terms(self) -> list[float]:
        return [1, self.passes * self.pixels]


@dataclass
class Spent:
    """CPU seconds, and what else a piece of work took."""

    workers: float = 0
    scheduler: float = 0
    client: float = 0
    sent: float = 0  # bytes
    wall: float = 0

    @property
    def head(self) -> float:
        return self.scheduler + self.client


@dataclass(frozen=True)
class Rates:
    """CPU seconds for each unit."""

    workers: np.ndarray  # of `Load.worker_terms`
    driver: np.ndarray  # of `Load.driver_terms`
    idle: float  # the scheduler's in a second; the next three are its own too
    task: float
    heartbeat: float
    following: float  # per driver and second
    dispatch: float  # the scheduler's and the client's, per subband
    aligning: float  # the workers', per pixel of the cube
    stacking: np.ndarray  # the scheduler's and the client's, of `stacking_terms`

    def serial(self, subbands: int, pixels: int) -> float:
        return subbands * self.dispatch + self.stacking @ stacking_terms(subbands, pixels)


def stacking_terms(subbands: int, pixels: int) -> list[float]:
    return [1, pixels, subbands, subbands * pixels]


@contextmanager
def cluster(folder: Path) -> Iterator[Runtime]:
    """As a batch job starts it."""
    write_keys(folder / "tls.pem")
    roles = ("CA_FILE", "SCHEDULER__CERT", "WORKER__CERT", "CLIENT__CERT")
    settings = job_environment() | {f"DASK_DISTRIBUTED__COMM__TLS__{r}": folder / "tls.pem" for r in roles}
    os.environ.update({name: str(value) for name, value in settings.items()} | {EXPECTED_WORKERS: "2"})
    dask.config.refresh()
    file = folder / "scheduler.json"
    place = f"--protocol tls --host {LOOPBACK} --no-dashboard --dashboard-address {ANY_PORT}"
    with ExitStack() as stack:
        log = stack.enter_context((folder / "dask.log").open("w"))
        for program in ("scheduler --port 0", "worker --nworkers 2 --nthreads 1 --memory-limit 4GB"):
            words = [*f"-m distributed.cli.dask_{program} {place} --scheduler-file".split(), file]
            stack.callback(stack.enter_context(Popen([sys.executable, *words], stderr=log)).terminate)
        while not (file.exists() and file.stat().st_size):
            time.sleep(0.2)
        yield stack.enter_context(connect(Resources.parse({"scheduler": str(file)})))


def totals(client: Client) -> np.ndarray:
    """The fields of `Spent`, since each process began."""
    each = client.run(lambda dask_worker: (time.process_time(), dask_worker.transfer_outgoing_bytes_total))
    workers, sent = np.sum(list(each.values()), axis=0)
    scheduler = client.run_on_scheduler(lambda: time.process_time())
    return np.array([workers, scheduler, time.process_time(), sent, time.perf_counter()])


@cache
def idle(client: Client) -> np.ndarray:
    """What the cluster spends in a second with nothing to do."""
    before = totals(client)
    time.sleep(10)
    spent = totals(client) - before
    return np.array([*spent[:-1] / spent[-1], 0])


@contextmanager
def metered(client: Client) -> Iterator[Spent]:
    """Beyond the idle cluster's, which would make a busy machine's figures too high."""
    anyway, before = idle(client), totals(client)
    yield (spent := Spent())
    change = totals(client) - before
    spent.workers, spent.scheduler, spent.client, spent.sent, spent.wall = change - anyway * change[-1]


def grid_options(size: int) -> dict[str, object]:
    """Every size covers the same field, so it has the same sources."""
    return {"size": size, "scale": f"{2560 / size:.4f}arcsec"}


def passes(tasks: list[dict], label: str = "") -> float:
    names = (task["key"].partition("-")[0].partition(":") for task in tasks)
    stages = Counter(stage for stage, _, own in names if own == label and stage not in BOOKKEEPING)
    return stages.total() / stages["read"]


def fit_subband(runtime: Runtime, folder: Path, paths: dict[int, Path]) -> tuple[np.ndarray, np.ndarray]:
    """This process is the driver, so its time is told from that of the passes."""
    runs = []
    for epochs, size in ((SMALL[0], SMALL_SIZE), *FITTED):  # the first imports and compiles
        options = ImageOptions.parse(grid_options(size))
        with get_task_stream(runtime.client) as stream, metered(runtime.client) as spent:
            image_to_folder([paths[epochs]], folder / "image", options, runtime, overwrite=True)
        runs.append((Load(epochs * PER_EPOCH, size**2, passes(stream.data)), spent))
    loads, times = zip(*runs[1:], strict=True)
    return (
        nnls([load.worker_terms for load in loads], [spent.workers for spent in times])[0],
        nnls([load.driver_terms for load in loads], [spent.client for spent in times])[0],
    )


def fit_scheduler(runtime: Runtime) -> tuple[float, float]:
    """Its time for a task that does nothing, and for a worker's heartbeat."""

    async def beat(dask_worker) -> None:
        for _ in range(200):
            await dask_worker.heartbeat()

    with metered(runtime.client) as tasks:
        for _ in range(10):
            Submitter(runtime).sum("grid", [(abs, 1)] * 60)
    with metered(runtime.client) as beats:
        runtime.client.run(beat)
    return tasks.scheduler / (10 * 119), beats.scheduler / (200 * runtime.workers)


def fit_drivers(runtime: Runtime, ways: int) -> tuple[float, float]:
    """The cost of following a driver and of starting one, when they report as `ways` of them would."""

    def wait(_: Runtime, stopping: threading.Event) -> None:
        with step("grid", 10**6) as advance:
            while not stopping.wait(1):
                advance()

    client, pause = runtime.client, threading.Event()
    drivers = Drivers(client, pause)
    with metered(client) as whole, ThreadPoolExecutor(IDLE_DRIVERS) as threads, drivers.following():
        runs = [threads.submit(drivers.run, f"sb{n}", wait, runtime, ways, True) for n in range(IDLE_DRIVERS)]
        while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.clients)) < IDLE_DRIVERS:
            time.sleep(0.5)
        with metered(client) as steady:
            time.sleep(2 * ways / REPORTS_PER_SECOND)
        pause.set()
        for run in runs:
            run.result()
    return steady.scheduler / steady.wall / IDLE_DRIVERS, (whole.head - steady.head) / IDLE_DRIVERS


def survey_of(folder: Path, inputs: list[Path], size: int) -> Workflow:
    folder.mkdir()
    for number, path in enumerate(inputs):
        (folder / f"sb{number}.ms").symlink_to(path)
    (folder / "survey.toml").write_text('inputs = "*.ms"\noutput = "out"')
    return read_workflow(folder / "survey.toml", grid_options(size))


def fit_combining(runtime: Runtime, finished: list[Workflow]) -> tuple[float, np.ndarray]:
    """Combine few and many links to finished subbands, all at once as a large cluster would."""
    terms, times = [], []
    for done, count in product(finished, (2, 40)):
        names, size = list(done.subbands) * (count // len(done.subbands)), done.image.size
        workflow = survey_of(done.path.with_name(str(count)), [done.subbands[name] for name in names], size)
        workflow.state.mkdir(parents=True)
        for new, name in zip(workflow.subbands, names, strict=True):
            (workflow.output / new).symlink_to(done.output / name)
        crew = Crew(replace(runtime, threads=count, memory=10**12))
        with metered(runtime.client) as spent:
            publish(workflow, subbands_of(workflow), {}, 0, crew)
        terms.append(stacking_terms(count, size**2))
        times.append(spent.head)
    return spent.workers / terms[-1][-1], nnls(terms, times)[0]


def check(rates: Rates, loads: list[Load], spent: Spent, tasks: int) -> None:
    pixels = loads[0].pixels
    work = sum(rates.workers @ load.worker_terms + rates.driver @ load.driver_terms for load in loads)
    work += rates.aligning * pixels * len(loads)
    head = rates.serial(len(loads), pixels) + rates.task * sum(load.tasks for load in loads)
    rows = {
        "workers' CPU seconds, with the drivers": (work, spent.workers),
        "scheduler's and client's CPU seconds": (head, spent.head),
        "MB that workers send, at most": (
            sum(4 * load.worker_terms[1] for load in loads) / 1e6,
            spent.sent / 1e6,
        ),
        "tasks": (sum(load.tasks for load in loads), tasks),
    }
    print(f"A survey that was not fitted, in {[load.passes for load in loads]} passes:")
    for name, (model, measured) in rows.items():
        print(f"  {name}: model {model:.4g}, measured {measured:.4g}")


def division(nodes: int) -> tuple[int, bool]:
    """How many subbands a survey would run at a time, and whether each would stay on its node."""
    runtime = Runtime(None, nodes, nodes * CORES, int(nodes * NODE_BYTES * budget.USABLE_FRACTION))
    grid = Grid(SIZE, 1e-5)
    outline = Outline(grid, 2 * VISIBILITIES, [(1e9, 1e7)])
    shares = Shares(Needs.of([outline], grid, ImageOptions.parse({})), remote=True)
    ways = min(shares.at_a_time(runtime), SUBBANDS)
    return ways, shares.whole(runtime, ways)


def project(rates: Rates, load: Load) -> None:
    """A node's subbands are taken to be in step, so that reading, passes and minor cycles never overlap."""
    work, driver = rates.workers @ load.worker_terms, rates.driver @ load.driver_terms
    task, stored = work / load.passes / load.groups, SUBBANDS * load.visibilities * STORED_PER_VISIBILITY
    serial = rates.serial(SUBBANDS, load.pixels) + SUBBANDS * 2 * 4 * load.pixels / STREAM
    print(
        f"{SUBBANDS} subbands, {stored / 1e12:.0f} TB; each {work:.0f} s of passes, {driver:.0f} s of driver"
    )
    fed = task / (TASKS_PER_GROUP * rates.task)
    print(f"A scheduler can feed {fed:.0f} threads; surveys count on {SCHEDULER_THREADS}")
    for nodes in (16, 64, 256):
        ways, whole = division(nodes)
        rounds, rest = divmod(ceil(SUBBANDS / nodes), ceil(ways / nodes))
        together = [ceil(ways / nodes)] * rounds + [rest] * bool(rest)
        imaging = sum(load.passes * ceil(k * load.groups / CORES) * task + driver for k in together)
        busy = rates.idle + ways * rates.following + nodes * rates.heartbeat / heartbeat_interval(nodes)
        busy += 0 if whole else SUBBANDS * load.tasks * rates.task / imaging
        # Each level of the tree sends three sums in double precision.
        aligning = ceil(SUBBANDS / nodes / CORES) * rates.aligning * load.pixels
        aligning += np.log2(SUBBANDS) * 24 * load.pixels / STREAM
        wall = START_SECONDS + imaging * max(busy, 1) + aligning + serial
        ideal = SUBBANDS * (work + driver) / (nodes * CORES)
        print(
            f"  {nodes} nodes, {ways} at a time: imaging {imaging:.0f} s, scheduler {busy:.0%} busy, "
            f"combining {aligning + serial:.0f} s ({serial:.0f} s of it serial)"
        )
        by_disk = ", ".join(
            f"{ideal / (wall + stored / rate / 1e9):.0%} at {rate} GB/s" for rate in (200, 50, 10)
        )
        spare = ideal / GOAL - wall
        needed = f"takes {stored / spare / 1e9:.0f} GB/s" if spare > 0 else "is out of reach"
        print(f"    efficiency {ideal / wall:.0%} without reading, {by_disk}; {GOAL:.0%} {needed}")


def main(data: Path, folder: Path) -> None:
    paths = {epochs: measurement_set(data, epochs) for epochs in (*SMALL, *dict(FITTED), *CHECKED)}
    with cluster(folder) as runtime:
        small = survey_of(folder / "small", [paths[epochs] for epochs in SMALL], SMALL_SIZE)
        run_survey(small, lambda: nullcontext(runtime))
        subband = fit_subband(runtime, folder, paths)
        scheduler = idle(runtime.client)[1], *fit_scheduler(runtime), *fit_drivers(runtime, division(256)[0])
        workflow = survey_of(folder / "survey", [paths[epochs] for epochs in CHECKED], CHECKED_SIZE)
        with get_task_stream(runtime.client) as stream, metered(runtime.client) as spent:
            run_survey(workflow, lambda: nullcontext(runtime))
        rates = Rates(*subband, *scheduler, *fit_combining(runtime, [small, workflow]))
    for name, value in vars(rates).items():
        print(f"{name}: {', '.join(f'{each:.3g} s' for each in np.atleast_1d(value))}")
    loads = [
        Load(epochs * PER_EPOCH, CHECKED_SIZE**2, passes(stream.data, name))
        for epochs, name in zip(CHECKED, workflow.subbands, strict=True)
    ]
    check(rates, loads, spent, len(stream.data))
    project(rates, Load(VISIBILITIES, SIZE**2, loads[-1].passes))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--folder", type=Path, help="keep the simulated data here, for the next run")
    with tempfile.TemporaryDirectory() as temporary:
        (place := parser.parse_args().folder or Path(temporary)).mkdir(parents=True, exist_ok=True)
        main(place.resolve(), Path(temporary))
