"""Products made by formula, so that writers and reports are tested apart from the numerics."""

import numpy as np

from distimg.core.grid import Beam, Grid
from distimg.core.products import Cycle, Diagnostics, Gains, Plane, Products
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.simulate import Scene, simulate

# Pixels right of and above the centre.
PEAK = (-9, 5)


def made_up_products(*, size=64, scale=3 * ARCSEC, frequencies=(1.4e9,), all_sky=False, **scene):
    """Every product, with one source of 2 Jy at PEAK."""
    header = simulate(Scene.parse({"epochs": 12, "channels": 5, "hands": 2, **scene})).header
    grid, random = Grid(size, scale, all_sky), np.random.default_rng(0)
    ra, dec = header.centre.to_radec(-PEAK[0] * scale, PEAK[1] * scale)
    source = Source("S1", float(ra), float(dec), 2.0, flux_err=0.01, ra_err=ARCSEC / 9, dec_err=ARCSEC / 7)
    shape = (len(header.times), len(header.frequencies), header.polarisations)
    rank = random.integers(-1, 3, shape)
    diagnostics = Diagnostics(rank, rank < 0, np.where(rank < 0, np.nan, 1.2 + rank * 3.0))
    planes = [_plane(grid, frequency, header, random) for frequency in frequencies]
    summary = {
        "residual_rms": np.float32(0.01),
        "mean_rank": 1.0,
        "flagged_fraction": 0.25,
        "major_cycles": 2,
        "stop_reason": "threshold",
        "warnings": [],
    }
    return Products(header, grid, planes, [source], diagnostics, summary)


def _plane(grid, frequency, header, random):
    y, x = np.indices((grid.size, grid.size)) - grid.size // 2
    width = 2 * 1.4e9 / frequency
    noise = random.normal(0, 0.01, y.shape)
    sky = 2 * np.exp(-((x - PEAK[0]) ** 2 + (y - PEAK[1]) ** 2) / (2 * width**2)) + noise
    images = {
        "dirty": sky,
        "image": sky,
        "unfiltered": sky + 9 * np.cos(x / 3),
        "psf": np.exp(-(x**2 + y**2) / (2 * width**2)),
        "model": 2.0 * ((x == PEAK[0]) & (y == PEAK[1])),
        "residual": noise,
        "response": 0.9 + 0.05 * np.cos(x / 5),
    }
    images = {name: np.where(grid.visible(), image, np.nan) for name, image in images.items()}
    shape = (3, header.polarisations, len(header.antennas))
    values = np.exp(random.normal(0, 0.1, shape) + 1j * random.normal(0, 0.3, shape))
    gains = Gains(
        values, random.random(shape) < 0.1, np.zeros(shape[:2], int), header.times[[0] * 3] + [0, 60, 120], 4
    )
    cycles = [Cycle(2, 0.2, 0, 0, 1), Cycle(0.3, 0.03, 1.7, 9, 1), Cycle(0.04, 0.01, 2, 20, 1)]
    beam = Beam(3 * width * grid.scale, 2 * width * grid.scale, np.radians(30))
    return Plane(frequency, 1e6, images, beam, 0.01, "threshold", cycles, gains=gains)
