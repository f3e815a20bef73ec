"""CLEAN for the space-varying beam: exact major cycles, and minor cycles with an approximate beam.

The minor cycle takes B(s, s₀) as √(r(s) r(s₀)) B₀(s − s₀), with r the response and B₀ the ordinary
beam. It so searches the residual over √r, and without a filter it is ordinary CLEAN.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Model, Points
from distimg.core.options import ImageOptions
from distimg.graph.measurement import COARSE, Gridded, Measurement
from distimg.kernels.condensing import Condenser
from distimg.kernels.restoring import fit_beam
from distimg.solvers.allowance import is_short
from distimg.solvers.cycles import DEFAULT_SIGMAS, UNDECIDED, Residual, describe, usable_response
from distimg.solvers.state import State

# Up to this size, a beam over twice the field costs little, and its far sidelobes matter most.
WIDE_BEAM_UP_TO = 1024
CONDENSE_ABOVE = 3
DEEPEST, SHALLOW = 0.01, 0.2
# The Earth's turning spreads a hidden interferer over the image, to well under this share of the peak.
SMEARED = 0.05


def ordinary_beam(data: Measurement, state: State, weight: float) -> Array:
    """The beam without filters, made anew when the sum of the weights has moved."""
    if state.psf is None or abs(weight / state.beam_key - 1) > 0.01:
        state.psf, state.beam_key = data.beam().image, weight
    return state.psf


def update_response(data: Measurement, state: State) -> None:
    """Make the response anew when the filters have changed enough to steer the minor cycle wrong."""
    rank = data.tally.rank
    if abs(rank - state.rank_key) > 0.05 * data.tally.matrices or (rank and data.tally.matrices < 50):
        state.response, state.rank_key = data.response(roughly=True) if rank else None, rank


@dataclass(eq=False)
class Clean:
    """A method for `MajorCycles`."""

    data: Measurement
    options: ImageOptions
    mask: Array | None
    first: Gridded | None = (
        None  # the residual of the starting model, if there is no filter and it is at hand
    )
    _wide: tuple[float, Array] | None = field(default=None, init=False)

    def look(self, state: State, allowance: Array | None) -> Residual:
        if allowance is not None:
            gridded = self.data.search_and_image(state.model, allowance)
        else:
            gridded, self.first = self.first or self.data.residual(state.model, COARSE), None
        update_response(self.data, state)
        return describe(gridded, state, self.data, self.mask, self.options, DEFAULT_SIGMAS)

    def extend(self, state: State, residual: Residual) -> str | None:
        # The last cycle's aim was a little under the threshold; a little over it is as good.
        if residual.peak <= residual.threshold * (1.05 if state.iterations else 1) and self._calibrated(
            state
        ):
            return "threshold"
        if state.iterations >= self.options.niter:
            return "niter"
        from distimg.kernels.minor import minor_cycle

        floor = max(self._depth(state, residual) * residual.peak, 0.95 * residual.threshold)
        psf, budget = self._beam(state, residual), self.options.niter - state.iterations
        with self.data.timing("minor"):
            (y, x, flux), used, state.expected = minor_cycle(
                residual.flat, psf, floor, self.options.gain, budget
            )
        state.iterations += used
        with self.data.timing("minor"):
            state.model = self._extended(state, residual, psf, np.column_stack([flux, y, x]))
        return None

    def _extended(self, state: State, residual: Residual, psf: Array, new: Array) -> Model:
        """The model with new components, which are rows of (flux √r, y, x)."""
        grid, model = self.data.grid, state.model
        root = None if state.response is None else np.sqrt(usable_response(state.response))

        def flatness(y: Array, x: Array) -> Array | float:
            rows, columns = np.rint([y, x]).clip(0, grid.size - 1).astype(int)
            return 1.0 if root is None else root[rows, columns]

        def to_rows(points: Points) -> Array:
            y, x = grid.to_pixel(points.l, points.m)
            return np.column_stack([points.flux * flatness(y, x), y, x])

        def to_points(rows: Array) -> Points:
            flux, y, x = rows.T
            return Points.of(flux / flatness(y, x), *grid.to_lm(y, x))

        pixels = model.pixels + to_points(new)
        if state.iterations >= self.options.niter:
            return replace(model, pixels=merged(pixels))
        in_pixels = np.array([[0, -grid.scale], [grid.scale, 0]])
        whiten = np.linalg.solve(np.linalg.cholesky(fit_beam(psf, grid.scale).covariance()), in_pixels)
        condenser = Condenser(residual.flat, psf, whiten, residual.threshold, residual.peak / 4, self.mask)
        least = CONDENSE_ABOVE * residual.threshold
        points, kept = condenser.condense(to_rows(model.points), to_rows(model.pixels), new, least)
        return replace(model, pixels=merged(pixels[kept]), points=to_points(points))

    def _calibrated(self, state: State) -> bool:
        """Whether self-calibration has stopped lowering the noise."""
        if self.options.selfcal == "none" or not len(state.model):
            return True
        return len(state.cycles) > 1 and state.cycles[-1].rms > 0.97 * state.cycles[-2].rms

    def _depth(self, state: State, residual: Residual) -> float:
        """The share of the peak to leave: as little as the approximate beam has proved good for."""
        if self.options.mgain is not None:
            return max(1 - self.options.mgain, state.depth if state.failures else 0)
        if state.expected and not state.failures:
            reached = residual.peak / state.cycles[-2].peak
            state.depth = state.depth / 3 if residual.peak < 1.5 * state.expected else reached
            state.depth = float(np.clip(state.depth, DEEPEST, 0.3))
        # While the data may hold interference or gain errors, a deep cycle would clean those too.
        tally = self.data.tally
        hidden = tally.rank and tally.undecided > UNDECIDED * tally.matrices
        if self.options.selfcal != "none" or (hidden and is_short(self.data.header)):
            return max(state.depth, SHALLOW)
        return max(state.depth, SMEARED if hidden else 0)

    def _beam(self, state: State, residual: Residual) -> Array:
        psf, size = ordinary_beam(self.data, state, residual.gridded.weight), self.data.grid.size
        if size > WIDE_BEAM_UP_TO:
            return psf
        if self.data.grid.size * self.data.grid.scale > 1:
            # Over so wide a field the w term of the centre's beam suits no other direction.
            return self.data.wide_beam()
        if self._wide is None or self._wide[0] != state.beam_key:
            wide, start = self.data.wide_beam().copy(), size - size // 2
            wide[start : start + size, start : start + size] = psf
            self._wide = state.beam_key, wide
        return self._wide[1]


def merged(components: Points) -> Points:
    """One row per position."""
    positions, index = np.unique(components.table[:, 1:], axis=0, return_inverse=True)
    return Points.of(np.bincount(index.ravel(), components.flux, len(positions)), *positions.T)
