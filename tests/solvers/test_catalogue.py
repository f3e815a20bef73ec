"""The small formulas behind the source list, each against what it stands for."""

import numpy as np
import pytest

from distimg.core.geometry import Direction
from distimg.core.grid import Beam, Grid
from distimg.core.model import Points, SkyModel
from distimg.equation.solution import Solution
from distimg.simulate import Scene, simulate
from distimg.solvers.aml import detection_sigmas
from distimg.solvers.catalogue import as_sources, unbiased
from distimg.solvers.refine import Fit, power_ceiling, separations
from tests.oracles import WIDE, h, local_data, steering


@pytest.fixture(scope="module")
def unfiltered():
    return local_data(simulate(Scene.parse(WIDE)), size=32, scale="0.04rad", filter="none")


def test_separations_are_in_widths_at_half_maximum():
    # The major axis lies east-west.
    points = Points(np.array([[1, 0, 0], [1, 6e-4, 0], [1, 0, 6e-4]]))
    expected = [[np.inf, 2, 6], [2, np.inf, np.hypot(2, 6)], [6, np.hypot(2, 6), np.inf]]
    assert separations(points, Beam(3e-4, 1e-4, np.pi / 2)) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("flux", [2.0, -2.0])
def test_the_ceiling_is_the_least_diagonal_that_makes_a_source_a_covariance(unfiltered, flux):
    vector = steering(unfiltered.header.uvw[0], 1e8, 0.3, -0.2)[:, None]
    cross = flux * vector @ h(vector) * (1 - np.eye(len(vector)))
    ceiling = power_ceiling(SkyModel(points=Points(np.array([[flux, 0.3, -0.2]]))), unfiltered)
    assert ceiling == pytest.approx(-np.linalg.eigvalsh(cross)[0])


def test_the_flux_that_is_gained_by_seeking_the_peak_is_taken_off(unfiltered):
    """A fit of flux, l and m takes up the noise of three dimensions, which lifts 6 σ by 0.17 σ."""
    noisy = np.random.default_rng(0).normal([6, 0, 0], 1, (100_000, 3))
    fit = Fit(Points.of(np.linalg.norm(noisy, axis=1), *np.zeros((2, len(noisy)))), np.ones(noisy.shape))
    assert unbiased(fit, unfiltered, Solution(), False).flux.mean() == pytest.approx(6, abs=0.02)


def test_position_errors_are_the_scatter_on_the_sky():
    centre, where, errors = Direction(1.0, 0.9), [0.7, 0.4], [1e-5, 3e-5]
    (source,) = as_sources(Points(np.array([[1, *where]])), centre, np.array([[0.1, *errors]]))
    ra, dec = centre.to_radec(*np.random.default_rng(0).normal(where, errors, (100_000, 2)).T)
    scatter = ra.std() * np.cos(source.dec), dec.std()
    assert (source.ra_err, source.dec_err) == pytest.approx(scatter, rel=0.01)


def test_the_threshold_rises_so_that_large_images_have_no_more_false_peaks():
    sizes = np.array([64, 1024, 4096])
    z = np.array([detection_sigmas(Grid(size, 1e-6), Beam(4e-6, 3e-6, 0)) for size in sizes])
    # The number of high peaks in a smooth Gaussian field, but for a constant factor.
    peaks = sizes**2 * z * np.exp(-(z**2) / 2)
    assert z[0] == 5 and peaks[0] < peaks[1] == pytest.approx(peaks[2], rel=0.01)
