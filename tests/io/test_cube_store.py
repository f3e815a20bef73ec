"""Cubes in zarr stores."""

import json
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from distributed import Client

from distimg.core.errors import InputError
from distimg.io.cube import store as cube
from distimg.io.cube.dataset import from_dataset, to_dataset
from distimg.io.cube.store import write_cube
from distimg.io.ms import write_ms
from tests.visibilities import InMemory, assert_same, load, observation, read, without

TRUTH = without(observation(dtype=np.complex128), np.s_[1])


@pytest.fixture
def stored(tmp_path):
    write_cube(TRUTH, tmp_path / "a.zarr", entries=20)
    return tmp_path / "a.zarr"


def test_plain_xarray_opens_it(stored):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dataset = xr.open_zarr(stored).load()
    xr.testing.assert_identical(dataset, to_dataset(TRUTH).compute())
    assert_same(read(stored), TRUTH)
    assert load(read(stored)).data.dtype == np.complex128


def test_version_1_is_stored_so(stored):
    """Changing anything here needs a new format version, and a reader for the old one."""
    root = json.loads((stored / "zarr.json").read_text())
    assert root["attributes"] | {"coordinates": ""} == {
        "distimg_cube_version": 1,
        "phase_centre_ra": 1.0,
        "phase_centre_dec": 0.9,
        "frame": "FK5",
        "telescope": "WSRT",
        "field": "target",
        "unit": "Jy",
        "all_sky": False,
        "warnings": [],
        "coordinates": "",
    }
    arrays = root["consolidated_metadata"]["metadata"]
    found = {
        key: (" ".join(array["dimension_names"]), array["data_type"], array["attributes"].get("units"))
        for key, array in arrays.items()
    }
    matrix = "frequency epoch pol antenna1 antenna2"
    assert found == {
        "covariance": (matrix, "complex128", None),
        "flag": (matrix, "bool", None),
        "weight": (matrix, "float32", None),
        "samples": ("frequency epoch", "float64", None),
        "uvw": ("epoch antenna axis", "float64", "m"),
        "position": ("antenna axis", "float64", "m"),
        "frequency": ("frequency", "float64", "Hz"),
        "width": ("frequency", "float64", "Hz"),
        "time": ("epoch", "float64", "s"),
        "duration": ("epoch", "float64", "s"),
        "number": ("antenna", "int64", None),
    } | {key: (key, "string", None) for key in ("pol", "antenna", "antenna1", "antenna2")}


@pytest.mark.parametrize("key", ["covariance", "flag", "weight", "uvw", "number"])
@pytest.mark.parametrize("fault", ["missing", "cut", "empty"])
def test_lost_chunks_are_errors(stored, key, fault):
    chunk = max(path for path in (stored / key / "c").rglob("*") if path.is_file())
    if fault == "missing":
        chunk.unlink()
    else:
        chunk.write_bytes(chunk.read_bytes()[: -8 if fault == "cut" else 0])
    with pytest.raises(InputError, match=r"a\.zarr: "):
        load(read(stored))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_copy_saved_by_xarray(stored, tmp_path):
    xr.open_zarr(stored).isel(frequency=slice(2)).to_zarr(tmp_path / "b.zarr")
    assert_same(read(tmp_path / "b.zarr"), read(stored, channels=":2"))


def test_an_unfinished_cube_is_never_opened(monkeypatch, tmp_path):
    monkeypatch.setattr(cube, "_finish", lambda *_: None)
    write_cube(TRUTH, tmp_path / "a.zarr")
    with pytest.raises(InputError, match="did not finish"):
        read(tmp_path / "a.zarr")


@pytest.mark.parametrize("scheme", ["", "file://", "memory://"])
def test_flagged_input_leaves_nothing(tmp_path, scheme):
    with pytest.raises(InputError, match="made up: all visibilities are flagged"):
        write_cube(without(TRUTH, ...), f"{scheme}{tmp_path}/a.zarr")
    assert not list(tmp_path.iterdir()) and not cube.is_zarr(f"{scheme}{tmp_path}/a.zarr")


def test_fsspec_urls(tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    write_cube(observation(3), url)
    with pytest.raises(InputError, match="--overwrite"):
        write_cube(TRUTH, url)
    write_cube(TRUTH, url, overwrite=True)
    assert_same(read(url), TRUTH)


def test_loaders_stay_small_after_use(tmp_path):
    write_cube(observation(20, 50), tmp_path / "a.zarr")
    loader = read(tmp_path / "a.zarr").loader(slice(0, 50), slice(0, 3))
    loader()
    assert len(pickle.dumps(loader)) < 10000


def test_on_a_cluster_with_one_thread(tmp_path):
    """A task that waited for another one would hang here."""
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **local) as client:
        lazy = to_dataset(TRUTH, entries=40)
        for dataset in (lazy, client.persist(lazy)):
            write_cube(from_dataset(dataset), tmp_path / "a.zarr", overwrite=True, entries=60)
            assert_same(read(tmp_path / "a.zarr"), TRUTH)
        write_ms(read(tmp_path / "a.zarr"), tmp_path / "a.ms")
    assert_same(read(tmp_path / "a.ms"), InMemory(TRUTH.header, TRUTH.whole), atol=1e-6)
