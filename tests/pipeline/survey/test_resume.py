"""Nothing finished is lost or redone, and nothing stale is kept."""

import os
import shutil
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

from distimg.cli.main import main
from distimg.core.options import ImageOptions
from distimg.pipeline.resume.checkpoints import CheckpointStore, Paused
from distimg.pipeline.resume.fingerprint import fingerprint, settings_of
from distimg.pipeline.survey.lock import locked
from tests.surveys import (
    GRID,
    NO_REPORT,
    RESILIENCE,
    assert_same,
    finished,
    listening,
    summary_of,
    until,
    write_workflow,
)


@pytest.fixture
def pair(subbands, tmp_path):
    """A finished survey of two subbands of our own, with a sky model."""
    for name in ("sb0.zarr", "sb1.zarr"):
        shutil.copytree(subbands / name, tmp_path / name)
    (tmp_path / "sky.csv").write_text("ra_deg,dec_deg,flux\n32.02295,60.00769,0.2\n")
    workflow = write_workflow(tmp_path, "*.zarr", GRID + 'sky_model = "sky.csv"\nreport = false')
    assert main(["run", str(workflow)]) == 0
    return workflow


def test_checkpoints_fit_their_run_or_are_ignored(tmp_path):
    stopping = threading.Event()
    store = CheckpointStore(tmp_path, "one", stopping)
    assert store.load("a/b") is None
    store.save("a/b", {"model": np.arange(3)})
    assert CheckpointStore(tmp_path, "two", stopping).load("a/b") is None
    stopping.set()
    with pytest.raises(Paused):
        store.save("a/b", {"model": np.arange(4)})
    assert {name: list(values) for name, values in store.load("a/b").items()} == {"model": [0, 1, 2, 3]}
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    assert store.load("a/b") is None


def test_running_again_redoes_only_what_is_missing(pair, subbands, capsys):
    output = pair.parent / "out"
    before = finished(output)
    assert main(["run", str(pair), "--threads", "1"]) == 0
    assert "nothing to do" in capsys.readouterr().err
    (output / "sb1" / "image.fits").unlink()
    shutil.copytree(subbands / "sb2.zarr", pair.parent / "sb2.zarr")
    assert main(["run", str(pair)]) == 0
    kept = {path.parent.name for path, _ in before.items() & finished(output).items()}
    assert kept == {"sb0"} and summary_of(output)["done"] == 3


def test_a_release_with_more_options_keeps_finished_subbands():
    class Later(ImageOptions):
        taper: float = 0.5

    values = {"size": 64, "weight": "uniform"}
    assert settings_of(Later.parse(values)) == settings_of(ImageOptions.parse(values)) == values


def test_an_input_of_another_size_with_the_same_time_has_changed(tmp_path):
    path, prints = tmp_path / "sb0.uvfits", []
    for content in ("whole", "whole", "cut"):
        path.write_text(content)
        os.utime(path, (0, 0))
        prints.append(fingerprint(str(path), {}))
    assert prints[0] == prints[1] != prints[2]


def test_changes_are_refused_and_then_overwritten(pair, capsys):
    folder, output = pair.parent, pair.parent / "out"
    before = finished(output)

    def refused(cause):
        assert main(["run", str(pair)]) == 2
        assert cause in capsys.readouterr().err
        assert finished(output) == before and (output / "summary.json").exists()

    for path, old, new, cause in (
        (pair, "size = 96", "size = 64", "size was 96 and is now 64"),
        (pair, "size = 96", 'size = 96\nweight = "uniform"', 'weight was "natural" and is now "uniform"'),
        (folder / "sky.csv", "0.2", "0.3", "the sky_model file was modified"),
    ):
        text = path.read_text()
        path.write_text(text.replace(old, new))
        refused(cause)
        path.write_text(text)
    os.utime(folder / "sb1.zarr" / "zarr.json", (0, 0))
    refused("the input was modified")
    assert main(["run", str(pair), "--overwrite"]) == 0
    assert {path.parent.name for path, _ in before.items() & finished(output).items()} == {"sb0"}


def test_a_second_run_and_a_stranger_s_files_are_kept_apart(subbands, tmp_path, capsys):
    workflow = write_workflow(tmp_path, subbands / "sb0.zarr")
    with locked(tmp_path / "out" / ".distimg-survey"):
        assert main(["run", str(workflow)]) == 2
    assert f"another distimg run is writing there (process {os.getpid()}" in capsys.readouterr().err
    (tmp_path / "out" / "image.fits").write_text("mine")
    assert main(["run", str(workflow)]) == 2
    assert (tmp_path / "out" / "image.fits").read_text() == "mine"


def test_a_subband_resumes_from_its_major_cycle(few, tmp_path, monkeypatch, capsys):
    save = CheckpointStore.save

    def save_and_stop(store, name, state):
        store.stopping.set()
        save(store, name, state)

    workflow = write_workflow(tmp_path, few.inputs, NO_REPORT)
    with monkeypatch.context() as patch:
        patch.setattr(CheckpointStore, "save", save_and_stop)
        assert main(["run", str(workflow)]) == 1
    assert list((tmp_path / "out").rglob("*.npz")) and not list((tmp_path / "out").rglob("summary.json"))
    assert main(["run", str(workflow)]) == 0
    assert "sb0: resuming from a checkpoint" in capsys.readouterr().err
    assert_same(tmp_path / "out", few.products)


def test_sigkill_at_random_moments(subbands, tmp_path):
    for name in ("sb0.zarr", "sb1.zarr", "sb2.zarr"):
        shutil.copytree(subbands / name, tmp_path / "data" / name)
    RESILIENCE["trials"](tmp_path, 2, seed=1)


def test_a_killed_worker_process(few, tmp_path):
    workflow = write_workflow(tmp_path, few.inputs, NO_REPORT)
    command = [sys.executable, "-m", "distimg", "run", workflow, "--workers", "2", "--threads", "2"]
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        until(lambda: list((tmp_path / "out").rglob("*.npz")) or process.poll() is not None)
        process.suspend()  # or the survey might end meanwhile
        workers = [child for child in process.children() if "--multiprocessing-fork" in child.cmdline()]
        workers[0].kill()
        hosts = {address.ip for address in listening(process)}
        process.resume()
        log = process.communicate()[1]
    assert hosts == {"127.0.0.1"}
    assert process.returncode == 0, log
    assert_same(tmp_path / "out", few.products)


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "out").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("filling a disk needs the right to mount a small one")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def test_a_full_disk_that_is_given_room(few, small_disk, capsys):
    workflow, ballast = write_workflow(small_disk.parent, few.inputs, NO_REPORT), small_disk / "ballast"
    sizes = {path: path.stat().st_size for path in few.products.rglob("*") if path.is_file()}
    kept = {}
    # Full from the start, among the subbands, and a little further on.
    for room in (0, 0.4, 0.8):
        ballast.unlink(missing_ok=True)
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).total - int(room * sum(sizes.values()))))
        assert main(["run", str(workflow)]) == 1
        assert "the disk or quota is full" in capsys.readouterr().err
        assert not (small_disk / "summary.json").exists()
        assert kept.items() <= (kept := finished(small_disk)).items()
    ballast.unlink()
    assert main(["run", str(workflow)]) == 0
    assert kept and kept.items() <= finished(small_disk).items()
    assert_same(small_disk, few.products)


def test_subbands_of_another_survey_can_be_moved_in(few, tmp_path):
    for folder in few.products.glob("sb*"):
        shutil.copytree(folder, tmp_path / "out" / folder.name)
    before = finished(tmp_path / "out")
    assert main(["run", str(write_workflow(tmp_path, few.inputs, NO_REPORT))]) == 0
    assert finished(tmp_path / "out") == before
    assert_same(tmp_path / "out", few.products)
