"""The size of the dishes, from every source and through every format."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

from distimg.io.cube.store import write_cube
from distimg.io.ms import write_ms
from distimg.simulate import Scene, simulate
from tests.visibilities import InMemory, make_ms, observation, pick, read, rows_of

TRUTH = observation()


def with_dishes(path, diameters):
    """The last antenna has no data."""
    rows = rows_of(TRUTH)
    make_ms(path, TRUTH.header, pick(rows, rows["ANTENNA2"] < 4))
    with tables.table(str(path / "ANTENNA"), readonly=False, ack=False) as table:
        table.putcol("DISH_DIAMETER", np.array(diameters, float))
    return path


@pytest.mark.parametrize(
    ("stated", "smallest"),
    [([25, 12, 25, 25, 7], 12), ([0, 25, 25, 25, 7], 25), ([0, -1, np.nan, 1e20, 7], None)],
)
def test_of_the_antennas_with_data(tmp_path, stated, smallest):
    assert read(with_dishes(tmp_path / "a.ms", stated)).header.diameter == smallest


def test_of_joined_files(tmp_path):
    files = [with_dishes(tmp_path / f"{size}.ms", [size] * 5) for size in (0, 25, 12)]
    assert read(*files).header.diameter == 12


@pytest.mark.parametrize("diameter", [13.5, 25, None])
@pytest.mark.parametrize(("write", "name"), [(write_ms, "a.ms"), (write_cube, "a.zarr")])
def test_is_written(tmp_path, write, name, diameter):
    write(InMemory(replace(TRUTH.header, diameter=diameter), TRUTH.whole), tmp_path / name)
    assert read(tmp_path / name).header.diameter == diameter


@pytest.mark.parametrize(
    ("beam", "diameter"),
    [("none", None), ("airy:13.5m", 13.5), ("gaussian:1deg", pytest.approx(19.41, abs=0.01))],
)
def test_of_a_scene(beam, diameter):
    assert simulate(Scene.parse({"primary_beam": beam, "frequency": 1e9})).header.diameter == diameter
