"""State that outlives a killed run, and the lock that keeps a second run away from it."""

import os
import shutil
import socket
import threading
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.progress import log
from distimg.pipeline.output.staging import writing

FORMAT = 1
_STAMP = "__stamp__"


class Paused(Exception):
    """The run was asked to stop, and has saved what it could."""


@dataclass(frozen=True)
class CheckpointStore:
    """One subband's checkpoints, an .npz file each. Files of another format or run are ignored."""

    folder: Path
    run: str  # digest of the input, the options and the grid
    stopping: threading.Event

    def load(self, name: str) -> dict[str, Array] | None:
        path = self._path(name)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                state = dict(archive)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            log.warning("%s: the checkpoint is damaged; starting this part again", path)
            return None
        if str(state.pop(_STAMP, "")) != self._stamp():
            log.info("%s: the input or options changed since its checkpoint", self.folder.name)
            return None
        log.info("%s: resuming from a checkpoint", self.folder.name)
        return state

    def save(self, name: str, state: dict[str, Array]) -> None:
        """Replace the set atomically. A run that was asked to stop does so here, having lost nothing."""
        path = self._path(name)
        partial = path.with_suffix(".partial")
        try:
            with writing(self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    np.savez(file, **state, **{_STAMP: np.array(self._stamp())})  # type: ignore[arg-type]
                flush(partial)
                partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()
        if self.stopping.is_set():
            raise Paused

    def clear(self) -> None:
        """Remove every checkpoint, once the products are safe."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, name: str) -> Path:
        return self.folder / f"{quote(name, safe='')}.npz"

    def _stamp(self) -> str:
        return f"{FORMAT}:{self.run}"


def flush(path: Path) -> None:
    """Put a file, or the files below a folder, on disk: a node may lose power just after a rename."""
    for file in filter(Path.is_file, [path, *path.rglob("*")]):
        with file.open("rb") as stream:
            os.fsync(stream.fileno())


@contextmanager
def locked(state: Path) -> Iterator[None]:
    """Hold the lock of a survey's hidden folder. The system releases it when the process dies."""
    import fcntl

    with writing(state.parent):
        state.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(state / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            owner = os.read(descriptor, 200).decode(errors="replace").strip()
            raise InputError(f"{state.parent}: another distimg run is writing there ({owner})") from None
        except OSError:
            log.warning("%s: this file system has no locks; start only one run at a time", state.parent)
        with suppress(OSError):  # only for the message above
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(200).encode())
        yield
    finally:
        os.close(descriptor)
