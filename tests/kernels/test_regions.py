"""The extent of a source, against the Gaussian that was drawn and NumPy's weighted moments."""

import numpy as np
import pytest

from distimg.kernels.regions import extent_of

PLACES = np.indices((81, 81)).reshape(2, -1)
MIDDLE, SPREAD = np.array([38.3, 41.6]), np.array([[16.0, 5.0], [5.0, 9.0]])


def gaussian(middle, spread):
    offsets = PLACES.T - middle
    return np.exp(-0.5 * np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(spread), offsets))


def test_faint_wings_do_not_widen_a_gaussian():
    values = gaussian(MIDDLE, SPREAD) + 0.005 * gaussian(MIDDLE + 3, 200 * np.eye(2))
    assert np.cov(PLACES, aweights=values, ddof=0)[1, 1] > 2 * SPREAD[1, 1]
    middle, spread = extent_of(PLACES, values)
    assert middle == pytest.approx(MIDDLE, abs=0.02) and spread == pytest.approx(SPREAD, abs=0.4)


@pytest.mark.parametrize(
    "values",
    [
        gaussian(MIDDLE - 9, SPREAD) + 0.7 * gaussian(MIDDLE + 9, SPREAD),
        gaussian(MIDDLE, 0.5 * np.eye(2)),
        1.0 * (PLACES[0] == 7),
    ],
    ids=["double", "narrow", "line"],
)
def test_what_no_gaussian_fits_keeps_its_moments(values):
    middle, spread = extent_of(PLACES, values)
    assert middle == pytest.approx(np.average(PLACES, axis=1, weights=values))
    assert spread == pytest.approx(np.cov(PLACES, aweights=values, ddof=0))
