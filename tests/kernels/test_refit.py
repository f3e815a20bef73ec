"""The joint fit of multi-scale components, against a general minimiser and a known sky."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import fftconvolve

from distimg.kernels.multiscale import Kinds
from distimg.kernels.refit import lasso, refit

SIZE, FLOOR = 96, 1e-5
# A filled uv plane with a hole, whose edge sees 64% of the Gaussian that is 12 pixels wide.
RADIUS = np.hypot(*np.meshgrid(*[np.fft.fftfreq(2 * SIZE)] * 2))
WEIGHTS = np.exp(-((RADIUS / 0.12) ** 2)) * (RADIUS > 0.03)
PSF = (np.fft.fftshift(np.fft.ifft2(WEIGHTS).real) / WEIGHTS.mean()).astype(np.float32)
KINDS = Kinds(SIZE, [PSF[None]], [0, 6.0, 12.0, 18.0])


def dirty(flux):
    numbers = np.flatnonzero(flux)
    model = KINDS.draw(numbers, flux[numbers])[0].astype(float)
    return fftconvolve(model, PSF)[None, SIZE : 2 * SIZE, SIZE : 2 * SIZE].astype(np.float32)


def centred(*amounts):
    """One component of each kind."""
    flux, middle = np.zeros(KINDS.starts[-1]), np.array([SIZE // 2])
    for kind, amount in enumerate(amounts):
        flux[KINDS.numbers(kind, middle, middle)] = amount
    return flux


def test_the_lasso_reaches_the_minimum():
    random = np.random.default_rng(0)
    design, prices = random.normal(size=(60, 20)) / np.sqrt(60), random.uniform(0.2, 1, 20)
    gram = design.T @ design
    pull = gram @ (random.normal(0, 30, 20) * (np.arange(20) < 8)) + random.normal(0, 0.1, 20)

    def cost(values):
        return values @ gram @ values / 2 - pull @ values + prices @ np.abs(values)

    best = minimize(lambda parts: cost(parts[:20] - parts[20:]), np.zeros(40), bounds=[(0, None)] * 40)
    assert cost(lasso(gram, pull, prices, np.zeros(20))) < best.fun + 0.1


def test_the_gram_matrix_holds_what_components_read_in_each_other():
    numbers = np.concatenate([KINDS.numbers(k, np.array([40, 52]), np.array([48, 36])) for k in range(4)])
    for number, row in zip(numbers, KINDS.gram(numbers), strict=True):
        flux = (np.arange(KINDS.starts[-1]) == number) / KINDS.norms[KINDS.places(np.array([number]))[0]]
        assert row == pytest.approx(KINDS.heights(dirty(flux))[numbers], abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1], ids=["emission", "absorption"])
def test_too_wide_a_component_is_taken_back_with_its_unseen_flux(sign):
    sky, flux = sign * centred(0.1, 0, 1, 0), sign * centred(0.11, -0.1, 0.8, 0.8)
    residuals = dirty(sky - flux)
    refit(KINDS, residuals, flux, flux != 0, np.ones(len(flux), bool), FLOOR)
    assert flux.sum() == pytest.approx(sky.sum(), rel=0.005)
    assert residuals == pytest.approx(dirty(sky - flux), abs=1e-6) and np.abs(residuals).max() < FLOOR


def test_no_component_is_added_outside_the_mask():
    flux = centred(0.11, -0.1, 0.8, 0.8)
    inside, residuals = flux != 0, dirty(np.roll(centred(0, 0, 0, 2), 1) - flux)
    refit(KINDS, residuals, flux, inside, inside, FLOOR)
    assert flux.any() and not flux[~inside].any()


def test_points_alone_are_left_as_they_are():
    flux, residuals = centred(1), dirty(centred(0.5))
    refit(KINDS, residuals, flux, flux != 0, np.ones(len(flux), bool), FLOOR)
    assert np.array_equal(flux, centred(1)) and np.array_equal(residuals, dirty(centred(0.5)))
