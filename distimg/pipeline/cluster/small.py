"""A run on small files that nobody watches needs no cluster, which takes most of a second to start."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from distimg.core.dashboard import DashboardOptions
from distimg.core.options import Resources
from distimg.core.runtime import Runtime
from distimg.io.streaming import without_cluster
from distimg.pipeline.cluster.pool import Pool, PoolClient
from distimg.pipeline.cluster.process import claim_machine, driving

# Larger files take so long that the start does not count, and may need a worker's scratch folder.
SMALL_BYTES = 500_000_000
# How long a run that is stopped waits for its tasks, which must not outlive the interpreter.
GRACE_SECONDS = 10


def runtime_for(
    inputs: Sequence[str], resources: Resources, dashboard: DashboardOptions
) -> AbstractContextManager[Runtime]:
    """`connect`, or threads of this process."""
    watched = dashboard.wanted() or dashboard.performance_report
    if not (watched or resources.scheduler or resources.workers or resources.memory) and _small(inputs):
        return _on_threads(resources)
    from distimg.pipeline.cluster.connect import connect

    return connect(resources, dashboard)


def _small(inputs: Sequence[str]) -> bool:
    """False too for what is no local file or folder."""
    size = 0
    with suppress(OSError, ValueError):
        for path in map(Path, inputs):
            for file in path.rglob("*") if path.is_dir() else [path]:
                if (size := size + file.stat().st_size) > SMALL_BYTES:
                    return False
        return True
    return False


@contextmanager
def _on_threads(resources: Resources) -> Iterator[Runtime]:
    runtime = claim_machine(resources, dashboard=False)
    pool = Pool(runtime.threads, tempfile.gettempdir())
    with driving():
        runtime = replace(runtime, client=PoolClient(pool))
        before = without_cluster.set(runtime)
        try:
            yield runtime
        finally:
            without_cluster.reset(before)
            runtime.client.close()
            pool.wait(GRACE_SECONDS)
