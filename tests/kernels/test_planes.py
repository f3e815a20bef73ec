"""The gridder for fields with few w planes, against the direct sum."""

import numpy as np
import pytest

from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.grid import Grid
from distimg.kernels import gridding
from distimg.kernels.gridding import Gridder, sag
from distimg.kernels.planes import Planes
from tests.oracles import normal

# So far apart that a baseline crosses strips.
FREQUENCIES = np.array([0.4e9, 0.7e9, 0.71e9, 1e9])


def observed(grid, radians, cycles=0.25, rows=60):
    """Baselines with up to so many radians of w term in the corner, and cycles in a pixel; and values."""
    random = np.random.default_rng(0)
    longest = np.array([cycles / grid.scale, cycles / grid.scale, radians / (2 * np.pi * sag(grid))])
    baselines = random.uniform(-1, 1, (rows, 3))
    baselines[:4] = [[1, 1, 1], [-1, 1, -1], [0, 0, 0], [1, -1, 0]]
    values = normal(random, rows, len(FREQUENCIES)) * (random.random((rows, len(FREQUENCIES))) > 0.2)
    return baselines * longest * LIGHT_SPEED / FREQUENCIES.max(), values.astype(np.complex64)


def direct_sum(grid, baselines, values):
    delays = (lmn_from(*np.meshgrid(*grid.axes())) - [0, 0, 1]) @ baselines.T / LIGHT_SPEED
    return sum(
        (np.exp(-2j * np.pi * f * delays) @ own).real for f, own in zip(FREQUENCIES, values.T, strict=True)
    )


@pytest.mark.parametrize("accuracy", [1e-4, 2e-3, 2e-2])
@pytest.mark.parametrize(("size", "scale", "radians"), [(64, 1e-5, 0.1), (101, 1e-3, 12), (150, 6e-3, 22)])
def test_the_image_is_the_direct_sum_out_to_the_corners(size, scale, radians, accuracy):
    baselines, values = observed(grid := Grid(size, scale), radians)
    direct = direct_sum(grid, baselines, values)
    error = Planes.of(grid, baselines, FREQUENCIES, accuracy).image(values, 1) - direct
    corners = np.ix_(*[[0, 1, -2, -1]] * 2)
    assert np.std(error) < accuracy / 2 * np.std(direct)
    assert np.sqrt(np.mean(error[corners] ** 2)) < accuracy * np.std(direct)


def test_the_threads_change_no_bit():
    baselines, values = observed(grid := Grid(256, 1e-3), 12, rows=5000)
    planes = Planes.of(grid, baselines, FREQUENCIES, 2e-3)
    assert np.array_equal(planes.image(values, 1), planes.image(values, 3))


@pytest.mark.parametrize(
    ("scale", "radians", "cycles", "suits"),
    [
        (1e-3, 5, 0.25, True),
        (1e-3, 100, 0.25, False),
        (1e-3, 5, 0.4, False),
        (1e-3, 5, 1.3, False),
        (1e-3, 0, 0.25, False),
        (0.03, 5, 0.25, False),
    ],
)
def test_ducc0_takes_wide_fields_and_coarse_pixels(monkeypatch, scale, radians, cycles, suits):
    monkeypatch.setattr(gridding, "FEWEST_IN_PLANES", 0)
    baselines, values = observed(grid := Grid(64, scale), radians, cycles)
    planes, image = (
        Planes.of(grid, baselines, FREQUENCIES, 1e-4),
        Gridder(grid, 1e-4).image(baselines, FREQUENCIES, values),
    )
    assert (planes is not None and np.array_equal(image, planes.image(values, 1))) == suits
    direct = direct_sum(grid, baselines, values)[grid.visible()]
    assert np.std(image[grid.visible()] - direct) < 1e-4 * np.std(direct)
