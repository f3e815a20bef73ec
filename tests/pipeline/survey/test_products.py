"""What a survey makes of its subbands."""

import shutil
import subprocess

import fsspec
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from distimg.cli.main import main
from distimg.core.runtime import Runtime
from distimg.core.text.units import ARCSEC
from distimg.io.cube.dataset import from_dataset, to_dataset
from distimg.io.cube.store import write_cube
from distimg.io.ms.write import write_ms
from distimg.io.skymodel import read_sky_model
from distimg.pipeline.cluster.pool import Pool, PoolClient
from distimg.pipeline.survey import run
from distimg.pipeline.survey.combine import Crew
from distimg.pipeline.survey.driver import subbands_of
from distimg.pipeline.survey.results import publish
from distimg.pipeline.survey.workflow import read_workflow
from distimg.simulate import simulate
from tests.surveys import EXAMPLE, GRID, NO_REPORT, summary_of, write_workflow

TRUTH = simulate(EXAMPLE["subband"](0)).truth.sources
FREQUENCIES = 1.2e9 + 50e6 * np.arange(8)


def peak_near(image, header, source):
    """The fitted height of the header's beam at a source, and that beam."""
    x, y = WCS(header).celestial.wcs_world2pix(np.degrees(source.ra), np.degrees(source.dec), 0)
    rows, columns = np.indices(image.shape)
    east, north = (columns - x) * header["CDELT1"], (rows - y) * header["CDELT2"]
    angle = np.radians(header["BPA"])
    along, across = east * np.sin(angle) + north * np.cos(angle), east * np.cos(angle) - north * np.sin(angle)
    beam = 0.5 ** (4 * ((along / header["BMAJ"]) ** 2 + (across / header["BMIN"]) ** 2))
    return (beam * image).sum() / (beam**2).sum(), beam


def test_every_subband_has_its_own_products(reference):
    for name in ("cube.fits", "image.fits", "sources.csv", "summary.json", "report.html"):
        assert (reference / name).is_file()
    for number in range(8):
        summary = summary_of(reference / f"sb{number}")
        assert {"image.fits", "sources.csv", "report.html"} <= set(summary["files"])
        assert summary["mean_rank"] == pytest.approx(number % 2, abs=0.1)
    assert not list(reference.rglob("*.npz")) and not list(reference.rglob("planes"))


def test_the_cube_has_one_beam_and_the_true_spectra(reference):
    cube, header = fits.getdata(reference / "cube.fits", header=True)
    assert WCS(header).spectral.wcs_pix2world(np.arange(8), 0)[0] == pytest.approx(FREQUENCIES)
    assert header["BMAJ"] == pytest.approx(fits.getval(reference / "sb0" / "image.fits", "BMAJ"), rel=0.02)
    for plane, flux in zip(cube[0], TRUTH[0].spectrum(FREQUENCIES), strict=True):
        height, beam = peak_near(plane, header, TRUTH[0])
        assert height == pytest.approx(flux, rel=0.02)
        assert np.abs(plane - height * beam)[beam > 0.01].max() < 0.03 * flux


def test_the_image_is_the_noise_weighted_mean(reference):
    summary = summary_of(reference)
    rms, weights = (np.array([plane[key] for plane in summary["planes"]]) for key in ("rms", "weight"))
    assert weights == pytest.approx(rms**-2 / np.sum(rms**-2))
    expected = np.tensordot(weights, fits.getdata(reference / "cube.fits")[0], 1)
    image, header = fits.getdata(reference / "image.fits", header=True)
    assert image[0, 0] == pytest.approx(expected, abs=1e-7)
    assert header["CRVAL3"] == pytest.approx(weights @ FREQUENCIES)
    assert summary["residual_rms"] < rms.min() / 2  # √8 for independent noise


def test_the_batches_in_which_planes_are_combined_change_nothing(subbands, reference, tmp_path):
    shutil.copytree(reference, tmp_path / "out")
    workflow = read_workflow(write_workflow(tmp_path, subbands / "*.zarr", NO_REPORT))
    for threads in (1, 3, 8):
        crew = Crew(Runtime(PoolClient(Pool(2, "")), 1, threads, 10**9))
        summary = publish(workflow, subbands_of(workflow), {}, 0, crew)
        assert summary["planes"] == summary_of(reference)["planes"]
        for name in ("cube.fits", "image.fits"):
            expected = fits.getdata(reference / name)
            np.testing.assert_allclose(fits.getdata(tmp_path / "out" / name), expected, 1e-6)


def test_sources_are_matched_and_have_their_spectral_indices(reference):
    found = read_sky_model(reference / "sources.csv")
    assert len(found) >= 3
    for source, true in zip(found, TRUTH, strict=False):
        assert np.hypot((source.ra - true.ra) * np.cos(true.dec), source.dec - true.dec) < 0.1 * ARCSEC
        assert source.flux == pytest.approx(true.spectrum(np.array(source.reference_frequency)), rel=0.01)
        assert source.spectral_index_err < 0.05
        assert abs(source.spectral_terms[0] - true.spectral_terms[0]) < 4 * source.spectral_index_err


def test_one_corrupt_subband_in_eight(subbands, reference, tmp_path, capsys):
    shutil.copytree(subbands, tmp_path / "data")
    for chunk in filter(lambda path: path.is_file(), (tmp_path / "data/sb3.zarr/covariance/c").rglob("*")):
        chunk.write_bytes(chunk.read_bytes()[:1000])
    workflow, output = write_workflow(tmp_path, "data/*"), tmp_path / "out"
    assert main(["run", str(workflow)]) == 3
    summary = summary_of(output)
    assert (summary["done"], summary["failed"]) == (7, ["sb3"])
    assert "sb3.zarr" in (cause := summary["subbands"][3]["error"])
    assert cause in capsys.readouterr().err
    assert "sb3 failed" in (output / "report.html").read_text()
    assert not (output / "sb3" / "summary.json").exists()
    cube = fits.getdata(output / "cube.fits")[0]
    assert [np.isnan(plane).all() for plane in cube] == [number == 3 for number in range(8)]

    shutil.rmtree(tmp_path / "data/sb3.zarr")
    shutil.copytree(subbands / "sb3.zarr", tmp_path / "data/sb3.zarr")
    assert main(["run", str(workflow)]) == 0
    assert "1 of 8 subbands to image" in capsys.readouterr().err
    assert fits.getdata(output / "cube.fits") == pytest.approx(
        fits.getdata(reference / "cube.fits"), abs=1e-7
    )


def test_mixed_formats_share_a_chosen_grid_and_keep_the_gap_of_an_unreadable_one(subbands, tmp_path):
    write_ms(simulate(EXAMPLE["subband"](1)), tmp_path / "<b>&é 1.ms")
    (tmp_path / "sb2.ms").write_text("not a Measurement Set")
    inputs = [subbands / "sb0.zarr", "*.ms", subbands / "sb3.zarr"]
    survey = run(write_workflow(tmp_path, inputs, 'method = "dirty"\nfilter = "none"'))
    assert survey.attrs["failed"] == ["sb2"]
    assert survey.frequency.values == pytest.approx(FREQUENCIES[:4])
    assert list(survey.subband.values) == ["sb0", "<b>&é 1", "", "sb3"]
    assert list(survey.cube.isnull().all(["y", "x"]).values) == [False, False, True, False]
    headers = [fits.getheader(path) for path in (tmp_path / "out").glob("*/image.fits")]
    assert len({(header["NAXIS1"], header["CDELT2"]) for header in headers}) == 1
    assert not (tmp_path / "out" / "sources.csv").exists()
    assert "&lt;b&gt;&amp;é 1" in (page := (tmp_path / "out" / "report.html").read_text())
    assert "<b>&é" not in page


def test_cubes_at_a_url_with_uneven_frequencies_and_no_sources(tmp_path, program):
    url = f"memory://{tmp_path.name}"
    for number in (0, 2, 5):
        write_cube(simulate(EXAMPLE["subband"](number).changed(sources=())), f"{url}/sb{number}.zarr")
    workflow = write_workflow(tmp_path, f"{url}/*.zarr", GRID + "auto_threshold = 7")
    summary = run(workflow).attrs["summary"]
    assert (summary["done"], summary["sources"]) == (3, 0)
    assert run(workflow).attrs["summary"] == summary
    fsspec.filesystem("memory").rm(tmp_path.name, recursive=True)
    assert fits.getdata(tmp_path / "out" / "cube.fits", "CHANNELS")["FREQ"] == pytest.approx(
        FREQUENCIES[[0, 2, 5]]
    )
    subprocess.run([program("fitsverify"), "-q", tmp_path / "out" / "cube.fits"], check=True)


def test_another_field_is_left_out_of_the_combined_products(subbands, tmp_path):
    write_cube(simulate(EXAMPLE["subband"](2).changed(dec=50)), tmp_path / "far.zarr")
    summary = run(write_workflow(tmp_path, ["far.zarr", subbands / "sb[01].zarr"])).attrs["summary"]
    assert [plane["subband"] for plane in summary["planes"]] == ["sb0", "sb1"]
    assert "far is left out of the combined products: it shows another field." in summary["warnings"]


def test_a_survey_without_any_image_is_bad_input(tmp_path, capsys):
    (tmp_path / "sb0.ms").touch()
    assert main(["run", str(write_workflow(tmp_path, "*.ms"))]) == 2
    assert "sb0.ms: the file is empty" in capsys.readouterr().err
    assert not (tmp_path / "out" / "summary.json").exists()


def test_the_report_shows_its_plots_and_leads_to_each_subband(reference, browser):
    browser.get_log("browser")
    browser.get((reference / "report.html").as_uri())
    plots = browser.find_elements("css selector", "img.plot")
    assert len(plots) == 4 and all(plot.size["height"] > 100 for plot in plots)
    links = browser.find_elements("css selector", "#subbands a")
    assert [link.text for link in links] == [f"sb{number}" for number in range(8)]
    links[3].click()
    assert "sb3" in browser.title and browser.find_elements("css selector", "img.plot")
    assert browser.get_log("browser") == []


def test_a_subband_with_only_short_baselines_does_not_set_the_beam(subbands, reference, tmp_path):
    core = to_dataset(simulate(EXAMPLE["subband"](1))).isel(antenna=slice(0, 5))
    write_cube(from_dataset(core), tmp_path / "core.zarr")
    workflow = write_workflow(tmp_path, ["core.zarr", subbands / "sb[02].zarr"], GRID + 'filter = "none"')
    summary = run(workflow).attrs["summary"]
    assert [plane["subband"] for plane in summary["planes"]] == ["sb0", None, "sb2"]
    assert summary["warnings"][0].startswith("core is left out of the combined products: its beam is")
    usual = fits.getval(reference / "sb0" / "image.fits", "BMAJ")
    assert summary["beam"]["major_deg"] == pytest.approx(usual, rel=0.02)
