"""CLEAN for the space-varying beam: exact major cycles, and minor cycles with an approximate beam.

The minor cycle takes B(s, s₀) as √(r(s) r(s₀)) B₀(s − s₀), with r the response and B₀ the ordinary
beam. It so searches the residual over √r, and without a filter it is ordinary CLEAN.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam
from distimg.core.model import Points
from distimg.core.options import ImageOptions
from distimg.graph.measurement import COARSE, Gridded, Measurement
from distimg.kernels.condensing import condense
from distimg.kernels.restoring import fit_beam
from distimg.solvers.cycles import DEFAULT_SIGMAS, UNDECIDED, Residual, describe, usable_response, with_pixels
from distimg.solvers.state import State

# Up to this size, a beam over twice the field costs little, and its far sidelobes matter most.
WIDE_BEAM_UP_TO = 1024
CONDENSE_ABOVE = 5
DEEPEST, SHALLOW = 0.01, 0.2


def ordinary_beam(data: Measurement, state: State, weight: float) -> Array:
    """The beam without filters, made anew when the sum of the weights has moved."""
    if state.psf is None or abs(weight / state.beam_key - 1) > 0.01:
        state.psf, state.beam_key = data.beam().image, weight
    return state.psf


def update_response(data: Measurement, state: State) -> None:
    """Make the response anew when the filters have changed enough to steer the minor cycle wrong."""
    rank = data.tally.rank
    if abs(rank - state.rank_key) > 0.05 * data.tally.matrices or (rank and data.tally.matrices < 50):
        state.response, state.rank_key = data.response() if rank else None, rank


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
            update_response(self.data, state)
        else:
            gridded, self.first = self.first or self.data.residual(state.model, COARSE), None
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
        if state.response is not None:
            flux = flux / np.sqrt(usable_response(state.response)[y, x])
        state.model = with_pixels(state.model, Points.of(flux, *self.data.grid.to_lm(y, x)))
        state.iterations += used
        # Drawn on the grid, a point between pixels reaches beyond a tight mask.
        if self.mask is None and state.iterations < self.options.niter:
            self._condense(state, residual, fit_beam(psf, self.data.grid.scale))
        return None

    def _condense(self, state: State, residual: Residual, beam: Beam) -> None:
        model, least = state.model, CONDENSE_ABOVE * residual.threshold
        with self.data.timing("minor"):
            pixels, points = condense(model.pixels, model.points, beam, least, residual.peak / 4)
        state.model = replace(model, pixels=pixels, points=points)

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
        doubtful = self.options.selfcal != "none" or (
            tally.rank and tally.undecided > UNDECIDED * tally.matrices
        )
        return max(state.depth, SHALLOW if doubtful else 0)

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
