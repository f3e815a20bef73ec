import os
import subprocess
import sys

import numpy as np
import pytest
from ducc0 import misc

from distimg.core.geometry import lmn_from
from distimg.core.grid import Grid
from distimg.kernels.gridding import FEWEST_THINNED, Gridder
from distimg.kernels.matrices import baseline_antennas, pack, unpack
from distimg.kernels.steering import point_visibilities, steering
from distimg.kernels.weighting import cell_count, cell_weights, uv_cells
from tests import oracles

FREQUENCIES = np.array([1.0e8, 1.1e8, 1.2e8])


def baselines_of(uvw):
    first, second = baseline_antennas(len(uvw))
    return uvw[second] - uvw[first]


@pytest.mark.parametrize(("size", "scale"), [(48, 1e-3), (48, 0.025), (21, 0.05)])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-8])
def test_the_image_is_the_direct_sum(size, scale, accuracy):
    random, grid = np.random.default_rng(0), Grid(size, scale)
    uvw, matrices = random.normal(0, 0.3 / scale, (7, 3)), unpack(oracles.normal(random, 3, 21))
    direct = sum(
        oracles.form(oracles.pixel_steering(uvw, frequency, grid), matrix)
        for frequency, matrix in zip(FREQUENCIES, matrices, strict=True)
    )
    gridded = 2 * Gridder(grid, accuracy).image(baselines_of(uvw), FREQUENCIES, pack(matrices).T.copy())
    assert np.std(gridded - direct) < accuracy * np.std(direct)


def test_prediction_is_the_adjoint():
    random, gridder = np.random.default_rng(1), Gridder(Grid(35, 0.02), 1e-10)
    baselines, values = random.normal(0, 20, (50, 3)), oracles.normal(random, 50, 3)
    sky = random.normal(size=(35, 35))
    forward = np.vdot(gridder.predict(baselines, FREQUENCIES, sky), values).real
    assert forward == pytest.approx(np.sum(sky * gridder.image(baselines, FREQUENCIES, values)), rel=1e-9)


@pytest.mark.parametrize("frequencies", [1.4e9 + 1e6 * np.arange(40), np.array([1e9, 1.1e9, 1.35e9])])
@pytest.mark.parametrize(("dtype", "error"), [(np.complex64, 3e-6), (np.complex128, 1e-9)])
def test_steering_and_direct_prediction(frequencies, dtype, error):
    random = np.random.default_rng(2)
    uvw, (l, m), flux = (
        random.normal(0, 3000, (2, 5, 3)),
        random.uniform(-0.5, 0.5, (2, 300)),
        random.random(300),
    )
    plain = np.array([[oracles.steering(x, frequency, l, m).T for frequency in frequencies] for x in uvw])
    assert np.abs(steering(uvw, frequencies, lmn_from(l, m), dtype) - plain).max() < error
    visibilities = point_visibilities(uvw, frequencies, lmn_from(l, m), flux, dtype)
    assert np.abs(visibilities - pack((plain * flux) @ oracles.h(plain))).max() < error * flux.sum()


@pytest.mark.parametrize(("antennas", "sources"), [(2, 3), (7, 1), (16, 0), (16, 20), (43, 300)])
def test_compiled_direct_prediction(monkeypatch, antennas, sources):
    monkeypatch.setattr("distimg.kernels.steering.COMPILED_FROM", 0)
    random = np.random.default_rng(4)
    uvw, (l, m) = random.normal(0, 3000, (2, antennas, 3)), random.uniform(-0.5, 0.5, (2, sources))
    flux = random.normal(size=(len(FREQUENCIES), sources))
    plain = np.array([[oracles.steering(x, frequency, l, m).T for frequency in FREQUENCIES] for x in uvw])
    visibilities = point_visibilities(uvw, FREQUENCIES, lmn_from(l, m), flux, np.complex64)
    assert np.abs(visibilities - pack((plain * flux[:, None]) @ oracles.h(plain))).max() <= 1e-6 * sources


def test_briggs_weights_run_from_uniform_to_natural():
    grid, uvw = Grid(32, 0.01), np.random.default_rng(3).normal(0, 20, (30, 8, 3))
    cells = uv_cells(uvw, FREQUENCIES, grid)
    assert np.array_equal(cells, uv_cells(-uvw, FREQUENCIES, grid))
    density = np.bincount(cells.ravel(), minlength=cell_count(grid)).astype(float)
    used, uniform = density > 0, cell_weights(density, None)
    assert np.ptp((uniform * density)[used]) < 1e-4
    assert cell_weights(density, -4)[used] == pytest.approx(uniform[used], rel=1e-3)
    assert cell_weights(density, 4)[used] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("robust", [-1, 0, 0.5, 1])
def test_briggs_weights_between_the_limits(robust):
    """Briggs's formula, by hand, for cells that hold 1, 2 and 7 visibilities of unit weight."""
    f_squared = 25 / 100**robust / ((1 + 4 + 49) / 10)
    weights = cell_weights(np.array([1.0, 2, 0, 7]), robust)[[0, 1, 3]]
    assert weights / weights[0] == pytest.approx(
        (1 + f_squared) / (1 + np.array([1, 2, 7]) * f_squared), rel=1e-6
    )


@pytest.mark.parametrize("accuracy", [1e-4, 2e-3])
@pytest.mark.parametrize("channels", [np.arange(12), np.arange(70), np.r_[0:9, 0, 0, 30:41]])
def test_thinned_visibilities_are_fewer_and_give_the_direct_sum_in_the_corners(channels, accuracy):
    random, grid, frequencies = np.random.default_rng(1), Grid(64, 2e-4), 1.2e9 + 1e6 * channels
    baselines = random.normal(size=(FEWEST_THINNED, 3)) * np.geomspace(1, 300, FEWEST_THINNED)[:, None]
    values = oracles.normal(random, len(baselines), len(channels)).astype(np.complex64)
    Gridder(grid, accuracy).thin(baselines, frequencies, thinned := values.copy())
    Gridder(grid, accuracy, threads=3).thin(baselines, frequencies, on_threads := values.copy())
    assert np.count_nonzero(thinned) < values.size / 2 and np.array_equal(thinned, on_threads)
    for l, m in np.array([[1, 1], [1, -1], [0, 0], [0.3, 0.7]]) * 32 * grid.scale:
        turns = np.outer(baselines @ (lmn_from(l, m) - [0, 0, 1]), frequencies / 299_792_458)
        error = ((thinned - values) * np.exp(-2j * np.pi * turns)).sum(axis=1)
        assert np.linalg.norm(error) < accuracy / 2 * np.linalg.norm(values)


def test_the_gridder_has_its_threads_though_blas_is_held_to_one():
    code = "import distimg.kernels.gridding; from ducc0 import misc; print(misc.thread_pool_size())"
    environment = {k: v for k, v in os.environ.items() if k != "DUCC0_NUM_THREADS"} | {"OMP_NUM_THREADS": "1"}
    size = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, check=True
    ).stdout
    assert int(size) == misc.available_hardware_threads()
