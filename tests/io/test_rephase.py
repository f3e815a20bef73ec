"""Moving the phase centre."""

import numpy as np

from distimg.core.geometry import Direction, antenna_uvw
from distimg.io.rephase import rephased
from tests.visibilities import CENTRE, SOURCE, fringes, load, observation


def test_a_source_keeps_its_place_on_the_sky():
    truth, centre = observation(pols=("XX",), dtype=np.complex128, noise=0), Direction(1.4, 0.5)
    moved = rephased(truth, centre)
    header = moved.header
    np.testing.assert_allclose(header.uvw, antenna_uvw(header.positions, header.times, centre), atol=1e-9)
    l, m, _ = centre.to_lmn(*CENTRE.to_radec(*SOURCE))
    np.testing.assert_allclose(load(moved).data, 2 * fringes(header, l, m), atol=1e-9)
    np.testing.assert_array_equal(moved.loader(slice(1, 3), slice(2, 3))().data, load(moved).data[1:3, 2:])
