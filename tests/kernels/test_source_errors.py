"""The errors of the source list, against the scatter that they stand for."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from distimg.kernels.confusion import Noise
from distimg.kernels.rivals import FLUXES, Common, half_width, widening
from distimg.kernels.shapes import Deconvolved, Patch, restored

SIGMA = 1.7
BEAM = SIGMA**2 * np.eye(2)
NEAR = np.array([(y, x) for y in range(-6, 7) for x in range(-6, 7) if np.hypot(y, x) <= 6]).T


def gaussian(size, sigma):
    return np.exp(-((np.indices((size, size)) - size // 2) ** 2).sum(axis=0) / (2 * sigma**2))


def noise_under(psf, random):
    """Of unit variance, with the PSF as its correlation."""
    weight = np.fft.rfft2(np.fft.ifftshift(psf)).real.clip(0)
    return np.fft.irfft2(np.fft.rfft2(random.normal(size=psf.shape)) * np.sqrt(weight))


def patch_at(image, psf, y, x):
    sky = Deconvolved(0 * image, np.zeros((0, 3)), 0 * image, image)
    return Patch(NEAR[0] + y, NEAR[1] + x, sky, psf, BEAM, False)


def test_the_half_width_holds_68_percent_of_a_fit_and_its_rivals():
    random, odds = np.random.default_rng(0), np.array([0.3, 0.1])
    shifts, errors = np.array([[3.0, 0.0], [-8.0, 1.0]]), np.array([[1.5, 1.0], [1.0, 2.0]])
    which = random.choice(3, 200_000, p=np.append(odds, 1) / (1 + odds.sum()))
    drawn = random.normal(np.vstack([shifts, [0, 0]])[which], np.vstack([errors, [1, 1]])[which])
    assert (np.abs(drawn) < half_width(np.log(odds), shifts, errors)).mean(axis=0) == pytest.approx(
        0.683, abs=0.005
    )


def test_the_density_of_neighbours_is_that_of_a_random_field():
    rows = np.pad(np.random.default_rng(4).uniform(0, 1000, (4000, 2)), ((0, 0), (1, 3)))
    beam = np.array([[4.0, 1.5], [1.5, 2.0]])
    assert Common.among(rows, np.ones(4000, bool), beam).neighbours == pytest.approx(4e-3, rel=0.06)


def test_lone_points_keep_the_errors_of_their_fit():
    psf, rows = gaussian(64, SIGMA), np.array([[6, 32, 32, 0, 0, 0], [90, 10, 50, 0, 0, 0]], float)
    patch = patch_at(6 * psf, psf, 32, 32)
    common = Common.among(rows, np.ones(2, bool), BEAM)
    assert (widening(patch, patch.fit(rows[:1], np.array([False]), 1), 1, 5, common) == 1).all()


@pytest.mark.parametrize("common", [Common(3.0, 0.0), Common(0.0, 0.05)], ids=["sizes", "neighbours"])
def test_errors_cover_what_goes_unnoticed(common):
    """Sources are drawn as `common` says, and each is fitted as one point unless it shows a second."""
    random, psf, pixels, pulls = np.random.default_rng(1), gaussian(48, SIGMA), np.indices((48, 48)), []
    while len(pulls) < 300:
        size = 2 ** random.uniform(-1.5, 0.5) * (random.random() < common.resolved / (1 + common.resolved))
        true = np.array([8 * (1 + size**2), 24, 24, *(size**2 * BEAM)[[0, 0, 1], [0, 1, 1]]])
        image = restored(true, BEAM, *pixels) + noise_under(psf, random)
        patch, chances = patch_at(image, psf, 24, 24), common.neighbours * np.log(2) / 2 / FLUXES
        if random.random() > 1 / (1 + len(NEAR.T) * chances.sum()):
            flux, place = 5 * random.choice(FLUXES, p=chances / chances.sum()), 24 + random.choice(NEAR.T)
            patch = patch_at(image + restored(np.array([flux, *place, 0, 0, 0]), BEAM, *pixels), psf, 24, 24)
        fit = patch.fit(true[None], np.array([False]), 1)
        if common.neighbours and (patch.left_over(fit.left).max() > 4 or fit.rows[0, 0] > 12):
            continue
        pull = abs(fit.rows[0, 0] - true[0]) / np.sqrt(fit.variances[0, 0])
        pulls.append([pull, pull / widening(patch, fit, 1, 5, common)[0, 0]])
    plain, widened = (np.array(pulls) < 1).mean(axis=0)
    # Three standard errors of 300 draws.
    assert plain < widened - 0.05 and widened == pytest.approx(0.683, abs=0.08)


def test_the_noise_that_many_fits_absorb_is_counted():
    """Each of 64 points is fitted with the others held at their fits, under a PSF with a wide plateau."""
    random, size = np.random.default_rng(2), 256
    psf = 0.95 * gaussian(size, SIGMA) + 0.05 * gaussian(size, 2.5 * SIGMA)
    places, ratios = 16 + 32 * np.indices((8, 8)).reshape(2, -1).T, []
    sky = np.zeros((size, size))
    sky[*places.T] = 100
    dirty = fftconvolve(sky, psf)[size // 2 : -size // 2 + 1, size // 2 : -size // 2 + 1]
    for _ in range(2):
        noise = noise_under(psf, random)
        patches = [patch_at(dirty + noise, psf, *at) for at in places]
        fits = [
            (patch, patch.fit(np.array([[100.0, *at, 0, 0, 0]]), np.array([False]), 1))
            for patch, at in zip(patches, places, strict=True)
        ]
        left = dirty + noise
        for _, fit in fits:
            offset = fit.rows[0, 1:3] - size // 2
            turn = np.add.outer(np.fft.fftfreq(size) * offset[0], np.fft.rfftfreq(size) * offset[1])
            left -= fit.rows[0, 0] * np.fft.irfft2(np.fft.rfft2(psf) * np.exp(-2j * np.pi * turn))
        absorbed, crowding = 1 - left.var() / noise.var(), Noise.of(left, psf, left.std(), fits).crowding
        ratios.append((crowding**2 - 1) / (crowding**2 + 1) / absorbed)
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_faint_sources_raise_the_noise_most_on_wide_scales():
    random, psf = np.random.default_rng(3), 0.9 * gaussian(256, SIGMA) + 0.1 * gaussian(256, 4 * SIGMA)
    faint = fftconvolve(random.normal(size=psf.shape), psf, "same")
    thermal = noise_under(psf, random)
    confused = thermal + 0.7 * faint / faint.std()
    plain, raised = (Noise.of(each, psf, each.std(), []).of_gaussian(psf, 12) for each in (thermal, confused))
    wide = gaussian(61, 12 / 2.355)
    measured = [fftconvolve(each / each.std(), wide, "valid").std() for each in (thermal, confused)]
    assert (
        plain < 1.1 and raised / plain == pytest.approx(measured[1] / measured[0], rel=0.1) and raised > 1.2
    )
