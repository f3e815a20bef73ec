"""FITS headers, against astropy's."""

import numpy as np
import pytest
from astropy.io import fits

from distimg.io.cards import header_bytes

NUMBERS = [0, -32, np.int64(7), 1.0, 1e22, -1 / 360, np.float64(1 / 3), np.float32(0.1), -1e-7 / 3, 1e300 / 3]


@pytest.mark.parametrize("value", [True, False, "", "Hz", "Barnard's loop", "'" * 32, *NUMBERS])
def test_a_value_is_written_as_astropy_writes_it(value):
    cards = {"DATE-OBS": value} | ({} if value == "'" * 32 else {"KEY": (value, "a comment")})
    expected = fits.Header()
    expected.update(cards)
    assert header_bytes(cards) == expected.tostring().encode()


@pytest.mark.parametrize("length", [1, 72, 73, 72 * 35, 4000])
def test_history_runs_over_cards_and_blocks(length):
    text, expected = ("distimg image 'a b.ms'" * 200)[:length], fits.Header()
    expected.add_history(text)
    assert header_bytes({"HISTORY": text}) == expected.tostring().encode()


def test_what_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="cannot hold nan"):
        header_bytes({"BMAJ": float("nan")})
