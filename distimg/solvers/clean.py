"""Cotton-Schwab CLEAN for the space-varying PSF: exact major cycles, and approximate minor ones.

The minor cycle takes B(s, s₀) as √(r(s) r(s₀)) B₀(s − s₀), with r the response and B₀ the unfiltered
PSF or the filters' mean one. It so searches the residual over √r, and without a filter it is ordinary CLEAN.
"""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Lines
from distimg.core.options import ImageOptions
from distimg.equation.data import Data
from distimg.equation.setup import COARSE, CRUDE
from distimg.equation.statistics.images import ResidualImage
from distimg.kernels.restoring import fit_beam
from distimg.solvers.cycles import DEFAULT_SIGMAS, LATE, Measured, measure, noise_shape, stopping_sigmas
from distimg.solvers.deconvolvers import choose_deconvolver
from distimg.solvers.deconvolvers.base import Images
from distimg.solvers.images import Gridded, response_image
from distimg.solvers.lines import LineFit, outdates, stands_out
from distimg.solvers.psfs import MinorPsfs, unfiltered_psf
from distimg.solvers.refine import Refiner
from distimg.solvers.skyline import above_skyline
from distimg.solvers.spectra import Spectra
from distimg.solvers.state import State

DEEPEST, SHALLOW = 0.01, 0.2
# The Earth's turning spreads a hidden transmitter over the image, to well under this fraction of the peak.
SPREAD = 0.05
# In less time than this, it may not.
SHORT_SECONDS = 3600
# A cycle that aims at the deep threshold ends within this factor of it, as its PSF is not exact.
NEAR_DEEP = 2.0
# A line that hides RFI is among the brightest sources, which the model holds after so many cycles.
EARLY_CYCLES = 3
# Nulls that stand still change a PSF's sidelobes by up to about twice the response that they take.
STILL, SHALLOWEST = 2.0, 0.5
# Sidelobes are worth a cycle if they may make this fraction of the residual's variance.
SIDELOBES = 0.05
# The response is made anew when the mean rank has changed by this. With few matrices, each null shows in it.
NEW_RESPONSE, FEW_MATRICES = 0.05, 50
# A cycle aims a little under the threshold, and to end within this factor over it is as good.
NEAR_THRESHOLD = 1.05


def is_short(data: Data) -> bool:
    """Whether CLEAN could take a hidden transmitter for sources."""
    return bool(np.ptp(data.header.times) < SHORT_SECONDS)


def update_response(data: Data, state: State) -> None:
    """Make the response anew when the filters have changed enough to steer the minor cycle wrong."""
    rank, matrices = state.counts.rank, state.counts.matrices
    if abs(rank - state.response_rank) > NEW_RESPONSE * matrices or (rank and matrices < FEW_MATRICES):
        state.response = response_image(data, state.solution, roughly=True) if rank else None
        state.response_rank = rank


@dataclass(eq=False)
class Clean:
    """A method for `MajorCycles`."""

    data: Data
    options: ImageOptions
    mask: Array | None
    bare: Gridded | None = None  # the first residual, if it had no model, gains or nulls

    def __post_init__(self) -> None:
        self._deconvolver = choose_deconvolver(self.options)
        self._spectra = Spectra.of(self.data, self.options)
        self._psfs = MinorPsfs(self.data)

    def residual(self, state: State, search: bool) -> Measured:
        # The first may serve as the dirty image too.
        modelled = len(state.sky) or state.sky.flares or state.gains
        bare = not (modelled or state.cycles) and state.solution.stokes == "I"
        rough = self._is_on_the_way(state)
        accuracy = CRUDE if rough else COARSE
        what = ResidualImage(accuracy, slice(len(state.sky.terms)), self._spectra.probes(state), bare)
        if search:
            state.solution, sums = self.data.search(state.solution, what)
            gridded = Gridded.of(sums)
        else:
            gridded = Gridded.of(self.data.reduce(what, state.solution))
        if bare and not state.counts.rank:
            self.bare = gridded
        update_response(self.data, state)
        measured = measure(gridded, state, self.data.setup.grid, self.mask, self.options, DEFAULT_SIGMAS)
        have, wanted = len(gridded.terms), self._spectra.wanted(state, measured)
        if wanted > have:
            state.sky = replace(state.sky, terms=self._spectra.terms.first(wanted))
            more = Gridded.of(self.data.reduce(ResidualImage(terms=slice(have, wanted)), state.solution))
            gridded = replace(gridded, higher=np.concatenate([gridded.terms[1:], more.terms]))
        return replace(measured, gridded=gridded, rough=rough)

    def _is_on_the_way(self, state: State) -> bool:
        """Whether the last minor cycle ended so far above the threshold that another must follow."""
        if self.data.setup.small or not state.cycles:
            return False
        sigmas = stopping_sigmas(self.options, DEFAULT_SIGMAS)[0]
        return state.expected > NEAR_DEEP * max(sigmas * state.cycles[-1].rms, self.options.threshold)

    def minor_cycle(self, state: State, residual: Measured) -> str | None:
        known, counts = state.sky.lines, state.counts
        loud = stands_out(residual.gridded, self.data)
        hidden = loud and (counts.in_doubt or counts.uneven) and len(state.cycles) <= EARLY_CYCLES
        # Where no RFI is found, the result must be that with no filter.
        lines = self._lines(state, residual) if state.nulled and (known or hidden) else None
        stale = lines is not None and outdates(lines, known, residual.peak)
        reason = "" if stale else self._deconvolve(state, residual)
        if reason and state.nulled and not (known or hidden) and (counts.uneven or loud):
            lines = self._lines(state, residual)
        elif loud and not state.nulled and (reason or len(state.cycles) == EARLY_CYCLES):
            lines = self._lines_that_hide_rfi(state, residual)
        if lines is None or reason == "niter":
            return reason
        state.sky, state.settled = replace(state.sky, lines=lines), None
        if reason is not None:  # CLEAN took no step, so none can diverge
            state.expected = 0.0
        return None

    def _lines(self, state: State, residual: Measured) -> Lines | None:
        if state.solution.stokes != "I" or state.psf is None:
            return None
        smooth = self._spectra.smooth(state, residual.rms)
        if len(smooth) == smooth.shape[1] and not state.sky.lines:
            return None
        beam = fit_beam(state.psf, self.data.setup.grid.scale).covariance()
        return LineFit(self.data, beam, smooth, len(state.sky.terms), residual.rms).better(state.solution)

    def _lines_that_hide_rfi(self, state: State, residual: Measured) -> Lines | None:
        """A model with a line's mean flux is too bright in the other channels, which raises their ceiling."""
        if state.settled is not None or not state.counts.in_doubt:
            return None
        if (lines := self._lines(state, residual)) is None:
            return None
        tried = replace(state, solution=replace(state.solution, sky=replace(state.sky, lines=lines)))
        under = self.data.search(replace(tried.solution, sky=above_skyline(self.data, tried) or tried.sky))[0]
        state.nulled = under.filters.counts.mean_rank > LATE
        return lines if state.nulled else None

    def _deconvolve(self, state: State, residual: Measured) -> str | None:
        psf = unfiltered_psf(self.data, state, residual.gridded.weight)
        # A plane that holds only noise never needs the wide one.
        psf = self._psfs.of(state) if state.sky.support else psf
        root = noise_shape(state)
        terms = residual.gridded.terms if root is None else residual.gridded.terms / root
        images = Images(
            self.data.setup.grid,
            residual.flat,
            psf,
            root,
            self.mask,
            residual.threshold,
            residual.deep,
            terms,
        )
        images = replace(images, term_psfs=[self._psfs.of(state, term) for term in range(1, len(terms))])
        with self.data.stopwatch.timing("minor"):
            peak, inside = self._deconvolver.peaks(images, state.sky)
        reached = peak <= residual.threshold * (NEAR_THRESHOLD if state.iterations else 1)
        if reached and self._calibrated(state) and self._deep_enough(state, residual, inside):
            return "threshold"
        if state.iterations >= self.options.niter:
            return "niter"
        floor = self._peak_left(state, residual) * (inside if reached and inside else peak)
        images = images if state.sky.support else replace(images, psf=self._psfs.of(state))
        with self.data.stopwatch.timing("minor"):
            step = self._deconvolver.step(images, state.sky, floor, self.options.niter - state.iterations)
        if not step.iterations and self._calibrated(state):
            return "threshold" if peak < NEAR_DEEP * residual.threshold else "stalled"
        state.sky, state.expected, state.iterations = (
            step.sky,
            step.expected,
            state.iterations + step.iterations,
        )
        self._fit_points(state, residual)
        return None

    def _fit_points(self, state: State, residual: Measured) -> None:
        """Nulls that stand still skew each source's PSF in their own way, so its point is fitted exactly."""
        field, sky = self.data.setup.field, state.sky
        still = state.response is not None and (field.all_sky or not field.turning)
        if still and len(sky.points) and state.solution.stokes == "I":
            assert state.psf is not None
            beam = fit_beam(state.psf, self.data.setup.grid.scale)
            fit = Refiner(self.data, state.solution, beam, "joint").climb(sky, residual.gridded.noise)
            state.sky = replace(sky, points=fit.points)

    def _deep_enough(self, state: State, residual: Measured, inside: float) -> bool:
        """Whether another cycle within the automatic mask, whose peak is `inside`, would gain nothing."""
        if residual.deep is None or inside < NEAR_DEEP * residual.deep:
            return True
        if not state.iterations:
            return False
        # Points that are under the threshold leave no sidelobes worth a cycle, unless the baselines are few.
        points = self.options.auto_mask is None and not any(any(layer.kind) for layer in state.sky.image)
        assert state.psf is not None
        sidelobes = max(len(state.sky.points), 1) * (inside * state.psf[::4, ::4].std()) ** 2
        return (points and sidelobes < SIDELOBES * residual.rms**2) or not state.falling

    def _calibrated(self, state: State) -> bool:
        """Whether self-calibration has stopped lowering the noise."""
        if self.options.selfcal == "none" or not len(state.sky):
            return True
        return not state.falling

    def _peak_left(self, state: State, residual: Measured) -> float:
        """1 − mgain: as little as the approximate PSF has proved good for."""
        if self.options.mgain is not None:
            return max(1 - self.options.mgain, state.peak_left if state.failures else 0)
        if state.expected and not state.failures:
            reached = residual.peak / state.cycles[-2].peak
            state.peak_left = state.peak_left / 3 if residual.peak < 1.5 * state.expected else reached
            state.peak_left = float(np.clip(state.peak_left, DEEPEST, 0.3))
        # While the data may hold RFI or gain errors, a deep cycle would clean those too.
        hidden = state.counts.rank and state.counts.in_doubt
        if self.options.selfcal != "none" or (hidden and is_short(self.data)):
            return max(state.peak_left, SHALLOW)
        if state.response is not None and is_short(self.data):
            return max(state.peak_left, min(STILL * (1 - float(state.response.mean())), SHALLOWEST))
        return max(state.peak_left, SPREAD if hidden else 0)
