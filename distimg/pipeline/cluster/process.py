"""How this process is set up for a run, with a cluster or without. Nothing here loads Dask's scheduler."""

from collections.abc import Iterator
from contextlib import contextmanager

from distimg.core.options import Resources
from distimg.core.runtime import Runtime
from distimg.pipeline.cluster import budget
from distimg.pipeline.cluster.signals import tidy_on_sigterm


@contextmanager
def driving() -> Iterator[None]:
    """Enter this from the run's own thread, as threadpoolctl heeds only the first that sets a limit."""
    with tidy_on_sigterm(), budget.single_threaded_blas():
        yield


def claim_machine(resources: Resources, dashboard: bool) -> Runtime:
    """The share of a run whose workers are on this machine, as yet without a client."""
    processes = resources.workers or 0
    workers = max(processes, 1)
    each = max((resources.threads or budget.available_threads()) // workers, 1)
    memory = budget.array_memory(resources.memory, processes, dashboard)
    budget.return_freed_memory()
    return Runtime(None, workers, workers * each, memory)
