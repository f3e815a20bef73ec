import numpy as np
import pytest

from distimg.core.grid import Grid
from distimg.core.model import SkyModel
from distimg.solvers.deconvolvers.base import Images
from distimg.solvers.deconvolvers.clark import Clark


@pytest.mark.parametrize("response", [1, 0.64])
def test_clark_finds_a_source_between_pixels_from_images_alone(response):
    grid, (y, x) = Grid(64, 1e-5), np.indices((64, 64))

    def blob(row, column):
        return np.exp(-((y - row) ** 2 + (x - column) ** 2) / 12)

    root = np.full((64, 64), response**0.5)
    images = Images(grid, 2 * root * blob(40.3, 20.6), blob(32, 32), root, None, 1e-3)
    step = Clark(0.1).step(images, SkyModel(), 0.02, 1000)
    assert step.iterations > 10 and step.expected <= 0.02 and not len(step.sky.pixels)
    ((flux, l, m),) = step.sky.points.table
    assert (flux, *grid.to_pixel(l, m)) == pytest.approx((2, 40.3, 20.6), abs=5e-3)
