"""What one run needs from its surroundings: a cluster, a memory budget and a place for checkpoints."""

from dataclasses import dataclass
from typing import Any, Protocol

from distimg.core.arrays import Array


class Checkpoints(Protocol):
    """Named sets of arrays that outlive the process. The store checks that they fit the run."""

    def load(self, name: str) -> dict[str, Array] | None: ...

    def save(self, name: str, state: dict[str, Array]) -> None:
        """Replace the set atomically."""
        ...


@dataclass(frozen=True)
class Runtime:
    """The surroundings of one run."""

    client: Any  # a distributed.Client
    workers: int  # worker processes; 1 for threads in this process
    threads: int  # task slots that this run may use, over all workers
    memory: int  # bytes for this run's arrays over all workers, the interpreters' own excluded
    label: str = ""  # in task names and log lines, such as a subband
    checkpoints: Checkpoints | None = None
