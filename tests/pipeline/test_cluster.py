"""Getting a cluster, within one budget of threads and memory."""

import asyncio
import os
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, default_client, get_worker
from threadpoolctl import threadpool_info, threadpool_limits

from distimg.core.dashboard import DashboardOptions
from distimg.core.errors import InputError
from distimg.core.options import Resources
from distimg.pipeline.cluster import budget, losses
from distimg.pipeline.cluster import connect as connecting
from distimg.pipeline.cluster.connect import connect, tunnel_command
from distimg.pipeline.cluster.local import quiet_dask
from tests.surveys import listening, own_cluster, until


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info()}


def test_the_local_cluster_copies_nothing_and_leaves_nothing():
    before, environment = listening(psutil.Process()), dict(os.environ)
    with threadpool_limits(2):
        with connect(Resources(threads=3, memory="1GB")) as runtime:
            client = runtime.client
            assert (runtime.workers, runtime.threads, runtime.memory) == (1, 3, 10**9 - budget.CLIENT_BYTES)
            assert client.submit(blas_threads).result() == {1}
            future = client.submit(np.ones, 10**6)
            assert future.result() is future.result()
            assert {address.ip for address in listening(psutil.Process()) - before} == {"127.0.0.1"}
            scratch = Path(client.submit(lambda: get_worker().local_directory).result())
        assert blas_threads() == {2}
    assert not scratch.exists() and listening(psutil.Process()) <= before
    assert dict(os.environ) == environment
    with pytest.raises(ValueError, match="No clients"):
        default_client()


def test_the_caller_s_client_is_used_and_left_as_it_was():
    with threadpool_limits(2), own_cluster("2GB") as cluster, Client(cluster) as client:
        with connect(Resources()) as runtime:
            assert (runtime.client, runtime.workers, runtime.threads) == (client, 2, 6)
            assert runtime.memory == 2 * (1.5e9 - budget.WORKER_BYTES)
            assert client.submit(blas_threads, pure=False).result() == {1}
        assert client.submit(blas_threads, pure=False).result() == {2}


def test_a_job_s_run_waits_for_its_workers_but_not_for_ever(monkeypatch, caplog):
    monkeypatch.setenv(connecting.EXPECTED_WORKERS, "2")
    with own_cluster("2GB", workers=1) as cluster, Client(cluster):
        with monkeypatch.context() as patch:
            patch.setattr(connecting, "JOINING_SECONDS", 0.01)
            with connect(Resources()):
                assert "Only 1 of 2 workers have joined" in caplog.text
        threading.Timer(0.1, cluster.scale, [2]).start()
        with connect(Resources()) as runtime:
            assert runtime.workers == 2


def test_a_scheduler_s_address():
    with own_cluster("2GB") as cluster, connect(Resources(scheduler=cluster.scheduler_address)) as runtime:
        assert runtime.client.submit(abs, -1).result() == 1


@pytest.mark.parametrize(
    ("resources", "message"),
    [
        ({"memory": "100MB"}, r"--memory 100MB is too little: a run needs at least \d+ MB"),
        ({"memory": "600MB", "workers": 4}, "with 4 worker processes"),
        ({"scheduler": "absent.json"}, "no such scheduler file"),
        ({"scheduler": "nonsense://"}, "cannot connect"),
    ],
)
def test_refusals(resources, message):
    with pytest.raises(InputError, match=message), connect(Resources.parse(resources)):
        pass


def test_the_loss_of_the_last_worker_is_said(caplog, monkeypatch):
    monkeypatch.setattr(losses, "POLL_SECONDS", 0.02)
    with own_cluster("2GB") as cluster, connect(Resources(scheduler=cluster.scheduler_address)):
        cluster.scale(0)
        until(lambda: "None is left" in caplog.text)
    assert "Lost the Dask worker at tcp://127.0.0.1" in caplog.text and "None is left" in caplog.text


def test_the_performance_report_replaces_no_data(tmp_path):
    (tmp_path / "obs.uvfits").write_text("data")
    options = DashboardOptions(dashboard=False, performance_report=tmp_path / "obs.uvfits")
    with pytest.raises(InputError, match="no web page"), connect(Resources(threads=1), options):
        pass
    assert (tmp_path / "obs.uvfits").read_text() == "data"


def test_limits_of_both_kinds_of_control_group(tmp_path):
    (tmp_path / "cgroup").write_text("3:cpu:/x\n2:memory:/old\n0::/slurm/job/step\n")
    files = {
        "memory/old/memory.limit_in_bytes": 5,
        "slurm/job/memory.max": 7,
        "slurm/job/step/memory.max": "max",
    }
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"{limit}\n")
    assert budget.cgroup_limits(tmp_path / "cgroup", tmp_path) == [5, 7]


def test_cpu_quotas_of_control_groups_are_rounded_up(tmp_path):
    (tmp_path / "cgroup").write_text("3:cpu,cpuacct:/old\n2:memory:/old\n0::/job/step\n")
    files = {
        "cpu,cpuacct/old/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/old/cpu.cfs_period_us": 100,
        "cpu,cpuacct/cpu.cfs_quota_us": 250,
        "cpu,cpuacct/cpu.cfs_period_us": 100,
        "job/step/cpu.max": "max 100",
        "job/cpu.max": "50 100",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert budget.cgroup_cpus(tmp_path / "cgroup", tmp_path) == [3, 1]


def test_a_bare_port_stays_on_loopback():
    assert DashboardOptions.parse({"dashboard_address": ":9000"}).dashboard_address == "127.0.0.1:9000"


def test_the_tunnel_goes_through_the_login_node(monkeypatch):
    monkeypatch.setenv("LOGNAME", "ada")
    monkeypatch.setenv("SLURM_SUBMIT_HOST", "login")
    assert tunnel_command("n7", "127.0.0.1", 8787) == "ssh -N -L 8787:127.0.0.1:8787 -J ada@login ada@n7"
    assert tunnel_command("login", "127.0.0.1", 8787) == "ssh -N -L 8787:127.0.0.1:8787 ada@login"
    assert tunnel_command("n7", "0.0.0.0", 8787) == "ssh -N -L 8787:n7:8787 ada@login"


def test_only_a_timer_that_outlives_the_cluster_is_kept_out_of_the_log(caplog):
    with quiet_dask():
        loop = asyncio.new_event_loop()
    for error in (TimeoutError("Timeout"), OSError("a real fault")):
        loop.create_future().set_exception(error)
    loop.close()
    assert [str(record.exc_info[1]) for record in caplog.records] == ["a real fault"]
