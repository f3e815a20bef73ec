"""Runs that are stopped, or that meet on one output."""

import logging
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from distimg.core.errors import InputError
from distimg.io.streaming import staged_dataset, workspace_of
from distimg.pipeline.cluster.local import quiet_dask
from distimg.pipeline.convert.commands import Destination
from distimg.pipeline.output.staging import holding_folder, staged_folder
from distimg.simulate import Scene, simulate
from tests.visibilities import assert_same, observation, read

FIRST, SECOND = observation(), observation(epochs=2)


def listing(folder):
    return sorted(path.name for path in folder.iterdir())


def elsewhere(call, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call, *arguments).result()


@pytest.mark.parametrize(
    ("number", "flags", "status"),
    [(signal.SIGTERM, [], -15), (signal.SIGINT, ["--workers", "2"], 130)],
)
def test_a_stopped_run_leaves_nothing(tmp_path, number, flags, status):
    scene, output = tmp_path / "scene.toml", tmp_path / "out.zarr"
    scene.write_text("epochs = 4000\nchannels = 64\n")
    command = [sys.executable, "-m", "distimg", "simulate", scene, "-o", output, "--threads", "1", *flags]
    # A suite that a shell started in the background ignores Ctrl-C, which the command would inherit.
    heeding = "import os, signal, sys; signal.signal(2, signal.SIG_DFL); os.execv(sys.argv[1], sys.argv[1:])"
    command = [sys.executable, "-c", heeding, *command]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as run:
        try:
            while not any(workspace_of(output).glob("*/weight/c")):
                assert run.poll() is None
                time.sleep(0.02)
            with pytest.raises(InputError, match="another distimg run"):
                Destination.checked(output, True, []).write(FIRST)
            os.killpg(run.pid, number)  # as a terminal or a batch system does
            errors = run.communicate(timeout=60)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == status and "Traceback" not in errors
    assert listing(tmp_path) == ["scene.toml"]


IN_A_FINALISER = """
import signal, sys, time
from distimg.pipeline.cluster.signals import tidy_on_sigterm
class Future:
    def __del__(self):
        signal.raise_signal(int(sys.argv[1]))
signal.signal(signal.SIGINT, signal.default_int_handler)
with tidy_on_sigterm():
    try:
        Future()
        time.sleep(50)
    except KeyboardInterrupt:
        print("unwound", flush=True)
"""


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, -15), (signal.SIGINT, 0)])
def test_a_signal_that_falls_in_a_finaliser_still_stops_the_run(number, status):
    command = [sys.executable, "-c", IN_A_FINALISER, str(int(number))]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (run.returncode, run.stdout, run.stderr) == (status, "unwound\n", "")


KILLED = """
import os, pathlib, sys
from distimg.io.streaming import staged_dataset
with staged_dataset(pathlib.Path(sys.argv[1]), False) as folder:
    (folder / "half").mkdir(parents=True)
    os.kill(os.getpid(), 9)
"""


def test_the_next_run_clears_what_a_killed_one_left(tmp_path):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "out.ms"], check=False).returncode == -9
    assert any(tmp_path.rglob("half"))
    Destination.checked(tmp_path / "out.ms", False, []).write(FIRST)
    assert listing(tmp_path) == ["out.ms"] and not any(tmp_path.rglob("half"))


@pytest.mark.parametrize("name", ["out.zarr", "out.ms"])
def test_of_two_runs_on_one_output_only_one_succeeds(tmp_path, name):
    first, second = (Destination.checked(tmp_path / name, True, []) for _ in range(2))
    with first.held():
        with pytest.raises(InputError, match="another distimg run is writing"):
            elsewhere(second.write, SECOND)
        first.write(FIRST)
    with pytest.raises(InputError, match="another run wrote it"):
        second.write(SECOND)
    assert len(read(tmp_path / name).header.times) == 4 and listing(tmp_path) == [name]


def test_a_survey_s_folder_is_closed_to_other_runs(tmp_path):
    def stage():
        with staged_folder(tmp_path, ["image.fits"], overwrite=True) as folder:
            (folder / "image.fits").touch()

    with holding_folder(tmp_path):
        stage()
        with pytest.raises(InputError, match="another distimg run"):
            elsewhere(stage)
    assert listing(tmp_path) == ["image.fits"]


def test_output_that_a_killed_run_had_moved_aside_comes_back(tmp_path):
    output = tmp_path / "out.zarr"
    Destination.checked(output, False, []).write(FIRST)
    workspace_of(output).mkdir()
    output.rename(workspace_of(output) / "old")
    for process in (os.getpid(), 999_999_999):  # as earlier releases named them
        (tmp_path / f".out.zarr.{process}.partial").mkdir()
    with pytest.raises(InputError, match="--overwrite"), staged_dataset(Path(output), False):
        pass
    assert_same(read(output), FIRST)
    assert listing(tmp_path) == [f".out.zarr.{os.getpid()}.partial", "out.zarr"]


@pytest.mark.parametrize("name", ["out.zarr", "out.ms"])
def test_terabytes_are_refused_before_any_are_written(tmp_path, name):
    scene = Scene.parse({"epochs": 20000, "channels": 1000, "array": {"antennas": 200}})
    with pytest.raises(InputError, match=r"it needs [\d.]+ TB, and the disk has"):
        Destination.checked(tmp_path / name, False, []).write(simulate(scene))
    assert listing(tmp_path) == []


def test_a_callback_of_dask_s_that_fails_as_a_run_stops_shows_no_traceback(caplog):
    caplog.set_level(logging.INFO, "distimg")
    with quiet_dask():
        assert not logging.getLogger("tornado.application").isEnabledFor(logging.ERROR)
