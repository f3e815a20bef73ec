"""Sharing a cluster among subbands."""

import threading
from collections import Counter
from concurrent.futures import CancelledError

import pytest

from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.options import ImageOptions, Resources
from distimg.core.runtime import Runtime
from distimg.core.text.units import ARCSEC
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.survey import plan
from distimg.pipeline.survey.dispatch import ATTEMPTS, Dispatcher


@pytest.fixture
def runtime():
    with connect(Resources(threads=2)) as runtime:
        yield runtime


def dispatch(runtime, work, names):
    return Dispatcher(runtime, work, lambda _: 2, threading.Event()).run(names)


def test_subbands_run_side_by_side_on_shares(runtime):
    both = threading.Barrier(2)

    def work(name, share):
        both.wait(timeout=120)
        assert (share.threads, share.memory) == (1, runtime.memory // 2)

    assert dispatch(runtime, work, list("abcd")) == {}


def test_only_failures_that_are_not_a_subband_s_own_are_tried_again(runtime):
    calls = Counter()

    def work(name, share):
        calls[name] += 1
        if name == "bug":
            raise ZeroDivisionError("oops")
        if name == "large" and share.memory < runtime.memory:
            raise InputError("large: needs more memory")
        if name == "doomed" or (name == "unlucky" and calls[name] == 1):
            raise CancelledError

    failures = dispatch(runtime, work, ["bug", "large", "unlucky", "doomed"])
    assert failures == {"bug": "ZeroDivisionError: oops", "doomed": "CancelledError"}
    assert calls == {"bug": 1, "large": 2, "unlucky": 2, "doomed": ATTEMPTS}


def test_memory_limits_how_many_run_at_a_time():
    needs = plan.Needs(workers=900, client=100)
    widths = [plan.at_a_time(Runtime(None, 1, 4, memory), needs, 8) for memory in (10, 2500, 10**6)]
    assert widths == [1, 2, 4]


def test_the_common_grid_has_the_finest_pixels_and_the_widest_field():
    grid = plan.common_grid([Grid(256, 4 * ARCSEC), Grid(256, 2 * ARCSEC)], ImageOptions())
    assert (grid.size, grid.scale) == (512, pytest.approx(2 * ARCSEC))
