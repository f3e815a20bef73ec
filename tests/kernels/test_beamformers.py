import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distimg.core.grid import Grid
from distimg.kernels.beamformers import Snapshot, minimum_variance
from tests.oracles import form, h, pixel_steering, sample_covariances, steering

FREQUENCY = 3e8


def scene(size, scale, samples):
    random, grid = np.random.default_rng(size), Grid(40, scale)
    uvw = random.normal(0, 0.1 / scale, (size, 3)) * [1, 1, 3]
    vectors = steering(uvw, FREQUENCY, *grid.to_lm(np.array([12, 25]), np.array([9, 22]))).T
    covariance = (vectors * [30, 0.5]) @ h(vectors) + np.diag(random.uniform(0.5, 2, size))
    return Snapshot(grid, uvw, FREQUENCY), sample_covariances(random, covariance, samples)


@pytest.mark.parametrize("size", [14, 40])
@pytest.mark.parametrize("scale", [2e-5, 1e-3, 0.03])
def test_both_images_equal_the_direct_formulas(size, scale):
    snapshot, covariance = scene(size, scale, 500)
    vectors, inverse = pixel_steering(snapshot.uvw, FREQUENCY, snapshot.grid), np.linalg.inv(covariance)
    direct = {
        "mvdr": 1 / form(vectors, inverse),
        "aar": form(vectors, inverse) / form(vectors, inverse @ inverse) / size,
    }
    for method, expected in direct.items():
        found = minimum_variance(method, snapshot, covariance, np.ones(size, bool), 500)
        assert found == pytest.approx(expected, rel=1e-4)


@given(
    st.integers(0, 1000),
    st.sampled_from([5, 14, 40]),
    st.floats(-5, -1.3),
    st.floats(-2, 3),
    st.floats(-3, 1),
)
def test_every_fast_sum_keeps_the_accuracy(seed, size, log_scale, log_flux, log_fringes):
    """From flat fields to the whole sky, faint to very bright, and coarse pixels to a magnified beam."""
    random, grid = np.random.default_rng(seed), Grid(48, 10**log_scale)
    uvw = random.normal(0, min(10**log_fringes, 0.1) / grid.scale, (size, 3))
    vectors = pixel_steering(uvw, FREQUENCY, grid)
    source = vectors[24 + seed % 7, 24 - seed % 5]
    covariance = 1e12 * (10**log_flux * np.outer(source, source.conj()) + np.eye(size))
    # The closed form of the inverse, as the direct formula itself loses digits here.
    inverse = (np.eye(size) - np.outer(source, source.conj()) / (size + 10**-log_flux)) / 1e12
    found = minimum_variance("mvdr", Snapshot(grid, uvw, FREQUENCY), covariance, np.ones(size, bool), 1e5)
    assert np.abs(found * form(vectors, inverse) - 1)[grid.visible()].max() < 1e-4


@pytest.mark.parametrize("method", ["mvdr", "aar"])
def test_a_singular_matrix_with_a_dead_antenna_still_shows_the_source(method):
    snapshot, covariance = scene(14, 1e-3, 8)
    alive = np.arange(14) != 5
    found = minimum_variance(method, snapshot, covariance * np.outer(alive, alive), alive, 8)
    assert np.isfinite(found).all() and found.min() > 0
    assert np.unravel_index(found.argmax(), found.shape) == (12, 9)
