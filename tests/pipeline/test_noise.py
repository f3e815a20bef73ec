"""The thermal noise, the warnings and the verdict that rest on it, and what `inspect` foresees."""

from dataclasses import replace

import numpy as np
import pytest

from distimg.core.options import ImageOptions
from distimg.pipeline.convert.filtering import plan_filtering
from distimg.pipeline.filterability import filterability
from distimg.pipeline.imaging.noise import Noise, noise_rise, noise_warning
from distimg.pipeline.inspection import inspect_observation
from distimg.report.imaging import render_report
from distimg.report.verdict import verdict
from distimg.simulate import Scene, simulate
from tests.made_up import made_up_products
from tests.oracles import solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.visibilities import InMemory, load

# The radiometer equation, for the scene's 351 baselines, 24 integrations and 4 channels.
THERMAL = 1 / np.sqrt(2 * 8 * 209e3 * 351 * 24 * 4)


@pytest.mark.parametrize("weight", ["natural", "briggs:0"])
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"autocorrelations": False, "noise": {"spread": 0.7}, "flagged": 0.1},
        {"autocorrelations": False, "scans": None},
        {"autocorrelations": False, "scans": None, "channels": 1, "hands": 2},
        {"scans": None, "channels": 1},
    ],
    ids=["integrations", "uneven", "channels", "polarisations", "autocorrelations"],
)
def test_a_quiet_image_has_the_thermal_noise(weight, changes):
    products = solved(simulate(mast_scene(**changes).twin()), weight=weight, **GRID)
    assert products.summary["thermal_rms"] == pytest.approx(products.summary["residual_rms"], rel=0.1)
    assert verdict(products).grade == "good"


@pytest.mark.parametrize("method", ["clean", "dirty"])
def test_nothing_to_measure_gives_null_and_a_warning(method):
    scene = mast_scene(autocorrelations=False, scans=None, channels=1).twin()
    products = solved(simulate(scene), method=method, **GRID)
    assert products.summary["thermal_rms"] is None and verdict(products).grade == "unsure"
    assert "thermal noise could not be measured" in products.summary["warnings"][0]


def test_one_plane_without_a_thermal_noise_is_warned_of_but_not_a_beamformers():
    known = Noise(1.0, 1.0, 1.0, cleaned=True, shallow=False, explained=False)
    unknown = replace(known, thermal=np.nan)
    assert "in 1 of 3 planes" in noise_warning([known, unknown, known], [], 27, 0)
    assert noise_warning([known, replace(unknown, comparable=False)], [], 27, 0) is None


def test_a_bright_sky_is_not_noise():
    scene = mast_scene(autocorrelations=False, sources=[{"flux": 0.03, "east": "300arcsec"}]).twin()
    summary = solved(simulate(scene), filter="none", **GRID).summary
    assert summary["thermal_rms"] == pytest.approx(THERMAL, rel=0.1)


@pytest.mark.parametrize("flagged", [0, 0.1])
def test_rfi_that_differs_between_the_feeds_is_not_thermal_noise(flagged):
    scene = mast_scene(scans=None, channels=1, hands=2, smearing=False, flagged=flagged)
    scene = scene.changed(interferers=[MAST | {"inr": -13}])
    spoilt, twin = (solved(simulate(each), pol="IQ", filter="none", **GRID) for each in (scene, scene.twin()))
    assert spoilt.summary["thermal_rms"] == pytest.approx(twin.summary["residual_rms"], rel=0.1)
    assert verdict(spoilt).grade == "bad"


@pytest.mark.parametrize("antennas", [6, 27])
def test_a_file_that_overstates_its_samples_has_the_noise_that_it_shows(antennas):
    array = {"antennas": antennas, "radius": "1km", "longitude": 21.44, "latitude": -30.71}
    observation = simulate(mast_scene(array=array).twin())
    stated = InMemory(replace(observation.header, samples=20 * observation.header.samples), load(observation))
    honest, overstated = (solved(each, **GRID).summary["thermal_rms"] for each in (observation, stated))
    assert overstated == pytest.approx(honest, rel=0.1)


@pytest.mark.parametrize("interferers", [[], [MAST]])
def test_the_dirty_image_of_a_bright_sky_is_not_blamed_on_rfi(interferers):
    scene = mast_scene(sources=[{"flux": 0.03, "east": "300arcsec"}], interferers=interferers)
    products = solved(simulate(scene), method="dirty", **GRID)
    assert not products.summary["warnings"] and verdict(products).grade == "unsure"


@pytest.mark.parametrize("method", ["clean", "dirty"])
@pytest.mark.parametrize("autocorrelations", [True, False])
def test_rfi_that_is_left_comes_first(autocorrelations, method):
    observation = simulate(mast_scene(autocorrelations=autocorrelations))
    products = solved(observation, filter="none", method=method, **GRID)
    # The RFI raises the visibilities' scatter 50 times.
    assert THERMAL / 1.1 < products.summary["thermal_rms"] < 2 * THERMAL
    assert "RFI is probably left" in products.summary["warnings"][0] and verdict(products).grade == "bad"


def test_a_removed_mast_leaves_the_thermal_noise_and_a_strong_one_is_blamed():
    weak, strong = (
        solved(simulate(mast_scene(interferers=[MAST | {"inr": inr}])), **GRID).summary for inr in (-10, 10)
    )
    assert [weak["thermal_rms"], strong["thermal_rms"]] == pytest.approx([THERMAL] * 2, rel=0.2)
    assert not weak["warnings"] and "adds noise of its own" in strong["warnings"][0]


def test_the_verdict_names_sky_that_was_put_back():
    products = made_up_products()
    audit = {"outcome": "sky put back", "matrices": 3, "put_back": [{"ra_deg": 30.0, "dec_deg": 60.0}]}
    products.summary.update(audit=audit, thermal_rms=0.002)
    top = render_report(products).partition("<h2>Observation")[0]
    assert "5.0 times the thermal noise" in top and "put back: 02h00m00" in top


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_burst_in_a_raw_snapshot_could_be_a_flare(calibrated):
    burst, gains = {"inr": 0, "epochs": "3:4"}, {"raw": not calibrated}
    scene = mast_scene(
        epochs=8, scans=None, duration="0.08s", integration_time="0.01s", channels=1, smearing=False,
        sources=[{"flux": 0.3}], interferers=[burst | {"inr": 10}], gains=gains,
    )  # fmt: skip
    summary = solved(simulate(scene), **GRID).summary
    assert summary["audit"]["matrices"] and any("flare" in text for text in summary["warnings"]) != calibrated


def test_a_snapshot_with_no_measure_of_its_noise_admits_that_rfi_would_not_show():
    scene = mast_scene(epochs=1, scans=None, channels=1, autocorrelations=False, sources=[]).twin()
    summary = solved(simulate(scene), **GRID).summary
    assert summary["thermal_rms"] is None and any("too short" in text for text in summary["warnings"])


@pytest.mark.parametrize("inr", [-10, 5])
def test_a_strong_mast_without_autocorrelations_admits_that_its_noise_counts_as_thermal(inr):
    scene = mast_scene(
        epochs=8, scans=1, channels=2, autocorrelations=False, interferers=[MAST | {"inr": inr}]
    )
    warnings = solved(simulate(scene), **GRID).summary["warnings"]
    assert any("no autocorrelations" in text for text in warnings) == (inr > 0)


def test_filter_warns_of_three_antennas(runtime, monkeypatch):
    monkeypatch.setattr("distimg.pipeline.convert.filtering.scans_suffice", lambda *_: True)
    filtering = plan_filtering(simulate(mast_scene(array={"antennas": 3})), ImageOptions(), runtime)
    assert any("four antennas" in text for text in filtering.outcome(filtering.measure()).summary["warnings"])


@pytest.mark.parametrize(("antennas", "inr"), [(8, -10), (8, None), (12, -10)])
def test_filter_warns_if_it_removes_rfi_from_under_ten_antennas(runtime, antennas, inr):
    scene = mast_scene(array={"antennas": antennas}, interferers=[MAST | {"inr": inr}] if inr else [])
    filtering = plan_filtering(simulate(scene), ImageOptions(), runtime)
    warnings = filtering.outcome(filtering.measure()).summary["warnings"]
    assert any("the array has only" in text for text in warnings) == (antennas < 10 and inr is not None)


def test_the_gaps_between_short_scans_are_not_taken_for_long_integrations():
    header = simulate(mast_scene(epochs=14, scans=7).twin()).header
    pairs_and_singles = header.cut([0, 1, 2, 3, 4, 5, 6, 8, 10, 12], slice(None))
    assert "averaging" not in filterability(pairs_and_singles, 27)["limits"]


@pytest.mark.parametrize(
    ("changes", "possible", "limits"),
    [
        ({}, "yes", []),
        ({"array": {"antennas": 3}}, "no", ["antennas"]),
        ({"array": {"antennas": 4}}, "yes", []),
        ({"dec": -89.9}, "limited", ["pole"]),
        ({"epochs": 2, "scans": 1, "integration_time": "0.1s"}, "limited", ["snapshot"]),
        ({"integration_time": "120s"}, "limited", ["averaging"]),
        ({"scans": None}, "limited", ["short_scans"]),
    ],
)
def test_inspect_says_what_limits_the_filter(changes, possible, limits):
    found = inspect_observation(simulate(mast_scene(**changes).twin())).summary["filtering"]
    assert (found["possible"], list(found["limits"])) == (possible, limits)


def test_inspect_gives_the_cost_and_the_turns_of_an_east_west_array():
    header = (observation := simulate(mast_scene(array={"name": "wsrt"}, dec=60, scans=None).twin())).header
    found, longest = inspect_observation(observation).summary["filtering"], np.ptp(header.uvw[12, :, 0])
    assert found["noise_factor"] == pytest.approx(np.sqrt(182 / 155))
    turns = 7.292e-5 * 8 * longest / 0.2141 * np.cos(np.radians(60))
    assert found["turns_per_integration"]["longest"] == pytest.approx(turns, rel=0.01)


def test_a_bright_skys_own_noise_is_thermal():
    scene = {"array": {"antennas": 12}, "epochs": 24, "channels": 4, "hands": 2, "samples": 10_000}
    summary = solved(
        simulate(Scene.parse(scene | {"sources": [{"flux": 1.5}]})), size=128, scale="8arcsec"
    ).summary
    assert summary["residual_rms"] < 1.5 * summary["thermal_rms"] and not any(
        "rough" in w for w in summary["warnings"]
    )


def test_overstated_samples_do_not_lower_the_thermal_noise_under_a_nulled_transmitter():
    scene = {"array": {"antennas": 14}, "epochs": 30, "channels": 8, "hands": 2, "interferers": [{"inr": 10}]}
    observation = simulate(Scene.parse(scene))
    header = replace(observation.header, samples=1e5 * observation.header.samples)
    summary = solved(InMemory(header, load(observation)), size=64, scale="8arcsec").summary
    assert summary["residual_rms"] == pytest.approx(summary["thermal_rms"], rel=0.3)


def test_the_rise_in_noise_is_never_called_infinite():
    assert noise_rise(27, 1) == f"{np.sqrt(702 / 649):.2f} times" and noise_rise(8, 6) == "several times"


def test_an_image_that_is_all_sky_by_default_is_not_told_to_grow():
    scene = {"all_sky": True, "frequency": "60MHz", "duration": "2min", "epochs": 8, "samples": 100_000}
    scene |= {"array": {"antennas": 12, "radius": "20m"}, "interferers": [{"inr": 10}]}
    products = solved(simulate(Scene.parse(scene)), size=64, filter="none", nmiter=1)
    warning = products.summary["warnings"][0]
    assert products.grid.all_sky and "try --selfcal" in warning and "--size" not in warning
