"""Replace the CLEAN components of a bright point source by one component between the pixels.

On the grid such a source takes ever more components of both signs as the cleaning goes deeper. Each
slows the prediction, and their slow convergence costs major cycles. Here everything is in pixels:
components are rows of (flux, y, x).
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.restoring import TAPS, sinc_taps

# In units of the beam's σ: how far a source's components lie, and how close two sources may be.
REACH, APART = 3.2, 2.2
# The most that a point may leave of what it explains. A resolved source fails this once it has its
# point, so it keeps its components.
MISS = 0.1
MAX_POINTS = 500
NUDGE = 1e-4  # pixels, for the slope of a point's response


@dataclass(frozen=True, eq=False)
class Condenser:
    """Works on the residual as it was before a minor cycle."""

    residual: Array
    psf: Array
    whiten: Array  # (2, 2) from pixel offsets (y, x) to units of the beam's σ
    threshold: float  # of the cleaning; a point may leave less than this in any case
    harmless: float  # and never more than this
    mask: Array | None = None

    def condense(self, points: Array, old: Array, new: Array, least: float) -> tuple[Array, Array]:
        """Given the points and the components from before and from this cycle: the points now, and
        which of the components, old then new, are still needed. Sources under `least` stay as they are."""
        pixels = np.concatenate([old, new])
        seeds = self._seeds(points, pixels, least / 4)
        owner = self._owners(pixels[:, 1:], seeds[:, 1:])
        kept, done = np.ones(len(pixels), bool), np.arange(len(seeds)) < len(points)
        for number in np.unique(owner[owner >= 0]):
            own = owner == number
            rows, columns, near = self._patch(seeds[number, 1:])
            # What the residual would be had this source never had components on the grid.
            image = self.residual[np.ix_(rows, columns)] - self._on_grid(new[~own[len(old) :]], rows, columns)
            image += self._on_grid(old[own[: len(old)]], rows, columns)
            point, left = self._fit(seeds[number], image, rows, columns, near)
            allowed = min(max(MISS * np.abs(image[near]).max(), 0.7 * self.threshold), self.harmless)
            if point[0] > least and left < allowed and self._within_mask(point):
                seeds[number], done[number], kept[own] = point, True, False
        return seeds[done], kept

    def _within_mask(self, point: Array) -> bool:
        y, x = np.rint(point[1:]).clip(0, len(self.residual) - 1).astype(int)
        return self.mask is None or bool(self.mask[y, x])

    def _seeds(self, points: Array, pixels: Array, least: float) -> Array:
        """The points, then points of no flux on the brightest components that are apart from the rest."""
        seeds = points.copy()
        for flux, y, x in pixels[np.argsort(-pixels[:, 0], kind="stable")[: 10 * MAX_POINTS]]:
            if flux < least or len(seeds) >= MAX_POINTS:
                break
            if self._distances(seeds[:, 1:], np.array([y, x])).min(initial=np.inf) > APART:
                seeds = np.vstack([seeds, [0, y, x]])
        return seeds

    def _distances(self, positions: Array, origin: Array) -> Array:
        return np.linalg.norm((positions - origin) @ self.whiten.T, axis=-1)

    def _owners(self, positions: Array, seeds: Array) -> Array:
        """The nearest seed within reach of each position, or −1."""
        owner, nearest = np.full(len(positions), -1), np.full(len(positions), REACH)
        for number, seed in enumerate(seeds):
            distance = self._distances(positions, seed)
            owner, nearest = np.where(distance < nearest, number, owner), np.minimum(distance, nearest)
        return owner

    def _patch(self, centre: Array) -> tuple[Array, Array, Array]:
        """Rows and columns around a position, and which of their pixels are within reach."""
        half = np.ceil(REACH * np.linalg.norm(np.linalg.inv(self.whiten), axis=1)).clip(2, 25).astype(int)
        rows, columns = (
            np.arange(max(round(at) - reach, 0), min(round(at) + reach + 1, len(self.residual)))
            for at, reach in zip(centre, half, strict=True)
        )
        distance = self._distances(np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1), centre)
        return rows, columns, distance <= max(REACH, np.sort(distance, axis=None)[:9].max())

    def _beam(self, rows: Array, columns: Array) -> Array:
        """The psf at whole offsets (row,) and (column,) from its peak."""
        y, x = rows[:, None] + len(self.psf) // 2, columns + len(self.psf) // 2
        inside = (y >= 0) & (y < len(self.psf)) & (x >= 0) & (x < len(self.psf))
        return self.psf[y % len(self.psf), x % len(self.psf)] * inside

    def _on_grid(self, components: Array, rows: Array, columns: Array) -> Array:
        from distimg.kernels.minor import add_beams  # numba is slow to import

        image = np.zeros((len(rows), len(columns)))
        places = np.rint(components[:, 1:]).astype(int, order="C") - [rows[0], columns[0]]
        add_beams(image, self.psf, components[:, 0].copy(), places)
        return image

    def _fit(
        self, seed: Array, image: Array, rows: Array, columns: Array, near: Array
    ) -> tuple[Array, float]:
        """Move and scale the seed to explain the image. Also gives the peak that is left."""
        lines = [np.arange(-TAPS, TAPS + 1) + round(at) for at in seed[1:]]
        down, across = (
            np.arange(len(each))[:, None] + np.arange(2 * TAPS, -1, -1) for each in (rows, columns)
        )
        around = (
            np.arange(each[0] - line[-1], each[-1] - line[0] + 1)
            for each, line in zip((rows, columns), lines, strict=True)
        )
        beams = self._beam(*around)[down].transpose(0, 2, 1).astype(float)

        def responses(place: Array) -> Array:
            """(pixel, 3) of a unit point there, and of the same a nudge further in y and in x."""
            taps = sinc_taps(np.array(lines)[..., None] - place[:, None, None] - [0, NUDGE])
            return np.tensordot((beams @ taps[0])[:, across][near], taps[1], (1, 0))[:, [0, 1, 0], [0, 0, 1]]

        point, units = seed.copy(), responses(seed[1:])
        target = image[near] + seed[0] * units[:, 0]
        point[0] = target.max()
        for _ in range(4):
            slopes = (units[:, 1:] - units[:, :1]) / NUDGE
            step = np.linalg.lstsq(np.column_stack([units[:, 0], slopes]), target - point[0] * units[:, 0])[0]
            step[1:] /= point[0] or np.inf  # only now, so that the unit of flux does not matter
            point += step
            point[1:] = point[1:].clip(seed[1:] - 1.5, seed[1:] + 1.5)
            units = responses(point[1:])
            if np.abs(step[1:]).max() < 1e-3:
                break
        return point, float(np.abs(target - point[0] * units[:, 0]).max())
