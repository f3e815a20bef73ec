"""A Dask cluster on this machine, which listens on loopback only."""

import logging
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, SpecCluster, Worker
from distributed.comm import inproc
from distributed.comm.registry import backends

from distimg.core.dashboard import DashboardOptions
from distimg.pipeline.cluster.signals import holding_ctrl_c

LOOPBACK = "127.0.0.1"
ANY_PORT = f"{LOOPBACK}:0"
USUAL_PORT = 8787

# For every cluster that we start. A run plans its own memory: Dask's spilling would pickle arrays
# that are about to be used, and a paused worker never resumes, as the memory is still needed.
SETTINGS: dict[str, Any] = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    "distributed.worker.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.tick.limit": "1h",
    # The scheduler's histories would otherwise grow with the number of subbands.
    "distributed.admin.log-length": 1000,
    "distributed.admin.low-level-log-length": 10,
    "distributed.scheduler.dashboard.tasks.task-stream-length": 10000,
}
# Sampling takes the GIL a hundred times a second, for plots that nobody would see.
_UNWATCHED: dict[str, Any] = {
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.http.routes": [],
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.disk": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.diagnostics.computations.max-history": 1,
}


class _LoopbackNames(inproc.Manager):
    ip = LOOPBACK


class _LoopbackQueues(inproc.InProcBackend):
    """Dask's in-process transport, which otherwise names itself by probing the route to a public address."""

    manager = _LoopbackNames()

    def get_listener(self, loc: str, handle_comm: Any, deserialize: bool, **connection_args: Any) -> Any:
        listener = inproc.InProcListener(loc or self.manager.new_address(), handle_comm, deserialize)
        listener.manager = self.manager
        return listener


def dashboard_arguments(options: DashboardOptions) -> dict[str, Any]:
    """Arguments of a scheduler. Its HTTP server always runs, so it always gets an address."""
    if not options.wanted():
        return {"dashboard": False, "dashboard_address": ANY_PORT}
    return {"dashboard": True, "dashboard_address": options.dashboard_address or _usual_address()}


def _usual_address() -> str:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, USUAL_PORT))
        except OSError:
            return ANY_PORT
    return f"{LOOPBACK}:{USUAL_PORT}"


def _worth_logging(record: logging.LogRecord) -> bool:
    """False for a timer of Dask's batched sender that ran out just as its event loop stopped."""
    error = record.exc_info[1] if record.exc_info else None
    timer = isinstance(error, TimeoutError) and error.args == ("Timeout",)
    return not (timer and "never retrieved" in record.getMessage())


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Hide Dask's log unless we are debugging. A task's error reaches the caller as an exception."""
    # This filter stays, as asyncio reports whenever the timer's future is collected.
    logging.getLogger("asyncio").addFilter(_worth_logging)
    debugging = logging.getLogger("distimg").isEnabledFor(logging.DEBUG)
    # Dask gives tornado's callbacks a level of their own, and one can fail when a wait is interrupted.
    names = () if debugging else ("distributed", "tornado", "tornado.application", "bokeh")
    levels = {logging.getLogger(name): logging.getLogger(name).level for name in names}
    for logger in levels:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


@contextmanager
def local_client(processes: int, threads: int, options: DashboardOptions) -> Iterator[Client]:
    """A client of `processes` workers with `threads` each, or of one worker in this process for 0.

    In this process, results pass by reference. Dask removes each worker's scratch folder when it
    closes, and at the next start after a crash.
    """
    if processes:
        place = {"protocol": "tcp", "host": LOOPBACK}
    else:
        place = {"protocol": "inproc"}
        if not backends["inproc"].manager.listeners:  # type: ignore[attr-defined]
            backends["inproc"] = _LoopbackQueues()
    scheduler = {"cls": Scheduler, "options": place | {"port": 0} | dashboard_arguments(options)}
    settings = {"nthreads": threads, "memory_limit": 0, "dashboard": False, "dashboard_address": ANY_PORT}
    quiet = {"silence_logs": logging.CRITICAL} if processes else {}
    worker = {"cls": Nanny if processes else Worker, "options": place | settings | quiet}
    workers = dict.fromkeys(range(max(processes, 1)), worker)
    watched = options.wanted() or options.performance_report
    with dask.config.set(SETTINGS | ({} if watched else _UNWATCHED)), quiet_dask(), ExitStack() as stack:
        with holding_ctrl_c() if processes else nullcontext():
            cluster = stack.enter_context(SpecCluster(workers=workers, scheduler=scheduler, worker=worker))
        yield stack.enter_context(Client(cluster))
