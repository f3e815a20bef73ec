"""The paper's approximate maximum likelihood deconvolution.

Sources that are found join the noise covariance C. The gridded score proposes directions, the paper's
single-source likelihood accepts or rejects each, and Fisher scoring then focuses all of them.
"""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.grid import Beam, Grid
from distimg.core.model import Points
from distimg.core.options import ImageOptions
from distimg.equation.data import Data
from distimg.equation.statistics.likelihood import Candidates, ScoreImage
from distimg.kernels.peaks import distinct_peaks
from distimg.kernels.restoring import fit_beam
from distimg.solvers.cycles import DEFAULT_SIGMAS, Measured, measure
from distimg.solvers.images import Gridded
from distimg.solvers.psfs import unfiltered_psf
from distimg.solvers.refine import MAX_SOURCES, Fit, Refiner, power_ceiling, separations
from distimg.solvers.selfcal import refine_gains
from distimg.solvers.state import State

FALSE_ALARM = 0.01
PEAK_LEFT = 0.05  # by each major cycle
MAX_CANDIDATES = 200


def detection_sigmas(grid: Grid, beam: Beam) -> float:
    """5, or the height that a peak of noise passes in one image out of a hundred, if that is more."""
    beams = grid.beams(beam)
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

    data: Data
    options: ImageOptions
    mask: Array | None

    def _beam(self, state: State) -> Beam:
        return fit_beam(self._psf(state), self.data.setup.grid.scale)

    def _psf(self, state: State) -> Array:
        return unfiltered_psf(self.data, state, 1.0)

    def residual(self, state: State, search: bool) -> Measured:
        if search:
            state.solution = self.data.search(state.solution)[0]
        sums = self.data.reduce(ScoreImage(power_ceiling(state.sky, self.data)), state.solution)
        # Scaled so that it reads the flux of a new source.
        score = replace(
            Gridded.of(sums), noise=float(np.sqrt(sums.misfit / sums.freedom / (2 * sums.weight)))
        )
        sigmas = detection_sigmas(self.data.setup.grid, self._beam(state))
        residual = measure(score, state, self.data.setup.grid, self.mask, self.options, sigmas)
        return replace(residual, peak=float(residual.flat.max()))

    def minor_cycle(self, state: State, residual: Measured) -> str | None:
        count = len(state.sky.points)
        room = min(self.options.niter, MAX_SOURCES) - count
        if room <= 0:
            return "niter"
        floor = max(PEAK_LEFT * residual.peak, residual.threshold)
        new = self.propose(state, residual, floor, room)
        if not len(new) and not self._unconverged(state):
            return "threshold"
        # What the fit leaves must not pass for a source in the next cycle.
        tolerance = max(PEAK_LEFT * floor, 5 * residual.gridded.noise) / 2
        old, refiner, sigmas = state.sky.points, self._refiner(state), self._least_sigmas(residual)
        points = refiner.fit(state.sky, sigmas, tolerance).points if self._left_over(state, new) else old
        if np.array_equal(points.table, old.table):
            points = refiner.fit(replace(state.sky, points=old + new), sigmas, tolerance).points
        state.sky, state.expected = replace(state.sky, points=points), floor
        return None

    def _left_over(self, state: State, new: Points) -> bool:
        """Whether all that is `new` may be the errors of points that were fitted under earlier filters.

        Two points on one source take many steps to become one.
        """
        old, grown = state.sky.points, [cycle.components for cycle in state.cycles[-2:]]
        if not (len(old) and len(new) and state.counts.rank and grown[0] < grown[-1]):
            return False
        return bool((separations(new + old, self._beam(state))[: len(new), len(new) :].min(axis=1) < 1).all())

    def _unconverged(self, state: State) -> bool:
        """Whether a given model has yet to be fitted, or self-calibration may still lower the noise."""
        if not len(state.sky) or len(state.cycles) < 2:
            return len(state.sky) > 0
        return self.options.selfcal != "none" and state.falling

    def propose(self, state: State, residual: Measured, floor: float, most: int) -> Points:
        """The peaks of the score that pass the likelihood-ratio test, most likely first."""
        data = self.data
        # The score understates sources next to bright ones, so the test gets to see somewhat lower peaks.
        y, x = distinct_peaks(residual.flat, self._psf(state), 0.85 * floor, MAX_CANDIDATES)
        l, m = data.setup.grid.to_lm(y, x)
        if not len(l):
            return Points()
        candidates = Candidates(lmn_from(l, m), power_ceiling(state.sky, data))
        score, information = data.reduce(candidates, state.solution).astype(float)
        power = (score / np.maximum(information, np.finfo(float).tiny)).clip(0)
        gain = data.reduce(replace(candidates, power=power), state.solution)
        # Twice the gain is the square of the source's significance, in the same units as this.
        passed = 2 * gain > 2 * residual.gridded.weight * residual.threshold**2
        order = np.argsort(-gain, kind="stable")
        return Points.of(power, l, m)[order[(passed | (power > 2 * floor))[order]][:most]]

    def _least_sigmas(self, residual: Measured) -> float:
        return 0.8 * min(residual.threshold / residual.gridded.noise, DEFAULT_SIGMAS)

    def _refiner(self, state: State) -> Refiner:
        return Refiner(self.data, state.solution, self._beam(state), "likelihood")

    def finish(self, state: State, residual: Measured) -> Fit:
        """Focus the gains and the sources fully, under the last filters."""
        if state.gains is not None and len(state.sky):
            ceiling = power_ceiling(state.sky, self.data)
            state.gains = refine_gains(self.data, state.solution, self.options.selfcal == "phase", ceiling)
        fit = self._refiner(state).fit(state.sky, self._least_sigmas(residual))
        state.sky = replace(state.sky, points=fit.points)
        return fit
