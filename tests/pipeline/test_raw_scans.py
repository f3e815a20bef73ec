"""A filtered copy of short, raw scans, for which there is neither a sky model nor an audit."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from distimg.core.options import ImageOptions
from distimg.kernels.smeared import identify, search
from distimg.pipeline.convert.filtering import without_sky_model
from distimg.simulate import simulate
from tests.pipeline.masts import MAST, mast_scene
from tests.visibilities import InMemory, load

SITE = {"longitude": 21.44, "latitude": -30.71}
RAW = {"raw": True, "amplitude": 0.2, "on_noise": True}
POINTS = [{"flux": 0.02, "east": "300arcsec"}, {"flux": 0.01, "north": "-500arcsec"}]


def short_scan(seed, radius=300, **changes):
    """In its 16 s, the ground's fringes turn by under a cycle on the median baseline."""
    scene = {"seed": seed, "integration_time": "2s", "epochs": 8, "scans": 1, "channels": 3, "gains": RAW}
    scene |= {"channel_width": "1MHz", "array": {"antennas": 27, "radius": radius} | SITE, "sources": POINTS}
    return mast_scene(**scene | changes)


def copied(observation):
    """The copy's visibilities and its summary."""
    filtering = without_sky_model(observation, ImageOptions())
    return load(filtering.observation), filtering.outcome(filtering.measure()).summary


def error_over_noise(scene):
    """Of the copy against the twin. A fit takes some of the noise, which alone gives 0.3."""
    copy, twin = copied(simulate(scene))[0], load(simulate(scene.twin())).data
    noise = twin - load(simulate(scene.twin().changed(exact=True))).data
    return np.std((copy.data - twin) / np.std(noise, axis=(0, 1, 2)))


@pytest.mark.parametrize("seed", range(6))
def test_a_slow_mast_is_told_from_a_brighter_sky(seed):
    assert error_over_noise(short_scan(seed, interferers=[MAST | {"inr": -22, "azimuth": 60 * seed}])) < 1


@pytest.mark.parametrize("on", ["2:3", "5:6"])
def test_a_burst_too_brief_for_a_track_is_removed_under_a_brighter_sky(on):
    scene = short_scan(0, interferers=[MAST | {"inr": -20, "epochs": on}])
    assert error_over_noise(scene) < 0.5
    (row,) = copied(simulate(scene))[1]["transmitters"]
    assert row["kind"] == "unknown" and row["azimuth_deg"] == pytest.approx(MAST["azimuth"], abs=1)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(5006, id="39% of a source while the transmitter is off"),
        pytest.param(5246, id="all of a resolved source, as a mast that smearing cuts into groups"),
    ],
)
def test_a_fit_that_allows_no_sky_does_not_get_to_take(monkeypatch, seed):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "workflows" / "trials")
    trials = importlib.import_module("raw_scans")
    _, (lost, error, _) = trials.judge(*trials.draw(seed))
    assert lost < trials.LOST and error < 1


def few_antennas(seed, antennas, flux, **changes):
    """A mast at -10 dB for 48 s, in which it makes some cycles on most baselines."""
    array, source = {"antennas": antennas, "radius": 600} | SITE, {"flux": flux, "east": "300arcsec"}
    mast = MAST | {"inr": -10, "azimuth": 60 * seed}
    scene = {
        "array": array,
        "epochs": 24,
        "channel_width": "50kHz",
        "sources": [source],
        "interferers": [mast],
    }
    return short_scan(seed, **scene | changes)


@pytest.mark.parametrize("seed", range(6))
def test_on_six_antennas_a_bright_source_does_not_draw_the_search_from_a_mast(seed):
    assert error_over_noise(few_antennas(seed, 6, 0.5)) < 2


@pytest.mark.parametrize("seed", range(6))
def test_a_fast_smeared_fit_that_is_not_proven_is_weighted_down_under_a_bright_sky(monkeypatch, seed):
    monkeypatch.setattr(identify, "fits_better", lambda *_: False)
    scene = few_antennas(seed, 14, 1.0, channel_width="1MHz")
    (copy, summary), given = copied(simulate(scene)), load(simulate(scene))
    rfi = np.abs(given.data - load(simulate(scene.twin())).data) ** 2
    np.testing.assert_array_equal(copy.data, given.data)
    assert np.average(rfi, weights=copy.weight) < 0.1 * np.average(rfi, weights=given.weight)
    assert summary["warnings"]


def with_factor(scene, factors):
    """Its sky is so many times as bright in each integration."""
    piece, sky = load(observation := simulate(scene)), load(simulate(scene.twin().changed(exact=True))).data
    data = piece.data + (np.reshape(factors, (-1, 1, 1, 1)) - 1) * sky
    return InMemory(observation.header, replace(piece, data=data.astype(piece.data.dtype)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "factors"),
    [
        ({}, [0, 0, 0, 1, 0, 0, 0, 0]),
        ({}, [1, 1, 4, 4, 1, 1, 1, 1]),
        ({"major": "100arcsec"}, [1, 1, 4, 4, 1, 1, 1, 1]),
        ({"major": "100arcsec"}, [0, 0, 0, 0, 0, 1, 1, 1]),
    ],
    ids=["flare", "brightening", "jump of the gains", "late on source"],
)
def test_sky_that_changes_within_a_scan_is_kept(seed, shape, factors):
    source = {"flux": 0.1, "east": "300arcsec"} | shape
    observation = with_factor(short_scan(seed, interferers=[], sources=[source]), factors)
    np.testing.assert_array_equal(copied(observation)[0].data, observation.whole.data)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "factors",
    [[0, 0, 0] + [1] * 13, [1] * 6 + [6] + [1] * 9, [1] * 13 + [4] * 3],
    ids=["slew", "flare", "jump"],
)
def test_sky_that_jumps_is_kept_and_the_mast_over_it_removed(seed, factors):
    sources = [{"flux": 0.1, "east": "300arcsec", "major": "60arcsec"}, {"flux": 0.05, "north": "200arcsec"}]
    scene = few_antennas(seed, 14, 0, sources=sources, epochs=16)
    twin, sky = (with_factor(scene.twin().changed(exact=each), factors).whole.data for each in (False, True))
    copy = copied(with_factor(scene, factors))[0]
    error, noise, signal = (np.sqrt(copy.weight) * each for each in (copy.data - twin, twin - sky, sky))
    assert abs(np.vdot(signal, error)) < 0.005 * np.vdot(signal, signal).real
    assert np.linalg.norm(error) < 2 * np.linalg.norm(noise)
    alone, summary = copied(given := with_factor(scene.twin(), factors))
    np.testing.assert_array_equal(alone.weight, given.whole.weight)
    assert not summary["warnings"]


@pytest.mark.parametrize("width", [150, 300, 600])
@pytest.mark.parametrize("radius", [150, 400])
def test_a_resolved_source_does_not_stand_still_on_the_ground(radius, width):
    """Its short baselines do, nearly."""
    for seed in range(5):
        sources = [{"flux": 0.3, "major": f"{width}arcsec"}]
        scene = short_scan(seed, radius, interferers=[], sources=sources, epochs=16, channels=1)
        assert not copied(simulate(scene))[1]["mean_rank"]


def test_raw_gains_without_autocorrelations_start_no_search(monkeypatch):
    starts, starter = [], search.Starter
    monkeypatch.setattr(search, "Starter", lambda scan: starts.append(scan) or starter(scan))
    quiet = {"sources": [{"flux": 1e-3}], "autocorrelations": False}
    copied(simulate(short_scan(0, interferers=[], **quiet)))
    assert not starts
    assert error_over_noise(short_scan(0, interferers=[MAST | {"inr": -28}], **quiet)) < 0.5 and starts


def kinds_in_one_channel(**changes):
    summary = copied(simulate(mast_scene(channels=1, scans=1, epochs=16, **changes)))[1]
    return [row["kind"] for row in summary["transmitters"]]


def test_in_one_channel_the_smearing_tells_most_slow_satellites_from_a_source():
    """At this height some source has its fringe rates, and on one heading of the six also its smearing."""
    satellite = {"inr": -15, "orbit": "60000km", "azimuth": 90, "elevation": 40, "sidelobes": "5min"}
    kinds = [kinds_in_one_channel(interferers=[satellite | {"heading": 60 * n}]) for n in range(6)]
    assert kinds.count(["moving"]) >= 5


def test_in_one_channel_no_source_outside_the_field_is_called_moving():
    """The one towards the pole turns too slowly to be fitted."""
    angles = np.radians(range(0, 360, 60))
    sources = [{"flux": 0.03, "east": 30 * np.sin(each), "north": 30 * np.cos(each)} for each in angles]
    kinds = [kind for each in sources for kind in kinds_in_one_channel(sources=[each], interferers=[])]
    assert len(kinds) >= 5 and set(kinds) == {"celestial"}


@pytest.mark.parametrize("loud", [False, True])
def test_a_loud_baseline_that_no_transmitter_explains_is_kept_with_a_warning(loud):
    piece = load(observation := simulate(short_scan(0, sources=[], interferers=[])))
    piece.data[..., 100] *= 12 if loud else 1
    copy, summary = copied(InMemory(observation.header, piece))
    assert np.array_equal(copy.data, piece.data)
    assert any("could not be told from sky" in each for each in summary["warnings"]) == loud
