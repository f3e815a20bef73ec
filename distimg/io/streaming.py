"""What the writers of visibilities share: running loaders in order, and outputs that appear whole."""

import os
import shutil
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from distimg.core import progress
from distimg.core.errors import InputError

T = TypeVar("T")
# Results wait in the workers' memory, so their number is bounded however large the cluster is.
MAX_AHEAD = 64
_MARKS = ("table.dat", "zarr.json", ".zgroup")


def _current_client() -> Any:
    try:
        return sys.modules["distributed"].Client.current()
    except (KeyError, ValueError):
        return None


def in_order(
    task: Callable[[slice, slice], Callable[[], T]], tiles: Sequence[tuple[slice, slice]], description: str
) -> Iterator[T]:
    """The result of each tile's task, computed a few ahead on the current Dask client if there is one."""
    client = _current_client()
    calls = (task(*tile) for tile in tiles)
    with progress.step(description, len(tiles)) as advance:
        for result in _submitted(client, calls) if client else (call() for call in calls):
            yield result
            advance()


def _submitted(client: Any, calls: Iterator[Callable[[], T]]) -> Iterator[T]:
    from distributed import wait

    ahead = min(sum(client.nthreads().values()) + 1, MAX_AHEAD)
    futures = (client.submit(call, pure=False) for call in calls)
    running = deque(islice(futures, ahead))
    try:
        while running:
            result = running.popleft().result()
            running.extend(islice(futures, 1))
            yield result
    except Exception:
        wait(list(running))  # a task that is still writing would bring a removed output back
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


@contextmanager
def staged_dataset(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a name to build a folder under. It becomes `path` on success, and is removed otherwise."""
    if path.exists():
        check_replaceable(path, overwrite, is_dataset_or_empty(path))
    path = path.absolute()
    staging, old = (path.with_name(f".{path.name}.{os.getpid()}.{state}") for state in ("partial", "old"))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.rmtree(staging, ignore_errors=True)
        yield staging
        if path.exists():
            path.rename(old)
        staging.rename(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error})") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    if old.is_dir() and not old.is_symlink():
        shutil.rmtree(old)
    else:
        old.unlink(missing_ok=True)
