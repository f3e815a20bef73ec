"""A quick sample of workflows/trials/random_scenes.py: the first seeds, whatever they draw."""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import distimg
from distimg.equation.solution import Solution
from distimg.simulate import Scene, simulate
from tests.oracles import local_data, solved


@pytest.fixture
def trials(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "workflows" / "trials")
    return importlib.import_module("drawing"), importlib.import_module("judging")


@pytest.mark.parametrize("seed", range(12))
def test_no_flux_moves_without_rfi_and_none_is_wrong_without_a_warning(runtime, trials, seed):
    drawing, judging = trials
    result = judging.judge(drawing.draw(seed))
    assert not {"moved", "silent", "crashed"} & set(result["broken"]), judging.describe(result)


def test_the_few_matrices_in_which_a_proven_transmitter_is_missed_do_not_spoil_the_image(runtime, trials):
    """Four antennas. One matrix in twelve keeps its RFI, which at full weight gives 70 times the noise."""
    assert trials[1].judge(trials[0].draw(2124))["noise_ratio"] < 1.6


def test_a_weak_transmitter_that_wanders_too_fast_for_a_track_goes_with_a_proven_one(runtime, trials):
    assert trials[1].judge(trials[0].draw(5040))["noise_ratio"] < 1.5


def test_a_small_station_s_audit_does_not_spare_a_transmitter_for_its_sidelobe(runtime, trials):
    assert trials[1].judge(trials[0].draw(7231))["noise_ratio"] < 1.3


def test_the_audit_finds_a_line_under_a_brighter_peak_that_is_no_source(runtime, trials):
    """A station under three transmitters. The line is all of its sky."""
    assert abs(trials[1].judge(trials[0].draw(10057))["worst_share"]) < 0.01


def test_a_weak_transmitter_that_is_left_under_a_strong_one_is_warned_of(runtime, trials):
    """The noise is 1.7 times thermal."""
    assert "silent" not in trials[1].judge(trials[0].draw(2245))["broken"]


def test_a_signature_that_has_shrunk_to_nothing_does_not_blank_the_image(runtime, trials):
    """Four antennas, on which rounding decides where CLEAN stops, and so the noise."""
    result = trials[1].judge(trials[0].draw(9212))
    assert result["mean_rank"] > 0.3 and 1 < result["noise_ratio"] < np.inf
    assert np.max(result["filtered"]) == pytest.approx(np.max(result["reference"]), rel=0.5)


def test_a_scan_that_outlasts_the_sidelobes_is_fitted_in_parts(runtime, trials):
    """Unfiltered, it has 270 times the noise. The weaker transmitter is found in some of the parts."""
    result = trials[1].judge(trials[0].draw(11120))
    assert result["mean_rank"] > 1.3 and result["noise_ratio"] < 2.5


def test_a_satellite_s_track_over_a_line_of_five_antennas_is_proof_enough(runtime, trials):
    """A plane over a line has one unknown, not two. Nulling it costs 1.35 times the noise."""
    assert trials[1].judge(trials[0].draw(9078))["noise_ratio"] < 1.6


@pytest.mark.parametrize("seed", range(10))
def test_a_slow_error_in_the_fit_of_a_strong_transmitter_is_not_taken_for_sky(runtime, trials, seed):
    """Its fringes make about a turn in a scan, and there is no sky. Nulling it costs 1.2 times the noise."""
    trial = trials[0].draw(9190)
    scene = trial.scene | {"seed": seed, "sources": []}
    spoilt, twin = (
        distimg.image(distimg.simulate(each).load(), **trial.options).rms.item()
        for each in (scene, scene | {"interferers": []})
    )
    assert spoilt < 2 * twin


def test_weights_do_not_move_to_the_baselines_on_which_unproven_rfi_is_slow(trials):
    """Four antennas under a mast. It is as loud on their short baselines as on the rest."""
    trial = trials[0].draw(9249)
    cube = distimg.simulate(trial.scene).load()
    ours, plain = (
        distimg.image(cube, filter=each, **trial.options).rms.item() for each in ("project", "none")
    )
    assert ours < 1.5 * plain


def test_rfi_that_is_removed_from_under_ten_antennas_is_warned_of(runtime, trials):
    """A second, weak transmitter is left, and the noise is only 1.4 times thermal."""
    assert "only 8 antennas" in trials[1].judge(trials[0].draw(9002))["warnings"][0]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_source_in_the_long_beam_of_an_east_west_array_is_fitted_without_overflow(runtime, trials):
    assert not trials[1].judge(trials[0].draw(5067))["broken"]


def test_a_false_alarm_that_is_withdrawn_leaves_no_trace(runtime, trials):
    """The first cycles null a few matrices of this extended source."""
    result = trials[1].judge(trials[0].draw(2032))
    assert result["filtered"][0] == pytest.approx(result["reference"][0], rel=1e-3)


@pytest.mark.parametrize(
    "seed",
    [11065, 11158, 11201, 11209, 11261, 12087, 12516],
    ids=["free smearing", "bright lines", "little fading", "station", "sidelobes", "horizon", "new filters"],
)
def test_every_flux_is_right(runtime, trials, seed):
    result = trials[1].judge(trials[0].draw(seed))
    assert not result["broken"], trials[1].describe(result)


def test_a_source_that_some_nulls_take_is_not_weighted_down_in_the_other_matrices(runtime, trials):
    """A station under a mast that is as strong as its one source."""
    trial = trials[0].draw(12087)
    mast = trial.scene["interferers"][0] | {"inr": -2.309, "azimuth": 123.58, "flicker": 0.1845}
    result = trials[1].judge(replace(trial, scene=trial.scene | {"seed": 6, "interferers": [mast]}))
    assert not result["broken"], trials[1].describe(result)


def test_a_weak_transmitter_that_hides_in_the_slow_part_beside_a_strong_one_is_found(runtime, trials):
    """At the pole. Left in, it gives 3.7 times the noise."""
    result = trials[1].judge(trials[0].draw(12287))
    assert result["mean_rank"] == pytest.approx(2, abs=0.1) and result["noise_ratio"] < 1.5


def test_gains_that_jump_under_an_extended_source_are_no_satellite(runtime, trials):
    trial = trials[0].draw(20611)
    assert not trials[1].judge(replace(trial, scene=trial.twin))["broken"]


@pytest.mark.parametrize(
    "seed",
    [1051, 1126, 3130, 5239],
    ids=["ghost on the ground's track", "pulses at the pole", "two integrations", "too slow for a rate"],
)
def test_a_bright_source_whose_own_noise_invites_a_fit_is_kept(trials, seed):
    trial = trials[0].draw(seed)
    data = local_data(simulate(Scene.parse(trial.twin)), **trial.options)
    assert data.search(Solution())[0].filters.counts.rank == 0


@pytest.mark.parametrize(
    ("filtered", "unfiltered", "warned", "broken"),
    [
        (1.009, None, False, []),
        (1.011, None, True, ["moved"]),
        (1.019, 1.0, False, []),
        (1.03, 2.0, True, ["off"]),
        (1.03, 2.0, False, ["off", "silent"]),
        (0.9, 1.05, True, ["worse", "off"]),
        (np.nan, 2.0, False, ["off", "silent"]),
    ],
)
def test_the_rules(trials, filtered, unfiltered, warned, broken):
    assert trials[1].broken_rules(np.ones(1), 1e-3, np.array([filtered]), unfiltered, warned) == broken


def test_a_filter_that_takes_the_long_baselines_gives_a_wider_beam_and_a_true_list(trials):
    """A core with outliers, under a mast at +10 dB. Two of the five sources then blend."""
    trial = trials[0].draw(18069)
    products, twin = (solved(simulate(Scene.parse(s)), **trial.options) for s in (trial.scene, trial.twin))
    assert products.planes[0].stop_reason == "threshold"
    assert products.planes[0].beam.minor > 2 * twin.planes[0].beam.minor
    true = sum(source["flux"] for source in trial.scene["sources"])
    assert sum(source.flux for source in products.sources) == pytest.approx(true, rel=0.15)
