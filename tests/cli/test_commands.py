"""Each command from end to end, on simulated data."""

import json
import os
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from casacore.tables import table
from PIL import Image

SCENE = """
epochs = 24
channels = 2
hands = 2
samples = 100000
[[sources]]
flux = 0.01
east = "40arcsec"
north = "-20arcsec"
[[interferers]]
inr = 10
"""
GRID = ("--size", 64, "--scale", "4arcsec")
SOURCE = (32 - 5, 32 - 10)


@pytest.fixture(scope="module")
def ms(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("nuit d'été")
    (folder / "scene.toml").write_text(SCENE)
    assert cli("simulate", folder / "scene.toml", "-o", folder / "a b.ms") == 0
    return folder / "a b.ms"


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def column(path, name="DATA"):
    with table(str(path), ack=False) as main:
        return main.getcol(name)


def test_image_writes_its_products_and_the_command_that_repeats_it(cli, ms, tmp_path, capsys):
    assert cli("image", ms, "-o", tmp_path, *GRID, "--rank", 1) == 0
    summary = strict((tmp_path / "summary.json").read_text())
    images = {f"{name}.fits" for name in ("dirty", "psf", "image", "model", "residual", "response")}
    assert set(summary["files"]) == images | {
        "sources.csv",
        "sources.txt",
        "transmitters.csv",
        "report.html",
        "summary.json",
    }
    assert {"residual_rms", "flagged_fraction", "major_cycles", "stop_reason", "seconds", "version"} < set(
        summary
    )
    assert summary["mean_rank"] == summary["options"]["rank"] == 1
    assert fits.getdata(tmp_path / "image.fits")[0, 0][SOURCE] == pytest.approx(0.01, rel=0.03)
    assert "report.html" in capsys.readouterr().out

    again = shlex.split(summary["command"])[1:]
    assert cli(*again) == 2 and "--overwrite" in capsys.readouterr().err
    assert cli(*again, "--overwrite", "--no-report", "--filter", "none", "--method", "dirty") == 0
    assert {path.name for path in tmp_path.iterdir()} == {
        "dirty.fits",
        "psf.fits",
        "image.fits",
        "summary.json",
    }


def test_a_plain_run_imports_nothing_it_does_not_need(ms, tmp_path):
    words = [
        "image",
        ms,
        "-o",
        tmp_path,
        *map(str, GRID),
        "--no-report",
        "--filter",
        "none",
        "--method",
        "dirty",
    ]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "distimg", *words], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "Traceback" not in done.stderr
    assert not imported & {
        "astropy.wcs",
        "astropy.coordinates",
        "xarray",
        "matplotlib",
        "zarr",
        "bokeh.models",
    }


def test_wsclean_predicts_the_direct_sum_from_the_model(cli, ms, tmp_path, program):
    copy = shutil.copytree(ms, tmp_path / "copy.ms")
    assert cli("image", ms, "-o", tmp_path, *GRID, "--rank", 1, "--no-report") == 0
    model = fits.getdata((tmp_path / "model.fits").rename(tmp_path / "w-model.fits"))[0, 0]
    words = [
        program("wsclean"),
        "-j",
        "1",
        "-predict",
        "-use-wgridder",
        "-no-small-inversion",
        "-name",
        "w",
        copy,
    ]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run(words, cwd=tmp_path, check=True, capture_output=True, env=environment)
    y, x = np.nonzero(model)
    l, m = np.radians(4 / 3600) * np.array([32 - x, y - 32])
    cross = column(copy, "ANTENNA1") != column(copy, "ANTENNA2")
    uvw = column(copy, "UVW")[cross] * column(copy / "SPECTRAL_WINDOW", "CHAN_FREQ")[0, 0] / 299792458
    direct = np.exp(2j * np.pi * uvw @ [l, m, np.sqrt(1 - l**2 - m**2) - 1]) @ model[y, x]
    assert model[SOURCE] == model.max() and model.sum() == pytest.approx(0.01, rel=0.1)
    assert np.abs(column(copy, "MODEL_DATA")[cross, 0, 0] - direct).max() < 1e-3 * model.sum()


def test_a_mask_keeps_clean_out(cli, ms, tmp_path):
    allowed = np.zeros((64, 64))
    allowed[40:, 40:] = 1
    fits.writeto(tmp_path / "mask.fits", allowed)
    assert (
        cli("image", ms, "-o", tmp_path, *GRID, "--rank", 1, "--mask", tmp_path / "mask.fits", "--niter", 50)
        == 0
    )
    assert not fits.getdata(tmp_path / "model.fits")[0, 0][allowed == 0].any()


@pytest.mark.parametrize("name", ["clean.ms", "clean.zarr"])
def test_filtered_data_image_well_without_a_filter(cli, ms, tmp_path, capsys, name):
    before = column(ms)
    assert cli("filter", ms, "-o", tmp_path / name, *GRID, "--rank", 1) == 0
    assert "Cross-hands" in capsys.readouterr().out and np.array_equal(column(ms), before)
    assert cli("image", tmp_path / name, "-o", tmp_path, *GRID, "--filter", "none", "--method", "dirty") == 0
    dirty = fits.getdata(tmp_path / "dirty.fits")[0, 0]
    assert dirty[SOURCE] == dirty.max() == pytest.approx(0.01, rel=0.03)
    assert cli("filter", ms, "-o", ms, "--overwrite") == 2 and "the input" in capsys.readouterr().err


def test_ingest_selects_and_replaces_only_on_request(cli, ms, tmp_path):
    cube = tmp_path / "cube.zarr"
    assert cli("ingest", ms, "-o", cube, "--epochs", "2:5") == 0
    assert cli("ingest", ms, "-o", cube) == 2
    assert xr.open_zarr(cube).covariance.shape == (2, 3, 2, 14, 14)
    assert cli("ingest", ms, "-o", cube, "--cross-hands", "--overwrite") == 0
    assert xr.open_zarr(cube).covariance.shape == (2, 24, 4, 14, 14)


def test_ingest_correlates_voltages(cli, tmp_path):
    np.save(tmp_path / "v.npy", np.random.default_rng(0).normal(size=(3, 8000, 2)) @ [1, 1j])
    (tmp_path / "layout.csv").write_text("name,east,north,up\na,0,0,0\nb,9,1,0\nc,2,7,0\n")
    recording = (
        "--longitude 6.6 --latitude 52.9 --sample-rate 1MHz --frequency 60MHz --start 2024-03-01T18:00:00"
    )
    words = ["--layout", tmp_path / "layout.csv", *recording.split(), "--fft-channels", 4]
    assert cli("ingest", tmp_path / "v.npy", "-o", tmp_path / "v.zarr", *words) == 0
    assert xr.open_zarr(tmp_path / "v.zarr").covariance.shape == (4, 1, 1, 3, 3)


def test_inspect_sees_the_interferer(cli, ms, capsys):
    assert cli("inspect", ms, "--json") == 0
    found = strict(capsys.readouterr().out)
    assert (found["antennas"], found["epochs"], found["channels"], found["flagged_fraction"]) == (
        14,
        24,
        2,
        0,
    )
    # One interferer of power 10 on 14 antennas, over a diagonal of 11.
    assert found["eigenvalues"]["median"][0] == pytest.approx((14 * 10 + 1) / 11, rel=0.05)
    assert cli("inspect", ms) == 0
    assert f"--size {found['suggested']['size']} --scale" in capsys.readouterr().out


def test_inspect_ends_with_a_command_that_runs(cli, ms, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "images").mkdir()
    assert cli("inspect", ms, "--channels", "1:") == 0
    *_, verdict, command = capsys.readouterr().out.split("\n\n")
    assert verdict.startswith("Verdict: ")
    assert cli(*shlex.split(command.splitlines()[1])[1:], "--no-report", "--method", "dirty") == 0
    assert strict((tmp_path / "images-2" / "summary.json").read_text())["options"]["channels"] == "1:"


def test_the_demo_finds_the_sources_and_runs_twice(cli, tmp_path, monkeypatch, capsys, browser):
    monkeypatch.chdir(tmp_path)
    assert cli("demo") == cli("demo") == 0
    folder = tmp_path / "distimg-demo"
    found = [source["filtered"] for source in strict((folder / "summary.json").read_text())["demo"]]
    assert np.mean([source["flux"] for source in found]) == pytest.approx(0.01, rel=0.03)
    assert all(source["offset_arcsec"] < 1 for source in found)
    assert f"{1e3 * found[0]['flux']:.2f}" in capsys.readouterr().out
    smeared = strict((folder / "summary.json").read_text())["demo_smeared"]
    quiet, spoilt, filtered = smeared["residual_rms"].values()
    assert spoilt > 20 * quiet and filtered < 1.3 * quiet
    assert [row["azimuth_deg"] for row in smeared["transmitters"]] == pytest.approx([130], abs=1)
    Image.open(folder / "demo.png").verify()
    browser.get_log("browser")
    for page, plots in (("demo.html", 6), ("report.html", 9)):
        browser.get((folder / page).as_uri())
        assert len(browser.find_elements("css selector", "img.plot")) == plots
    assert browser.get_log("browser") == []


def test_inspect_writes_large_figures_in_full(cli, tmp_path, capsys):
    (tmp_path / "scene.toml").write_text('epochs = 257\nchannel_width = "20MHz"\nsamples = 1000\n')
    assert cli("simulate", tmp_path / "scene.toml", "-o", tmp_path / "long.zarr") == 0
    assert cli("inspect", tmp_path / "long.zarr") == 0
    text = capsys.readouterr().out
    assert "99.6% of the data, from start to end" in text and "270 on the longest" in text
