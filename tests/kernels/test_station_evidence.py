"""What tells a transmitter from sky on antennas that see all of it."""

import numpy as np
import pytest

from distimg.kernels.horizon import Horizon
from distimg.kernels.wander import wanders
from tests.oracles import h, normal

ZENITH = np.array([0.0, 0, 1])
WAVES = np.c_[np.random.default_rng(0).uniform(-4, 4, (32, 2)), np.zeros(32)]


def wave(azimuth, elevation):
    azimuth, elevation = np.radians([azimuth, elevation])
    level = np.cos(elevation) * np.array([np.sin(azimuth), np.cos(azimuth)])
    return np.exp(-2j * np.pi * WAVES[:, :2] @ level)


def eigenpairs(signatures):
    """The four highest, of matrices with no diagonal."""
    matrices = signatures @ h(signatures) * (1 - np.eye(32))
    values, vectors = np.linalg.eigh(matrices)
    return values[..., :-5:-1], vectors[..., :-5:-1]


@pytest.mark.parametrize(
    ("places", "count"),
    [
        ([(40, 0, 1)], 1),
        ([(40, 0, 1), (200, 0, 1), (290, 2, 1)], 3),
        ([(40, 0, 1), (46, 0, 0.8)], 2),
        ([(40, 15, 1)], 0),
        ([(40, 20, 1), (200, 45, 1)], 0),
        ([(40, 0, 1), (200, 45, 0.3)], 1),
        ([(40, 0, 0.3), (200, 45, 1)], 0),
    ],
)
def test_waves_from_the_horizon_are_counted_however_they_mix(places, count):
    vectors = eigenpairs(np.transpose([size * wave(*place) for *place, size in places]))[1]
    assert Horizon(WAVES, ZENITH).leading(vectors[:, : len(places)]) == count


@pytest.mark.parametrize(("elevation", "fewest", "most"), [(0, 195, 200), (18, 0, 0)])
def test_phase_errors_lift_no_mast_off_the_horizon_and_sink_no_source_to_it(elevation, fewest, most):
    """They have an rms of 6°, on a station four wavelengths wide."""
    random, taken = np.random.default_rng(0), 0
    for _ in range(200):
        places = np.c_[random.uniform(-2, 2, (24, 2)), np.zeros(24)]
        phases = -2 * np.pi * places[:, 0] * np.cos(np.radians(elevation)) + random.normal(0, 0.1, 24)
        taken += Horizon(places, ZENITH).leading(np.exp(1j * phases)[:, None] / np.sqrt(24))
    assert fewest <= taken <= most


def test_a_source_is_not_counted_with_a_stronger_transmitter_on_a_small_station():
    random, taken = np.random.default_rng(0), 0
    for _ in range(200):
        places = np.c_[random.uniform(-2, 2, (13, 2)), np.zeros(13)]
        waves = np.exp(-2j * np.pi * places[:, :2] @ [[1, 0.1], [0, 0.2]]) * [1, 0.8]
        taken += Horizon(places, ZENITH).leading(np.linalg.svd(waves)[0][:, :2]) > 1
    assert taken <= 4


def found(signatures):
    return wanders(*eigenpairs(signatures), np.full(len(signatures), 0.1))


def fading(random, count=24):
    """Each antenna goes from one random gain to another."""
    angles = np.linspace(0, np.pi / 2, count)[:, None, None]
    return np.cos(angles) * normal(random, 32, 1) + np.sin(angles) * normal(random, 32, 1)


def sources(random, sizes, count=24):
    """Behind raw gains that drift by a tenth, as the sky turns by 30°."""
    drift = np.linspace(0, 0.1, count)[:, None] * normal(random, 32)
    gains = np.exp(0.3 * random.normal(size=32) + 2j * np.pi * random.random(32) + drift)
    places = random.uniform([0, 20], [360, 80], (len(sizes), 2))
    waves = [[wave(a + turn, e) for a, e in places] for turn in np.linspace(0, 30, count)]
    return gains[..., None] * np.swapaxes(waves, 1, 2) * sizes


@pytest.mark.parametrize("seed", range(10))
def test_a_fading_transmitter_wanders_and_no_mixture_of_sources_does(seed):
    random = np.random.default_rng(seed)
    assert found(np.dstack([fading(random), sources(random, [0.2])])).all()
    for sizes in ([1], [1, 1], [1, 0.9, 0.8], [1, 0.5]):
        assert not found(sources(random, sizes)).any()


@pytest.mark.parametrize("silent", [slice(12), slice(10, 14), slice(None, None, 2), slice(None, None, 5)])
def test_a_source_is_kept_while_a_fading_transmitter_is_silent(silent):
    random = np.random.default_rng(0)
    transmitter = fading(random)
    transmitter[silent] = 0
    assert not found(np.dstack([transmitter, sources(random, [0.4])]))[silent].any()
