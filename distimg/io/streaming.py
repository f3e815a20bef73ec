"""What the writers of visibilities share: running loaders in order, and outputs that appear whole."""

import glob
import os
import shutil
import sys
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil

from distimg.core import progress
from distimg.core.errors import InputError
from distimg.core.runtime import Runtime
from distimg.core.text.units import format_bytes
from distimg.io.locks import clear, workspace

T = TypeVar("T")
# Results wait in the workers' memory, so their number is bounded however large the cluster is.
MAX_AHEAD = 64
# How long an interrupted run waits for the tasks that are still writing.
_GRACE_SECONDS = 5
_MARKS = ("table.dat", "zarr.json", ".zgroup")

# That of a run on threads of this process, which has no Dask client to be found.
without_cluster = ContextVar[Runtime | None]("without_cluster", default=None)


class Unwritable(InputError):
    """An output could not be written, most often for a full disk or quota."""


class _Workers(NamedTuple):
    submit: Callable[..., Any]
    wait: Callable[..., Any]  # for some futures, and at most so many seconds
    threads: int


def _current_workers() -> _Workers | None:
    if runtime := without_cluster.get():
        return _Workers(runtime.client.submit, futures.wait, runtime.threads)
    try:
        client = (distributed := sys.modules["distributed"]).Client.current()
    except (KeyError, ValueError):
        return None
    return _Workers(partial(client.submit, pure=False), distributed.wait, sum(client.nthreads().values()))


def in_order(
    task: Callable[[slice, slice], Callable[[], T]],
    tiles: Sequence[tuple[slice, slice]],
    description: str,
    meanwhile: Callable[[], None] = lambda: None,
) -> Iterator[T]:
    """The result of each tile's task, computed a few ahead on the current workers if there are any.

    `meanwhile` is called while the first ones run, and so not at all without workers.
    """
    workers = _current_workers()
    calls = (task(*tile) for tile in tiles)
    with progress.step(description, len(tiles)) as advance:
        for result in _submitted(workers, calls, meanwhile) if workers else (call() for call in calls):
            yield result
            advance()


def _submitted(
    workers: _Workers, calls: Iterator[Callable[[], T]], meanwhile: Callable[[], None]
) -> Iterator[T]:
    waiting = map(workers.submit, calls)
    running = deque(islice(waiting, min(workers.threads + 1, MAX_AHEAD)))
    try:
        meanwhile()
        while running:
            result = running.popleft().result()
            running.extend(islice(waiting, 1))
            yield result
    except Exception:
        workers.wait(list(running))  # a task that is still writing would bring a removed output back
        raise
    except KeyboardInterrupt:
        with suppress(Exception):
            workers.wait(list(running), _GRACE_SECONDS)
        raise


def is_dataset_or_empty(path: Path) -> bool:
    """Whether this is a Measurement Set, a zarr store or an empty folder."""
    return path.is_dir() and (any((path / mark).exists() for mark in _MARKS) or not any(path.iterdir()))


def check_replaceable(path: str | Path, overwrite: bool, is_dataset: bool) -> None:
    """Refuse to replace an existing output without leave, or anything that is not such an output."""
    if not is_dataset:
        raise InputError(f"{path}: exists, and is no Measurement Set or zarr store; choose another name")
    if not overwrite:
        raise InputError(f"{path}: already exists; use --overwrite to replace it")


def check_room(path: str | Path, parent: Path, needed: float) -> None:
    """Refuse at once an output that is larger than the free space in a folder."""
    if needed > (free := shutil.disk_usage(parent).free):
        sizes = f"it needs {format_bytes(needed)}, and the disk has {format_bytes(free)}"
        raise Unwritable(f"{path}: cannot be written ({sizes})")


def workspace_of(path: Path) -> Path:
    """The hidden folder in which a dataset is built."""
    return path.absolute().with_name(f".{path.name}.distimg-partial")


@contextmanager
def staged_dataset(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a name to build a folder under. It becomes `path` on success, and is removed otherwise."""
    folder = workspace_of(path)
    # A name of its own, as a killed run's workers may still be writing under theirs.
    staging, old = folder / uuid.uuid4().hex, folder / "old"
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with workspace(folder, path):
            _put_back(old, path)
            clear(folder)
            _clear_earlier_layout(path)
            if path.exists():
                check_replaceable(path, overwrite, is_dataset_or_empty(path))
            yield staging
            try:
                if os.path.lexists(path):
                    path.rename(old)
                staging.rename(path)
            finally:
                _put_back(old, path)
            if os.path.lexists(old):
                old.rename(folder / "replaced")  # half deleted, it must never be put back
    except OSError as error:
        raise Unwritable(f"{path}: cannot be written ({error.strerror or error})") from error


def _put_back(old: Path, path: Path) -> None:
    """A run that stopped between its two renames has only moved the earlier output aside."""
    if os.path.lexists(old) and not os.path.lexists(path):
        old.rename(path)


def _clear_earlier_layout(path: Path) -> None:
    """Earlier releases built under .NAME.PID.partial, with no lock."""
    for left in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        process = left.name[len(path.name) + 2 : -len(".partial")]
        if process.isdecimal() and len(process) < 10 and not psutil.pid_exists(int(process)):
            shutil.rmtree(left, ignore_errors=True)
