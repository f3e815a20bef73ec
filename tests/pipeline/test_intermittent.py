"""Transmitters that come and go, in integrations too far apart for a scan's fit."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from distimg.core.model import Points
from distimg.core.options import ImageOptions
from distimg.equation.solution import Solution
from distimg.simulate import Scene, simulate
from distimg.solvers import solve as solver
from distimg.solvers.cycles import MajorCycles
from distimg.solvers.state import Progress
from tests.oracles import ARCSEC, local_data, matched, solved
from tests.visibilities import InMemory, load

GRID = {"size": 128, "scale": "8arcsec"}


def scene_of(seed, flux, interferers, **changes):
    scene = {
        "seed": seed,
        "epochs": 24,
        "duration": "8h",
        "samples": 2000,
        "autocorrelations": False,
        "array": {"antennas": 20, "radius": 800},
        "sources": [{"flux": flux, "east": "100arcsec", "north": "-60arcsec"}],
        "interferers": interferers,
    }
    return Scene.parse(scene | changes)


def assert_removed(scene, rank):
    products, twin = (solved(simulate(each), **GRID) for each in (scene, scene.twin()))
    assert products.summary["mean_rank"] == pytest.approx(rank, abs=0.05)
    assert products.summary["residual_rms"] < 1.25 * twin.summary["residual_rms"]
    return products


@pytest.mark.parametrize("seed", range(3))
def test_masts_that_take_turns_are_all_removed(seed):
    """None is on for half of the time, and no integration is quiet."""
    masts = [{"inr": -3, "azimuth": 100 * n + 20 * seed, "epochs": f"{8 * n}:{8 * n + 8}"} for n in range(3)]
    scene = scene_of(seed, 1.0, masts)
    products = assert_removed(scene, 1)
    assert matched(products, simulate(scene))[0, 0] == pytest.approx(1, abs=0.01)
    assert products.summary["audit"]["matrices"] < 24 / 4  # fringe rates prove most, which so need no audit


@pytest.mark.parametrize("seed", range(3))
def test_bursts_are_seen_without_autocorrelations(seed):
    bursts = [{"inr": 10, "azimuth": 70 * n + 20 * seed, "epochs": f"{4 * n}:{4 * n + 1}"} for n in range(5)]
    assert_removed(scene_of(seed, 0.3, bursts), 5 / 24)


def test_a_flare_without_autocorrelations_is_kept():
    steady, flaring = (simulate(scene_of(0, flux, [])) for flux in (0.02, 1.0))
    piece = load(steady)
    piece.data[5] = load(flaring).data[5]
    default, plain = (
        solved(InMemory(steady.header, piece), **GRID, **more) for more in ({}, {"filter": "none"})
    )
    assert default.summary["mean_rank"] == 0
    assert default.sources[0].flux == pytest.approx(plain.sources[0].flux, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_bursts_are_removed_under_a_beam_that_is_too_wide_to_search(seed):
    """Two antennas that are 2 m apart must be small."""
    positions = np.c_[np.random.default_rng(seed).uniform(-600, 600, (20, 2)), np.zeros(20)]
    positions[1] = positions[0] + [2, 0, 0]
    bursts = [{"inr": 5, "azimuth": 70 * n + 20 * seed, "epochs": f"{4 * n}:{4 * n + 1}"} for n in range(5)]
    changes = {"array": {"positions": positions.tolist()}, "autocorrelations": True}
    assert_removed(scene_of(seed, 0.003, bursts, **changes), 5 / 24)


@pytest.mark.parametrize("spoilt", [False, True])
def test_clean_starts_again_after_a_late_mast_unless_that_ends_rougher(monkeypatch, spoilt):
    scene = scene_of(0, 2.0, [{"inr": -10}], duration="40min", samples=10**5, autocorrelations=True)
    runs, run, saved = [], MajorCycles.run, []
    monkeypatch.setattr(Progress, "save", lambda progress, state: saved.append(len(runs)))

    def recorded(cycles, *args):
        if runs and spoilt:
            cycles = replace(cycles, options=cycles.options.model_copy(update={"nmiter": 0}))
        runs.append(run(cycles, *args))
        return runs[-1]

    monkeypatch.setattr(MajorCycles, "run", recorded)
    outcome = solver.solve(local_data(simulate(scene), **GRID), ImageOptions.parse(GRID))
    assert len(runs) == 2 and outcome.residual is runs[0 if spoilt else 1][0]
    assert set(saved) == {0}  # a resumed run must find the first


@pytest.mark.parametrize("seed", range(3))
def test_a_source_that_the_audit_has_found_shields_no_moving_transmitter(seed):
    moving = {"inr": 0, "speed": 0.005, "sweep": 0, "duty": 0.8, "azimuth": 100 * seed}
    scene = scene_of(seed, 0.2, [moving], autocorrelations=True, array={"antennas": 32, "radius": 800})
    source = Points.of(np.ones(1), np.array([100 * ARCSEC]), np.array([-60 * ARCSEC]))
    data = local_data(observation := simulate(scene), **GRID)
    on = load(observation).power.mean(axis=(1, 2, 3)) > 1.7
    counts = data.search(Solution(protected=source))[0].filters.counts
    assert on.any() and counts.mean_rank == pytest.approx(on.mean())


def test_the_memory_of_a_long_block_grows_as_its_integrations():
    """With few antennas and one channel, a block has thousands, and RFI makes bursts of many."""

    def peak(integrations):
        masts = [{"inr": 5, "duty": 0.3, "azimuth": 50}]
        scene = scene_of(0, 0.05, masts, epochs=integrations, array={"antennas": 6, "radius": 500})
        data = local_data(simulate(scene), **GRID)
        tracemalloc.start()
        try:
            assert data.search(Solution())[0].filters.counts.mean_rank == pytest.approx(0.3, abs=0.02)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(50)  # which loads the compiled loops
    assert peak(2000) < 5 * peak(500)
