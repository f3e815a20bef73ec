"""Fixtures for every test."""

import os
import shutil
import tarfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_make_parametrize_id(val, argname):
    """Keep binary content out of test ids: it may hold a timestamp, and workers must agree on the ids."""
    return argname if isinstance(val, bytes) else None


def absent(reason):
    """Skip on a developer's machine; CI must have everything."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def data():
    """The folder of real telescope files."""
    if not DATA.is_dir():
        absent("the real telescope files in ../shared/data are absent")
    return DATA


@pytest.fixture(scope="session")
def real_ms(data, tmp_path_factory):
    """Unpack the archive that matches a pattern such as `ms-vla/*`, and give the Measurement Set."""
    unpacked = {}

    def unpack(pattern):
        (archive,) = data.glob(pattern)
        if archive not in unpacked:
            folder = tmp_path_factory.mktemp("real")
            with tarfile.open(archive) as tar:
                tar.extractall(folder, filter="data")
            (unpacked[archive],) = (path.parent for path in folder.glob("*/table.dat"))
        return unpacked[archive]

    return unpack


@pytest.fixture(scope="session")
def program():
    """Find an outside program by name."""
    return lambda name: shutil.which(name) or absent(f"{name} is not installed")


@pytest.fixture(scope="session")
def browser(program, tmp_path_factory):
    """Headless Chromium, driven by selenium. `browser.get_log("browser")` drains its console."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync disable-dev-shm-usage window-size=1280,1000"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    for flag in [*flags.split(), f"user-data-dir={tmp_path_factory.mktemp('chromium')}"]:
        options.add_argument(f"--{flag}")
    # With the driver's path given, selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def cli():
    """Run a command line in this process, on one cluster per test file, and give its exit status."""
    from distimg.cli.main import main
    from distimg.core.options import Resources
    from distimg.pipeline.cluster.connect import connect

    with connect(Resources(threads=2)):
        yield lambda *words: main([str(word) for word in words])


@pytest.fixture(scope="module")
def runtime():
    """One in-process cluster per test file."""
    from distimg.core.options import Resources
    from distimg.pipeline.cluster.connect import connect

    with connect(Resources(threads=2)) as connected:
        yield connected
