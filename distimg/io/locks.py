"""One run at a time on an output, and a hidden folder beside it that no other run touches."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from distimg.core.errors import InputError
from distimg.core.progress import log

LOCK_FILE = "lock"
# The one folder of a workspace that outlives a run which did not finish.
CHECKPOINTS = "checkpoints"
_reserved = ContextVar[frozenset[Path]]("reserved", default=frozenset())


class Busy(InputError):
    """Another run holds the lock."""


@contextmanager
def reserved(folder: Path, output: str | Path) -> Iterator[None]:
    """Hold a folder's lock for a whole run, within which `workspace` may be used any number of times."""
    with _locked(folder, output):
        token = _reserved.set(_reserved.get() | {folder.resolve()})
        try:
            yield
        finally:
            _reserved.reset(token)


@contextmanager
def workspace(folder: Path, output: str | Path) -> Iterator[None]:
    """Have `folder` alone. It holds what a killed run left, and is emptied at the end.

    Its checkpoints stay unless the block succeeds.
    """
    with _locked(folder, output):
        try:
            yield
            with suppress(FileNotFoundError):  # at once, so that a half-deleted set is no longer spared
                (folder / CHECKPOINTS).rename(folder / "spent")
        finally:
            clear(folder)


def clear(folder: Path) -> None:
    """Remove all of a workspace but its lock and its checkpoints."""
    with suppress(FileNotFoundError):
        for path in folder.iterdir():
            if path.name in (LOCK_FILE, CHECKPOINTS):
                continue
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()


@contextmanager
def _locked(folder: Path, output: str | Path) -> Iterator[None]:
    """The system drops this lock when the process dies."""
    if folder.resolve() in _reserved.get():
        yield
        return
    descriptor = None
    while descriptor is None:
        descriptor = _take(folder, output)
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / LOCK_FILE).unlink()
        os.close(descriptor)  # first, as NFS keeps a deleted file in its folder while it is open
        with suppress(OSError):
            folder.rmdir()


def try_lock(descriptor: int, output: str | Path) -> bool:
    """Lock an open file until it is closed. False if another run holds it."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        log.warning("%s: this file system has no locks; start only one run at a time", output)
    return True


def _take(folder: Path, output: str | Path) -> int | None:
    """The locked file, or None if the run before us removed it meanwhile."""
    folder.mkdir(exist_ok=True)
    try:
        descriptor = os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o666)
    except FileNotFoundError:
        if os.path.lexists(folder / LOCK_FILE):  # a dangling link, which would be tried for ever
            raise
        return None
    if not try_lock(descriptor, output):
        os.close(descriptor)
        raise Busy(f"{output}: another distimg run is writing there")
    with suppress(FileNotFoundError):
        if os.path.samestat(os.fstat(descriptor), (folder / LOCK_FILE).stat()):
            return descriptor
    os.close(descriptor)
    return None
