"""Sharing a cluster among subbands."""

import math
import os
import threading
from collections import Counter
from concurrent.futures import CancelledError
from types import SimpleNamespace

import pytest

from distimg.core.errors import TooLittleMemory
from distimg.core.grid import Grid
from distimg.core.options import ImageOptions
from distimg.core.runtime import Runtime
from distimg.core.text.units import ARCSEC
from distimg.pipeline.survey import plan
from distimg.pipeline.survey.dispatch import ATTEMPTS, Dispatcher
from distimg.pipeline.survey.drivers import WorkerLost
from distimg.pipeline.survey.shares import SUBBANDS_PER_CLIENT_THREAD, Needs, Shares
from distimg.pipeline.survey.subband import Outline


def dispatch(runtime, work, names):
    return Dispatcher(runtime, work, lambda _: 2, threading.Event()).run(names)


def test_subbands_run_side_by_side(runtime):
    both = threading.Barrier(2)

    def work(name, whole, ways):
        both.wait(timeout=120)
        assert (whole, ways) == (runtime, 2)

    assert dispatch(runtime, work, list("abcd")) == {}


def test_only_failures_that_are_not_a_subband_s_own_are_tried_again(runtime):
    calls = Counter()

    def work(name, _, ways):
        calls[name] += 1
        if name == "bug":
            raise ZeroDivisionError("oops")
        if name == "large" and ways > 1:
            raise TooLittleMemory("large: needs more memory")
        if name == "doomed" or (name == "unlucky" and calls[name] == 1):
            raise CancelledError
        if name == "deadly" and ways > 1:
            raise WorkerLost

    failures = dispatch(runtime, work, ["bug", "large", "unlucky", "doomed", "deadly"])
    assert failures == {"bug": "ZeroDivisionError: oops", "doomed": "CancelledError"}
    assert calls == {"bug": 1, "large": 2, "unlucky": 2, "doomed": ATTEMPTS, "deadly": ATTEMPTS + 1}


def test_workers_that_join_are_given_subbands_at_once():
    workers, all_three = {"first": 1}, threading.Barrier(3)
    client = SimpleNamespace(status="running", nthreads=workers.copy)

    def work(name, now, ways):
        workers.update(second=1, third=1)
        all_three.wait(timeout=120)

    dispatcher = Dispatcher(Runtime(client, 1, 1, 100), work, lambda now: now.threads, threading.Event())
    assert dispatcher.run(list("abc")) == {}


def test_memory_limits_how_many_run_at_a_time():
    shares = Shares(Needs(passes=900, driver=100), remote=False)
    widths = [shares.at_a_time(Runtime(None, 1, 4, memory)) for memory in (10, 2500, 10**6)]
    assert widths == [1, 2, 4]
    assert shares.one_of(Runtime(None, 1, 4, 2500), 2) == Runtime(None, 1, 2, 1250)


@pytest.mark.parametrize("workers", [1, 3, 256])
@pytest.mark.parametrize("ways", [1, 2, 7, 200, 256, 300, 1024])
def test_the_fullest_worker_holds_its_drivers_and_its_passes(workers, ways):
    each, driver = 10**6, 100
    runtime, shares = Runtime(None, workers, 32 * workers, each * workers), Shares(Needs(900, driver), True)
    share, drivers = shares.one_of(runtime, ways), math.ceil(ways / workers)
    if shares.whole(runtime, ways):
        held = drivers * share.memory
        assert share.workers == 1
    else:
        held = drivers * driver + ways * (share.memory - driver) / workers
    assert each - ways <= held <= each
    assert shares.whole(runtime, ways) == (workers == 256 and ways >= 200)


def test_the_client_limits_only_the_drivers_that_it_runs():
    runtime = Runtime(None, 256, 8192, 256 * 10**11)
    assert Shares(Needs(10**10, 10**9), True).at_a_time(runtime) == 2327
    for shares in (Shares(Needs(10**10, 10**9), False), Shares(Needs(10**10, 6 * 10**10), True)):
        assert not shares.on_workers(runtime) and not shares.whole(runtime, 256)
        assert shares.at_a_time(runtime) <= SUBBANDS_PER_CLIENT_THREAD * os.cpu_count()
    assert not Shares(Needs(10**11, 10**9), True).whole(runtime, 200)


def test_a_driver_of_four_stokes_parameters_counts_as_the_larger():
    grid = Grid(4096, 1e-5)
    outlines, runtime = [Outline(grid, 10**6, [(1e9, 1e6)])], Runtime(None, 2, 8, 2 * 4 * 10**9)
    plain, polarised = (Needs.of(outlines, grid, ImageOptions.parse({"pol": pol})) for pol in ("I", "IQUV"))
    assert Shares(plain, True).on_workers(runtime) and not Shares(polarised, True).on_workers(runtime)


def test_the_common_grid_has_the_finest_pixels_and_the_widest_field():
    grid = plan.common_grid([Grid(256, 4 * ARCSEC), Grid(256, 2 * ARCSEC)], ImageOptions())
    assert (grid.size, grid.scale) == (512, pytest.approx(2 * ARCSEC))
