"""A weak mast beneath the noise that one 40 dB stronger brings."""

import numpy as np
import pytest

from distimg.core.options import ImageOptions
from distimg.equation.filters import layers
from distimg.pipeline.convert.filtering import without_sky_model
from distimg.simulate import simulate
from tests.oracles import solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.visibilities import load

STRONG, WEAK = MAST | {"inr": 15}, MAST | {"inr": -25, "azimuth": 250}
ARRAY = {"antennas": 27, "radius": "300m", "longitude": 21.44, "latitude": -30.71}


def scene_of(seed, **changes):
    keys = {"seed": seed, "array": ARRAY, "scans": 2, "channels": 2, "interferers": [STRONG, WEAK]}
    return mast_scene(**keys | changes)


@pytest.mark.parametrize("seed", range(3))
def test_it_is_removed_and_listed(seed):
    """Left in, it makes about three times the twin's noise."""
    found, twin = (solved(simulate(each), **GRID) for each in (scene_of(seed), scene_of(seed).twin()))
    assert found.planes[0].rms < 2 * twin.planes[0].rms
    assert any(abs(row["azimuth_deg"] - WEAK["azimuth"]) < 10 for row in found.summary["transmitters"])


def left_in_a_copy(seed):
    """The fraction of the weak one, in each correlation."""
    masts = [STRONG, WEAK | {"polarisation": [0, 1, 0]}]
    scene = scene_of(seed, hands=4, interferers=masts)
    both, strong = (load(simulate(scene.changed(exact=True, interferers=masts[:n]))).data for n in (2, 1))
    copy, weak = load(without_sky_model(simulate(scene), ImageOptions()).observation), both - strong
    along, whole = ((weak.conj() * copy.weight * each).real.sum(axis=(0, 1, 3)) for each in (copy.data, weak))
    return along / whole


def test_a_copy_loses_most_of_it_in_all_hands(monkeypatch):
    """It is not found in every scan."""
    with_search = np.mean([left_in_a_copy(seed) for seed in range(3)], axis=0)
    monkeypatch.setattr(layers, "search_beneath", lambda *_: None)
    assert (with_search < 0.5 * np.mean([left_in_a_copy(seed) for seed in range(3)], axis=0)).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_bright_source_that_the_filter_bends_is_no_transmitter(seed):
    sources = [{"flux": 0.1, "east": "60arcsec"}, {"flux": 0.07, "north": "-150arcsec"}]
    changes = {"integration_time": "4s", "channel_width": "50kHz", "array": ARRAY | {"radius": "1km"}}
    scene = scene_of(seed, sources=sources, interferers=[MAST | {"inr": 6}], **changes)
    found = solved(simulate(scene), **GRID).sources
    assert [source.flux for source in found[:2]] == pytest.approx([0.1, 0.07], rel=0.01)


def test_once_proven_it_stays_removed_under_any_sky_model(monkeypatch):
    """A model that has taken some of it leaves too little to prove it again."""
    outcomes, search = [], layers.search_beneath

    def recorded(scan, passed, known):
        outcomes.append((bool(known), (outcome := search(scan, passed, known)) is not None))
        return outcome

    monkeypatch.setattr(layers, "search_beneath", recorded)
    for seed in range(2, 4):
        solved(simulate(scene_of(seed)), **GRID)
    assert {found for known, found in outcomes if known} == {True}
