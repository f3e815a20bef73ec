"""Getting a Dask cluster: the caller's, one at an address, or a new one on this machine."""

import getpass
import os
import socket
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import dask
from distributed import Client, WorkerPlugin, default_client, performance_report

from distimg.core.dashboard import DashboardOptions, in_batch_job
from distimg.core.errors import InputError
from distimg.core.options import Resources
from distimg.core.progress import log
from distimg.core.runtime import Runtime
from distimg.core.text.units import format_bytes, parse_bytes
from distimg.pipeline.cluster import budget
from distimg.pipeline.cluster.local import LOOPBACK, local_client
from distimg.pipeline.cluster.losses import reporting_losses
from distimg.pipeline.cluster.process import claim_machine, driving

# A batch script says in this variable how many workers it has started, and they get so long to join.
EXPECTED_WORKERS = "DISTIMG_EXPECTED_WORKERS"
JOINING_SECONDS = 120


@contextmanager
def connect(resources: Resources, dashboard: DashboardOptions | None = None) -> Iterator[Runtime]:
    """A runtime on `resources.scheduler`, else on the caller's client, else on a new local cluster.

    The client is Dask's default one inside the block. What was started here is stopped on leaving,
    and a caller's workers get their BLAS threads back.
    """
    options = dashboard or DashboardOptions(dashboard=False)
    with driving(), ExitStack() as stack:
        # Graphs carry model images by design, once per major cycle.
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        if resources.scheduler:
            client = stack.enter_context(_remote_client(resources.scheduler))
        else:
            client = _current_client()
        runtime = stack.enter_context(_borrow(client, resources) if client else _start(resources, options))
        if client or resources.workers:
            stack.enter_context(reporting_losses(runtime.client))
        if options.wanted():
            announce(runtime.client)
        if options.performance_report:
            stack.enter_context(_reporting(options.performance_report))
        yield runtime


def announce(client: Client) -> None:
    """Log the dashboard's address and, away from the user's own machine, how to reach it."""
    link = client.dashboard_link
    if not link:
        return
    server = client.run_on_scheduler(_dashboard_server)
    host, port = server["address"], server["port"]
    if host == LOOPBACK:
        link = urlsplit(link)._replace(netloc=f"{LOOPBACK}:{port}").geturl()
    log.info("Dask dashboard: %s", link)
    if in_batch_job() or "SSH_CONNECTION" in os.environ:
        log.info("From your own machine: %s", tunnel_command(server["node"], host, port))


def _dashboard_server(dask_scheduler: Any) -> dict[str, Any]:
    server = dask_scheduler.http_server
    return {"node": socket.gethostname(), "address": server.address, "port": server.port}


def tunnel_command(node: str, host: str, port: int) -> str:
    """The ssh command that brings a dashboard, which listens at `host` on `node`, to the user."""
    login = os.environ.get("SLURM_SUBMIT_HOST") or os.environ.get("PBS_O_HOST") or node
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):  # a container's user may have no name
        user = ""
    if host != LOOPBACK:
        return f"ssh -N -L {port}:{node if host == '0.0.0.0' else host}:{port} {user}{login}"
    jump = "" if login == node else f"-J {user}{login} "
    return f"ssh -N -L {port}:{LOOPBACK}:{port} {jump}{user}{node}"


def _current_client() -> Any:
    try:
        return default_client()
    except ValueError:
        return None


def _remote_client(address: str) -> Client:
    is_file = address.endswith(".json")
    if is_file and not Path(address).is_file():
        raise InputError(f"--scheduler {address}: no such scheduler file")
    where: dict[str, Any] = {"scheduler_file" if is_file else "address": address}
    try:
        # A default client that fails to connect would stay the default, so a private one tries first.
        Client(**where, set_as_default=False).close()
        return Client(**where)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler {address}: cannot connect: {error}") from None


@contextmanager
def _start(resources: Resources, options: DashboardOptions) -> Iterator[Runtime]:
    runtime, processes = claim_machine(resources, options.wanted()), resources.workers or 0
    with local_client(processes, runtime.threads // runtime.workers, options) as client:
        if processes:
            client.register_plugin(_Budget())
        yield replace(runtime, client=client)


@contextmanager
def _borrow(client: Client, resources: Resources) -> Iterator[Runtime]:
    _await_workers(client)
    name = f"distimg-{uuid.uuid4().hex}"
    try:
        client.register_plugin(_Budget(), name=name)
    except ImportError as error:
        raise InputError(f"distimg must be installed on the scheduler and every worker: {error}") from None
    try:
        yield _measure(client, resources)
    finally:
        with suppress(OSError, RuntimeError):  # the cluster is gone, and that error is on its way
            client.unregister_worker_plugin(name)


def _await_workers(client: Client) -> None:
    """Work that is planned for the first worker to join would leave the others idle."""
    if not client.nthreads():
        log.info("Waiting for the cluster's first worker")
        client.wait_for_workers(1)
    if (expected := os.environ.get(EXPECTED_WORKERS, "")).isdecimal():
        try:
            client.wait_for_workers(max(int(expected), 1), JOINING_SECONDS)
        except TimeoutError:
            log.warning(
                "Only %d of %s workers have joined; starting on those", len(client.nthreads()), expected
            )


def _measure(client: Client, resources: Resources) -> Runtime:
    """The runtime of a cluster as it is now. Its smallest worker sets every worker's share."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    limits = {address: worker["memory_limit"] for address, worker in workers.items()}
    if unlimited := [address for address, limit in limits.items() if not limit]:
        neighbours = Counter(worker["host"] for worker in workers.values())
        for address, free in client.run(budget.available_memory, workers=unlimited).items():
            limits[address] = free // neighbours[workers[address]["host"]]
    smallest = min(limits.values())
    if smallest < budget.LEAST_WORKER_LIMIT:
        raise InputError(
            f"a worker's memory limit of {format_bytes(smallest)} is too little: "
            f"each needs at least {format_bytes(budget.LEAST_WORKER_LIMIT)}"
        )
    memory = len(workers) * int(smallest * budget.USABLE_FRACTION - budget.WORKER_BYTES)
    if resources.memory:
        memory = min(memory, parse_bytes(resources.memory))
    threads = sum(worker["nthreads"] for worker in workers.values())
    return Runtime(client, len(workers), min(threads, resources.threads or threads), memory)


class _Budget(WorkerPlugin):
    """Holds every worker, also one that joins or restarts later, to one BLAS thread per task."""

    def setup(self, worker: Any) -> None:
        budget.return_freed_memory()
        self._undo = ExitStack()
        self._undo.enter_context(budget.single_threaded_blas())

    def teardown(self, worker: Any) -> None:
        self._undo.close()


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--performance-report {path}: not a file in an existing folder")
    if path.exists() and path.suffix.lower() not in (".html", ".htm"):  # it might be an input
        raise InputError(f"--performance-report {path}: exists, and is no web page; choose another name")
    with performance_report(str(path), mode="inline"):
        yield
    log.info("Dask performance report: %s", path)
