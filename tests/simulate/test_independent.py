"""MeerKAT at 8 s and 209 kHz, against the separate simulator in ../shared/scenes."""

import importlib
from dataclasses import replace

import numpy as np
import pytest

from distimg.simulate import Scene, simulate
from tests.simulate.helpers import in_transit

DUMP, WIDTH, FREQUENCY = 8.0, 209e3, 1.227e9
KINDS = {
    "mast": ({"azimuth": 130, "distance": 40e3}, {"epochs": 8, "scans": 4, "hours": 6}),
    "satellite": (
        {"orbit": "navigation", "azimuth": 200, "elevation": 50, "heading": 35},
        {"epochs": 3, "scans": 1, "hours": 1},
    ),
}


@pytest.fixture
def physical(data, monkeypatch):
    monkeypatch.syspath_prepend(data.parent / "scenes")
    return importlib.import_module("physical")


def both(physical, kind):
    """The same observation as our scene and as theirs."""
    (table, timing), (enu, latitude, longitude) = KINDS[kind], physical.layout("meerkat")
    enu = enu - enu.mean(axis=0)
    theirs = physical.Correlator(
        enu, np.zeros((0, 3)), np.array([FREQUENCY]), dump=DUMP, width=WIDTH, dec=-45, lat=latitude, **timing
    )
    ours = Scene.parse(
        in_transit(longitude, np.ptp(theirs.seconds()) + DUMP)
        | {
            "dec": -45,
            "epochs": timing["epochs"],
            "scans": timing["scans"],
            "duration": 3600 * timing["hours"],
            "integration_time": DUMP,
            "frequency": FREQUENCY,
            "channel_width": WIDTH,
            "array": {"positions": enu.tolist(), "longitude": longitude, "latitude": latitude},
            "interferers": [{"inr": -10} | table],
        }
    )
    # Their satellite follows a great circle, so give it the motion that ours has at that moment.
    before, now, after = (np.array(simulate(ours).truth.transmitters[0].direction(k)) for k in range(3))
    sideways, upwards = (after - before)[:2] * [np.cos(np.radians(now[1])), 1] / (2 * DUMP)
    motion = np.hypot(sideways, upwards), np.degrees(np.arctan2(sideways, upwards))
    return ours, replace(theirs, transmitters=(physical.Transmitter(-10, *now, *motion),))


def their_mean(theirs):
    return 0.1 * theirs.coherence(theirs.transmitters[0], FREQUENCY) + np.eye(len(theirs.enu))


@pytest.mark.parametrize("kind", KINDS)
def test_the_expected_matrices_agree_within_the_noise(physical, kind):
    ours, theirs = both(physical, kind)
    found, wanted = simulate(ours.changed(exact=True)).covariances()[:, 0, 0], their_mean(theirs)
    if kind == "satellite":  # their track touches our orbit only in the middle integration
        found, wanted = found[1:2], wanted[1:2]
    noise = 1 / np.sqrt(DUMP * WIDTH)
    np.testing.assert_allclose(np.linalg.eigvalsh(found), np.linalg.eigvalsh(wanted), rtol=noise)
    # They leave out nutation, which turns each antenna's phase and nothing else.
    np.testing.assert_allclose(np.abs(found), np.abs(wanted), atol=noise)
    assert ((np.linalg.eigvalsh(found) > 1.02).sum(axis=-1) > 8).all()


@pytest.mark.parametrize("kind", KINDS)
def test_drawn_eigenvalues_agree_with_sidelobes_and_flicker(physical, kind):
    ours, theirs = both(physical, kind)
    table, seeds = ours.interferers[0].model_dump() | {"sidelobes": 200, "flicker": 0.5}, range(20)
    found = [simulate(ours.changed(seed=n, interferers=[table])).covariances()[:, 0, 0] for n in seeds]
    wanted = [replace(theirs, seed=n).correlations(FREQUENCY, np.random.default_rng(n))[0] for n in seeds]
    found, wanted = (np.linalg.eigvalsh(each).mean(axis=1) for each in (found, wanted))
    error = np.sqrt((found.var(axis=0, ddof=1) + wanted.var(axis=0, ddof=1)) / len(seeds))
    assert np.abs((found.mean(axis=0) - wanted.mean(axis=0)) / error).max() < 4
