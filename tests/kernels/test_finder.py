"""The source finder, on models that are known exactly."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from distimg.kernels.finder import Field, find_sources, is_real
from distimg.kernels.regions import regions

SIZE, SIGMA = 160, 2.0
Y, X = np.indices((SIZE, SIZE))
PSF = np.exp(-((Y - SIZE // 2) ** 2 + (X - SIZE // 2) ** 2) / (2 * SIGMA**2))


def blob(flux, y, x, along, across=None):
    shape = np.exp(-(((Y - y) / along) ** 2 + ((X - x) / (across or along)) ** 2) / 2)
    return flux * shape / shape.sum()


def listed(pixels=0.0 * Y, points=(), rms=1e-3):
    """Rows of flux, y, x and covariance, brightest first."""
    points = np.reshape(points, (-1, 3))
    smooth = (
        gaussian_filter(pixels, SIGMA, truncate=6) + sum(blob(*each, SIGMA) for each in points)
    ) * PSF.sum()
    field = Field(pixels, points, smooth, 0.0 * Y, PSF, SIGMA**2 * np.eye(2), rms, 5 * rms)
    rows = [each.row for region in find_sources(field)[0] for each in region.sources if is_real(each, field)]
    return np.array(sorted(rows, key=lambda row: -row[0]))


def test_regions_join_over_high_passes_only():
    line = np.array([[0, 9, 6, 8, 1, 4, 0, 0, 2]], float)
    assert [x.tolist() for _, x in regions(line, 0.5, 0.5)] == [[1, 2, 3, 4], [5], [8]]
    assert [x.tolist() for _, x in regions(line, 0.5, 0.2)] == [[1, 2, 3, 4, 5], [8]]
    assert len(regions(line, 0.5, 0.9)) == 4 and len(regions(line, 0.5, 0.9, dip=2.5)) == 3


@pytest.mark.parametrize(
    "second", [(0.7, 80.2, 83.4), (0.02, 86.1, 83.3)], ids=["blend", "faint beside bright"]
)
def test_points_are_kept_apart(second):
    points = np.array([(1, 80.3, 79.6), second])
    rows = listed(points=points)
    assert rows[:, :3] == pytest.approx(points, abs=2e-3) and not rows[:, 3:].any()


def test_a_gaussian_has_its_flux_and_shape():
    (row,) = listed(blob(2, 70.4, 90.2, 4, 1.5))
    assert row == pytest.approx([2, 70.4, 90.2, 16, 0, 2.25], rel=5e-3, abs=0.02)


def test_a_source_under_the_threshold_in_every_pixel_is_found():
    (row,) = listed(blob(0.05, 80, 80, 8))
    assert row[0] == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("shape", ["shell", "halo", "jet"])
def test_an_extended_source_is_one_row_and_a_point_on_it_another(shape):
    radius = np.hypot(Y - 80, X - 80)
    pixels = {
        "shell": np.exp(-((radius - 25) ** 2) / 18) * (1 + 0.3 * (X - 80) / 25),
        "halo": np.exp(-radius / 8),
        "jet": sum(blob(1, 80 + 0.01 * n**2, 80 + n, 2 + (n + 40) / 30) for n in range(-40, 41, 2)),
    }[shape]
    point = (1.0, 84.3, 102.6)
    extended, compact = listed(20 * pixels / pixels.sum(), [point])
    assert extended[0] == pytest.approx(20, rel=0.01) and extended[3:].any()
    assert compact[:3] == pytest.approx(point, abs=0.5) and compact[0] == pytest.approx(1, rel=0.1)


def test_a_point_at_the_foot_of_a_bright_shell_is_listed():
    pixels, point = np.exp(-((np.hypot(Y - 80, X - 80) - 20) ** 2) / 8), (0.2, 80.3, 108.4)
    extended, compact = listed(20 * pixels / pixels.sum(), [point])
    assert (extended[0], compact[0]) == pytest.approx((20, 0.2), rel=0.1) and not compact[3:].any()
    assert compact[1:3] == pytest.approx(point[1:], abs=0.3)


def test_the_piece_of_a_halo_under_a_bright_point_is_no_source():
    pixels, point = np.exp(-np.hypot(Y - 80, X - 80) / 8), (1.0, 80.3, 111.6)
    extended, compact = listed(20 * pixels / pixels.sum(), [point], rms=1e-4)
    assert (extended[0], compact[0]) == pytest.approx((20, 1), rel=0.01)


def test_a_peak_beside_as_deep_a_hole_is_an_artefact():
    assert len(listed(points=[(0.02, 80, 80)])) == 1 and not len(
        listed(points=[(0.02, 80, 80), (-0.02, 80, 90)])
    )
