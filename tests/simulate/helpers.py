"""Small scenes for the simulator's tests."""

from datetime import datetime, timedelta

import numpy as np

from distimg.simulate import Scene, simulate

C = 299792458.0
EARTH_RATE = 7.2921159e-5
SMALL = {"epochs": 6, "array": {"antennas": 7, "radius": 300}}


def exact(**values):
    return simulate(Scene.parse(SMALL | {"exact": True} | values))


def load(observation):
    header = observation.header
    return observation.loader(slice(0, len(header.times)), slice(0, len(header.frequencies)))()


def without_noise(observation):
    """The parallel hands of an exact scene whose noise power is 1."""
    return observation.covariances()[:, :, :2] - np.eye(len(observation.header.antennas))


def in_transit(longitude, span):
    """Scene keys that centre `span` seconds on a transit at J2000, where precession is nil."""
    return {
        "ra": (280.46061837 + longitude) % 360,
        "start": datetime(2000, 1, 1, 12) - timedelta(seconds=span / 2),
    }
