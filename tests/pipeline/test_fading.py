"""Smeared masts that pause or fade within a scan, beside a source that shows in every matrix."""

import numpy as np
import pytest

from distimg.simulate import simulate
from tests.oracles import solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.pipeline.test_raw_scans import RAW, SITE, copied, error_over_noise
from tests.visibilities import load

GAINS = [{}, {"phase": 10, "amplitude": 0.05, "interval": 1}, RAW]


def paused(seed):
    """The scene, and the integrations in which its mast is off."""
    scene = mast_scene(
        seed=seed,
        epochs=24,
        scans=1,
        duration="97s",
        integration_time="4s",
        channels=1,
        gains=GAINS[seed % 3],
        array={"antennas": 20, "radius": "1km"} | SITE,
        sources=[{"flux": 0.003 * 4 ** (seed // 3), "east": "60arcsec"}],
        interferers=[MAST | {"inr": 0, "duty": 0.5, "azimuth": 40 * seed}],
    )
    power, own = (load(simulate(each)).power.mean(axis=(1, 2, 3)) for each in (scene, scene.twin()))
    return scene, np.abs(power - own) < 0.01


@pytest.mark.parametrize("seed", range(9))
def test_an_image_has_nulls_only_while_the_mast_is_on(seed):
    scene, off = paused(seed)
    products, twin = solved(simulate(scene), **GRID), solved(simulate(scene.twin()), filter="none", **GRID)
    nulled = products.diagnostics.rank.any(axis=(1, 2))
    assert nulled[~off].all() and nulled[off].mean() <= 0.25
    found, true = (each.planes[0].images["image"][64, 54] for each in (products, twin))
    assert found == pytest.approx(true, rel=0.02, abs=3 * twin.planes[0].rms)


@pytest.mark.parametrize("seed", range(9))
def test_a_copy_changes_only_while_the_mast_is_on(seed):
    scene, off = paused(seed)
    changed = (copied(simulate(scene))[0].data != load(simulate(scene)).data).any(axis=(1, 2, 3))
    assert changed[~off].all() and changed[off].mean() <= 0.25


def fading(seed, **changes):
    """The mast crosses a sidelobe every few integrations, so it follows no track through the scan."""
    scene = {"seed": seed, "epochs": 24, "scans": 1, "duration": "49s", "integration_time": "2s"}
    scene |= {"array": {"antennas": 24, "radius": 500} | SITE, "sources": [{"flux": 0.1, "east": "60arcsec"}]}
    return mast_scene(
        **scene | {"interferers": [MAST | {"sidelobes": "10s", "azimuth": 70 * seed}]} | changes
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_mast_that_fades_too_fast_for_a_track_is_known_by_its_delays(seed):
    scene = fading(seed)
    products, twin = solved(simulate(scene), **GRID), solved(simulate(scene.twin()), filter="none", **GRID)
    assert products.planes[0].rms < 3 * twin.planes[0].rms
    assert [row["kind"] for row in products.summary["transmitters"]] == ["fixed"]
    assert error_over_noise(scene) < 3


@pytest.mark.parametrize("seed", range(4))
def test_a_copy_keeps_a_source_outside_the_field_under_phases_that_follow_nothing(seed):
    source = {"flux": 0.1, "east": 15 * np.cos(seed), "north": 15 * np.sin(seed)}
    made = simulate(fading(seed, sources=[source], interferers=[], gains={"phase": 180, "interval": 1}))
    copy = copied(made)[0]
    assert np.array_equal(copy.data, load(made).data * (copy.weight > 0))
