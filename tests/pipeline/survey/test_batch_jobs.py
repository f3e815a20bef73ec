"""Surveys as real SLURM jobs, and as PBS jobs on stand-ins for its commands."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import psutil
import pytest
from distributed import Client

from distimg.cli.main import main
from distimg.pipeline.output.staging import holding_folder
from distimg.pipeline.survey import submit
from tests.surveys import NO_REPORT, ROOT, assert_same, finished, listening, program_at, until, write_workflow

SITE = '[cluster]\ncores = 2\nnode_memory = "4GB"\nhost = "127.0.0.1"\nwalltime = "30min"\n'
AWKWARD = 'it\'s $HOME; `a` & "é"'


@contextmanager
def held(output):
    """Suspend a survey's client, so that it cannot finish while a test acts on it."""
    client = psutil.Process(int((output / ".distimg-survey" / "lock").read_text().split()[1]))
    client.suspend()
    try:
        yield
    finally:
        client.resume()


@pytest.fixture
def gate():
    """`shut(folder)` keeps a subband's driver waiting until `open()`, so its survey cannot end before."""
    with ExitStack() as stack:

        def shut(folder):
            folder.mkdir(parents=True)
            stack.enter_context(holding_folder(folder))

        yield SimpleNamespace(shut=shut, open=stack.close)


def test_a_job_is_warned_requeued_and_finishes(slurm, few, tmp_path, gate):
    workflow = write_workflow(tmp_path / AWKWARD, few.inputs, NO_REPORT, SITE)
    output = workflow.parent / "out"
    gate.shut(output / "sb1")
    job = submit(workflow, dashboard=True, dashboard_address="127.0.0.1:0", parallel=1).job
    log = output / f"distimg-{job}.log"

    def state():
        return slurm("squeue", "--noheader", "--format=%T", f"--jobs={job}")

    until(lambda: finished(output) or not state())
    with held(output):
        slurm("scancel", "--batch", "--signal=USR1", job)
        until(lambda: "time limit is near" in log.read_text())
        gate.open()
    until(lambda: state() in ("PENDING", ""))
    before = finished(output)
    assert state() and before and not (output / "summary.json").exists(), log.read_text()
    until(lambda: not state())

    assert "JobState=COMPLETED" in (shown := slurm("scontrol", "show", "job", job)), shown + log.read_text()
    assert "Restarts=1" in shown
    assert "Dask dashboard: http://127.0.0.1:" in log.read_text() and "ssh -N -L" in log.read_text()
    assert before.items() <= finished(output).items()
    assert_same(output, few.products)
    assert not list(output.rglob("*.pem"))


def test_worker_jobs_from_a_login_node_use_tls_and_are_replaced(slurm, few, tmp_path, gate):
    workflow = write_workflow(tmp_path / AWKWARD, few.inputs, NO_REPORT, SITE)
    output = workflow.parent / "out"
    command = [sys.executable, "-m", "distimg", "submit", workflow, "--mode", "login", "--cores", "1"]
    gate.shut(output / "sb2")
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        until(lambda: finished(output) or process.poll() is not None)
        with held(output):
            job = slurm("squeue", "--noheader", "--format=%i")
            (file,) = output.rglob("scheduler.json")
            address = json.loads(file.read_text())["address"]
            members = [int(line.split()[0]) for line in slurm("scontrol", "listpids", job).splitlines()[1:]]
            hosts = {each.ip for pid in (process.pid, *members) for each in listening(psutil.Process(pid))}
            assert address.startswith("tls://") and hosts == {"127.0.0.1"}
            assert (file.parent / "tls.pem").stat().st_mode & 0o077 == 0
            slurm("scancel", "--full", "--signal=KILL", job)
            gate.open()
        with pytest.raises(OSError):
            Client(address.replace("tls://", "tcp://"), timeout=1, set_as_default=False)
        log = process.communicate()[1]
    assert process.returncode == 0 and "Replacing 1 worker jobs" in log, log
    assert_same(output, few.products)
    until(lambda: not slurm("squeue", "--noheader"))


@pytest.mark.parametrize("mode", ["job", "login"])
def test_a_refused_job_is_bad_input(slurm, subbands, tmp_path, capsys, mode):
    workflow = write_workflow(tmp_path, subbands / "sb0.zarr", more=SITE)
    assert main(["submit", str(workflow), "--mode", mode, "--queue", "absent"]) == 2
    assert "invalid partition" in capsys.readouterr().err


def test_worker_jobs_that_cannot_start_end_the_wait(slurm, subbands, tmp_path, capsys):
    workflow = write_workflow(tmp_path, subbands / "sb0.zarr", more=SITE)
    assert main(["submit", str(workflow), "--mode", "login", "--python", "/absent/python"]) == 1
    assert "every worker job has ended" in capsys.readouterr().err


def test_a_pbs_job_submits_itself_again_and_reports_failed_subbands(subbands, tmp_path, monkeypatch):
    # Runs the job at once, under PBS's umask. The first run finds its time already up.
    qsub = f"""job='{tmp_path}/job.sh'; umask 077
        if [ "$3" = -v ]; then export "$4" SECONDS=0; id=8; else cat > "$job"; export SECONDS=1800; id=7; fi
        echo $id.server; PBS_JOBID=$id.server bash "$job"; echo $? >> '{tmp_path}/statuses'"""
    program_at(tmp_path / "qsub", qsub)
    program_at(tmp_path / "pbsdsh", 'shift; exec env -i PBS_JOBID="$PBS_JOBID" "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (tmp_path / "empty.ms").touch()
    workflow = write_workflow(tmp_path, [subbands / "sb0.zarr", "empty.ms"], NO_REPORT, SITE)
    # The first run needs no more than a scheduler's file, and a client that ends when it is warned.
    python = f"""[ "$PBS_JOBID" = 7.server ] || exec {sys.executable} "$@"
        case $2 in *scheduler) echo {{}} > "$4";; *keys) exit;; esac; exec sleep 300"""
    site = {"python": str(program_at(tmp_path / "python", python)), "setup": f"export PYTHONPATH={ROOT}"}
    assert submit(workflow, system="pbs", requeues=1, **site).job == "7.server"
    logs = [(tmp_path / "out" / f"distimg-{job}.server.log").read_text() for job in (7, 8)]
    assert (tmp_path / "statuses").read_text().split() == ["3", "1"], logs
    assert "Queueing the job again" in logs[0] and "1 of 2 subbands imaged" in logs[1]
    assert (tmp_path / "out" / "sb0" / "image.fits").stat().st_mode == workflow.stat().st_mode
