"""Positions from one matrix, against the closed form of a point source's visibilities."""

import numpy as np
import pytest

from distimg.kernels.sighting import locate, peak_of

FREQUENCY = 299_792_458.0  # a metre is a wavelength


def seen(seed, extent, l, m):
    places = np.random.default_rng(seed).normal(0, extent, (40, 3)) * [1, 1, 0.1]
    first, second = np.triu_indices(40, 1)
    baselines = places[second] - places[first]
    return baselines, np.exp(2j * np.pi * baselines @ [l, m, np.sqrt(1 - l**2 - m**2) - 1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("extent", [100, 3000, 10_000])
def test_a_source_is_located_to_a_tenth_of_a_beam_however_wide_the_image(seed, extent):
    baselines, values = seen(seed, extent, 0.011, -0.007)
    assert locate(baselines, FREQUENCY, values, 0.02) == pytest.approx((0.011, -0.007), abs=0.025 / extent)


def test_without_short_baselines_nothing_is_located():
    baselines, values = seen(0, 1e6, 0.011, -0.007)
    assert locate(baselines, FREQUENCY, values, 0.02) is None


def test_the_flank_of_a_peak_that_does_not_count_is_no_peak():
    baselines, values = seen(0, 1, 0.92, 0)
    peak, l, m = peak_of(baselines, FREQUENCY, values / len(values), 1, lambda lmn: lmn[..., 0] < 0.9)
    assert peak < 0.2 and np.hypot(l - 0.92, m) > 0.2
