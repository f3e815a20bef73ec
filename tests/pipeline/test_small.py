"""Which runs go without a cluster."""

from concurrent.futures import CancelledError

import pytest
from threadpoolctl import threadpool_info

from distimg.core.dashboard import DashboardOptions
from distimg.core.options import Resources
from distimg.pipeline.cluster import connect, small
from distimg.pipeline.cluster.small import runtime_for

UNWATCHED = DashboardOptions(dashboard=False)


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    """A folder of 60 bytes and files of 40 and 41, where 100 are small. A cluster is only asked for."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.ms" / "FEED").mkdir(parents=True)
    for name, size in {"a.ms/FEED/table.dat": 60, "b": 40, "c": 41}.items():
        (tmp_path / name).write_bytes(bytes(size))
    monkeypatch.setattr(small, "SMALL_BYTES", 100 + (tmp_path / "a.ms" / "FEED").stat().st_size)
    monkeypatch.setattr(connect, "connect", lambda *given: given)


def test_small_files_get_threads_with_one_of_blas_each():
    with runtime_for(["a.ms", "b"], Resources(threads=3), UNWATCHED) as runtime:
        assert (runtime.workers, runtime.threads) == (1, 3) and runtime.memory > 0
        assert runtime.client.submit(pow, runtime.client.submit(abs, -2), 5).result() == 32
        assert {pool["num_threads"] for pool in runtime.client.submit(threadpool_info).result()} == {1}
    with pytest.raises(CancelledError):
        runtime.client.submit(abs, 1).result()


@pytest.mark.parametrize(
    ("names", "resources", "dashboard"),
    [
        (["a.ms", "c"], {}, {}),
        (["absent"], {}, {}),
        (["memory://a.zarr"], {}, {}),
        (["b"], {"workers": 2}, {}),
        (["b"], {"memory": "2GB"}, {}),
        (["b"], {"scheduler": "scheduler.json"}, {}),
        (["b"], {}, {"dashboard": True}),
        (["b"], {}, {"performance_report": "dask.html"}),
    ],
)
def test_all_else_gets_a_cluster(names, resources, dashboard):
    given = Resources(**resources), DashboardOptions(**{"dashboard": False} | dashboard)
    assert runtime_for(names, *given) == given
