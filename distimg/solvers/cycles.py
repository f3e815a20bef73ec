"""The major cycle: filter, image the exact residual, run a minor cycle, calibrate, and again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Grid
from distimg.core.options import ImageOptions
from distimg.core.products import Cycle
from distimg.core.progress import log
from distimg.equation.data import Data
from distimg.equation.solution import UNDECIDED, Filters, Solution
from distimg.kernels.restoring import robust_rms
from distimg.solvers.audit import MAX_AUDITS, audit
from distimg.solvers.flares import with_flare
from distimg.solvers.images import Gridded, usable_response
from distimg.solvers.selfcal import calibrate
from distimg.solvers.skyline import above_skyline
from distimg.solvers.state import FALLEN, State

DEFAULT_SIGMAS = 5.0
# Within the automatic mask. What is left of a source is then lost in the noise.
DEEP_SIGMAS = 1.0
# Below this fraction of the first peak, a residual is the rounding of the model's visibilities.
PRECISION = 1e-6
# Noise is symmetric, so a peak this far over the deepest trough is sky. Its sidelobes fall to under the
# second factor in a cycle, and calibration errors do not.
LOPSIDED, SIDELOBES_FALL = 1.3, 0.9
# A cycle has diverged if the peak rose by the first factor, or if it rose at all and the rms by the second.
PEAK_RISE, RMS_RISE = 1.5, 1.1
# So much more in the mean rank is a transmitter, and not a few false alarms.
LATE = 0.2


@dataclass(frozen=True, eq=False)
class Measured:
    """What a major cycle sees."""

    gridded: Gridded
    flat: Array  # the image over the root of the response, so with even noise; 0 outside the mask
    peak: float  # of `flat`
    rms: float
    threshold: float  # where to stop, for `flat`
    deep: float | None = None  # and where within the automatic mask, if there is one
    rough: bool = False  # it was gridded only well enough for a minor cycle


class Method(Protocol):
    """A way to grow the model."""

    mask: Array | None

    def residual(self, state: State, search: bool) -> Measured:
        """The residual, after making new filters if this is a `search`."""
        ...

    def minor_cycle(self, state: State, residual: Measured) -> str | None:
        """Add to the model and set `state.expected`; or give the reason to stop."""
        ...


def noise_shape(state: State) -> Array | None:
    """What a residual is divided by to make its noise even; None if nothing is nulled."""
    return None if state.response is None else np.sqrt(usable_response(state.response))


def measure(
    gridded: Gridded,
    state: State,
    grid: Grid,
    mask: Array | None,
    options: ImageOptions,
    sigmas: float,
) -> Measured:
    """Measure a residual image. `sigmas` is the threshold if the options give none."""
    visible = grid.visible()
    root = noise_shape(state)
    flat = gridded.image if root is None else gridded.image / root
    if not visible.all():
        flat = flat * visible
    rms = robust_rms(flat, visible)
    flat = flat if mask is None else flat * mask
    highest, deepest = float(flat.max()), -float(flat.min())
    peak = max(highest, deepest)
    sigmas, deep = stopping_sigmas(options, sigmas)
    noise_floor = sigmas * rms
    # With few baselines, or under extended emission, the rms is that of sidelobes and not of noise.
    # Those are lopsided and fall with each cycle, whereas calibration errors do neither.
    free = (options.auto_threshold is None or options.auto_mask is not None) and mask is None
    sidelobes = not state.cycles or (free and highest > LOPSIDED * deepest and _still_falls(state, rms))
    if sidelobes and sigmas * gridded.noise < peak / 2:
        noise_floor = min(noise_floor, peak / 2)
    flux_floor = options.threshold * (1 if root is None else float(np.median(root[::8, ::8])))
    rounding = PRECISION * (state.cycles[0].peak if state.cycles else 0)
    threshold = max(noise_floor, flux_floor, rounding)
    return Measured(
        gridded, flat, peak, rms, threshold, None if deep is None else max(deep * rms, flux_floor, rounding)
    )


def _still_falls(state: State, rms: float) -> bool:
    """A cycle that only fitted lines says nothing of that."""
    last = state.cycles[-1]
    return rms < SIDELOBES_FALL * last.rms or (
        state.sky.lines is not None and last.components == len(state.sky)
    )


def _rose(now: Measured, last: Measured | Cycle) -> bool:
    return not (now.peak < PEAK_RISE * last.peak and (now.peak < last.peak or now.rms < RMS_RISE * last.rms))


def stopping_sigmas(options: ImageOptions, default: float) -> tuple[float, float | None]:
    """Where new components stop, and where those in the automatic mask do; None if there is no such mask."""
    given = options.auto_threshold or 0.0 if options.auto_threshold is not None or options.threshold else None
    if options.auto_mask is None:
        return (default, DEEP_SIGMAS) if given is None else (given, None)
    deep = min(DEEP_SIGMAS, options.auto_mask) if given is None else given
    return max(options.auto_mask, deep), deep


@dataclass(eq=False)
class MajorCycles:
    """Runs a method to its end."""

    data: Data
    method: Method
    options: ImageOptions
    state: State
    save: Callable[[State], None]
    label: str = ""

    def residual(self) -> Measured:
        """Filter and image. The filters are made anew until a better sky model can no longer change them."""
        data, state = self.data, self.state
        if data.setup.filter is None:
            return self.method.residual(state, False)
        if state.settled is not None and not state.solution.filters.by_group:  # resumed
            state.solution = replace(
                data.search(replace(state.solution, sky=state.settled))[0], sky=state.sky
            )
        if state.settled is not None:
            return self.method.residual(state, False)
        residual, tried = self._searched(), state.solution.protected
        for _ in range(MAX_AUDITS):
            if (source := audit(data, state, tried)) is None:
                break
            before, tried = state.solution, tried + source
            state.solution = replace(before, protected=before.protected + source)
            spared = self.method.residual(state, True)
            if state.counts.rank < before.filters.counts.rank:
                residual = spared
            else:  # No matrix held that source, so it was a transmitter's sidelobe.
                state.solution = before
        state.nulled |= state.counts.rank > 0
        if state.counts.provisional <= UNDECIDED * state.counts.matrices and self.options.selfcal == "none":
            state.settled = state.sky
        return residual

    def _searched(self) -> Measured:
        """Under the model, or without its part along the horizon if that is a transmitter."""
        data, state = self.data, self.state
        residual = self.method.residual(state, True)
        if (above := above_skyline(data, state)) is None:
            return residual
        unhidden = data.search(replace(state.solution, sky=above))[0]
        more = unhidden.filters.counts.mean_rank - state.counts.mean_rank
        if more < -LATE or not unhidden.filters.counts.rank:
            return residual
        # With a part of a transmitter in the model, a null fits the rest of it, and badly.
        left = self._through(unhidden).gridded.noise
        if more <= LATE and left >= residual.gridded.noise:
            return residual
        # What the new nulls miss stays in the model, or CLEAN would only put it back.
        whole = replace(unhidden, sky=state.sky)
        missed = self._through(whole).gridded.noise < FALLEN * left
        state.solution, state.expected = whole if missed else unhidden, 0.0
        return self.method.residual(state, False)

    def _through(self, solution: Solution) -> Measured:
        """The residual of another solution, which leaves the state as it is."""
        return self.method.residual(replace(self.state, solution=solution), False)

    def run(self, enough: Callable[[], bool] = lambda: False) -> tuple[Measured, str]:
        """Cycle until the method stops, or until the model is good `enough` for another purpose."""
        state = self.state
        while True:
            residual = self.residual()
            if self._lost_nulls(residual):
                state.solution, state.settled = replace(state.solution, filters=Filters()), state.before
                residual = self.residual()
            if self._diverged(residual):
                state.sky, state.failures = state.before, state.failures + 1
                state.peak_left, state.expected = max(state.peak_left, 0.25) ** 0.5, 0.0
                state.cycles.pop()
                continue
            self._record(residual)
            reason = self._reason_to_stop(enough)
            before = state.sky
            if reason := reason or self.method.minor_cycle(state, residual):
                if self._finds_a_flare(residual):
                    continue
                return self._final(residual), reason
            state.before = before
            if self.options.selfcal != "none" and len(state.sky):
                state.gains = calibrate(self.data, state.solution, self.options)
            self.save(state)

    def _finds_a_flare(self, residual: Measured) -> bool:
        """If so it joins the model, and the cycles begin again. Steady sky hides it until they end."""
        state, chosen = self.state, self.data.setup.filter
        if chosen is None or chosen.rank is not None or state.solution.stokes != "I":
            return False
        if state.settled is not None and not state.counts.take_some:  # it can neither be lost nor hide RFI
            return False
        if (found := with_flare(self.data, state.solution, residual.peak)) is None:
            return False
        state.solution, state.settled, state.expected, state.nulled = found, None, 0.0, True
        state.cycles, state.failures = [], 0
        return True

    def _final(self, residual: Measured) -> Measured:
        if not residual.rough:
            return residual
        self.state.expected = 0.0
        return self.method.residual(self.state, False)

    def _lost_nulls(self, residual: Measured) -> bool:
        """Whether the new model has hidden RFI that the last one showed, whose filters are then final."""
        state = self.state
        if not (state.cycles and state.expected) or self.options.selfcal != "none":
            return False
        return state.counts.mean_rank < state.cycles[-1].mean_rank and _rose(residual, state.cycles[-1])

    def _diverged(self, residual: Measured) -> bool:
        state = self.state
        if not (state.cycles and state.expected and _rose(residual, state.cycles[-1])):
            return False
        if not state.counts.rank or self.options.selfcal != "none":
            return True
        # New filters can raise the residual too, so the last model is measured through the same.
        return _rose(residual, self._through(replace(state.solution, sky=state.before)))

    def _record(self, residual: Measured) -> None:
        model, rank = self.state.sky, self.state.counts.mean_rank
        flux = float(model.fluxes(self.data.header.frequencies.mean()).sum())
        prefix = f"{self.label}: " if self.label else ""
        log.info(
            "%scycle %d: peak %.4g, rms %.3g, %d components, mean rank %.2f",
            *(prefix, len(self.state.cycles), residual.peak, residual.rms, len(model), rank),
        )
        self.state.doubted |= self.state.counts.in_doubt
        self.state.cycles.append(Cycle(residual.peak, residual.rms, flux, len(model), rank))

    def _reason_to_stop(self, enough: Callable[[], bool]) -> str | None:
        state = self.state
        if enough():
            return "filters settled"
        if state.failures > 2:
            return "diverged"
        if len(state.cycles) > self.options.nmiter:
            return "nmiter"
        recent, earlier = state.cycles[-3:], state.cycles[:-3]
        if earlier and all(
            min(getattr(c, size) for c in recent) > FALLEN * min(getattr(c, size) for c in earlier)
            for size in ("peak", "rms")
        ):
            return "stalled"
        return None
