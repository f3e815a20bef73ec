"""Which values count as junk. Ordinary data must never lose an entry."""

import numpy as np
import pytest

from distimg.io.validity import validated


def clean(data, power, hands=1):
    data = np.asarray(data, np.complex64).reshape(1, 1, 1, 10)
    return validated(data, np.ones(data.shape, "f4"), np.zeros((1, 1, 1, 5), "f4") + np.float32(power), hands)


@pytest.mark.parametrize(
    ("data", "power"),
    [
        (np.full(10, 1e-26), 1e-24),  # watts
        (np.geomspace(1e13, 1e15, 10), np.nan),  # a correlator's counts
        (np.geomspace(1e-30, 2e4, 10), np.nan),  # a resolved source without noise
        ([1e9] + [10] * 9, [2e9, 2e9, 1e3, 1e3, 1e3]),  # a transmitter beside two antennas
    ],
)
def test_extreme_but_real_values_stay(data, power):
    piece = clean(data, power)
    assert piece.invalid == 0
    np.testing.assert_array_equal(piece.power.ravel(), np.float32(power))


@pytest.mark.parametrize("power", [np.nan, 1e3])
def test_a_value_that_no_antenna_could_give_goes(power):
    piece = clean([1e9] + [10] * 9, power)
    assert (piece.invalid, piece.data[0, 0, 0, 0], piece.weight[0, 0, 0, 0]) == (1, 0, 0)


def test_junk_autocorrelations_are_unknown():
    assert list(np.isnan(clean(np.ones(10), [5, 5, 5, 1e15, -1]).power.ravel())) == [0, 0, 0, 1, 1]


def test_zero_cross_hands_are_no_dropouts():
    assert clean(np.zeros(10), 1, hands=0).invalid == 0
    assert clean(np.zeros(10), 1, hands=1).invalid == 10
