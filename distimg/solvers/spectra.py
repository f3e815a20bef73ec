"""How many spectral terms a band needs."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.options import ImageOptions
from distimg.core.spectra import Terms
from distimg.equation.data import Data
from distimg.solvers.cycles import Measured
from distimg.solvers.state import State

# Five terms follow a power law over an octave to 10⁻⁵.
MOST_AUTOMATIC = 5
# A term that is left out leaves ripples of under a fifth of its size, so it matters from so many σ.
NEEDED_SIGMAS = 10.0
# Only a term that a source of this index could fill is looked for, and only at the brightest components.
STEEP, PROBES = 2.0, 16
# From this fractional bandwidth, users expect spectral indices even if the sky turns out to be flat.
WIDE_BAND = 0.08


@dataclass(frozen=True, eq=False)
class Spectra:
    """Of one band."""

    terms: Terms  # all that it may get
    frequencies: Array
    weights: Array  # of the channels; they sum to 1
    automatic: bool
    for_indices: bool  # they are wanted for their own sake, and not only to lower the residual

    @classmethod
    def of(cls, data: Data, options: ImageOptions) -> "Spectra":
        frequencies, weights = data.header.frequencies, data.contents.channel_weight
        automatic = options.spectral_terms == "auto"
        count = MOST_AUTOMATIC if automatic else int(options.spectral_terms)
        return cls(
            Terms.over(frequencies, weights, count),
            frequencies,
            weights / weights.sum(),
            automatic,
            options.method == "clean",
        )

    def probes(self, state: State) -> Array | None:
        """The directions (probe, 3) whose spectra the next residual should give, if any could add a term."""
        components = state.sky.components
        if not (self.automatic and len(components) and state.cycles):
            return None
        # The next residual's noise is not known yet, but it falls no faster than its peak.
        noise = state.cycles[-1].rms * min(state.expected / state.cycles[-1].peak, 1)
        if self._possible(state.cycles[0].peak, noise) <= len(state.sky.terms):
            return None
        brightest = components[np.argsort(-np.abs(components.flux))[:PROBES]]
        return lmn_from(brightest.l, brightest.m)

    def wanted(self, state: State, residual: Measured) -> int:
        """The number of terms, which never falls."""
        if not self.automatic or len(self.terms) == 1:
            return len(self.terms)
        peak, probed = state.cycles[0].peak if state.cycles else residual.peak, residual.gridded.probed
        possible, count = self._possible(peak, residual.rms), len(state.sky.terms)
        if self.for_indices and 2 * self.terms.reach > WIDE_BAND:
            count = max(count, min(possible, 2))
        if probed is not None:
            sizes = np.abs(self.terms(self.frequencies) @ probed).max(axis=1)[:possible]
            count = max([count, *(1 + np.flatnonzero(sizes > NEEDED_SIGMAS * residual.rms))])
        return int(count)

    def smooth(self, state: State, rms: float) -> Array:
        """(term, channel) of those that the model has, or may yet get."""
        possible = self._possible(state.cycles[0].peak, rms) if self.automatic else len(self.terms)
        return self.terms(self.frequencies)[: max(possible, len(state.sky.terms))]

    def _possible(self, peak: float, rms: float) -> int:
        """The terms that a steep source of this flux would need."""
        values, logs = self.terms(self.frequencies), STEEP * (np.log(self.frequencies) - self.terms.middle)
        sizes = [
            peak * abs(self.weights @ (values[k] * logs**k)) / factorial(k) for k in range(1, len(values))
        ]
        return 1 + sum(size > NEEDED_SIGMAS * rms for size in sizes)
