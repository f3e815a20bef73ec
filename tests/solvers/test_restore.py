"""The noise in the images."""

import numpy as np
import pytest

from distimg.equation.solution import Solution
from distimg.simulate import Scene, simulate
from distimg.solvers.images import residual_image
from tests.oracles import local_data, solved

NOISE = {"array": {"antennas": 20}, "epochs": 30, "duration": "8h", "samples": 100_000}


@pytest.mark.parametrize("weight", ["natural", "uniform"])
def test_the_expected_noise_is_the_rms_of_an_image_of_noise(weight):
    data = local_data(simulate(Scene.parse(NOISE)), size=256, scale="8arcsec", weight=weight)
    gridded = residual_image(data, Solution())
    assert gridded.noise == pytest.approx(gridded.image.std(), rel=0.05)


def test_the_restored_image_is_the_residual_and_the_source_in_the_beam():
    observation = simulate(Scene.parse(NOISE | {"sources": [{"flux": 0.1}]}))
    products = solved(observation, size=64, scale="6arcsec")
    (plane,) = products.planes
    offsets = np.stack(np.meshgrid(*products.grid.axes()), axis=-1)
    beam = np.exp(-np.vecdot(offsets @ np.linalg.inv(plane.beam.covariance()), offsets) / 2)
    restored = plane.images["image"] - plane.images["residual"]
    assert restored == pytest.approx(0.1 * beam, abs=1e-3)
    assert np.abs(restored[beam < 1e-9]).max() < 1e-3 * plane.rms
