"""A filtered copy keeps the sky that is too faint for any model, and its weights give its noise."""

from dataclasses import replace

import numpy as np
import pytest

from distimg.core.options import ImageOptions
from distimg.pipeline.convert.filtering import without_sky_model
from distimg.simulate import simulate
from tests.pipeline.masts import MAST, mast_scene
from tests.visibilities import InMemory, load

ARRAY = {"antennas": 12, "radius": "600m", "longitude": 21.44, "latitude": -30.71}
SPARSE = {"scans": None, "integration_time": None, "epochs": 60, "samples": 100_000}
SCENES = {
    "smeared": {"epochs": 48, "scans": 4, "interferers": [MAST]},
    "plain": SPARSE | {"interferers": [{"inr": 0}, {"inr": -5}]},
}
# The filters take more in some directions than in others, so it is their mean that is right.
PLACES = np.random.default_rng(0).uniform(-700, 700, (30, 2))
SOURCES = [{"flux": 0.3, "east": f"{east}arcsec", "north": f"{north}arcsec"} for east, north in PLACES]


def copy_of(observation, more=0):
    piece = load(observation)
    held = InMemory(observation.header, replace(piece, data=(piece.data + more).astype(piece.data.dtype)))
    return load(without_sky_model(held, ImageOptions()).observation)


def variances(piece):
    """Of a visibility of unit weight, in each correlation."""
    return np.mean(np.abs(piece.data) ** 2 * piece.weight, axis=(0, 1, 3), where=piece.weight > 0)


@pytest.fixture(params=[(kind, flagged) for kind in SCENES for flagged in (0, 0.2)], ids=str)
def scene(request):
    kind, flagged = request.param
    return mast_scene(array=ARRAY, hands=4, sources=[], flagged=flagged, **SCENES[kind])


def test_a_faint_source_keeps_its_flux_in_every_correlation(scene):
    """Left to themselves, the filters take 5 to 40% of it."""
    sky = load(simulate(scene.twin().changed(sources=SOURCES, exact=True))).data[:, :, :1]
    sky = sky * np.std(load(simulate(scene.twin())).data) / 30
    without, both = (copy_of(simulate(scene), more) for more in (0, sky))
    weighted = sky.conj() * without.weight
    kept = ((both.data - without.data) * weighted).sum(axis=(0, 1, 3)) / (sky * weighted).sum(axis=(0, 1, 3))
    assert kept.real == pytest.approx(1, abs=0.02)


def test_the_weights_give_the_noise(scene):
    """A smeared transmitter at -10 dB adds up to 21% to the variance, which costs no weight."""
    ratios = variances(copy_of(simulate(scene))) / variances(load(simulate(scene.twin())))
    assert ratios == pytest.approx(1.08, abs=0.13)


@pytest.mark.parametrize(("autocorrelations", "inr"), [(True, 0), (True, 5), (True, 10), (False, 0)])
def test_the_weights_allow_for_a_strong_mast_s_own_noise(autocorrelations, inr):
    """It raises the variance up to 4, 17 and 121 times."""
    mast, array = MAST | {"inr": inr}, ARRAY | {"antennas": 20, "radius": "2km"}
    scene = mast_scene(
        array=array, channels=1, sources=[], interferers=[mast], autocorrelations=autocorrelations
    )
    ratios = variances(copy_of(simulate(scene))) / variances(load(simulate(scene.twin())))
    assert 0.5 < ratios.mean() < 2


@pytest.mark.parametrize(("seconds", "inr"), [(2, 15), (8, 15), (8, 25)])
def test_without_autocorrelations_a_quiet_scan_gives_the_noise_under_a_strong_mast(seconds, inr):
    """By itself such a scan gives weights 4 to 1000 times too high. At 2 s and +25 dB, 10 may be left."""
    scene = mast_scene(
        sources=[], interferers=[MAST | {"inr": inr}], autocorrelations=False, integration_time=seconds
    )
    twin, piece = load(simulate(scene.twin())), load(observation := simulate(scene))
    piece.data[:8] = twin.data[:8]
    copy = copy_of(InMemory(observation.header, piece))
    data, weight = copy.data[8:], copy.weight[8:]
    assert 0.5 < np.sum(np.abs(data * weight) ** 2) / weight.sum() / variances(twin).mean() < 2
