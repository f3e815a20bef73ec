"""Today's code against the record of release 37b004a. A failure breaks a user's script or stored work."""

import json
import os
import pkgutil
import shutil
import zipfile

import numpy as np
import pytest
import xarray as xr

import distimg
from tests.release import surface
from tests.release.surface import command, lost

with zipfile.ZipFile(surface.ARCHIVE) as archive:
    EXPECTED = json.loads(archive.read("expected.json"))

# The gridder's accuracy for a dirty image alone, and in a deconvolution.
FINE, COARSE = 1e-4, 2e-3
# The release's response was too high under uneven weights and for two nulls on few antennas, by up to 9%.
# tests/equation/test_statistics.py holds today's to the PSF's peak.
WRONG_RESPONSE = ("briggs", "planes", "whiten", "complex", "phase")


@pytest.fixture(scope="module", autouse=True)
def client():
    with surface.cluster():
        yield


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    shutil.unpack_archive(surface.ARCHIVE, folder := tmp_path_factory.mktemp("stored"))
    return folder


@pytest.fixture(scope="module")
def products(stored, tmp_path_factory):
    work = tmp_path_factory.mktemp("products")
    # The release cleaned flat-spectrum points down to 5σ, and the defaults go further.
    clean = "--scales none --spectral-terms 1 --auto-mask 5 --auto-threshold 5"
    return lambda name: surface.image_case(name, stored / "scenes", work, clean)


@pytest.fixture
def survey(stored, tmp_path):
    surface.date_inputs(folder := shutil.copytree(stored / "survey", tmp_path / "survey"))
    return folder


def assert_same_pixels(found, released, accuracy, name):
    np.testing.assert_allclose(found, released, 0, accuracy * np.nanmax(np.abs(released)), err_msg=name)


def assert_same_sources(found, released):
    """Each released source is listed within half of its error bars, and no clear source is new."""
    found, released = ({key: np.array(x) for key, x in each["sources"].items()} for each in (found, released))
    east = (found["ra_deg"] - released["ra_deg"][:, None]) * np.cos(np.radians(found["dec_deg"])) * 3600
    north = (found["dec_deg"] - released["dec_deg"][:, None]) * 3600
    old, new = np.arange(len(east)), np.hypot(east, north).argmin(axis=1)
    shifts = {
        "flux_err": found["flux"][new] - released["flux"],
        "ra_err_arcsec": east[old, new],
        "dec_err_arcsec": north[old, new],
    }
    for error, shift in shifts.items():
        assert np.abs(shift / released[error]).max() < 0.5, error
        assert found[error][new] == pytest.approx(released[error], rel=0.1), error
    assert np.all(np.delete(found["flux"] / found["flux_err"], new) < 6)


def test_only_additions_pass_the_comparison():
    released = {"keys": {"a": "number", "b": {}}, "columns": ["x", "y"]}
    assert not lost(released, {"keys": {"c": {}, "a": "number", "b": "text"}, "columns": ["x", "y", "z"]})
    assert len(lost(released, {"keys": {"a": "text"}, "columns": ["x", "z", "y"]})) == 3


@pytest.mark.parametrize("name", surface.COMMANDS)
def test_flags_and_choices(name):
    assert not lost(EXPECTED["flags"][name], surface.flags(name))


def test_workflow_keys(survey):
    for table, keys in EXPECTED["workflow"].items():
        for key, value in keys.items():
            for spelling in sorted({key, key.replace("-", "_")}):
                lines = [
                    'inputs = ["data/*"]',
                    'output = "new"',
                    table and f"[{table}]",
                    f"{spelling} = {value}",
                ]
                (survey / "keys.toml").write_text("\n".join(lines))
                assert command("submit", survey / "keys.toml", "--dry-run").startswith("#!"), spelling


@pytest.mark.parametrize("name", surface.FIXED)
def test_images(name, products, stored):
    folder, released = products(name), EXPECTED[name]
    assert not lost(released["layout"], surface.folder_layout(folder))
    found, images = surface.numbers(folder), surface.pixels(folder)
    with np.load(stored / "images.npz") as recorded:
        before = {key.partition("/")[2]: recorded[key] for key in recorded if key.startswith(f"{name}/")}
    if name in WRONG_RESPONSE:
        for each in (images, before):
            each["dirty"] = each["dirty"] * each.pop("response")
    if name == "briggs":  # whose threshold and residual changed with the response
        del before["image"]
    for key, pixels in before.items():
        assert_same_pixels(images[key], pixels, COARSE if "sources" in released else FINE, key)
    assert found["axes"] == pytest.approx(released["axes"], rel=1e-9)
    assert found["beam"] == pytest.approx(released["beam"], rel=COARSE)
    assert found["mean_rank"] == pytest.approx(released["mean_rank"])
    if "sources" in released:
        assert_same_sources(found, released)


@pytest.mark.parametrize("name", surface.AUTOMATIC)
def test_sources_under_the_default_filter(name, products):
    folder, released = products(name), EXPECTED[name]
    assert not lost(released["layout"], surface.folder_layout(folder))
    assert_same_sources(found := surface.numbers(folder), released)
    assert found["mean_rank"] == pytest.approx(released["mean_rank"], abs=0.1)


def test_datasets_and_summaries(stored, tmp_path):
    today = surface.returned(stored / "cube.zarr", stored / "scenes" / "four-sources.toml", tmp_path)
    assert not lost(EXPECTED["returned"], today)


def test_a_stored_cube_is_its_scene_and_gives_the_same_image(stored):
    cube, made = xr.open_zarr(stored / "cube.zarr"), distimg.simulate(stored / "scenes" / "four-sources.toml")
    np.testing.assert_allclose(made.covariance, cube.covariance, rtol=0, atol=1e-5)
    result = distimg.image(stored / "cube.zarr", size=64, scale="4arcsec", filter="none", method="dirty")
    with np.load(stored / "images.npz") as recorded:
        assert_same_pixels(result.dirty[0], recorded["unfiltered/dirty"][0, 0], FINE, "dirty")


def test_gains_are_stored_as_they_were(stored, products):
    folders = stored, products("complex")
    released, found = (xr.open_zarr(folder / "gains.zarr", consolidated=False) for folder in folders)
    assert released.attrs.items() <= found.attrs.items()
    xr.testing.assert_allclose(found[list(released)], released, rtol=0, atol=COARSE)


def test_a_half_done_survey_resumes(survey, capsys):
    def finished():
        paths = survey.glob("out/sb[01]/*")
        return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in paths}

    before, released = finished(), EXPECTED["survey"]
    command("run", survey / "survey.toml")
    assert "sb2: resuming from a checkpoint" in capsys.readouterr().err
    assert before and finished() == before
    assert not lost(released["layout"], surface.folder_layout(survey / "out"))
    assert not lost(released["dataset"], surface.dataset_layout(distimg.run(survey / "survey.toml")))
    assert_same_sources(surface.numbers(survey / "out"), released)


def test_names_in_the_docs_import():
    assert set(EXPECTED["public"]) <= set(distimg.__all__)
    for name in EXPECTED["names"]:
        assert callable(pkgutil.resolve_name(name)), name


def test_calls_in_the_docs_text(stored, tmp_path):
    from distimg.io.layouts import read_layout
    from distimg.io.scene import read_scene
    from distimg.io.skymodel import read_sky_model
    from distimg.io.voltages import VoltageOptions, open_voltages
    from distimg.simulate import simulate
    from distimg.simulate.scenes import four_sources

    (layout := tmp_path / "layout.csv").write_text(
        "name,x,y,z\nA,3828763,442449,5064923\nB,3828746,442592,5064923"
    )
    assert list(read_layout(layout, site=None).names) == ["A", "B"]
    for name in ("sources.csv", "sources.txt"):
        sources = read_sky_model(stored / "survey" / "out" / "sb0" / name)
        assert [source.flux for source in sources] == pytest.approx([0.01] * 4, rel=0.05)
    assert len(simulate(read_scene(stored / "scenes" / "bright-sky.toml")).truth.sources) == 6
    assert len(simulate(four_sources(seed=0, samples=1000, interferer=True)).truth.sources) == 4
    recording = {
        "layout": layout,
        "sample_rate": "4kHz",
        "frequency": "100MHz",
        "start": "2024-03-01T18:00:00",
    }
    voltages = np.ones((2, 8192), np.complex64)
    assert len(open_voltages(voltages, VoltageOptions.parse(recording)).header.frequencies) == 64


# What the last example of each page must leave true.
OUTCOMES = {
    "cube.md": "cube.covariance.size == 72 and matrix.shape == (14, 14) and quiet.sizes['antenna'] == 13",
    "estimators.md": "bound.flux_err.size == 4 and (bound.flux_err > 0).all()",
    "python.md": "abs(result.flux[0] - 0.01) < 3e-4 and distimg.inspect(cleaned).eigenvalue.max() < 1.5",
    "simulate.md": "observation.covariances().shape[-2:] == (27, 27)",
    "surveys.md": "survey.cube.shape == (1, 48, 48) and job.job == '7' and '--nodes=4' in job.script",
    "tutorial.md": "len(Table.read('sky/sources.csv')) == 4",
}


@pytest.mark.parametrize("page", EXPECTED["examples"])
def test_examples_in_the_docs(page, stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {
        "night.zarr": "cube.zarr",
        "workflows/scenes": "scenes",
        "sky": "survey/out/sb0",
        "data/sb0.zarr": "survey/data/sb0.zarr",
    }
    for name, source in files.items():
        shutil.copytree(stored / source, name)
    # The example runs with uniform weights and then submits the file as it is, so the two must agree.
    workflow = (stored / "survey" / "survey.toml").read_text()
    (tmp_path / "survey.toml").write_text(f'{workflow}weight = "uniform"\n')
    # Takes the script, and queues nothing.
    (tmp_path / "sbatch").write_text("#!/bin/sh\ncat > submitted\necho 7\n")
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    names = {"distimg": distimg}
    for block in EXPECTED["examples"][page]:
        exec(block, names)
    assert eval(OUTCOMES[page], names)
