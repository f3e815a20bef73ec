"""Cotton-Schwab CLEAN for the space-varying PSF: exact major cycles, and approximate minor ones.

The minor cycle takes B(s, s₀) as √(r(s) r(s₀)) B₀(s − s₀), with r the response and B₀ the unfiltered
PSF. It so searches the residual over √r, and without a filter it is ordinary CLEAN.
"""

from dataclasses import dataclass, field

import numpy as np

from distimg.core.arrays import Array
from distimg.core.options import ImageOptions
from distimg.equation.data import Data
from distimg.equation.statistics.images import ResidualImage
from distimg.solvers.cycles import DEFAULT_SIGMAS, UNDECIDED, Measured, measure
from distimg.solvers.deconvolvers import choose_deconvolver
from distimg.solvers.deconvolvers.base import Images
from distimg.solvers.images import Gridded, psf_image, residual_image, response_image, usable_response
from distimg.solvers.state import State

# Up to this size, a PSF over twice the field costs little, and its far sidelobes matter most.
WIDE_PSF_UP_TO = 1024
DEEPEST, SHALLOW = 0.01, 0.2
# The Earth's turning spreads a hidden transmitter over the image, to well under this fraction of the peak.
SPREAD = 0.05
# In less time than this, it may not.
SHORT_SECONDS = 3600


def unfiltered_psf(data: Data, state: State, weight: float) -> Array:
    """The PSF without filters, made anew when the sum of the weights has moved."""
    if state.psf is None or abs(weight / state.psf_weight - 1) > 0.01:
        state.psf, state.psf_weight = psf_image(data, state.solution), weight
    return state.psf


def update_response(data: Data, state: State) -> None:
    """Make the response anew when the filters have changed enough to steer the minor cycle wrong."""
    rank, matrices = state.counts.rank, state.counts.matrices
    if abs(rank - state.response_rank) > 0.05 * matrices or (rank and matrices < 50):
        state.response = response_image(data, state.solution, roughly=True) if rank else None
        state.response_rank = rank


@dataclass(eq=False)
class Clean:
    """A method for `MajorCycles`."""

    data: Data
    options: ImageOptions
    mask: Array | None
    first: Gridded | None = None  # the residual of the starting model, if it is at hand and needs no filter
    _wide: tuple[float, Array] | None = field(default=None, init=False)

    def residual(self, state: State, search: bool) -> Measured:
        if search:
            state.solution, sums = self.data.search(state.solution, ResidualImage())
            gridded = Gridded.of(sums)
        else:
            gridded, self.first = self.first or residual_image(self.data, state.solution), None
        update_response(self.data, state)
        return measure(gridded, state, self.data.setup.grid, self.mask, self.options, DEFAULT_SIGMAS)

    def minor_cycle(self, state: State, residual: Measured) -> str | None:
        # The last cycle's aim was a little under the threshold; a little over it is as good.
        reached = residual.peak <= residual.threshold * (1.05 if state.iterations else 1)
        if reached and self._calibrated(state):
            return "threshold"
        if state.iterations >= self.options.niter:
            return "niter"
        floor = max(self._peak_left(state, residual) * residual.peak, 0.95 * residual.threshold)
        root = None if state.response is None else np.sqrt(usable_response(state.response))
        psf, grid = self._psf(state, residual), self.data.setup.grid
        images = Images(grid, residual.flat, psf, root, self.mask, residual.threshold)
        with self.data.stopwatch.timing("minor"):
            step = choose_deconvolver(self.options).step(
                images, state.sky, floor, self.options.niter - state.iterations
            )
        state.sky, state.expected, state.iterations = (
            step.sky,
            step.expected,
            state.iterations + step.iterations,
        )
        return None

    def _calibrated(self, state: State) -> bool:
        """Whether self-calibration has stopped lowering the noise."""
        if self.options.selfcal == "none" or not len(state.sky):
            return True
        return len(state.cycles) > 1 and state.cycles[-1].rms > 0.97 * state.cycles[-2].rms

    def _peak_left(self, state: State, residual: Measured) -> float:
        """1 − mgain: as little as the approximate PSF has proved good for."""
        if self.options.mgain is not None:
            return max(1 - self.options.mgain, state.peak_left if state.failures else 0)
        if state.expected and not state.failures:
            reached = residual.peak / state.cycles[-2].peak
            state.peak_left = state.peak_left / 3 if residual.peak < 1.5 * state.expected else reached
            state.peak_left = float(np.clip(state.peak_left, DEEPEST, 0.3))
        # While the data may hold RFI or gain errors, a deep cycle would clean those too.
        hidden = state.counts.rank and state.counts.undecided > UNDECIDED * state.counts.matrices
        if self.options.selfcal != "none" or (hidden and np.ptp(self.data.header.times) < SHORT_SECONDS):
            return max(state.peak_left, SHALLOW)
        return max(state.peak_left, SPREAD if hidden else 0)

    def _psf(self, state: State, residual: Measured) -> Array:
        psf, grid = unfiltered_psf(self.data, state, residual.gridded.weight), self.data.setup.grid
        if grid.size > WIDE_PSF_UP_TO:
            return psf
        if grid.size * grid.scale > 1:
            # Over so wide a field the w term of the centre's PSF suits no other direction.
            return psf_image(self.data, state.solution, wide=True)
        if self._wide is None or self._wide[0] != state.psf_weight:
            wide, start = psf_image(self.data, state.solution, wide=True).copy(), grid.size - grid.size // 2
            wide[start : start + grid.size, start : start + grid.size] = psf
            self._wide = state.psf_weight, wide
        return self._wide[1]
