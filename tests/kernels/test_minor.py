import numpy as np
import pytest

from distimg.core.grid import Beam, Grid
from distimg.core.model import Points
from distimg.kernels.condensing import Condenser
from distimg.kernels.minor import add_beams, minor_cycle
from distimg.kernels.peaks import distinct_peaks
from distimg.kernels.restoring import add_gaussians, add_points, fit_beam

SIZE = 64
WAVES = np.random.default_rng(0).uniform(-0.9, 0.9, (400, 2))


def beam(y, x, size=SIZE):
    """A dirty beam on (y, x), by the direct sum."""
    offsets = np.stack(np.meshgrid(np.arange(size) - y, np.arange(size) - x, indexing="ij"), axis=-1)
    return np.cos(offsets @ WAVES.T).mean(axis=-1)


PSF = beam(SIZE, SIZE, 2 * SIZE)


def test_the_minor_cycle_is_hogboms():
    dirty = beam(20, 41) + 0.4 * beam(44, 12) - 0.2 * beam(30, 30)
    residual, expected = dirty.copy(), np.zeros_like(dirty)
    while abs(residual[peak := np.unravel_index(np.abs(residual).argmax(), dirty.shape)]) > 0.02:
        expected[peak] += 0.1 * residual[peak]
        residual -= 0.1 * residual[peak] * PSF[SIZE - peak[0] :, SIZE - peak[1] :][:SIZE, :SIZE]
    (y, x, flux), _, left = minor_cycle(dirty, PSF, 0.02, 0.1, 10000)
    found = np.zeros_like(dirty)
    found[y, x] = flux
    assert found == pytest.approx(expected, abs=1e-6) and left == pytest.approx(
        np.abs(residual).max(), abs=1e-6
    )
    assert minor_cycle(dirty, PSF, 0.02, 0.1, 7)[1] == 7


def condensed(dirty):
    (y, x, flux), _, _ = minor_cycle(dirty, PSF, 0.05, 0.1, 10000)
    whiten = np.linalg.inv(np.linalg.cholesky(fit_beam(PSF, 1).covariance()))
    none = np.zeros((0, 3))
    return Condenser(dirty, PSF, whiten, 1e-3, 0.25).condense(none, none, np.column_stack([flux, y, x]), 0.01)


def test_a_point_between_pixels_condenses_and_a_resolved_source_does_not():
    points, kept = condensed(beam(20.4, 41.7))
    assert points == pytest.approx(np.array([[1, 20.4, 41.7]]), abs=1e-3) and not kept.any()
    points, kept = condensed(sum(beam(20 + step, 40 + step) for step in range(-3, 4)) / 4)
    assert not len(points) and kept.all()


def test_sidelobes_are_not_proposed_as_peaks():
    y, x = distinct_peaks(beam(20.3, 41) + 0.4 * beam(44, 12), PSF, 0.05, 100)
    assert np.rint([y, x]).T.tolist() == [[20, 41], [44, 12]]
    assert distinct_peaks(beam(20.3, 41), PSF, 0.05, 100)[0] == pytest.approx([20.3], abs=0.05)


@pytest.mark.parametrize("degrees", [-60, 0, 25])
def test_the_restoring_beam_has_its_angle_east_of_north(degrees):
    grid, angle = Grid(SIZE, 1e-5), np.radians(degrees)
    north, west = (np.indices((SIZE, SIZE)) - SIZE // 2) * grid.scale
    along, across = north * np.cos(angle) - west * np.sin(angle), north * np.sin(angle) + west * np.cos(angle)
    psf = 0.5 ** ((2 * along / 9e-5) ** 2 + (2 * across / 4e-5) ** 2)
    found, drawn = fit_beam(psf, grid.scale), np.zeros_like(psf)
    assert (found.major, found.minor, found.angle) == pytest.approx((9e-5, 4e-5, angle), abs=1e-9)
    add_gaussians(drawn, grid, Points(np.array([[1.0, 0, 0]])), Beam(9e-5, 4e-5, angle).covariance())
    assert drawn == pytest.approx(psf, abs=1e-5)


def test_a_point_drawn_on_the_grid_keeps_its_visibilities():
    grid, drawn = Grid(SIZE, 1.0), np.zeros((SIZE, SIZE))
    add_points(drawn, grid, Points.of(np.array([2.0]), *grid.to_lm(np.array([20.5]), np.array([41.3]))))
    fringes = np.exp(1j * np.moveaxis(np.indices(drawn.shape), 0, -1) @ WAVES.T * 1.5)
    assert np.tensordot(drawn, fringes) == pytest.approx(2 * np.exp(1.5j * WAVES @ [20.5, 41.3]), abs=1e-3)


def test_beams_are_added_as_far_as_the_psf_reaches():
    random = np.random.default_rng(5)
    psf, flux, places = random.random((8, 8)), random.normal(size=60), random.integers(-8, 14, (60, 2))
    canvas = np.zeros((40, 40))
    for amount, (y, x) in zip(flux, places + 16, strict=True):
        canvas[y - 4 : y + 4, x - 4 : x + 4] += amount * psf
    add_beams(image := np.zeros((5, 7)), psf, flux, places)
    assert image == pytest.approx(canvas[16:21, 16:23])
