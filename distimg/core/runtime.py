"""What one run needs from its surroundings: a cluster, a memory budget and a place for checkpoints."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from distimg.core.arrays import Array


class Checkpoints(Protocol):
    """Named sets of arrays that outlive the process. The store checks that they fit the run."""

    def load(self, name: str, keys: Collection[str] | None = None) -> dict[str, Array] | None:
        """The set, or some of its arrays; None if it is absent or cannot be used."""
        ...

    def save(self, name: str, state: dict[str, Array]) -> None:
        """Replace the set atomically."""
        ...

    def discard(self, name: str) -> None: ...


class Stopwatch:
    """The wall time of a run, by stage."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time of a block to that of a stage."""
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - start


@dataclass(frozen=True)
class Runtime:
    """The surroundings of one run."""

    client: Any  # a distributed.Client, or a `PoolClient`, which has only `submit` and `close`
    workers: int  # worker processes; 1 for threads in this process
    threads: int  # task slots that this run may use, over all workers
    memory: int  # bytes for this run's arrays over all workers, the interpreters' own excluded
    label: str = ""  # in task names and log lines, such as a subband
    checkpoints: Checkpoints | None = None
