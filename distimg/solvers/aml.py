"""The paper's approximate maximum likelihood deconvolution.

Sources that are found join the noise covariance C. The gridded score proposes directions, the paper's
single-source likelihood accepts or rejects each, and Fisher scoring then focuses all of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.model import Points
from distimg.core.options import ImageOptions
from distimg.graph.measurement import Measurement
from distimg.kernels.peaks import distinct_peaks
from distimg.kernels.restoring import fit_beam
from distimg.solvers.clean import ordinary_beam
from distimg.solvers.cycles import DEFAULT_SIGMAS, Residual, describe
from distimg.solvers.refine import MOST_SOURCES, Fit, Refiner, power_ceiling
from distimg.solvers.selfcal import refine_gains
from distimg.solvers.state import State

FALSE_ALARM = 0.01
DEPTH = 0.05
MOST_CANDIDATES = 200


def detection_sigmas(grid: Grid, beam: Beam) -> float:
    """5, or the height that a peak of noise passes in one image out of a hundred, if that is more."""
    beams = grid.visible().sum() * grid.scale**2 / (beam.major * beam.minor)
    sigmas = DEFAULT_SIGMAS
    for _ in range(3):
        # The expected number of peaks above z in a smooth Gaussian field is 0.18 · beams · z · exp(−z²/2).
        sigmas = np.sqrt(
            2 * np.log(max(4 * np.log(2) / (2 * np.pi) ** 1.5 * beams * sigmas / FALSE_ALARM, 2))
        )
    return float(max(sigmas, DEFAULT_SIGMAS))


@dataclass(eq=False)
class MaximumLikelihood:
    """A method for `MajorCycles`."""

    data: Measurement
    options: ImageOptions
    mask: Array | None

    def _beam(self, state: State) -> Beam:
        return fit_beam(self._psf(state), self.data.grid.scale)

    def _psf(self, state: State) -> Array:
        return ordinary_beam(self.data, state, 1.0)

    def look(self, state: State, allowance: Array | None) -> Residual:
        if allowance is not None:
            self.data.search(state.model, allowance)
        score = self.data.score(state.model, power_ceiling(state.model, self.data))
        sigmas = detection_sigmas(self.data.grid, self._beam(state))
        residual = describe(score, state, self.data, self.mask, self.options, sigmas)
        return replace(residual, peak=float(residual.flat.max()))

    def extend(self, state: State, residual: Residual) -> str | None:
        count = len(state.model.points)
        room = min(self.options.niter, MOST_SOURCES) - count
        if room <= 0:
            return "niter"
        floor = max(DEPTH * residual.peak, residual.threshold)
        new = self.propose(state, residual, floor, room)
        if not len(new) and not self._unsettled(state):
            return "threshold"
        model = replace(state.model, points=state.model.points + new)
        # What the fit leaves must not pass for a source in the next cycle.
        tolerance = max(DEPTH * floor, 5 * residual.gridded.noise) / 2
        fit = self._refiner(state).fit(model, self._least_sigmas(residual), tolerance)
        state.model, state.expected = replace(model, points=fit.points), floor
        return None

    def _unsettled(self, state: State) -> bool:
        """Whether a given model has yet to be fitted, or self-calibration may still lower the noise."""
        if not len(state.model) or len(state.cycles) < 2:
            return len(state.model) > 0
        return self.options.selfcal != "none" and state.cycles[-1].rms < 0.97 * state.cycles[-2].rms

    def propose(self, state: State, residual: Residual, floor: float, most: int) -> Points:
        """The peaks of the score that pass the likelihood-ratio test, most likely first."""
        data = self.data
        # The score understates sources next to bright ones, so the test gets to see somewhat lower peaks.
        y, x = distinct_peaks(residual.flat, self._psf(state), 0.85 * floor, MOST_CANDIDATES)
        l, m = data.grid.to_lm(y, x)
        if not len(l):
            return Points()
        power, _, gain = data.candidates(state.model, l, m, power_ceiling(state.model, data))
        # Twice the gain is the square of the source's significance, in the same units as this.
        passed = 2 * gain > 2 * residual.gridded.weight * residual.threshold**2
        order = np.argsort(-gain, kind="stable")
        return Points.of(power, l, m)[order[(passed | (power > 2 * floor))[order]][:most]]

    def _least_sigmas(self, residual: Residual) -> float:
        return 0.8 * min(residual.threshold / residual.gridded.noise, DEFAULT_SIGMAS)

    def _refiner(self, state: State) -> Refiner:
        return Refiner(self.data, self._beam(state), "likelihood")

    def finish(self, state: State, residual: Residual) -> Fit:
        """Focus the gains and the sources fully, under the last filters."""
        if state.gains is not None and len(state.model):
            ceiling = power_ceiling(state.model, self.data)
            state.gains = refine_gains(self.data, state.model, self.options.selfcal == "phase", ceiling)
        fit = self._refiner(state).fit(state.model, self._least_sigmas(residual))
        state.model = replace(state.model, points=fit.points)
        return fit
