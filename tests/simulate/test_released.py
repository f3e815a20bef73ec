"""Scenes keep giving the data of release 37b004a, which computed the numbers in released.json."""

import json
from pathlib import Path

import numpy as np
import pytest

from distimg.simulate import Scene, simulate
from tests.simulate.helpers import load

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_scene_gives_the_same_data(name):
    stored = RELEASED[name]
    observation = simulate(Scene.parse(stored["scene"]))
    piece = load(observation)
    # Each visibility has its own phase in the sum, so that a change of order shows too.
    phases = np.exp(1j * np.arange(piece.data.size)).reshape(piece.data.shape)
    assert observation.header.times.tolist() == stored["times"]
    # Another BLAS may round a path differently, by 1e-16 of a phase of up to 1e5 radians.
    np.testing.assert_allclose(piece.power.sum(axis=(1, 2, 3)), stored["powers"], rtol=1e-10)
    sums = (piece.data * phases).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(sums, np.array(stored["sums"]).view(complex), rtol=1e-9)
