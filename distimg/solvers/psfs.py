"""The PSFs that stand for the space-varying one: in the minor cycle, and for the restoring beam."""

from dataclasses import replace

from distimg.core.arrays import Array
from distimg.equation.data import Data
from distimg.equation.solution import Filters, Solution
from distimg.equation.statistics.images import Psf
from distimg.kernels.restoring import fit_beam
from distimg.solvers.images import Gridded, psf_image, without_sky
from distimg.solvers.state import State

# Up to this size, a PSF over twice the field costs little, and its far sidelobes matter most.
WIDE_PSF_UP_TO = 1024
# The PSF is made anew when this fraction of the weight has changed.
NEW_PSF = 0.01
# Filters that differ change the PSF by up to what they take, which counts once the response is under this.
# Under the second it counts for any, as a smeared transmitter costs some baselines far more than others.
UNEVEN_BELOW, HEAVY_BELOW = 0.9, 2 / 3
# The mean PSF gives the restoring beam if that has so many times the area. On MeerKAT under a mast at +20 dB
# it has 3.4 times, and the narrow beam still reads the truer fluxes.
BLURRED = 9.0


def unfiltered_psf(data: Data, state: State, weight: float) -> Array:
    """The PSF without filters, made anew when the sum of the weights has moved."""
    if state.psf is None or abs(weight / state.psf_weight - 1) > NEW_PSF:
        state.psf, state.psf_weight = psf_image(data, state.solution), weight
    return state.psf


def restoring_psf(data: Data, at: Solution, unfiltered: Array, response: Array | None) -> Array:
    """The unfiltered one, unless the filters have taken the baselines that give it its resolution."""
    if response is None or response.mean() >= HEAVY_BELOW:
        return unfiltered
    mean = Gridded.of(data.reduce(Psf(mean=True), without_sky(at))).image
    if not (peak := mean[len(mean) // 2, len(mean) // 2]) > 0:
        return unfiltered
    before, after = (fit_beam(each, 1.0) for each in (unfiltered, mean))
    return mean / peak if after.major * after.minor > BLURRED * before.major * before.minor else unfiltered


class MinorPsfs:
    """The unfiltered ones, or the mean through the filters where that differs enough."""

    def __init__(self, data: Data) -> None:
        self._data, self._wide = data, data.setup.grid.size <= WIDE_PSF_UP_TO
        self._filters: Filters | None = None
        self._means: dict[int, Array] = {}  # through those, by term
        self._peak = 1.0  # of the first

    def of(self, state: State, term: int = 0) -> Array:
        """That of the first spectral term; or for a later one, those between it and each up to it."""
        if _needs_mean(state):
            return self._mean(state, term)
        assert state.psf is not None
        if not (term or self._wide):
            return state.psf
        if (key := (state.psf_weight, term)) not in state.wide_psfs:
            others = {other: psf for other, psf in state.wide_psfs.items() if other[0] == key[0]}
            state.wide_psfs = others | {key: self._made(state, term, False)}
        return state.wide_psfs[key]

    def _mean(self, state: State, term: int) -> Array:
        if self._filters is not state.solution.filters:
            first = self._made(state, 0, True)
            self._filters, self._peak = state.solution.filters, first[len(first) // 2, len(first) // 2]
            self._means = {0: first / self._peak}
        if term not in self._means:
            self._means[term] = self._made(state, term, True) / self._peak
        return self._means[term]

    def _made(self, state: State, term: int, mean: bool) -> Array:
        grid = self._data.setup.grid
        what = Psf(wide=self._wide, terms=(state.sky.terms, term) if term else None, mean=mean)

        def gridded(what: Psf) -> Gridded:
            return Gridded.of(self._data.reduce(what, without_sky(state.solution)))

        if term:
            return gridded(what).terms
        psf, start = gridded(what).image, grid.size - grid.size // 2
        # Over a very wide field the w term of the centre's PSF suits no other direction.
        if self._wide and grid.size * grid.scale <= 1:
            middle = gridded(replace(what, wide=False)).image if mean else state.psf
            psf[start : start + grid.size, start : start + grid.size] = middle
        return psf


def _needs_mean(state: State) -> bool:
    if state.response is None:
        return False
    # A smeared transmitter costs the shortest baselines most, and those alone see a wide source.
    if any(layer.width for layer in state.sky.support):
        return True
    return bool(state.response.mean() < (UNEVEN_BELOW if state.counts.ranks_differ else HEAVY_BELOW))
