"""The plan, and the sums over a cluster against those in this process."""

from dataclasses import replace

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.options import ImageOptions, ReadOptions
from distimg.core.runtime import Runtime
from distimg.equation import tiling
from distimg.equation.solution import Solution
from distimg.equation.statistics.images import ResidualImage
from distimg.graph.data import load
from distimg.graph.plan import ClientNeeds, Plan, make_plan
from distimg.io.cube.dataset import from_dataset, to_dataset
from distimg.io.inputs import open_observation
from distimg.io.ms import write_ms
from distimg.pipeline.imaging.framing import make_bands
from distimg.pipeline.imaging.memory import CLIENT_PER_PIXEL
from distimg.simulate import Scene, simulate
from distimg.simulate.scenes import four_sources
from tests.oracles import WIDE, image, local_bands


def bands_of(header, size=64, **options):
    return make_bands(header, Grid(size, 1e-5), ImageOptions.parse(options))


def plan_of(header, bands, runtime):
    return make_plan(header, bands, runtime, ClientNeeds(CLIENT_PER_PIXEL * bands[0].setup.grid.size ** 2))


@pytest.mark.parametrize("weight", ["uniform", "briggs:0"])
def test_any_groups_in_memory_or_on_disk_give_the_local_image(runtime, monkeypatch, weight):
    monkeypatch.setattr(tiling, "block_shape", lambda _: (2, 1))
    observation = simulate(Scene.parse(WIDE | {"channels": 4}))
    options = ImageOptions(size=32, scale="0.04rad", weight=weight, channels_out=2, rank=1)
    bands = make_bands(observation.header, Grid(32, 0.04), options)
    runs, spans = tiling.tiling(observation.header, [band.channels for band in bands])

    def images(loaded):
        return np.array([data.search(Solution(), ResidualImage())[1].image for data in loaded])

    local = images(local_bands(observation, options))
    by_time = [[([run], spans[:3]), ([run], spans[3:])] for run in runs]
    for plan in (
        Plan([[(runs, spans)]], [[[0]], [[0]]], 0, [2, 2]),
        Plan(by_time, [[[0, 1], [2, 3]], [[0], [1], [2], [3]]], 1, [1, 1]),
        Plan([[(runs, [span])] for span in spans], [[[0], [1]], [[2, 3]]], 4, [1, 1]),
    ):
        assert np.abs(images(load(observation, bands, plan, runtime)) - local).max() < 1e-5 * local.max()


def test_the_cubes_chunks_and_the_plan_do_not_change_the_result(runtime):
    cube = to_dataset(simulate(four_sources().changed(channels=24, epochs=300))).compute()
    cases = [(replace(runtime, workers=1), {}), (replace(runtime, workers=3), {"epoch": 47, "frequency": 5})]
    header = from_dataset(cube).header
    assert [len(plan_of(header, bands_of(header), each).reads) for each, _ in cases] == [2, 3]
    first, second = (
        image(each, from_dataset(cube.chunk(chunks)), size=64, scale="4arcsec") for each, chunks in cases
    )
    assert np.array_equal(first.diagnostics.rank, second.diagnostics.rank)
    for one, other in zip(first.sources, second.sources, strict=True):
        assert one.flux == pytest.approx(other.flux, abs=0.01 * one.flux_err)
    dirty = first.planes[0].images["dirty"]
    assert np.abs(dirty - second.planes[0].images["dirty"]).max() < 1e-3 * dirty.std()


@given(st.integers(1, 400), st.integers(1, 600), st.integers(1, 40), st.integers(1, 9), st.floats(9, 10.5))
def test_a_plan_reads_everything_once_and_groups_every_band(integrations, channels, planes, workers, memory):
    small = simulate(Scene.parse({"array": {"antennas": 40}, "epochs": 1})).header
    header = replace(
        small,
        times=np.arange(integrations) * 8.0 + np.arange(integrations) // 37 * 100,
        durations=np.full(integrations, 8.0),
        frequencies=1e9 + np.arange(channels),
        widths=np.ones(channels),
        samples=np.ones((integrations, channels)),
        uvw=small.uvw.repeat(integrations, 0),
    )
    bands = bands_of(header, channels_out=min(planes, channels))
    plan = plan_of(header, bands, Runtime(None, workers, 2, int(10**memory)))
    reader = np.full((integrations, channels), -1)
    for number, tiles in enumerate(plan.reads):
        for runs, spans in tiles:
            assert (reader[np.ix_(np.r_[*runs], np.r_[*spans])] == -1).all()
            reader[np.ix_(np.r_[*runs], np.r_[*spans])] = number
    assert reader.min() == 0
    for band, groups in zip(bands, plan.groups, strict=True):
        assert sorted(np.concatenate(groups)) == np.unique(reader[:, band.channels]).tolist()


def test_the_plan_streams_what_does_not_fit_and_refuses_what_cannot(runtime):
    header = simulate(
        Scene.parse({"array": {"antennas": 64}, "epochs": 1600, "channels": 16, "hands": 2})
    ).header
    roomy, tight = (plan_of(header, bands_of(header, 1024), replace(runtime, memory=m)) for m in (1e10, 7e8))
    assert roomy.kept >= len(roomy.reads) and tight.kept < len(tight.reads) / 2
    with pytest.raises(InputError, match=r"1000000 × 1000000 pixels needs [\d.,]+ TB"):
        plan_of(header, bands_of(header, 10**6), runtime)


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that a process reads")
def test_many_planes_read_no_more_than_one(runtime, tmp_path):
    scene = four_sources().changed(channels=32, epochs=200, hands=2, exact=True)
    write_ms(simulate(scene), tmp_path / "a.ms")
    observation = open_observation([tmp_path / "a.ms"], ReadOptions())

    def bytes_read(planes):
        before = psutil.Process().io_counters().read_chars
        image(runtime, observation, size=32, method="dirty", filter="none", channels_out=planes)
        return psutil.Process().io_counters().read_chars - before

    _, one, many = map(bytes_read, (1, 1, 32))  # the first run also reads the modules that it imports
    assert one > 200 * 32 * 91 * 2 * 8 and many < 1.1 * one
