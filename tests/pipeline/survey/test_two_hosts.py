"""A batch job on two hosts, with TLS, workers in other folders, and a link that is cut and restored."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack, chdir
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from distimg.io.ms import write_ms
from distimg.pipeline.survey import submit
from distimg.simulate import simulate
from tests import hosts
from tests.conftest import absent
from tests.surveys import EXAMPLE, NO_REPORT, RESILIENCE, ROOT, assert_same, program_at, until, write_workflow
from tests.visibilities import load, read

GRID = "--size 96 --scale 3arcsec --rank 1"
COMMANDS = (f"image obs.ms -o {{}}/image --no-report {GRID}", f"filter obs.ms -o {{}}/filtered.ms {GRID}")
# The least that Dask takes. A link that is down for longer costs the worker.
SHORTEST_TIMEOUT = "export DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP=11s"
# These choose the kernels, and so the rounding. The job's workers must have those of the run on one host.
SAME_KERNELS = [
    f"export {name}={shlex.quote(value)}"
    for name, value in os.environ.items()
    if name.startswith(("OPENBLAS_", "NPY_", "NUMBA_"))
]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, 0, RESILIENCE["TOLERANCE"] * np.nanmax(np.abs(expected)))


def on_one_host(cli, folder):
    # Over 200,000 visibilities, which make a group for each host.
    scene = EXAMPLE["subband"](1).changed(epochs=104, array={"antennas": 64, "radius": 1500})
    write_ms(simulate(scene), folder / "obs.ms")
    with chdir(folder):
        assert [cli(*command.format("one").split()) for command in COMMANDS] == [0, 0]


@pytest.fixture(scope="module")
def job(program, cli, few, tmp_path_factory):
    """A PBS job of a survey, which loses its far worker on the way. Its cluster then stays for the tests."""
    program("ip")
    folder = tmp_path_factory.mktemp("job")
    with ExitStack() as stack:
        try:
            near, far = stack.enter_context(hosts.two_hosts())
        except subprocess.CalledProcessError as error:
            absent(f"network namespaces cannot be made here: {error.stderr.strip()}")
        # As pbsdsh does: once on each host, in another folder, and without the script's environment.
        tasks = [
            f'(cd {tmp_path_factory.mktemp("home")}; {shlex.join(h.run)} env -i "$@") &' for h in (near, far)
        ]
        program_at(folder / "pbsdsh", "\n".join(["shift", *tasks, "wait"]))
        python = program_at(
            folder / "python",
            f"""[ "$3" = run ] || exec {sys.executable} "$@"
            {sys.executable} "$@"; status=$?
            touch {folder}/ran; until [ -e {folder}/over ]; do sleep 0.1; done; exit $status""",
        )
        workflow, output = write_workflow(folder, few.inputs, NO_REPORT), folder / "out"
        site = {"system": "pbs", "nodes": 2, "cores": 1, "interface": hosts.LINK, "python": str(python)}
        setup = [SHORTEST_TIMEOUT, f"export PYTHONPATH={ROOT}", *SAME_KERNELS]
        (folder / "job.sh").write_text(submit(workflow, dry_run=True, setup=setup, **site).script)
        environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "PBS_JOBID": "7.near"}
        script = subprocess.Popen([*near.run, "bash", folder / "job.sh"], env=environment)
        stack.callback(script.wait)
        stack.callback((folder / "over").touch)
        stack.callback(script.terminate)

        def logs():
            return "".join(path.read_text() for path in output.glob("*.log"))

        def reach(condition):
            until(lambda: condition() or (folder / "ran").exists() or script.poll() is not None)
            assert condition(), logs()

        reach(lambda: len(list(output.glob("sb*/"))) >= 2)  # a driver on each host
        far.link("down")
        on_one_host(cli, folder)  # while the connections time out
        until(lambda: not far.connected_to(hosts.NEAR))
        far.link("up")
        reach((folder / "ran").exists)
        yield SimpleNamespace(far=far, output=output, logs=logs)


@pytest.fixture(scope="module")
def results(job):
    """`image` and `filter` from the far host on both. All their paths are relative."""
    folder = job.output.parent
    (scheduler,) = job.output.rglob("scheduler.json")
    tls = dict.fromkeys(
        (f"DASK_DISTRIBUTED__COMM__TLS__{role}" for role in ("CA_FILE", "CLIENT__CERT")),
        str(scheduler.with_name("tls.pem")),
    )
    commands = [command.format("two") for command in COMMANDS]
    done = subprocess.run(
        [*job.far.run, sys.executable, hosts.__file__, job.far.name, scheduler, *commands],
        cwd=folder,
        env=os.environ | tls,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr + job.logs()
    workers = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("[")]
    return SimpleNamespace(one=folder / "one", two=folder / "two", workers=workers, log=done.stderr)


def test_a_survey_outlasts_the_loss_of_a_host(job, few):
    assert_same(job.output, few.products)
    assert "2 at a time, driven by the workers" in job.logs()
    assert f"Lost the Dask worker at tls://{hosts.FAR}:" in job.logs()
    assert "lost a worker, and resumes from its checkpoint" in job.logs()


def test_the_lost_host_joins_again_and_a_short_cut_costs_no_worker(results):
    assert results.workers == [[f"tls://{hosts.NEAR}", f"tls://{hosts.FAR}"]] * len(COMMANDS)
    assert "Lost" not in results.log


def test_two_hosts_give_the_image_of_one(results):
    names = {path.name for path in (results.one / "image").glob("*.fits")}
    assert names >= {"dirty.fits", "image.fits", "model.fits", "residual.fits"}
    for name in names:
        assert_close(*(fits.getdata(folder / "image" / name) for folder in (results.two, results.one)))
    assert fits.getdata(results.two / "image" / "image.fits").max() == pytest.approx(0.22, abs=0.02)


def test_two_hosts_give_the_filtered_data_of_one(results):
    paths = results.one / "filtered.ms", results.two / "filtered.ms", results.one.parent / "obs.ms"
    one, two, raw = (load(read(path)).data for path in paths)
    assert_close(two, one)
    assert np.abs(one).mean() < np.abs(raw).mean() / 10
