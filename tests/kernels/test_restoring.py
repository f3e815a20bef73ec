import numpy as np
import pytest

from distimg.kernels.restoring import robust_rms


@pytest.mark.parametrize("size", [400, 1500])
def test_the_rms_is_that_of_the_noise_despite_sources_blanks_and_an_offset(size):
    image = np.random.default_rng(0).normal(7, 3, (size, size))
    image[100:115, 100:115], image[:20] = 1e4, np.nan
    assert robust_rms(image) == pytest.approx(3, rel=0.015)
