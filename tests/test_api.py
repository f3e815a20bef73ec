"""The Python API."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from distributed import Client, get_task_stream

import distimg

SCENE = {
    "epochs": 24,
    "samples": 100000,
    "sources": [{"flux": 0.01, "ra": 32.02, "dec": 60.01}],
    "interferers": [{"inr": 10}],
}
GRID = {"size": 64, "scale": "4arcsec"}


@pytest.fixture(scope="module", autouse=True)
def client():
    with Client(
        processes=False,
        n_workers=1,
        threads_per_worker=2,
        dashboard_address=None,
        host="127.0.0.1",
        protocol="tcp",
    ) as client:
        yield client


def test_every_export_exists():
    assert all(getattr(distimg, name) for name in distimg.__all__)
    assert not hasattr(distimg, "imag") and "image" in dir(distimg)


@pytest.mark.parametrize("first", ["import distimg.simulate.scenes", "import distimg"])
def test_simulate_is_a_verb_and_a_package(first):
    code = f"{first}; from distimg import simulate; assert callable(simulate) and distimg.simulate.Scene"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_image_runs_on_the_callers_client_and_matches_its_files(client, tmp_path):
    with get_task_stream(client) as stream:
        result = distimg.image(distimg.simulate(SCENE), tmp_path, rank=1, **GRID)
    assert stream.data and client.status == "running"
    assert result.image.dims == ("frequency", "y", "x") and result.attrs["summary"]["mean_rank"] == 1
    assert np.array_equal(result.image.astype("f4"), fits.getdata(tmp_path / "image.fits")[0])
    brightest = result.isel(source=0)
    assert [brightest.ra_deg, brightest.dec_deg] == pytest.approx([32.02, 60.01], abs=1 / 3600)
    assert brightest.flux == pytest.approx(0.01, rel=0.03)
    peak = result.image[0].argmax(["x", "y"])
    place = WCS(result.attrs["wcs"]).pixel_to_world_values(int(peak["x"]), int(peak["y"]))
    assert place == pytest.approx((32.02, 60.01), abs=4 / 3600)
    east_north = np.radians([0.02 * np.cos(np.radians(60)), 0.01])
    assert [result.l[peak["x"]], result.m[peak["y"]]] == pytest.approx(east_north, abs=np.radians(4 / 3600))
    header = fits.getheader(tmp_path / "image.fits")
    beam = [result[f"beam_{name}"].item() for name in ("major_arcsec", "minor_arcsec", "angle_deg")]
    assert beam == pytest.approx([header["BMAJ"] * 3600, header["BMIN"] * 3600, header["BPA"]])
    table = Table.read(tmp_path / "sources.csv")
    for column in table.colnames[:6]:
        assert result[column].values == pytest.approx(table[column].data, rel=1e-3), column


def test_gains_come_with_the_images():
    scene = SCENE | {"sources": [{"flux": 1}], "interferers": [], "gains": {"phase": 10}}
    result = distimg.image(distimg.simulate(scene), filter="none", selfcal="phase", solint=12, **GRID)
    assert dict(result.gain.sizes) == {"frequency": 1, "time": 2, "pol": 1, "antenna": 14}


def test_filter_gives_a_cube_without_the_interferer():
    cube = distimg.simulate(SCENE)
    filtered = distimg.filter(cube, rank=1, **GRID)
    before, after = (distimg.inspect(data).eigenvalue.max() for data in (cube, filtered))
    assert before > 12 and after < 1.2 and filtered.attrs["summary"]["mean_rank"] == 1


def test_a_cube_survives_the_trip_through_files(tmp_path):
    cube = distimg.simulate(SCENE)
    distimg.simulate(SCENE, tmp_path / "a.ms")
    stored = distimg.ingest(tmp_path / "a.ms", tmp_path / "a.zarr")
    assert stored.covariance.chunks and np.array_equal(stored.covariance, cube.covariance)
    with pytest.raises(distimg.InputError, match="the input"):
        distimg.filter(stored, tmp_path / "a.zarr", overwrite=True)


def test_inspect_names_bad_antennas_and_counts_flags():
    cube = distimg.simulate(SCENE | {"interferers": []}).load()
    cube.flag[..., 3, :] = cube.flag[..., :, 3] = True
    cube.covariance[..., 5, :] *= 9
    cube.covariance[..., :, 5] *= 9
    summary = distimg.inspect(cube).attrs["summary"]
    assert (summary["dead_antennas"], summary["hot_antennas"]) == (["RT3"], ["RT5"])
    assert summary["flagged_fraction"] + summary["absent_fraction"] == pytest.approx(13 / 91)
    assert summary["eigenvalues"]["median"][0] == pytest.approx(1 + 12 * 0.01, abs=0.02)


def test_inspect_reads_a_bounded_sample():
    found = distimg.inspect(distimg.simulate({"epochs": 300, "array": {"antennas": 3}}))
    assert found.sizes["epoch"] == len(set(found.epoch.values)) == 256 and found.epoch[-1] == 299


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(distimg.InputError, match="did you mean 'weight'"):
        distimg.image("any.ms", weigth="uniform")


def test_the_examples_in_the_docs_run(capsys):
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text(encoding="utf-8")
    # The last example makes a client of its own; this file's is already the default.
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:-1]), {})
    assert "SkyCoord" in capsys.readouterr().out


@pytest.mark.parametrize("inputs", [None, np.zeros((2, 2)), iter(["obs.ms"]), ["obs.ms", 3]])
@pytest.mark.parametrize("verb", ["image", "filter", "inspect"])
def test_what_is_no_input_is_refused(verb, inputs):
    with pytest.raises(distimg.InputError, match="must be a path, a cube or a list of them"):
        getattr(distimg, verb)(inputs)


def test_a_folder_of_products_is_no_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(distimg.InputError, match="must be a local folder"):
        distimg.image("obs.ms", "memory://night/images")
    with pytest.raises(distimg.InputError, match="must be a local folder"):
        distimg.demo("memory://night/images")


@pytest.mark.parametrize(("address", "wanted"), [(None, False), ("8790", True)])
def test_only_an_address_turns_the_dashboard_on(address, wanted, monkeypatch):
    seen = []
    monkeypatch.setattr("distimg.api.verbs.connect", lambda _, dashboard: seen.append(dashboard))
    distimg.simulate(SCENE, dashboard_address=address)
    assert seen[0].wanted() is wanted
