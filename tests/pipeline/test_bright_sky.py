"""Sky that is as bright as a transmitter, or brighter, neither hides it nor spoils its fit."""

import importlib
from dataclasses import replace

import numpy as np
import pytest

from distimg.core.options import ImageOptions, ReadOptions
from distimg.graph.plan import TooLittleMemory
from distimg.io.inputs import open_observation
from distimg.pipeline.convert import filtering
from distimg.pipeline.imaging.products import plan_bands, prepare
from distimg.simulate import Scene, simulate
from tests.oracles import matched, solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.visibilities import InMemory, load

SHORT_SCANS = {"scans": 6, "integration_time": "2s", "channels": 2}


def noise_over_twins(scene, **options):
    found, twin = solved(simulate(scene), **options), solved(simulate(scene.twin()), filter="none", **options)
    return found, found.planes[0].rms / twin.planes[0].rms


def test_a_fit_lets_go_of_the_extended_sky_that_it_took_before_there_was_a_model(data, monkeypatch, tmp_path):
    """The mast has a sixth of the sky's flux, and scans have four integrations."""
    monkeypatch.syspath_prepend(data.parent / "scenes")
    scenes = importlib.import_module("scenes")
    scene, rms = replace(scenes.extended(), epochs=48, scans=12), {}
    for name, masts in {"twin": (), "mast": (replace(scenes.MAST, inr_db=-21),)}.items():
        scenes.write_ms(tmp_path / name, replace(scene, transmitters=masts))
        products = solved(open_observation([tmp_path / name], ReadOptions()), size=320, scale="12arcsec")
        rms[name] = products.planes[0].rms
    assert rms["mast"] < 1.1 * rms["twin"]
    assert [row["kind"] for row in products.summary["transmitters"]] == ["fixed"]


def polarised_under_a_mast():
    source = {"flux": 0.02, "east": "60arcsec", "polarisation": [0.3, 0, 0]}
    return mast_scene(sources=[source], hands=2, interferers=[MAST | {"inr": -15}], **SHORT_SCANS)


@pytest.mark.parametrize("hands", [("XX", "YY"), ("RR", "LL")])
def test_polarised_sky_does_not_leak_into_stokes_i_through_the_two_hands_filters(hands):
    """Nulling one of 27 dimensions costs 1.04 times the noise, the mast's power 1.03, and an rms scatters."""
    scene = polarised_under_a_mast()
    spoilt, twin = (simulate(each) for each in (scene, scene.twin()))
    found = solved(InMemory(replace(spoilt.header, pols=hands), load(spoilt)), **GRID)
    plain = solved(twin, filter="none", **GRID).planes[0]
    assert found.planes[0].rms < 1.15 * plain.rms
    assert set(found.planes[0].images) - set(plain.images) <= {"response", "unfiltered"}
    assert matched(found, spoilt)[0, 0] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("azimuth", [20, 140, 260])
def test_a_station_finds_a_mast_that_is_weaker_than_a_source(azimuth):
    """CLEAN first takes it for a source on the horizon."""
    scene = {"all_sky": True, "frequency": "60MHz", "duration": "2min", "epochs": 8, "samples": 100_000}
    scene |= {"array": {"antennas": 32, "radius": "20m", "latitude": 53}, "channels": 1}
    scene |= {"sources": [{"flux": 0.8, "east": "0.4rad"}]}
    mast = {"inr": -5, "azimuth": azimuth, "amplitude_spread": 0.1}
    found, noise = noise_over_twins(Scene.parse(scene | {"interferers": [mast]}), size=96, all_sky=True)
    assert found.summary["mean_rank"] == 1 and noise < 1.5


def test_a_station_keeps_a_low_source_beside_a_brighter_one():
    scene = {"all_sky": True, "frequency": "60MHz", "duration": "2min", "epochs": 8, "samples": 100_000}
    scene |= {"array": {"antennas": 32, "radius": "20m", "latitude": 53}, "channels": 1}
    sources = [{"flux": 0.8, "east": "0.4rad"}, {"flux": 0.3, "north": f"{-np.cos(np.radians(12))}rad"}]
    observation = simulate(Scene.parse(scene | {"sources": sources}))
    default, plain = (
        solved(observation, size=96, all_sky=True, filter=each).planes[0].images["image"]
        for each in ("project", "none")
    )
    assert np.nanmax(np.abs(default - plain)) < 1e-3


def beyond_the_default_image():
    """That reaches about 1400″ from the centre, and the first null of the beam is at 2200″."""
    array = {"antennas": 27, "radius": "500m", "longitude": 21.44, "latitude": -30.71}
    sources = [{"flux": 0.1, "east": "1900arcsec"}]
    return mast_scene(array=array, sources=sources, interferers=[MAST | {"inr": -20}], **SHORT_SCANS)


def test_the_sky_model_of_a_filtered_copy_covers_the_primary_beam(runtime):
    scene = beyond_the_default_image()
    planned = filtering.plan_filtering(simulate(scene), ImageOptions(), runtime)
    assert planned.deconvolution["model_flux"] == pytest.approx(0.1, rel=0.01)
    left = load(planned.observation).data - load(simulate(scene.twin())).data
    assert np.std(left) < 0.6 * scene.sample_count**-0.5


def test_that_model_grows_only_as_far_as_memory_allows(runtime):
    observation, options, sizes = simulate(beyond_the_default_image()), ImageOptions(), []
    _, usual, _ = prepare(observation, options, runtime)
    for megabytes in range(60, 260, 2):
        short = replace(runtime, memory=megabytes * 10**6)
        try:
            plan_bands(observation.header, usual, options, short)
        except TooLittleMemory:
            continue
        _, bands, _ = filtering._over_the_beam(observation, options, short)
        plan_bands(observation.header, bands, options, short)
        sizes.append(bands[0].setup.grid.size)
    assert sizes == sorted(sizes) and sizes[0] == usual[0].setup.grid.size < sizes[-1]


def test_the_sky_model_of_a_filtered_copy_holds_the_polarisation_that_would_leak(runtime):
    scene = polarised_under_a_mast()
    options = ImageOptions.parse(GRID)
    filtered, *_ = filtering._with_sky_model(simulate(scene), options, runtime, (), None, "")
    flux = filtered.at.others["Q"].fluxes(scene.frequency).sum()
    assert flux == pytest.approx(0.3 * 0.02, rel=0.03)
