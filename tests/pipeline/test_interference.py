"""The default filter removes the interference and keeps the sky."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from distimg.core.options import ImageOptions, ReadOptions
from distimg.io.inputs import open_observation
from distimg.pipeline.convert.filtering import plan_filtering
from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources
from tests import oracles
from tests.oracles import bright_sky, image, matched
from tests.visibilities import InMemory, load

FIELD = {"size": 256, "scale": "4arcsec"}
CAS_A, CYG_A = np.radians([350.85, 58.815]), np.radians([299.868, 40.734])
CLEAN_FILES = {"lofar-rs509": "*_xst.dat", "lofar-lv614": "*072042_xst.dat"}


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_bright_sky_under_a_strong_and_a_weak_interferer(runtime, seed):
    scene = bright_sky(seed)
    twin = image(runtime, simulate(scene.twin()), **FIELD).summary
    whole = image(runtime, observation := simulate(scene), **FIELD)
    assert twin["mean_rank"] < 0.05 and whole.summary["mean_rank"] == pytest.approx(2, abs=0.1)
    assert matched(whole, observation, 5)[:, 0] == pytest.approx(1, abs=0.01)
    assert whole.summary["residual_rms"] < 1.2 * twin["residual_rms"]
    assert whole.summary["samples_measured"] == pytest.approx(1e5, rel=0.1)
    for change in ({"flagged": 0.05}, {"autocorrelations": False}):
        products = image(runtime, simulate(scene.changed(**change)), **FIELD)
        assert matched(products, observation, 5)[:, 0] == pytest.approx(1, abs=0.02)
        assert products.summary["residual_rms"] < 1.3 * whole.summary["residual_rms"]


@pytest.mark.parametrize(
    "interferers", [[{"inr": 20}, {"inr": -12}], [{"inr": 45}, {"inr": -10}]], ids=["20", "45"]
)
def test_the_dirty_method_finds_the_weak_interferer_too(runtime, interferers):
    products = image(runtime, simulate(bright_sky(3, interferers=interferers)), method="dirty", **FIELD)
    assert products.summary["mean_rank"] == pytest.approx(2, abs=0.1)
    assert products.planes[0].images["dirty"].max() == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize("seed", [0, 1])
def test_in_a_short_scan_a_strong_transmitter_does_not_shield_weak_ones(runtime, seed):
    scene = bright_sky(seed, duration="10min", interferers=[{"inr": 30}, {"inr": 12}, {"inr": -5}])
    products = image(runtime, observation := simulate(scene), **FIELD)
    assert products.summary["mean_rank"] == pytest.approx(3, abs=0.1)
    assert matched(products, observation, 3)[:, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("count", "inr", "seed"), [(9, 10, 0), (9, 10, 1), (9, 25, 0), (9, 25, 1)])
def test_a_crowd_of_equal_transmitters_is_counted(runtime, count, inr, seed):
    observation = simulate(bright_sky(seed, interferers=[{"inr": inr}] * count))
    products = image(runtime, observation, **FIELD)
    assert products.summary["mean_rank"] == pytest.approx(count, abs=0.1)
    assert matched(products, observation, 3)[:, 0] == pytest.approx(1, abs=0.01)
    assert any("dimensions" in warning for warning in products.summary["warnings"])


@pytest.mark.parametrize("seed", range(4))
def test_twelve_transmitters_give_the_right_fluxes_or_a_warning(runtime, seed):
    observation = simulate(bright_sky(seed, interferers=[{"inr": 10}] * 12, epochs=30))
    products = image(runtime, observation, **FIELD)
    right = products.sources and np.abs(matched(products, observation, 3)[:, 0] - 1).max() < 0.01
    assert right or any("could not be told" in text for text in products.summary["warnings"])


def test_a_sky_model_keeps_a_source_that_outshines_the_interferer(runtime):
    scene = bright_sky(4, population=None, sources=[{"flux": 0.5}], interferers=[{"inr": -10}], epochs=20)
    observation = simulate(scene)
    peaks = [
        image(runtime, observation, sky, rank=1, method="dirty", size=64).planes[0].images["dirty"][32, 32]
        for sky in ((), observation.truth.sources)
    ]
    assert peaks[0] < 0.1 and peaks[1] == pytest.approx(0.5, rel=0.03)


def test_sources_outside_the_mask_are_not_taken_for_interference(runtime):
    sources = [{"flux": 0.3}, {"flux": 0.1, "east": "80arcsec", "north": "-100arcsec"}]
    observation = simulate(bright_sky(5, population=None, sources=sources, epochs=30))
    mask = np.zeros((96, 96), bool)
    mask[44:53, 44:53] = True
    products = image(runtime, observation, mask=lambda *_: mask, size=96, scale="4arcsec")
    assert products.planes[0].images["image"][23, 28] == pytest.approx(0.1, rel=0.05)
    assert 1 <= products.summary["mean_rank"] < 2.05
    # Dividing by the response would hide a null on the source, so the response must show none.
    response = products.planes[0].images["response"]
    assert response[23, 28] == pytest.approx(np.median(response), abs=0.03)


@pytest.mark.parametrize("phase", [25, 35, 45])
@pytest.mark.parametrize("seed", [0, 1])
def test_an_uncalibrated_sky_is_not_taken_for_interference(runtime, phase, seed):
    scene = bright_sky(seed, gains={"phase": phase, "amplitude": 0.1}, interferers=[{"inr": 10}], epochs=30)
    default = image(runtime, observation := simulate(scene), **FIELD)
    plain = image(runtime, simulate(scene.twin()), filter="none", **FIELD)
    assert default.summary["mean_rank"] == pytest.approx(1, abs=0.1)
    assert matched(default, observation, 1)[:, 0] == pytest.approx(
        matched(plain, observation, 1)[:, 0], rel=0.05
    )


@pytest.mark.parametrize("method", ["clean", "aml"])
def test_a_sky_model_that_is_too_bright_is_corrected(runtime, method):
    observation = simulate(bright_sky(6, epochs=30))
    sky = [replace(source, flux=5 * source.flux) for source in observation.truth.sources[:3]]
    products = image(runtime, observation, sky, method=method, **FIELD)
    assert (
        products.summary["mean_rank"] == pytest.approx(2, abs=0.1)
        and not products.summary["flagged_fraction"]
    )
    assert matched(products, observation, 5)[:, 0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("method", ["clean", "aml"])
@pytest.mark.parametrize("unit", [1e-26, 1e15])
def test_the_unit_of_flux_does_not_matter(runtime, method, unit):
    observation = simulate(four_sources().changed(epochs=40, samples=10000))
    piece, options = load(observation), {"method": method, "size": 64, "scale": "4arcsec"}
    scaled = InMemory(observation.header, replace(piece, data=piece.data * unit, power=piece.power * unit))
    plain, other = (matched(image(runtime, each, **options), observation) for each in (observation, scaled))
    assert other / [unit, 1, 1, unit, 1, 1] == pytest.approx(plain, rel=0.01, abs=1e-3)


def test_hopeless_matrices_and_bad_antennas_are_dropped_and_named(runtime):
    crowd = [{"inr": 10}] + [{"inr": 10, "epochs": "0:6"}] * 20
    observation = simulate(bright_sky(2, interferers=crowd))
    piece, (first, second) = load(observation), np.triu_indices(27, 1)
    hot, dead = (first == 5) | (second == 5), (first == 9) | (second == 9)
    piece.data[..., hot] += oracles.normal(np.random.default_rng(0), 60, 1, 1, 26) * np.sqrt(100 * 12 / 1e5)
    piece.power[..., 5] += 100
    piece.data[..., dead] = piece.weight[..., dead] = 0
    products = image(runtime, InMemory(observation.header, piece), **FIELD)
    summary = products.summary
    assert (summary["dead_antennas"], summary["hot_antennas"]) == (["ANT9"], ["ANT5"])
    assert summary["abandoned_matrices"] == 6 and summary["flagged_fraction"] == pytest.approx(0.1)
    assert matched(products, observation, 3)[:, 0] == pytest.approx(1, abs=0.01)


def station(data, folder):
    (path,), (caltable,) = (data / folder).glob(CLEAN_FILES[folder]), (data / folder).glob("CalTable*")
    return open_observation([path], ReadOptions(caltable=caltable))


def brightest_two(products):
    pixels = [products.grid.to_pixel(*products.header.centre.to_lmn(*where)[:2]) for where in (CAS_A, CYG_A)]
    return np.array([products.planes[0].images["image"][round(y), round(x)] for y, x in pixels])


@pytest.mark.parametrize("folder", CLEAN_FILES)
def test_a_real_sky_is_kept_with_a_warning(runtime, data, folder):
    default, plain = (
        image(runtime, station(data, folder), **options) for options in ({}, {"filter": "none"})
    )
    assert default.summary["mean_rank"] == 0 and any(
        "too short" in text for text in default.summary["warnings"]
    )
    assert brightest_two(default) == pytest.approx(brightest_two(plain), rel=0.1)


@pytest.fixture(scope="module", params=CLEAN_FILES)
def ten_real_matrices(request, runtime, data):
    """One real matrix ten times over with new noise, and its two brightest sources without a filter."""
    single, random = station(data, request.param), np.random.default_rng(0)
    header, piece = single.header, load(single)
    header = replace(
        header,
        times=header.times + np.arange(10),
        **{name: np.repeat(getattr(header, name), 10, axis=0) for name in ("durations", "samples", "uvw")},
    )
    piece = replace(
        piece, **{name: np.repeat(getattr(piece, name), 10, axis=0) for name in ("data", "weight", "power")}
    )
    level = np.nanmedian(piece.power)
    piece.data[...] += oracles.normal(random, *piece.data.shape) * level / np.sqrt(2e5) * (piece.weight > 0)
    return header, piece, brightest_two(image(runtime, InMemory(header, piece), filter="none"))


@pytest.mark.parametrize("strength", [0.1, 10])
def test_a_burst_in_one_of_ten_real_matrices_goes(runtime, ten_real_matrices, strength):
    header, piece, quiet = ten_real_matrices
    piece = replace(piece, data=piece.data.copy(), power=piece.power.copy())
    level, (first, second) = np.nanmedian(piece.power), np.triu_indices(len(header.antennas), 1)
    burst = oracles.steering(header.uvw[0], header.frequencies[0], 0.7, -0.6) * np.sqrt(strength * level)
    piece.data[3] += burst[first] * burst[second].conj() * (piece.weight[3] > 0)
    piece.power[3] += strength * level
    products = image(runtime, InMemory(header, piece))
    assert products.diagnostics.rank[:, 0].tolist() == [[int(epoch == 3)] * 2 for epoch in range(10)]
    assert brightest_two(products) == pytest.approx(quiet, rel=0.1)


def test_narrow_band_transmitters_in_real_data(runtime, data):
    observation = open_observation([data / "uv-hera/zen.2457698.40355.xx.HH.uvcA.uvfits"], ReadOptions())
    nulled = (image(runtime, observation, method="dirty", size=64).diagnostics.rank > 0).any(axis=(0, 2))
    assert nulled[[61, 25, 933, 382]].all() and nulled.mean() < 0.1


def test_the_filtered_copy_changes_only_what_it_must(runtime):
    scene = four_sources(samples=10000).changed(hands=2, interferers=[{"inr": 15, "epochs": "0:50"}])
    cleaned = plan_filtering(simulate(scene), ImageOptions(size=64, scale="4arcsec"), runtime).observation
    before, after, twin = load(simulate(scene)), load(cleaned), load(simulate(scene.twin()))
    assert np.mean((after.data[50:] == before.data[50:]).all(axis=-1)) > 0.98
    assert np.std(after.data[:50] - twin.data[:50]) < 0.5 / np.sqrt(1e4)
    assert after.power[:50] == pytest.approx(twin.power[:50], abs=0.03)


def test_wsclean_images_the_filtered_copy_as_it_does_the_twin(cli, program, tmp_path):
    from distimg.io.ms import write_ms

    scene = four_sources(samples=10000).changed(hands=2)
    write_ms(simulate(scene), tmp_path / "raw.ms")
    write_ms(simulate(scene.twin()), tmp_path / "twin.ms")
    assert cli("filter", tmp_path / "raw.ms", "-o", tmp_path / "filtered.ms") == 0
    for name in ("twin", "filtered"):
        command = [
            program("wsclean"),
            "-name",
            name,
            "-size",
            "128",
            "128",
            "-scale",
            "3asec",
            "-weight",
            "natural",
        ]
        subprocess.run(
            [*command, f"{name}.ms"],
            cwd=tmp_path,
            check=True,
            capture_output=True,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
    twin, ours = (fits.getdata(tmp_path / f"{name}-dirty.fits") for name in ("twin", "filtered"))
    assert np.abs(ours - twin).max() < 0.05 * twin.max()
