"""The threads and the memory that a run may use."""

import ctypes
import gc
import math
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

from distimg.core.errors import InputError
from distimg.core.text.units import format_bytes, parse_bytes

# What the interpreters hold once every library is loaded, with some room for the allocator.
CLIENT_BYTES = 400_000_000
WORKER_BYTES = 280_000_000
DASHBOARD_BYTES = 50_000_000
LEAST_ARRAY_BYTES = 32_000_000
# A worker that has a memory limit pauses at 80% of it.
USABLE_FRACTION = 0.75
LEAST_WORKER_LIMIT = (WORKER_BYTES + LEAST_ARRAY_BYTES) / USABLE_FRACTION

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_threads() -> int:
    """The CPUs that this process may use, by its affinity and its container's quota."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cpus, *cgroup_cpus()])


def available_memory() -> int:
    """Bytes that this process and its children can have, what it holds now included."""
    held = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available + held, *cgroup_limits()])


def cgroup_limits(proc: Path = _OWN_GROUPS, root: Path = _ALL_GROUPS) -> list[int]:
    """Memory limits of this process's control groups."""
    limits = []
    for folder, unified in _cgroups("memory", proc, root):
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int((folder / ("memory.max" if unified else "memory.limit_in_bytes")).read_text()))
    return limits


def cgroup_cpus(proc: Path = _OWN_GROUPS, root: Path = _ALL_GROUPS) -> list[int]:
    """Their CPU quotas, rounded up. Dask can tell these too, but is slow to import."""
    quotas = []
    for folder, unified in _cgroups("cpu", proc, root):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # absent, or "max"
            quota, period = (int(word) for name in names for word in (folder / name).read_text().split())
            quotas += [math.ceil(quota / period)] * (quota > 0)
    return quotas


def _cgroups(controller: str, proc: Path, root: Path) -> Iterator[tuple[Path, bool]]:
    """Its own and those above it, where batch systems put their limits; and whether each is of version 2."""
    for line in proc.read_text().splitlines() if proc.exists() else []:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            yield from ((root / controllers / folder, not controllers) for folder in (inner, *inner.parents))


def array_memory(memory: str | None, processes: int, dashboard: bool) -> int:
    """What a local run has left for arrays, beside this process and its worker `processes`."""
    total = parse_bytes(memory) if memory else available_memory()
    own = CLIENT_BYTES + processes * WORKER_BYTES + dashboard * DASHBOARD_BYTES
    needed = own + max(processes, 1) * LEAST_ARRAY_BYTES
    if total < needed:
        given = f"--memory {memory}" if memory else f"the {format_bytes(total)} of free memory"
        fewer = f" with {processes} worker processes; leave out --workers to need less" if processes else ""
        raise InputError(f"{given} is too little: a run needs at least {format_bytes(needed)}{fewer}")
    return total - own


def return_freed_memory() -> None:
    """Have glibc give large blocks straight back to the system.

    Left alone it raises its thresholds as blocks are freed, and each thread then keeps a heap of
    its own as large as its busiest moment. A block's matrices stay under the thresholds, as fresh
    pages for each block would slow the filters.
    """
    with suppress(OSError, AttributeError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 10 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)


def tidy_memory() -> None:
    """Free the images caught in reference cycles, and give the holes in glibc's heaps back."""
    gc.collect()
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


class _BlasLimit:
    """One BLAS thread per task, for as long as any run in this process needs it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()
        self._threads: dict[str, int] = {}
        self._variables: dict[str, str | None] = {}

    def acquire(self) -> None:
        with self._lock:
            self._users += 1
            if self._users > 1:
                return
            # The variables reach the libraries that are loaded later.
            self._variables = {name: os.environ.get(name) for name in THREAD_VARIABLES}
            os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
            controller = ThreadpoolController()
            self._threads = {pool.filepath: pool.num_threads for pool in controller.lib_controllers}
            self._undo.enter_context(controller.limit(limits=1))

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users:
                return
            for name, value in self._variables.items():
                os.environ.pop(name, None)
                if value is not None:
                    os.environ[name] = value
            usual = max(self._threads.values(), default=1)
            for pool in ThreadpoolController().lib_controllers:
                if pool.filepath not in self._threads:
                    pool.set_num_threads(usual)
            self._undo.close()


_blas = _BlasLimit()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS and OpenMP in this process to one thread, as Dask already runs a task per CPU."""
    _blas.acquire()
    try:
        yield
    finally:
        _blas.release()
