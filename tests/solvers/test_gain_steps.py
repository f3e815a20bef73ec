"""Single steps of self-calibration, on expected covariances with the true sky as the model."""

from dataclasses import replace

import numpy as np
import pytest

from distimg.core.model import SkyModel
from distimg.core.options import ImageOptions
from distimg.equation.solution import Solution
from distimg.equation.statistics.calibration import GainLikelihood
from distimg.simulate import Scene, simulate
from distimg.solvers.refine import power_ceiling
from distimg.solvers.selfcal import calibrate, refine_gains
from tests.oracles import WIDE, local_data, normal

OPTIONS = {"size": 32, "scale": "0.04rad", "filter": "none", "selfcal": "complex", "solint": 3}


@pytest.fixture(scope="module")
def calibrated():
    changes = {"exact": True, "samples": 100_000, "interferers": [], "gains": {"phase": 20, "amplitude": 0.1}}
    observation = simulate(Scene.parse(WIDE | changes))
    data, at = (
        local_data(observation, **OPTIONS),
        Solution(SkyModel(sources=tuple(observation.truth.sources))),
    )
    return data, replace(at, gains=calibrate(data, at, ImageOptions.parse(OPTIONS), absolute=True))


def times(at, factors):
    return replace(at, gains=replace(at.gains, values=at.gains.values * factors))


def test_a_gain_is_dated_at_the_middle_of_its_interval(calibrated):
    data, at = calibrated
    stamps = data.header.times
    assert at.gains.times == pytest.approx([stamps[1], (stamps[3] + stamps[4]) / 2], abs=1e-3)


@pytest.mark.parametrize("direction", [1, -1, 1j, -1j])
def test_the_likelihood_falls_away_from_the_true_gains(calibrated, direction):
    data, at = calibrated
    what = GainLikelihood(power_ceiling(at.sky, data))
    moved = times(at, np.exp(0.02 * direction * (np.arange(7) == 2)))
    best, worse = data.reduce(what, at), data.reduce(what, moved)
    assert [worse[cell].value < best[cell].value for cell in best] == [True, True]


@pytest.mark.parametrize("phase_only", [False, True])
def test_one_step_of_scoring_removes_most_of_an_error(calibrated, phase_only):
    data, at = calibrated
    error = 0.03 * normal(np.random.default_rng(0), *at.gains.values.shape)
    error = 1j * error.imag if phase_only else error - error.real.mean()
    refined = refine_gains(data, times(at, np.exp(error)), phase_only, power_ceiling(at.sky, data))
    assert np.abs(refined.values / at.gains.values - 1).max() < 0.1 * np.abs(error).max()
