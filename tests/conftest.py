"""Fixtures for every test."""

import gc
import importlib.util
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

# For the workers and the commands that they start. Each has one core, on which idle BLAS threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep all that the tests import out of the garbage collections, which runs also ask for themselves."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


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


def peer(package):
    """Run Python code that uses an outside package, in its own process: DP3 brings its own casacore."""
    if importlib.util.find_spec(package) is None:
        absent(f"{package} is not installed; it is in the 'peers' extra")

    def run(code, *words):
        command = [sys.executable, "-c", f"import sys, {package}\n{code}", *map(str, words)]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    return run


@pytest.fixture(scope="session")
def dp3():
    """Run DP3 with the keys of a parset, and give its log."""
    run = peer("dp3")
    return lambda **keys: run("dp3.entrypoint()", "numthreads=1", *(f"{k}={v}" for k, v in keys.items()))


@pytest.fixture(scope="session")
def pybdsf():
    """Find the sources of a FITS image with PyBDSF, and give the path of its catalogue, which is CSV."""
    run = peer("bdsf")

    def measure(image):
        catalogue = Path(image).with_suffix(".pybdsf.csv")
        run(
            "found = bdsf.process_image(sys.argv[1], quiet=True, ncores=1, rms_map=False, mean_map='zero')\n"
            "found.write_catalog(outfile=sys.argv[2], format='csv', catalog_type='srl', clobber=True)",
            image,
            catalogue,
        )
        return catalogue

    return measure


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
