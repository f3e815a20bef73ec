"""State that outlives a killed run."""

import os
import shutil
import threading
import time
import uuid
import zipfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import numpy as np

from distimg.core.arrays import Array
from distimg.core.progress import log
from distimg.pipeline.output.staging import writing

FORMAT = 1
# Linux puts a file on disk by itself within this many seconds, so waiting for that pays only after more work.
WRITEBACK_SECONDS = 30
_STAMP = "__stamp__"


class Paused(Exception):
    """The run was asked to stop, and has saved what it could."""


@dataclass(eq=False)
class CheckpointStore:
    """`Checkpoints`, an .npz file each. Damaged files, and those of another format or run, are ignored."""

    folder: Path
    run: str  # digest of the input, the options and the grid
    stopping: threading.Event | None = None
    skipped: tuple[str, ...] = ()  # the ends of the names of sets that are not worth their room
    _saved: float = field(default_factory=time.time, init=False)

    def load(self, name: str, keys: Collection[str] | None = None) -> dict[str, Array] | None:
        path = self._path(name)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if str(archive.get(_STAMP, "")) != self._stamp():
                    log.info("%s: the input or options changed since its checkpoint", self.folder.name)
                    return None
                return {key: archive[key] for key in keys or archive if key != _STAMP}
        except FileNotFoundError:
            return None
        except (OSError, ValueError, EOFError, KeyError, zipfile.BadZipFile):
            log.warning("%s: the checkpoint is damaged, and is not used", path)
            return None

    def save(self, name: str, state: dict[str, Array]) -> None:
        """Replace the set atomically. A run that was asked to stop does so here, having lost nothing."""
        if name.endswith(self.skipped):
            return
        path = self._path(name)
        partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")  # a task may run twice at once
        try:
            with writing(self.folder):
                self.folder.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    np.savez(file, **state, **{_STAMP: np.array(self._stamp())})  # type: ignore[arg-type]
                if time.time() - self._saved > WRITEBACK_SECONDS:
                    flush(partial)
                partial.replace(path)
        finally:
            with suppress(OSError):
                partial.unlink()
        self._saved = time.time()
        if self.stopping is not None and self.stopping.is_set():
            raise Paused

    def has(self, name: str) -> bool:
        """Whether there is a file for this set. Only `load` tells if it can be used."""
        return self._path(name).exists()

    def discard(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def make_room(self, kind: str) -> bool:
        """Discard the sets that have `kind` in their names. Says whether there were any."""
        paths = list(self.folder.glob(f"*{kind}*"))
        for path in paths:
            path.unlink(missing_ok=True)
        return bool(paths)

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
