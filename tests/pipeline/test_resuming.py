"""`image` and `filter` go on from what a stopped run finished, and from nothing else."""

import errno
import gc
import os
import shutil
import time
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest

import distimg
from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.options import ImageOptions
from distimg.core.products import Track
from distimg.equation import filtered
from distimg.graph.plan import check_image_memory
from distimg.io.cube import store as cubes
from distimg.pipeline.convert import filtering
from distimg.pipeline.imaging import products
from distimg.pipeline.imaging.memory import client_needs
from distimg.pipeline.imaging.run import image_to_folder
from distimg.pipeline.resume import fingerprint, records
from distimg.pipeline.resume.checkpoints import CheckpointStore
from distimg.pipeline.resume.runs import resumable
from tests.surveys import RESILIENCE

content = RESILIENCE["content"]
SCENE = {
    "array": {"antennas": 10},
    "epochs": 16,
    "channels": 3,
    "samples": 100000,
    "sources": [{"flux": 0.2, "east": "41arcsec"}],
    "interferers": [{"inr": 10}],
}
FLAGS = ["--size", 48, "--scale", "6arcsec", "--rank", 1]
OPTIONS = ImageOptions.parse({})


@pytest.fixture(scope="module")
def source(cli, tmp_path_factory):
    distimg.simulate(SCENE, path := tmp_path_factory.mktemp("input") / "in.ms")
    return path


def stopped(cli, monkeypatch, name, *words):
    """Press Ctrl-C once the checkpoint of this name is saved."""
    save = CheckpointStore.save

    def save_and_stop(store, saved, state):
        save(store, saved, state)
        if saved == name:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(CheckpointStore, "save", save_and_stop)
        assert cli(*words) == 130


def interrupt(*_):
    raise KeyboardInterrupt


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(name) or function(*given))
    return calls


def test_a_cube_resumes_from_its_planes_and_cycles(cli, source, tmp_path, monkeypatch, capsys):
    flags = [*FLAGS, "--channels-out", 3, "--join-channels", "--selfcal", "phase", "--no-report"]
    words = "image", source, "-o", (out := tmp_path / "out"), *flags
    assert cli(*words) == 0
    expected = content(out)
    shutil.rmtree(out)
    stopped(cli, monkeypatch, "plane2", *words)
    assert [path.name for path in out.iterdir()] == [".distimg-partial"]
    (damaged,) = out.rglob("finished-plane1.npz")
    with damaged.open("r+b") as file:
        file.seek(damaged.stat().st_size // 2)
        file.write(b"bad sector")
    assert "The same command resumes" in capsys.readouterr().err
    solved = counted(monkeypatch, products, "solve")
    assert cli(*words) == 0
    log = capsys.readouterr().err
    for words in ("the continuum finished", "is damaged", "1 of 3 planes finished", "after cycle 0"):
        assert words in log
    assert len(solved) == 2
    np.testing.assert_equal(content(out), expected)


def test_filter_resumes_from_its_model_and_pieces(cli, source, tmp_path, monkeypatch, capsys):
    words = "filter", source, "-o", (out := tmp_path / "out") / "copy.ms", *FLAGS, "--output-column", "CLEAN"
    pieces = counted(monkeypatch, filtered, "refill")
    assert cli(*words) == 0
    expected, once = content(out), len(pieces)
    shutil.rmtree(out)

    with monkeypatch.context() as patch:
        patch.setattr("distimg.io.ms.copy.add_history", interrupt)
        assert cli(*words) == 130
    assert not (out / "copy.ms").exists()
    capsys.readouterr()
    assert cli(*words) == 0
    log = capsys.readouterr().err
    assert "the sky model finished" in log and "pieces filtered" in log and "cycle 0" not in log
    assert len(pieces) == 2 * once > 0
    np.testing.assert_equal(content(out), expected)


def test_sigkill_at_a_random_moment(cli, source):
    case = RESILIENCE["Case"]("filter", SCENE, source.name, "copy.ms", " ".join(map(str, FLAGS)))
    assert len(RESILIENCE["command_trials"](source.parent, case, 1, seed=0)) == 1


def left_behind(folder, inputs, options=OPTIONS, error=KeyboardInterrupt):
    """Stop a run after one checkpoint. Gives what it found of the one before."""
    with pytest.raises(error), resumable(folder, "out", inputs, options) as store:
        found = store.load("work")
        store.save("work", {"done": np.arange(2)})
        raise error
    return found


def test_other_options_inputs_or_code_start_afresh(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", "distimg")
    first, twin, sky = (tmp_path / name for name in ("a.uvfits", "b.uvfits", "sky.csv"))
    for path in (first, twin, sky):
        path.write_text("same")
        os.utime(path, (0, 0))
    inputs, options = [first], ImageOptions.parse({"sky_model": sky})

    def afresh(reason):
        caplog.clear()
        assert left_behind(tmp_path, inputs, options) is None and reason in caplog.text
        assert left_behind(tmp_path, inputs, options) is not None

    afresh("")
    options = options.model_copy(update={"size": 64})
    afresh("size was null and is now 64")
    sky.write_text("else")
    afresh("the sky_model file was modified")
    os.utime(first, (1, 1))
    afresh("the input was modified")
    time.sleep(0.02)  # the kernel's clock for files ticks every 10 ms at worst
    first.write_text("else")
    os.utime(first, (1, 1))
    afresh("the input was modified")
    os.utime(twin, (1, 1))
    inputs = [twin]
    afresh("the input was modified")
    monkeypatch.setattr(fingerprint, "code_version", lambda: "9")
    afresh('is now "9"')


def test_a_refusal_keeps_earlier_work_and_leaves_none_of_its_own(source, tmp_path):
    left_behind(tmp_path, [source], error=InputError)
    assert not any(tmp_path.iterdir())
    left_behind(tmp_path, [source], error=MemoryError)
    assert left_behind(tmp_path, [source], error=InputError) and left_behind(tmp_path, [source])


def test_what_cannot_be_compared_is_not_resumed(source, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    assert fingerprint.run_fingerprint([source], OPTIONS.model_copy(update={"sky_model": pipe})) is None
    assert fingerprint.run_fingerprint([source, distimg.simulate(SCENE)], OPTIONS) is None


def test_records_come_back_exactly_and_only_as_our_own_classes(monkeypatch):
    value = [Track("fixed", 0.1, np.float32(0.2), np.inf, *range(5)), (slice(1, 2), None), {"a": np.eye(2)}]
    arrays = records.packed(value)
    assert repr(records.unpacked(arrays)) == repr(value)
    foreign = arrays["record"].tobytes().replace(b"distimg.core.products:Track", b"builtins:dict")
    with pytest.raises(TypeError, match="cannot hold builtins:dict"):
        records.unpacked(arrays | {"record": np.frombuffer(foreign, np.uint8)})
    monkeypatch.setattr(records, "code_version", lambda: "9")
    assert records.unpacked(arrays) is None


@pytest.mark.parametrize("refused", ["pieces", "output"])
def test_a_quota_with_no_room_for_pieces_still_holds_the_output(cli, source, tmp_path, monkeypatch, refused):
    save, finish, errors = CheckpointStore.save, cubes._finish, []

    def full():
        errors.append(OSError(errno.EDQUOT, "Disk quota exceeded"))
        raise errors[-1]

    if refused == "pieces":
        monkeypatch.setattr(CheckpointStore, "save", lambda *a: full() if "piece" in a[1] else save(*a))
    else:
        monkeypatch.setattr(
            cubes, "_finish", lambda *a: full() if any(tmp_path.rglob("*piece*")) else finish(*a)
        )
    assert cli("filter", source, "-o", (out := tmp_path / "a.zarr"), *FLAGS) == 0 and errors
    assert distimg.inspect(out).eigenvalue.max() < distimg.inspect(source).eigenvalue.max() / 2


def test_the_minor_cycle_s_tables_count_against_the_memory():
    runtime, grid = SimpleNamespace(memory=400e6), Grid(1024, 1e-5)
    assert check_image_memory("in.ms", grid, client_needs(grid, OPTIONS, 6), runtime) > 0
    asked = ImageOptions.parse({"scales": "0,10arcsec,30arcsec,90arcsec", "spectral_terms": 3})
    with pytest.raises(InputError, match="lower --size, --scales, --spectral-terms or --threads"):
        check_image_memory("in.ms", grid, client_needs(grid, asked, 6), runtime)


def test_planes_do_not_pile_up_and_python_still_gets_them(runtime, tmp_path):
    distimg.simulate(SCENE | {"channels": 8, "epochs": 2}, path := tmp_path / "wide.zarr")
    # A plane also leaves 100 kB of small objects to the garbage collector, so its images must dwarf that.
    options = {"size": 384, "scale": "3arcsec", "method": "dirty", "filter": "none", "report": False}

    def peak(planes):
        gc.collect()
        tracemalloc.start()
        try:
            settings = ImageOptions.parse(options | {"channels_out": planes, "channels": f"0:{planes}"})
            image_to_folder([path], tmp_path / "out", settings, runtime, overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Imports, and tables of the interpreter that happen to grow, add to one run and not to the next.
    few, many = (min(peak(planes) for _ in range(2)) for planes in (2, 8))
    assert many - few < 6 * 3 * 384**2 * 4 / 2  # half of the six planes' three images
    result = distimg.image(path, tmp_path / "python", channels_out=8, **options)
    assert isinstance(result["image"].variable._data, np.ndarray)
    assert np.array_equal(result["image"], RESILIENCE["fits"].getdata(tmp_path / "out" / "image.fits")[0])


@pytest.mark.parametrize("prefix", ["", "RS509_"])
def test_a_station_file_s_header_counts_as_part_of_the_input(tmp_path, prefix):
    (data := tmp_path / f"{prefix}20170621_072634_sb350_xst.dat").touch()
    (header := tmp_path / "20170621_072634_xst.h").write_text("--rcumode=3")
    before = fingerprint.fingerprint(str(data), {})
    header.write_text("--rcumode=5 ")
    assert fingerprint.fingerprint(str(data), {}) != before


def test_pieces_of_a_sky_model_of_another_size_are_not_reused(cli, source, tmp_path, monkeypatch):
    """The memory, which may differ between the runs, decides that size."""
    words = "filter", source, "-o", (out := tmp_path / "copy.zarr"), "--rank", 1, "--nmiter", 1
    monkeypatch.setattr(filtering, "size_of_beam", lambda _, grid: grid.size)
    with monkeypatch.context() as patch:
        patch.setattr(cubes, "_finish", interrupt)
        assert cli(*words) == 130
    assert any(tmp_path.rglob("*piece*")) and not out.exists()
    monkeypatch.setattr(filtering, "size_of_beam", lambda _, grid: grid.size + 32)
    pieces = counted(monkeypatch, filtered, "refill")
    assert cli(*words) == 0 and pieces
