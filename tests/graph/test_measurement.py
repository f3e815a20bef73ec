"""The sums over the cluster against direct sums."""

from dataclasses import replace

import numpy as np
import pytest

from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.model import Model, Points
from distimg.core.options import ImageOptions
from distimg.graph import plan, prediction
from distimg.graph.fitting import Request
from distimg.graph.measurement import Measurement
from distimg.io.cube.dataset import from_dataset, to_dataset
from distimg.pipeline.imaging.framing import make_setup
from distimg.simulate import Scene, simulate
from distimg.simulate.scenes import four_sources
from tests import oracles
from tests.oracles import form, h, image, measurement, pixel_steering

WIDE = {
    "array": {"antennas": 7, "radius": 10},
    "frequency": "100MHz",
    "duration": "6h",
    "epochs": 5,
    "channels": 2,
    "precision": "double",
    "sources": [{"flux": 0.05, "east": "0.3rad", "north": "-0.2rad"}],
    "interferers": [{"inr": 30}],
}
NO_ALLOWANCE = np.zeros((2, 1))


def beyond_the_diagonal(projector, matrix):
    """P (Δ − D) P for the diagonal D that makes it least."""
    noise = np.linalg.solve(np.abs(projector) ** 2, np.diag(projector @ matrix @ projector).real)
    return projector @ (matrix - np.diag(noise)) @ projector


def test_the_dirty_image_and_the_space_varying_beam_on_a_wide_field(runtime):
    observation = simulate(Scene.parse(WIDE | {"exact": True, "sources": []}))
    data = measurement(runtime, observation, size=32, scale="0.04rad", rank=1)
    header, grid, source = data.header, data.grid, (0.31, -0.22)
    dirty, beam, peak = np.zeros((3, 32, 32))
    for epoch, channel in np.ndindex(5, 2):
        uvw, frequency = header.uvw[epoch], header.frequencies[channel]
        vectors, signature = (
            pixel_steering(uvw, frequency, grid),
            observation.truth.signatures(epoch, channel),
        )
        projector = np.eye(7) - signature @ np.linalg.pinv(signature)
        toward = oracles.steering(uvw, frequency, *source)[:, None]
        dirty += form(vectors, observation.covariances()[epoch, channel, 0] * (1 - np.eye(7)))
        beam += form(vectors, beyond_the_diagonal(projector, toward @ h(toward)))
        for y, x in np.ndindex(32, 32):
            own = vectors[y, x, :, None]
            peak[y, x] += form(own[:, 0], beyond_the_diagonal(projector, own @ h(own)))
    entries = 10 * 7 * 6
    assert data.residual(Model()).image == pytest.approx(dirty / entries, abs=1e-3)
    data.search(Model(), NO_ALLOWANCE)
    assert np.abs(data.residual(Model()).image).max() < 1e-6
    assert data.beam(source).image == pytest.approx(beam / entries, abs=1e-6)
    assert np.sqrt(np.mean((data.response() - peak / entries) ** 2)) < 0.03


@pytest.mark.parametrize("by_likelihood", [False, True])
@pytest.mark.parametrize("flagged", [0, 0.1])
def test_the_summed_score_is_the_slope_of_the_summed_objective(runtime, by_likelihood, flagged):
    observation = simulate(Scene.parse(WIDE | {"hands": 2, "flagged": flagged}))
    data = measurement(runtime, observation, size=32, scale="0.04rad", rank=1)
    data.search(Model(), np.zeros((2, 2)))
    start = Points(np.array([[0.04, 0.31, -0.21], [0.02, -0.1, 0.4]]))

    def sums(step):
        return data.fit_sums(Model(points=Points(start.table + step)), Request(0, 0.1, start), by_likelihood)

    def value(step):
        return (found := sums(step))["value"] + found.get("shift", 0)

    steps = 1e-5 * np.eye(6).reshape(6, 3, 2).swapaxes(1, 2)
    numeric = np.array([(value(step) - value(-step)) / 2e-5 for step in steps])
    assert sums(0)["score"] == pytest.approx(numeric, abs=1e-4 * np.abs(numeric).max())


def test_degridding_equals_the_direct_sum(runtime, monkeypatch):
    data = measurement(runtime, simulate(Scene.parse(WIDE)), size=32, scale="0.04rad", filter="none")
    random = np.random.default_rng(0)
    model = Model(Points.of(random.random(20) * 100, *data.grid.to_lm(*random.integers(0, 32, (2, 20)))))
    direct = data.residual(model).image
    monkeypatch.setattr(prediction, "_degridding_is_cheaper", lambda *_: True)
    degridded = data.residual(model).image
    assert 0 < np.abs(degridded - direct).max() < 1e-5 * np.abs(direct).max()


@pytest.mark.parametrize("weight", [None, 0.0])
def test_any_groups_in_memory_or_on_disk_give_the_same_image(runtime, weight):
    observation, grid = simulate(Scene.parse(WIDE)), Grid(32, 0.04)
    setup = make_setup(observation.header, grid, ImageOptions())
    whole, pieces = observation.header.chunks(), observation.header.chunks(21)
    images = []
    for groups, kept, threads in (
        ([whole], 1, 1),
        ([pieces], 0, 2),
        ([pieces[:3], pieces[3:4], pieces[4:]], 1, 1),
    ):
        data = Measurement(observation, setup, plan.Plan(groups, kept, threads, small=True), runtime)
        data.reweight(weight)
        images.append(data.search_and_image(Model(), NO_ALLOWANCE).image)
    assert np.ptp(images, axis=0).max() < 1e-5 * images[0].max()


def test_the_cubes_chunks_and_the_workers_do_not_change_the_result(runtime):
    cube = to_dataset(simulate(four_sources().changed(channels=3))).compute()
    runs = [
        image(
            replace(runtime, workers=count, threads=count),
            from_dataset(cube.chunk(chunks), name="cube"),
            size=64,
        )
        for count, chunks in ((1, {}), (2, {"epoch": 7, "frequency": 2}))
    ]
    assert runs[0].sources == runs[1].sources
    assert np.array_equal(runs[0].planes[0].images["image"], runs[1].planes[0].images["image"])


def test_the_plan_streams_what_does_not_fit_and_refuses_what_cannot(runtime):
    header = simulate(
        Scene.parse({"array": {"antennas": 64}, "epochs": 1600, "channels": 16, "hands": 2})
    ).header
    roomy, tight = (
        plan.make_plan(header, Grid(1024, 1e-5), replace(runtime, memory=memory), 1, True)
        for memory in (1e10, 7e8)
    )
    assert roomy.kept >= len(roomy.groups) and tight.kept < len(tight.groups) / 2
    assert [chunk for group in tight.groups for chunk in group] == header.chunks()
    with pytest.raises(InputError, match=r"1000000 × 1000000 pixels needs [\d.,]+ TB"):
        plan.make_plan(header, Grid(10**6, 1e-9), runtime, 1, True)
