"""The multi-scale minor cycle and the drawing of sources, against plain sums."""

import numpy as np
import pytest
from scipy.signal import convolve2d

from distimg.core.spectra import Terms
from distimg.kernels.drawing import FINEST_FRINGE, draw_sources
from distimg.kernels.multiscale import Kinds, clean, fraction_seen

SIZE = 32
RANDOM = np.random.default_rng(0)
WAVES, SLOPES = RANDOM.normal(0, 0.08, (300, 2)), RANDOM.normal(size=300)
OFFSETS = np.moveaxis(np.indices((2 * SIZE,) * 2) - SIZE, 0, -1)
FRINGES = np.cos(2 * np.pi * OFFSETS @ WAVES.T).astype(np.float32)
PSFS = [FRINGES.mean(axis=-1)[None], np.array([FRINGES @ SLOPES, FRINGES @ SLOPES**2], np.float32) / 300]


def gaussian(y, x, width):
    rows, columns = np.indices((SIZE, SIZE))
    shape = 0.5 ** (4 * ((rows - y) ** 2 + (columns - x) ** 2) / width**2)
    return shape * 4 * np.log(2) / (np.pi * width**2)


def dirty(model):
    def through(image, psf):
        return convolve2d(image, psf)[SIZE : 2 * SIZE, SIZE : 2 * SIZE]

    between = [[PSFS[0][0], PSFS[1][0]], [PSFS[1][0], PSFS[1][1]]]
    return np.array([sum(map(through, model, row)) for row in between], np.float32)


def test_the_residual_is_updated_as_a_direct_convolution_would():
    model = np.random.default_rng(1).normal(size=(2, SIZE, SIZE)).astype(np.float32)
    assert Kinds(SIZE, PSFS, [0]).convolved(model) == pytest.approx(dirty(model), abs=1e-4)


def test_a_height_is_the_matched_filters_reading_over_its_noise():
    kinds, residual = Kinds(SIZE, PSFS, [0, 4.0]), np.random.default_rng(2).normal(size=(2, SIZE, SIZE))
    (number,) = kinds.numbers(kinds.kinds.index((4.0, 1)), np.array([14]), np.array([17]))
    shape = gaussian(14, 17, 4)
    expected = (shape * residual[1]).sum() / np.sqrt((shape * dirty([0 * shape, shape])[1]).sum())
    assert kinds.heights(residual.astype(np.float32))[number] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_a_kind_s_beam_is_what_one_of_its_components_reads(kind):
    kinds = Kinds(SIZE, PSFS, [0, 4.0])
    number = kinds.numbers(kind, np.array([14]), np.array([17]))
    heights = kinds.by_kind(kinds.heights(dirty(kinds.draw(number, np.ones(1)))))[kind]
    peak = np.unravel_index(heights.argmax(), heights.shape)
    assert kinds.beam(kind, *peak) == pytest.approx(heights / heights.max(), abs=5e-3)


def test_a_gaussian_with_a_slope_and_a_point_are_cleaned_to_the_floor():
    sky = np.array([3 * gaussian(14.4, 17.2, 6), -gaussian(14.4, 17.2, 6)])
    sky[0, 22, 8] = 0.5
    kinds, residuals = Kinds(SIZE, PSFS, [0, 4.0, 8.0]), dirty(sky)
    free = np.ones(kinds.starts[-1], bool)
    done = clean(kinds, residuals.copy(), free, ~free, (1e-2, 1e-3), 0.1, 100_000)
    model = kinds.draw(np.arange(len(free)), done.flux)
    assert np.abs(dirty(sky - model)).max() < 1e-2
    assert model.sum(axis=(1, 2)) == pytest.approx([3.5, -1], abs=0.02)


def test_a_filled_uv_plane_sees_half_of_a_wide_gaussian():
    psf = np.zeros((128, 128), np.float32)
    psf[64, 64] = 1
    assert (fraction_seen(psf, 0), fraction_seen(psf, 8)) == pytest.approx((1, 0.5), rel=1e-3)


@pytest.mark.parametrize(
    "sigmas", [(0, 0), (0.1, 0.05), (0.5, 0.3), (0.88, 0.88), (3, 0), (2.5, 0.6), (2, 0.91)]
)
def test_a_drawn_source_has_its_visibilities(sigmas):
    turn = np.array([[np.cos(0.6), -np.sin(0.6)], [np.sin(0.6), np.cos(0.6)]])
    covariance, place = turn * np.square(sigmas) @ turn.T, np.array([30.37, 33.81])
    (image,) = draw_sources(64, np.array([[2.0]]), place[:1], place[1:], covariance[None])
    waves = np.random.default_rng(3).uniform(-1, 1, (200, 2)) * FINEST_FRINGE
    found = np.tensordot(image, np.exp(2j * np.pi * np.moveaxis(np.indices(image.shape), 0, -1) @ waves.T))
    expected = 2 * np.exp(2j * np.pi * waves @ place - 2 * np.pi**2 * np.vecdot(waves @ covariance, waves))
    assert np.abs(found - expected).max() < 1e-2 and np.abs(found - expected).mean() < 2e-3


def test_spectral_terms_are_orthonormal_under_the_weights_and_nest():
    frequencies, weights = np.linspace(1e9, 2e9, 9), np.array([0, 1, 2, 1, 0, 3, 1, 1, 0.5])
    values = Terms.over(frequencies, weights, 4)(frequencies)
    assert values * weights @ values.T / weights.sum() == pytest.approx(np.eye(4), abs=1e-12)
    assert Terms.over(frequencies, weights, 2)(frequencies) == pytest.approx(values[:2]) and values[
        0
    ] == pytest.approx(1)
    assert len(Terms.over(frequencies, weights, 8)) == 7
