"""Directions from delays, against paths that are measured with a ruler."""

import numpy as np
import pytest

from distimg.kernels.smeared.direction import DIRECTIONS, locate, smeared_like

ZENITH = np.array([0.0, 0, 1])


def scene(random, elevation, distance):
    places = random.uniform(-1500, 1500, (30, 3)) * [1, 1, 0.01]
    azimuth, elevation = random.uniform(0, 2 * np.pi), np.radians(elevation)
    towards = np.array([np.sin(azimuth), np.cos(azimuth), np.tan(elevation)]) * np.cos(elevation)
    return (
        places,
        towards,
        np.linalg.norm(places.mean(axis=0) + distance * towards - places, axis=1) - distance,
    )


@pytest.mark.parametrize(("elevation", "distance"), [(0, 3e3), (0, 4e4), (3, 8e3), (50, 5e5)])
@pytest.mark.parametrize("seed", range(3))
def test_a_spherical_wave_gives_its_direction_and_distance(seed, elevation, distance):
    places, towards, paths = scene(np.random.default_rng(seed), elevation, distance)
    found = locate(paths + 7, places, np.ones(30), ZENITH)
    assert found.direction[:2] == pytest.approx(towards[:2], abs=1e-4)
    assert found.distance == pytest.approx(distance, rel=0.01)


def test_the_error_is_the_scatter_of_the_directions():
    random = np.random.default_rng(0)
    places, towards, paths = scene(random, 40, 1e9)
    found = [locate(paths + 20 * random.normal(size=30), places, np.ones(30), ZENITH) for _ in range(200)]
    scatter = np.sqrt(np.mean([np.sum((each.direction - towards)[:2] ** 2) for each in found]))
    assert np.mean([each.error for each in found]) == pytest.approx(scatter, rel=0.15)


@pytest.mark.parametrize("seed", range(20))
def test_a_smearing_leads_back_to_its_direction_at_any_distance_from_the_centre(seed):
    rng = np.random.default_rng(seed)
    uvw, zenith = rng.normal(size=(20, 3)) * [1000, 300, 0], np.array([0, 0, 1.0])
    offset, angle = 10 ** rng.uniform(-1.5, 0), rng.uniform(0, 2 * np.pi)
    true = np.array([offset * np.cos(angle), offset * np.sin(angle), np.sqrt(1 - offset**2)])
    found = smeared_like(rng.uniform(0.85, 1.15) * uvw @ (true - zenith), uvw, np.ones(20), zenith)
    assert np.linalg.norm((found - true)[:, :2], axis=1).min() < 0.04 and len(found) < 0.3 * DIRECTIONS
