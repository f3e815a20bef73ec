"""Wide-field gridding and its adjoint, through ducc0 or, where that is faster, `planes`."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import misc, wgridder

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.grid import Grid
from distimg.kernels.planes import Planes
from distimg.kernels.thinning import thin

# ducc0 needs double precision for smaller errors.
SINGLE_LIMIT = 1e-5
# Where 1 − n rounds to nothing, ducc0's w planes are NaN. This much turns no phase on Earth by 10⁻³ radians.
LEAST_SAG = 1e-14
# Thinning adds so much of the gridder's own error. Finding its weights pays from so many rows on.
THINNING_ERROR, FEWEST_THINNED = 0.2, 10_000
# `Planes` repay their tables, and loading their loops, from so many visibilities on.
FEWEST_IN_PLANES = 2**20

# ducc0 would size its pool by OMP_NUM_THREADS, which is 1 for the sake of BLAS.
if "DUCC0_NUM_THREADS" not in os.environ:
    misc.resize_thread_pool(misc.available_hardware_threads())


@dataclass(frozen=True)
class Gridder:
    """Direct sums between visibilities (row, channel) and an image, to a relative rms error `accuracy`."""

    grid: Grid
    accuracy: float
    threads: int = 1
    flat: bool = False  # leave out the w term

    @property
    def dtype(self) -> type[np.complexfloating[Any, Any]]:
        """The type of the visibilities."""
        return np.complex64 if self.accuracy >= SINGLE_LIMIT else np.complex128

    def image(self, baselines: Array, frequencies: Array, visibilities: Array) -> Array:
        """Σ Re V exp(−2πi (ul + vm + w(n − 1))) as (y, x), for baselines (row, 3) in metres."""
        visibilities = visibilities.astype(self.dtype, copy=False)
        if planes := self._planes(baselines, frequencies):
            return planes.image(visibilities, self.threads)
        side, window = self._canvas()
        image = wgridder.vis2dirty(
            vis=visibilities,
            npix_x=side,
            npix_y=side,
            **self._arguments(baselines, frequencies),
        )
        return image[window, window]

    def thin(self, baselines: Array, frequencies: Array, visibilities: Array) -> None:
        """Change visibilities into fewer that have the same image. Gridding passes over the zeros."""
        if len(baselines) >= FEWEST_THINNED and self.accuracy >= SINGLE_LIMIT:
            half = (self.grid.size + 1) / 2 * self.grid.scale
            delays = np.abs(baselines) @ [half, half, sag(self.grid)] / LIGHT_SPEED
            thin(visibilities, delays, frequencies, THINNING_ERROR * self.accuracy, self.threads)

    def predict(self, baselines: Array, frequencies: Array, image: Array) -> Array:
        """The visibilities of an image of point fluxes."""
        side, window = self._canvas()
        canvas = np.zeros((side, side), np.finfo(self.dtype).dtype)
        canvas[window, window] = image
        return wgridder.dirty2vis(dirty=canvas, **self._arguments(baselines, frequencies))

    def _planes(self, baselines: Array, frequencies: Array) -> Planes | None:
        many = len(baselines) * len(frequencies) >= FEWEST_IN_PLANES
        if not (many and self.accuracy >= SINGLE_LIMIT and self._has_w_term(baselines, frequencies)):
            return None
        return Planes.of(self.grid, baselines, frequencies, self.accuracy)

    def _has_w_term(self, baselines: Array, frequencies: Array) -> bool:
        largest_w = np.abs(baselines[:, 2]).max(initial=0) * frequencies.max() / LIGHT_SPEED
        curved = not self.flat and sag(self.grid) > LEAST_SAG
        return bool(curved and 2 * np.pi * largest_w * sag(self.grid) > self.accuracy)

    def _canvas(self) -> tuple[int, slice]:
        """ducc0 takes even sides of 32 or more."""
        size = self.grid.size
        side = max(32, size + size % 2)
        start = side // 2 - size // 2
        return side, slice(start, start + size)

    def _arguments(self, baselines: Array, frequencies: Array) -> dict[str, Any]:
        # ducc0's first image axis is our y, and our x runs against l.
        axes = np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])
        return {
            "uvw": baselines @ axes,
            "freq": frequencies,
            "pixsize_x": self.grid.scale,
            "pixsize_y": self.grid.scale,
            "epsilon": self.accuracy,
            "do_wgridding": self._has_w_term(baselines, frequencies),
            "divide_by_n": False,
            "nthreads": self.threads,
        }


def sag(grid: Grid) -> float:
    """The largest 1 − n in the image."""
    radius_squared = min(2 * (grid.size / 2 * grid.scale) ** 2, 1)
    return float(radius_squared / (1 + np.sqrt(1 - radius_squared)))
