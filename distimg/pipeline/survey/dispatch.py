"""Imaging subbands side by side, each followed by its own thread, so that no failure stops the rest."""

import errno
import math
import queue
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field

from distributed import KilledWorker

from distimg.core.errors import InputError, TooLittleMemory
from distimg.core.progress import log, step
from distimg.core.runtime import Runtime
from distimg.pipeline.resume.checkpoints import Paused
from distimg.pipeline.survey.drivers import WorkerLost
from distimg.pipeline.survey.shares import with_workers

ATTEMPTS = 4


def cause_of(error: BaseException) -> str:
    """A failure in a line."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, KilledWorker | WorkerLost):
        return "it kept losing its worker, which usually means too little memory"
    return f"{type(error).__name__}: {error}".removesuffix(": ")


@dataclass
class Dispatcher:
    """Runs `work(name, runtime, ways)` for every name, with `ways = width(runtime)` of them at a time."""

    runtime: Runtime
    work: Callable[[str, Runtime, int], None]
    width: Callable[[Runtime], int]
    pause: threading.Event  # set to stop at the next checkpoints
    _waiting: deque[str] = field(default_factory=deque)
    _alone: deque[str] = field(default_factory=deque)  # too large for a share of the cluster
    _running: dict[str, tuple[int, set[str]]] = field(default_factory=dict)  # ways shared, and workers
    _ended: "queue.SimpleQueue[tuple[str, BaseException | None]]" = field(default_factory=queue.SimpleQueue)
    _attempts: Counter[str] = field(default_factory=Counter)

    def run(self, names: Sequence[str]) -> dict[str, str]:
        """Return the cause of each failure. Raise if the survey cannot go on, or was paused."""
        self._waiting.extend(names)
        failures: dict[str, str] = {}
        try:
            with step("Subbands", len(names)) as advance:
                for count in range(1, len(names) + 1):
                    name, cause = self._next_outcome()
                    if cause:
                        failures[name] = cause
                        log.warning("%s failed (%d of %d): %s", name, count, len(names), cause)
                    else:
                        log.info("%s done (%d of %d)", name, count, len(names))
                    advance()
        except BaseException as error:
            self.pause.set()  # the other threads end at their next checkpoint
            while self._running and not isinstance(error, KeyboardInterrupt):
                del self._running[self._ended.get()[0]]
            raise
        return failures

    def _next_outcome(self) -> tuple[str, str]:
        while True:
            if not self.pause.is_set():
                self._fill()
            elif not self._running:
                raise Paused
            try:
                name, error = self._ended.get(timeout=0.5)
            except queue.Empty:
                continue
            ways, workers = self._running.pop(name)
            if error is None:
                return name, ""
            if not self._postpone(name, error, ways, workers):
                log.debug("%s failed", name, exc_info=error)
                return name, cause_of(error)

    def _fill(self) -> None:
        workers = self._workers()
        if not workers:
            return
        runtime = with_workers(self.runtime, len(workers))
        names, ways = (self._waiting, self.width(runtime)) if self._waiting else (self._alone, 1)
        # A subband keeps the share it began with, also when the cluster has changed since.
        taken = sum(len(then) / among for among, then in self._running.values()) / len(workers)
        for _ in range(min(len(names), math.floor((1 - taken) * ways + 1e-6))):
            name = names.popleft()
            self._running[name] = ways, workers
            self._attempts[name] += 1
            # Daemons, so that a subband deep in a cycle cannot hold up Ctrl-C.
            threading.Thread(target=self._attempt, args=(name, runtime, ways), daemon=True).start()

    def _attempt(self, name: str, runtime: Runtime, ways: int) -> None:
        try:
            self.work(name, runtime, ways)
        except BaseException as error:
            self._ended.put((name, error))
        else:
            self._ended.put((name, None))

    def _postpone(self, name: str, error: BaseException, ways: int, workers: set[str]) -> bool:
        """Queue a subband again if its failure was not its own."""
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(
                error.errno, f"{error.strerror}; make room and run again", error.filename
            ) from error
        if self.pause.is_set():
            return True
        spent = self._attempts[name] >= ATTEMPTS
        if ways > 1 and (_asks_for_memory(error) or (spent and isinstance(error, WorkerLost))):
            log.info("%s needs more than its share of the memory, and will run alone", name)
            self._alone.append(name)
            return True
        lost = isinstance(error, CancelledError) or not workers <= self._workers()
        if lost and not isinstance(error, InputError) and not spent:
            log.warning("%s lost a worker, and resumes from its checkpoint", name)
            (self._waiting if ways > 1 else self._alone).appendleft(name)
            return True
        return False

    def _workers(self) -> set[str]:
        client = self.runtime.client
        if client.status != "running":
            raise OSError("lost the Dask scheduler; run again to resume")
        return set(client.nthreads())


def _asks_for_memory(error: BaseException) -> bool:
    return isinstance(error, TooLittleMemory | MemoryError | KilledWorker)
