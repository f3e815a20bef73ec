"""Subbands that are driven by the workers."""

import logging
import sys
import threading
import weakref
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, get_task_stream, get_worker

from distimg.core.errors import InputError
from distimg.core.progress import collected_warnings, log, showing, step
from distimg.core.runtime import Runtime
from distimg.graph.tree import Submitter
from distimg.io.locks import reserved
from distimg.pipeline.cluster.pool import Pool, PoolClient
from distimg.pipeline.survey import drivers, marks, run, shares
from distimg.pipeline.survey.drivers import Drivers, WorkerLost
from tests.surveys import NO_REPORT, assert_same, own_cluster, until, write_workflow

SHARE = Runtime(None, 1, 1, 10**9)


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(drivers, "POLL_SECONDS", 0.02)


@pytest.fixture
def client():
    """One worker with one thread, on which a driver that kept its slot would wait for ever."""
    with own_cluster("20GB", workers=1, threads=1) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def seen(monkeypatch):
    """Notes that a test shares with its drivers, which are in this process."""
    monkeypatch.setattr(sys.modules[__name__], "NOTES", notes := [], raising=False)
    return notes


def note(value):
    sys.modules[__name__].NOTES.append(value)


@contextmanager
def driving(client, work, whole=False):
    """Start one driver, and give its outcome and the event that pauses it."""
    pause = threading.Event()
    with ThreadPoolExecutor() as threads, Drivers(client, pause).following() as following:
        outcome = threads.submit(following.run, "sb0", work, SHARE, 1, whole)
        yield SimpleNamespace(result=partial(outcome.result, 120), pause=pause)


def endless(runtime, stopping):
    note(get_worker().address)
    try:
        while not stopping.is_set():
            Submitter(runtime).sum("grid", [(abs, -1)])
    finally:
        note("stopped")


@pytest.mark.parametrize("place", ["worker", "whole", "client"])
def test_every_place_of_the_drivers_gives_the_same_survey(client, few, tmp_path, monkeypatch, caplog, place):
    caplog.set_level(logging.INFO, "distimg")
    if place == "whole":
        monkeypatch.setattr(shares, "SCHEDULER_THREADS", 0)
    if place == "client":
        monkeypatch.setattr(marks.os, "access", lambda path, _: ".distimg-survey" not in str(path))
    with get_task_stream(client) as stream:
        run(write_workflow(tmp_path, few.inputs, NO_REPORT), parallel=2)
    assert_same(tmp_path / "out", few.products)
    names = {task["key"].partition("-")[0] for task in stream.data}
    assert ("drive:sb1" in names, "filter:sb1" in names) == (place != "client", place != "whole")
    assert ("cannot write to" in caplog.text) == ("combine" not in names) == (place == "client")


def test_a_folder_of_the_same_name_on_another_disk_is_not_the_output(tmp_path):
    (tmp_path / "mark").write_text("theirs")
    assert marks.Mark(tmp_path / "mark", "theirs", []).guard(abs, -1) == 1
    for mark in (
        marks.Mark(tmp_path / "mark", "ours", []),
        marks.Mark(tmp_path / "mark", "theirs", ["absent"]),
    ):
        with pytest.raises(OSError, match="does not share this folder"):
            mark.guard(abs, -1)


def talkative(runtime, stopping):
    log.debug("too fine")
    log.info("%s starts", "sb\udcff")
    with collected_warnings() as kept, step("sb0: grid", 3) as advance:
        log.warning("for the summary")
        advance()
        advance()
        stopping.wait(120)
    log.warning("last words")
    raise InputError(f"sb0.ms: {kept}")


def test_lines_progress_a_pause_and_the_error_cross_the_cluster(client, caplog):
    caplog.set_level(logging.INFO, "distimg")
    shown = []

    @contextmanager
    def display(description, total):
        yield lambda: shown.append((description, total))
        shown.append("ended")

    with showing(display), driving(client, talkative) as driver:
        until(lambda: len(shown) == 2)
        driver.pause.set()
        with pytest.raises(InputError, match=r"sb0.ms: \['for the summary'\]"):
            driver.result()
    assert shown == [("sb0: grid", 3), ("sb0: grid", 3), "ended"]
    lines = [(each.levelname, each.message) for each in caplog.records if each.name == "distimg"]
    assert lines == [("INFO", "sb\\udcff starts"), ("WARNING", "last words")]


@pytest.mark.parametrize("whole", [False, True])
def test_a_driver_ends_with_an_interrupted_survey(client, seen, whole):
    with pytest.raises(KeyboardInterrupt), driving(client, endless, whole):
        until(lambda: seen)
        raise KeyboardInterrupt
    until(lambda: "stopped" in seen, 120)
    assert client.submit(abs, -2).result() == 2


def test_a_driver_ends_with_the_survey_s_client(client, seen):
    other = Client(client.scheduler.address, set_as_default=False)
    with driving(other, endless, whole=True):
        until(lambda: seen)
        other.close()
        until(lambda: "stopped" in seen, 120)
    assert seen[1:] == ["stopped"]


def test_the_loss_of_a_driver_s_worker_is_an_error_and_no_second_driver(seen):
    with own_cluster("20GB", threads=1) as cluster, Client(cluster) as client:
        with driving(client, endless) as driver:
            client.retire_workers([until(lambda: seen)[0]])
            with pytest.raises(WorkerLost):
                driver.result()
        until(lambda: "stopped" in seen, 120)
    assert len(seen) == 2


def writing_to(folder, *_):
    with reserved(folder, "sb0"):
        note("written")


def test_a_driver_waits_for_the_one_before_it(client, seen, tmp_path, caplog):
    caplog.set_level(logging.INFO, "distimg")
    (held := reserved(tmp_path / "stage", "sb0")).__enter__()
    with driving(client, partial(writing_to, tmp_path / "stage")) as driver:
        until(lambda: "sb0: another distimg run is writing there; waiting" in caplog.text)
        assert not seen
        held.__exit__(None, None, None)
        driver.result()
    assert seen == ["written"]


def test_a_pool_keeps_to_its_threads_and_its_priorities():
    client, go, order = PoolClient(Pool(1, "")), threading.Event(), []
    client.submit(go.wait, 120)
    futures = [client.submit(order.append, n, priority=n == 2) for n in range(4)]
    go.set()
    client.submit(lambda *_: None, *futures).result(120)
    assert order == [2, 0, 1, 3]
    with pytest.raises(ZeroDivisionError):
        client.submit(abs, client.submit(divmod, 1, 0)).result(120)
    client.close()
    with pytest.raises(CancelledError):
        client.submit(abs, 1).result(120)


def test_a_pool_frees_a_result_with_its_future():
    client, go = PoolClient(Pool(2, "")), threading.Event()
    kept = client.submit(lambda: go.wait(120) and 5)
    image = client.submit(np.ones, kept)
    total = client.submit(np.sum, image)
    go.set()
    gone = weakref.ref(image.result(120))
    del image
    assert total.result(120) == 5
    until(lambda: gone() is None, 120)
