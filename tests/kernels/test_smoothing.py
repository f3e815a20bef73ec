"""Common beams and common centres."""

import numpy as np
import pytest

from distimg.core.geometry import Direction
from distimg.core.grid import Beam, Grid
from distimg.kernels.smoothing import common_beam, recentre, smooth

GRID = Grid(96, 1e-3)


def source(beam, l=0.0, m=0.0):
    east, north = GRID.axes()
    offsets = np.stack(np.meshgrid(east - l, north - m), axis=-1)
    return np.exp(-0.5 * np.einsum("yxi,ij,yxj->yx", offsets, np.linalg.inv(beam.covariance()), offsets))


def test_the_common_beam_holds_every_beam():
    random = np.random.default_rng(0)
    beams = [Beam(random.uniform(2, 4), random.uniform(1, 2), random.uniform(-2, 2)) for _ in range(20)]
    common = common_beam(beams)
    assert min(np.linalg.eigvalsh(common.covariance() - beam.covariance())[0] for beam in beams) > -1e-8
    assert common_beam([Beam(2, 1, 0.3), Beam(4, 2, 0.4)]) == Beam(4, 2, 0.4)
    crossed = common_beam([Beam(2, 1, 0), Beam(2, 1, np.pi / 2)])
    assert (crossed.major, crossed.minor) == pytest.approx((2, 2))


def test_smoothing_keeps_a_source_s_peak_and_the_blanks():
    beam, target = Beam(6e-3, 4e-3, 0.4), Beam(12e-3, 8e-3, -0.6)
    image = source(beam, 0.0123, -0.035)
    image[0, 0] = np.nan
    expected = source(target, 0.0123, -0.035) + 0 * image
    assert smooth(image, GRID, beam, target) == pytest.approx(expected, abs=1e-5, nan_ok=True)


def test_recentring_keeps_a_source_on_the_sky():
    beam, centre, target = Beam(6e-3, 6e-3, 0), Direction(1, 0.5), Direction(1.004, 0.5031)
    l, m, _ = target.to_lmn(*centre.to_radec(0.01, 0.02))
    moved = recentre(source(beam, 0.01, 0.02), GRID, centre, target)
    assert np.nanmax(np.abs(moved - source(beam, l, m))) < 1e-3
    assert np.isnan(moved[-1]).all() and np.isfinite(moved[48, 48])
