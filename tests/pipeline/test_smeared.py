"""Transmitters as a correlator records them are removed down to the noise of the twin."""

import numpy as np
import pytest

from distimg.core.options import ImageOptions
from distimg.pipeline.convert.filtering import plan_filtering
from distimg.simulate import simulate
from tests.oracles import matched, solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.visibilities import load

SATELLITE = {"inr": -10, "orbit": "navigation", "azimuth": 200, "elevation": 50, "sidelobes": "5min"}
PART = MAST | {"band": ["1400.05MHz", "1400.13MHz"]}
SCENES = {
    "weak": {"interferers": [MAST | {"inr": -30}]},
    "satellite": {"interferers": [SATELLITE]},
    "two masts": {"interferers": [MAST, MAST | {"azimuth": 260, "inr": -15}]},
    "mast and satellite": {"interferers": [MAST, SATELLITE]},
    "near": {"interferers": [MAST | {"distance": "3km"}]},
    "pulsed": {"interferers": [MAST | {"pulse": 0.4}]},
    "part of a channel": {"interferers": [PART]},
    "flags": {"flagged": 0.05},
    "no autocorrelations": {"autocorrelations": False},
    "one channel": {"channels": 1},
}


@pytest.mark.parametrize("name", SCENES)
def test_the_noise_and_the_flux_are_the_twins(name):
    scene = mast_scene(**SCENES[name])
    twin, found = solved(simulate(scene.twin()), filter="none", **GRID), solved(simulate(scene), **GRID)
    # Each transmitter adds its own power to the noise and takes a dimension; an rms scatters by 5%.
    inrs = [10 ** (each["inr"] / 10) for each in SCENES[name].get("interferers", [MAST])]
    floor = (1 + sum(inrs)) * np.sqrt((27**2 - 27) / ((27 - len(inrs)) ** 2 - 27))
    assert found.planes[0].rms < 1.05 * floor * twin.planes[0].rms and not found.summary["warnings"]
    assert len(found.sources) == 1 and matched(found, simulate(scene))[0, 0] == pytest.approx(1, abs=0.01)


def test_one_channel_gives_no_direction():
    (row,) = solved(simulate(mast_scene(interferers=[PART])), **GRID).summary["transmitters"]
    assert row["kind"] == "fixed" and np.isnan(row["azimuth_deg"])
    assert (row["low_hz"], row["high_hz"]) == pytest.approx((1.4e9, 1.4e9 + 209e3), abs=1)


@pytest.mark.parametrize("stokes", [[0, 1, 0], [0.3, 0.4, 0.2]])
def test_all_four_correlations_are_cleaned_of_a_polarised_mast(runtime, stokes):
    scene = mast_scene(epochs=16, scans=1, hands=4, interferers=[MAST | {"polarisation": stokes}])
    filtered = load(plan_filtering(simulate(scene), ImageOptions(), runtime).observation).data
    raw, twin = (load(simulate(each)).data for each in (scene, scene.twin()))
    before, after = (np.std(each, axis=(0, 1, 3)) / np.std(twin, axis=(0, 1, 3)) for each in (raw, filtered))
    assert before.min() > 10 and after.max() < 1.25


def test_close_antennas_with_their_wide_beam_do_not_hide_a_mast_from_the_imager():
    positions = np.random.default_rng(0).uniform(-700, 700, (20, 3)) * [1, 1, 0]
    positions[1] = positions[0] + [0.5, 0, 0]
    scene = mast_scene(
        array={"positions": positions.tolist(), "longitude": 21.44, "latitude": -30.71}, epochs=16, scans=2
    )
    spoilt, twin = (solved(simulate(each), **GRID).summary for each in (scene, scene.twin()))
    assert spoilt["residual_rms"] < 1.4 * twin["residual_rms"]


def least_noise(scene):
    """Over the twin's, by the information on a source that lies in no transmitter's direction."""
    truth, information = simulate(scene).truth, []
    for epoch in range(scene.epochs):
        signatures = truth.signatures(epoch, 0)
        inverse = np.linalg.inv(np.eye(len(signatures)) + signatures @ signatures.conj().T)
        information.append((np.trace(inverse).real / len(signatures)) ** 2)
    return np.mean(information) ** -0.5


@pytest.mark.parametrize("autocorrelations", [True, False])
@pytest.mark.parametrize("inr", [0, 10, 25])
def test_a_strong_mast_leaves_little_more_than_the_least_noise_that_any_filter_could(inr, autocorrelations):
    """Its own noise alone would make 2, 11 and 300 times the twin's."""
    changes = {"channels": 2, "autocorrelations": autocorrelations, "channel_width": "100kHz"}
    scene = mast_scene(interferers=[MAST | {"inr": inr}], integration_time="4s", **changes)
    twin, found = solved(simulate(scene.twin()), filter="none", **GRID), solved(simulate(scene), **GRID)
    assert found.planes[0].rms < 1.25 * least_noise(scene) * twin.planes[0].rms
    flux, *_, error, _, _ = matched(found, simulate(scene))[0]
    assert len(found.sources) == 1 and abs(flux - 1) < 3.5 * error < 0.06


def test_a_scan_under_a_strong_mast_costs_the_quiet_scans_no_weight():
    scene = mast_scene(interferers=[MAST | {"inr": 6, "epochs": "0:8", "flicker": 0}], channels=2)
    twin, found = solved(simulate(scene.twin()), filter="none", **GRID), solved(simulate(scene), **GRID)
    # Dropping that scan would make 1.22.
    assert found.planes[0].rms < 1.22 * twin.planes[0].rms
    assert not any("of the weight" in text for text in found.summary["warnings"])


def test_a_scan_that_is_lost_to_a_crowd_is_warned_of():
    crowd = [MAST | {"azimuth": 70 * n, "inr": 0, "epochs": "0:8"} for n in range(5)]
    array = {"antennas": 9, "radius": "1km", "longitude": 21.44, "latitude": -30.71}
    scene = mast_scene(array=array, interferers=[MAST, *crowd], channels=1, epochs=32, scans=4)
    assert any("of the weight" in text for text in solved(simulate(scene), **GRID).summary["warnings"])


def test_a_mast_is_modelled_where_only_the_imaged_sky_is_slow():
    array = {"antennas": 20, "radius": "5km", "longitude": 21.44, "latitude": -30.71}
    sources, grid = [{"flux": "1mJy", "east": "12arcsec"}], {"size": 128, "scale": "1.2arcsec"}
    scene = mast_scene(array=array, sources=sources, channel_width="20kHz", integration_time="10s")
    twin, found = solved(simulate(scene.twin()), filter="none", **grid), solved(simulate(scene), **grid)
    assert found.summary["mean_rank"] == 1 and found.planes[0].rms < 1.3 * twin.planes[0].rms


def test_unsteady_gains_do_not_cost_a_bright_line_its_weight():
    line = {"frequency": 1.4e9 + 104.5e3, "width": 1e5, "flux": 0.05}
    sources, gains = [{"flux": "5mJy", "east": "60arcsec", "lines": [line]}], {"phase": 3, "interval": 2}
    scene = mast_scene(epochs=8, scans=1, sources=sources, gains=gains)
    twin, found = (
        solved(simulate(scene.twin()), filter="none", **GRID),
        solved(simulate(scene), **GRID),
    )
    assert found.planes[0].images["image"].max() == pytest.approx(
        twin.planes[0].images["image"].max(), rel=0.02
    )


def test_a_mast_whose_signature_wanders_through_a_scan_of_an_hour_is_removed():
    array = {"antennas": 12, "radius": "1km", "longitude": 21.44, "latitude": -30.71}
    scene = mast_scene(array=array, epochs=450, scans=1, duration=3601, channels=1, channel_width="20kHz")
    twin, found = solved(simulate(scene.twin()), filter="none", **GRID), solved(simulate(scene), **GRID)
    # The mast's own noise and its null make 1.21.
    assert found.planes[0].rms < 1.05 * 1.21 * twin.planes[0].rms and not found.summary["warnings"]
    # The noise that both share moves the flux by 1% as well.
    flux, expected = (matched(each, simulate(scene))[0, 0] for each in (found, twin))
    assert flux == pytest.approx(expected, abs=0.01)


def test_a_copy_weights_down_the_baseline_that_alone_decides_a_remote_pair_s_signature(runtime):
    positions = np.random.default_rng(0).uniform(-150, 150, (20, 3)) * [1, 1, 0]
    positions[:2] = [[4000, 3000, 0], [4030, 3000, 0]]
    array = {"positions": positions.tolist(), "longitude": 21.44, "latitude": -30.71}
    scene = mast_scene(array=array, epochs=16, scans=1, interferers=[MAST | {"inr": -20}])
    weight = load(plan_filtering(simulate(scene), ImageOptions(), runtime).observation).weight
    kept = weight.mean(axis=(0, 1)).ravel() / load(simulate(scene)).weight.mean(axis=(0, 1)).ravel()
    assert kept[0] < 0.3 and np.median(kept) > 0.9


def test_a_copy_keeps_what_moves_as_the_sky_does_and_says_so(runtime):
    scene = simulate(mast_scene(sources=[{"flux": 0.1, "east": "30deg"}], interferers=[]))
    filtering = plan_filtering(scene, ImageOptions(), runtime)
    summary = filtering.outcome(filtering.measure()).summary
    assert {row["kind"] for row in summary["transmitters"]} == {"celestial"}
    assert any("moves as the sky does" in warning for warning in summary["warnings"])
    assert load(filtering.observation).data == pytest.approx(load(scene).data, abs=1e-6)
