"""How many subbands to image at a time, where their drivers run, and each one's part of the cluster."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from math import ceil

from distimg.core.grid import Grid
from distimg.core.options import MAX_TERMS, ImageOptions
from distimg.core.runtime import Runtime
from distimg.graph.plan import TASK_PER_PIXEL, TASK_SCRATCH
from distimg.pipeline.cluster import budget
from distimg.pipeline.imaging.memory import client_needs
from distimg.pipeline.survey.subband import Outline

# What one subband holds when nothing is spilled. An underestimate costs time, never the result.
BYTES_PER_VISIBILITY = 48
# Drivers on the client share its cores, and they mostly wait for the workers.
SUBBANDS_PER_CLIENT_THREAD = 4
# The threads that one scheduler keeps busy with passes: the time of a group's task, over the
# scheduler's time for it and its sums. Both are from workflows/benchmarks/costs.py.
SCHEDULER_THREADS = 400


@dataclass(frozen=True)
class Needs:
    """The bytes in which the largest subband runs at full speed."""

    passes: int
    driver: int

    @classmethod
    def of(cls, outlines: Collection[Outline], grid: Grid, options: ImageOptions) -> "Needs":
        visibilities = max(outline.visibilities for outline in outlines)
        return cls(
            TASK_SCRATCH + BYTES_PER_VISIBILITY * visibilities + TASK_PER_PIXEL * grid.size**2,
            client_needs(grid, options, channels=MAX_TERMS).least,  # enough for any spectral terms
        )


@dataclass(frozen=True)
class Shares:
    """The division of a cluster. Every `runtime` is the whole of it, as it is at that moment."""

    needs: Needs
    remote: bool  # the workers are other processes, and can write the products

    def on_workers(self, runtime: Runtime) -> bool:
        """Whether the drivers run there. One must leave the greater part of its worker to the passes."""
        return self.remote and 2 * self.needs.driver <= runtime.memory // runtime.workers

    def at_a_time(self, runtime: Runtime) -> int:
        """As many as fit. Subbands side by side keep the workers busy during each other's minor cycles."""
        limits = [runtime.threads, runtime.memory // (self.needs.passes + self.needs.driver)]
        if not self.on_workers(runtime):
            limits.append(budget.available_memory() // 8 // self.needs.driver)
            limits.append(SUBBANDS_PER_CLIENT_THREAD * budget.available_threads())
        return max(min(limits), 1)

    def whole(self, runtime: Runtime, ways: int) -> bool:
        """Whether each subband stays on its driver's worker, as that keeps more threads busy."""
        fits = self.needs.passes + self.needs.driver <= runtime.memory // runtime.workers
        threads = min(ways, runtime.workers) * runtime.threads / runtime.workers
        return self.on_workers(runtime) and fits and threads > SCHEDULER_THREADS

    def one_of(self, runtime: Runtime, ways: int) -> Runtime:
        """One subband's part, with its driver's memory."""
        drivers, memory = ceil(ways / runtime.workers), runtime.memory  # on the fullest worker
        if self.whole(runtime, ways):
            ways = drivers * runtime.workers
        elif self.on_workers(runtime):
            # Dask spreads the passes evenly, so every worker gives what the fullest can.
            memory -= self.needs.driver * (drivers * runtime.workers - ways)
        return replace(
            runtime,
            workers=ceil(runtime.workers / ways),
            threads=ceil(runtime.threads / ways),
            memory=max(memory, 0) // ways,
        )


def with_workers(runtime: Runtime, workers: int) -> Runtime:
    """The runtime of a cluster that has grown or shrunk, as batch jobs start and end."""
    return replace(
        runtime,
        workers=workers,
        threads=max(runtime.threads * workers // runtime.workers, 1),
        memory=runtime.memory * workers // runtime.workers,
    )
