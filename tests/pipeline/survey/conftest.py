"""Fixtures of the survey and batch tests: eight small subbands, their products, and a real SLURM."""

import getpass
import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from distimg.cli.main import main
from tests.conftest import absent
from tests.surveys import EXAMPLE, NO_REPORT, until, write_workflow

# Everything listens on loopback, on ports of its own, so that it can run beside a real SLURM.
SLURM_CONF = """\
ClusterName=distimg
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={root}/munge.socket,cred_expire=5
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=tests Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


@pytest.fixture(scope="session")
def subbands(tmp_path_factory):
    """A folder with sb0.zarr to sb7.zarr, from 1200 to 1550 MHz."""
    folder = tmp_path_factory.mktemp("subbands")
    EXAMPLE["make_subbands"](folder)
    return folder


@pytest.fixture(scope="session")
def reference(subbands, tmp_path_factory):
    """The output folder of an uninterrupted survey of them all."""
    workflow = write_workflow(tmp_path_factory.mktemp("reference"), subbands / "*.zarr")
    assert main(["run", str(workflow)]) == 0
    return workflow.parent / "out"


@pytest.fixture(scope="session")
def few(subbands, tmp_path_factory):
    """A pattern for the first three, for tests that run a survey several times, and their products."""
    workflow = write_workflow(tmp_path_factory.mktemp("few"), subbands / "sb[0-2].zarr", NO_REPORT)
    assert main(["run", str(workflow)]) == 0
    return SimpleNamespace(inputs=subbands / "sb[0-2].zarr", products=workflow.parent / "out")


@pytest.fixture(scope="session")
def slurm(program):
    """A one-node SLURM of our own. Gives a function that runs one of its commands."""
    munged, mungekey, slurmctld, slurmd = map(program, ("munged", "mungekey", "slurmctld", "slurmd"))
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        absent("SLURM would listen on the network, as this machine's name is not a loopback address")

    def command(*words):
        return subprocess.run(list(map(str, words)), capture_output=True, text=True).stdout.strip()

    with ExitStack() as stack:
        # munge wants every folder above its socket open to all, which pytest's are not.
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        root.chmod(0o755)
        (root / "state").mkdir()
        (root / "spool").mkdir()
        conf = root / "slurm.conf"
        conf.write_text(SLURM_CONF.format(root=root, user=getpass.getuser(), ports=_free_ports()))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(conf))

        def daemon(*words):
            log = stack.enter_context((root / f"{Path(words[0]).name}.out").open("w"))
            process = stack.enter_context(subprocess.Popen(words, stdout=log, stderr=log))
            stack.callback(process.terminate)

        subprocess.run([mungekey, "--create", f"--keyfile={root}/key"], check=True)
        files = [f"--{name}-file={root}/{name}" for name in ("key", "pid", "seed")]
        daemon(munged, "--foreground", "--origin=127.0.0.1", f"--socket={root}/munge.socket", *files)
        until((root / "munge.socket").exists)
        daemon(slurmctld, "-D", "-c")
        daemon(slurmd, "-D", "-N", "localhost")
        until(lambda: command("sinfo", "--noheader", "--format=%T") == "idle")
        yield command
        command("scancel", f"--user={os.getuid()}")
        until(lambda: not command("squeue", "--noheader"))


def _free_ports():
    """Below those that the system hands out, one of which another test could get before SLURM listens."""
    for port in range(20_000 + 2 * (os.getpid() % 4000), 30_000, 2):
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", port)),
            socket.create_server(("127.0.0.1", port + 1)),
        ):
            return port, port + 1
    pytest.fail("no free ports for SLURM")
