"""Gridding for the many fields whose w term takes only a few planes, in as little as half of ducc0's time.

exp(2πi w (1 − n)) is a short sum of factors of w times screens over the image, from its singular vectors.
ducc0 goes through the visibilities once for each plane. Here the lanes of a cell hold four, and the uv plane
is made and transformed in strips, each by one thread, so that their number does not change a bit.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from math import ceil

import numpy as np
from ducc0 import fft

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.grid import Grid
from distimg.kernels.loops import LANES

AT_ONCE = LANES // 2
# Each four cost a pass over the visibilities, so with more than this ducc0 is about as fast.
MOST_PLANES = 12
OVERSAMPLING = 1.4
# Of l² + m² in the corner. Towards the horizon, n changes too fast for a table.
WIDEST = 0.5
# The uv plane is made so many rows at a time, and the image so many columns.
STRIP = 32
# The fits sample w, n and the image at so many values. That is plenty for MOST_PLANES.
NODES = 48
# The steps of the tables. Interpolating between them errs by about 10⁻⁵.
KERNEL_STEPS, W_STEPS = 256, 4096
# The shares of the accuracy for each of u and v, and for w, where each errs most. They add in quadrature.
UV_ERROR, W_ERROR = 0.6, 0.4


@dataclass(frozen=True, eq=False)
class Planes:
    """The way from some baselines and frequencies to an image."""

    size: int
    side: int  # of the uv plane
    reach: int  # the rows on each side of its middle that hold anything
    places: Array  # (row, 3) for a unit frequency: y and x in cells, and w in entries of `shares`
    frequencies: Array
    kernel: Array  # (entry, tap) for a visibility from the start of a cell to its end
    correction: Array  # (pixel,) for the kernel, along each axis
    shares: Array  # (entry, plane) of a visibility, by its w
    screens: Array  # (entry, plane) by the square of a pixel's radius, up to the corner

    @classmethod
    def of(cls, grid: Grid, baselines: Array, frequencies: Array, accuracy: float) -> "Planes | None":
        """None for a wide field, or for coarse pixels, whose planes would take more memory than ducc0's."""
        side = 2 * fft.good_size(ceil(OVERSAMPLING * grid.size / 2))
        cells, corner = side * grid.scale, 2 * (grid.size // 2 * grid.scale) ** 2
        u, v, w = (np.abs(axis).max() * frequencies.max() / LIGHT_SPEED for axis in baselines.T)
        compact = (np.array([u, v]) * cells + LANES < grid.size / 2).all()
        if not (compact and corner < WIDEST and 0 < w < np.inf):
            return None
        if not ((term := _w_term(w, corner, accuracy)) and (kernel := _kernel(grid.size, side, accuracy))):
            return None
        # y runs with m, and x against l.
        places = baselines @ (np.array([[0, cells, 0], [-cells, 0, 0], [0, 0, W_STEPS / w]]) / LIGHT_SPEED)
        return cls(grid.size, side, int(v * cells) + LANES, places, frequencies.astype(float), *kernel, *term)

    def image(self, visibilities: Array, threads: int) -> Array:
        """As `Gridder.image`, for visibilities in single precision."""
        image, spans = np.zeros((self.size, self.size), np.float32), self._spans()
        halfway = np.empty((2 * self.reach, self.size, AT_ONCE), np.complex64)
        with ThreadPoolExecutor(threads) as pool:
            for first in range(0, self.shares.shape[1], AT_ONCE):
                shares, screens = (each[:, first : first + AT_ONCE] for each in (self.shares, self.screens))
                count, tables = shares.shape[1], (_table(self.kernel), _table(shares), _table(1j * shares))
                along_x = partial(self._along_x, visibilities, spans, tables, halfway, count)
                list(pool.map(along_x, range(0, len(halfway), STRIP)))
                along_y = partial(self._along_y, halfway, count, _table(screens.conj()), image)
                list(pool.map(along_y, range(0, self.size, STRIP)))
        return image

    def _spans(self) -> tuple[Array, Array]:
        """The first and the last row of the uv plane that each baseline may reach."""
        y = np.where(self.places[:, 2] < 0, -self.places[:, 0], self.places[:, 0])
        ends = [(y * each).astype(np.int32) for each in (self.frequencies.min(), self.frequencies.max())]
        return np.minimum(*ends) + (self.reach - LANES), np.maximum(*ends) + (self.reach + LANES)

    def _along_x(
        self,
        visibilities: Array,
        spans: tuple[Array, Array],
        tables: tuple[Array, ...],
        halfway: Array,
        count: int,
        start: int,
    ) -> None:
        """Fill some rows of `halfway` (v, x, plane) with `count` planes, transformed along x alone."""
        from distimg.kernels.loops.planes import spread_strip

        target, width = halfway[start : start + STRIP], self.kernel.shape[1]
        rows = np.flatnonzero((spans[0] < start + STRIP) & (spans[1] >= start))
        # The margins take what falls on the neighbours, which spread those visibilities again.
        strip = np.zeros((len(target) + 2 * (width - 1), self.side, AT_ONCE), np.complex64)
        corner = self.reach - start + width / 2, (self.side - width) / 2 + 1
        where = rows, self.places, self.frequencies, corner, (0,) * width
        spread_strip(visibilities, *where, *tables, np.empty((2, LANES), np.float32), _in_lanes(strip))
        own, half = strip[width - 1 : width - 1 + len(target)], self.size // 2
        fft.c2c(own[..., :count], (1,), forward=False, out=own[..., :count])
        target[:, :half], target[:, half:] = own[:, -half:], own[:, : self.size - half]

    def _along_y(self, halfway: Array, count: int, screens: Array, image: Array, start: int) -> None:
        """Transform those planes along y, and add them to some columns of the image."""
        from distimg.kernels.loops.planes import add_planes

        source = halfway[:, start : start + STRIP]
        strip = np.zeros((self.side, source.shape[1], AT_ONCE), np.complex64)
        strip[self.side // 2 - self.reach : self.side // 2 + self.reach] = source
        fft.c2c(strip[..., :count], (0,), forward=False, out=strip[..., :count])
        squares = (np.arange(self.size) / (self.size // 2) - 1) ** 2 * (W_STEPS / 2)
        add_planes(_in_lanes(strip), squares, self.correction, screens, start, image)


@lru_cache(16)
def _w_term(largest: float, corner: float, accuracy: float) -> tuple[Array, Array] | None:
    """The `shares` and `screens` for w up to the `largest`, and l² + m² up to the `corner`."""

    def term(w: Array, squares: Array) -> Array:
        sag = corner * squares / (1 + np.sqrt(1 - corner * squares))
        return np.exp(2j * np.pi * largest * np.outer(w, sag))

    # Chebyshev's nodes make the error about even.
    nodes, steps = np.sin(np.linspace(0, np.pi / 2, NODES)) ** 2, np.linspace(0, 1, W_STEPS + 1)
    left, sizes, right = np.linalg.svd(rest := term(nodes, nodes))
    for count in range(1, MOST_PLANES + 1):
        rest = rest - sizes[count - 1] * np.outer(left[:, count - 1], right[count - 1])
        if np.abs(rest).max() < W_ERROR * accuracy:
            shares = term(steps, nodes) @ right[:count].conj().T
            return shares, term(nodes, steps).T @ left[:, :count].conj() / sizes[:count]
    return None


@cache
def _kernel(size: int, side: int, accuracy: float) -> tuple[Array, Array] | None:
    """The narrowest `kernel` that is so accurate, and its `correction`.

    That is Kaiser and Bessel's, and the taps are those that then give a visibility's fringe best.
    """
    pixels, offsets = np.arange(size) - size // 2, np.linspace(0, 1, KERNEL_STEPS + 1)
    turns = size / side / 2 * np.cos(np.linspace(0, np.pi, NODES))

    def correction(turns: Array, width: int) -> Array:
        root = np.pi * np.sqrt(width**2 * ((1 - size / side / 2) ** 2 - turns**2) - 0.8)
        return root / np.sinh(root)

    for width in range(3, LANES + 1):
        scale = correction(np.zeros(1), width)
        cells = (
            np.exp(2j * np.pi * np.outer(turns, np.arange(width)))
            * (correction(turns, width) / scale)[:, None]
        )
        fringes = np.exp(2j * np.pi * np.outer(turns, offsets + width / 2 - 1))
        taps = np.linalg.lstsq(cells, fringes)[0].real
        if np.linalg.norm(cells @ taps - fringes, axis=1).max() < UV_ERROR * accuracy * len(offsets) ** 0.5:
            # The signs move the middle of the uv plane to its origin.
            return taps.T, correction(pixels / side, width) / scale * (-1.0) ** pixels
    return None


def _table(values: Array) -> Array:
    """As the loops take it, from real or complex values (entry, n)."""
    parts = np.ascontiguousarray(values).view(float)
    table = np.zeros((len(parts), 2, LANES), np.float32)
    table[:, 0, : parts.shape[1]], table[:-1, 1, : parts.shape[1]] = parts, np.diff(parts, axis=0)
    return table.reshape(len(table), -1)


def _in_lanes(strip: Array) -> Array:
    return strip.reshape(len(strip), -1).view(np.float32)
