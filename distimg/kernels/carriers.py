"""Whether some direction carries the top of one integration's spectrum to the next, as a source's does."""

from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.kernels.detection import Spectra
from distimg.kernels.matrices import baseline_product, baseline_vectors
from distimg.kernels.sighting import peak_of, widest_radius
from distimg.kernels.steering import chance_overlap, phasors
from distimg.kernels.stillness import MOST

# Sources that show in a spectrum number under p / 3, so each carries over 3 / p of its top to the next
# integration. A candidate must carry less than CARRIED / p, and than MAX_CARRIED, in every direction.
CARRIED, MAX_CARRIED = 2, 0.15
SAMPLED_ENTRIES = 2**14
# That bursts of random phases pass for the pulses of a source.
FALSE_PULSES = 1e-3
# Each is compared with all the others, so of more than this a sample is taken.
MOST_PULSES = 128


class Carriers:
    """For one block, whose matrices are numbered by (integration, channel, polarisation)."""

    def __init__(self, uvw: Array, frequencies: Array) -> None:
        self.uvw, self.frequencies = uvw, frequencies
        self._known = [(0.0, 0.0)]

    def not_carried(self, spectra: Spectra, numbers: Array, asked: Array, radius: float) -> Array:
        """Those that are `asked`, if no direction within `radius` turns them into their neighbours in time.

        The product of two integrations has no gains in it, and a source shows in it as on a baseline
        that is the difference of theirs. The candidates of one channel and polarisation go together.
        """
        found = np.zeros_like(asked)
        frequencies = np.repeat(self.frequencies, numbers.shape[1] // len(self.frequencies))
        for series in np.flatnonzero(asked.any(axis=0)):
            own = np.repeat(np.flatnonzero(asked[:, series]), 2)
            other = own + np.resize([-1, 1], len(own))
            live = np.append(spectra.scale[numbers[:, series]].any(axis=-1), False)
            if not len(pairs := np.array([own, other])[:, live[other]].T):
                continue
            limit = min(CARRIED / np.count_nonzero(spectra.scale[numbers[pairs[0, 0], series]]), MAX_CARRIED)
            # Sky is mostly carried by far more than the limit, which a few pairs show at little cost.
            few = pairs[:: max(len(pairs) * self.uvw.shape[1] ** 2 // SAMPLED_ENTRIES, 1)]
            carried = partial(self._carried, spectra, numbers[:, series], frequencies[series], radius)
            if len(few) < len(pairs) and carried(few, 2 * limit) > 2 * limit:
                continue
            if carried(pairs, limit) < limit:
                pulses = self._are_pulses(spectra, numbers[:, series], frequencies[series], radius, own[::2])
                found[:, series] = asked[:, series] & (not pulses)
        return found

    def _are_pulses(
        self, spectra: Spectra, series: Array, frequency: float, radius: float, own: Array
    ) -> bool:
        """Whether a direction carries the candidates of some integrations to each other, as a pulsar's does.

        Each goes with the first later one by which the ground's fringes have turned apart from the sky's.
        """
        own = own[:: 1 + len(own) // MOST_PULSES]
        waves = self.uvw[own] * (frequency / LIGHT_SPEED)
        apart = np.triu(np.ptp(waves[:, None, :, 2] - waves[..., 2], axis=-1) > 1)
        if not len(first := np.flatnonzero(apart.any(axis=1))):
            return False
        second = apart[first].argmax(axis=1)
        # Of a field that is too wide to search, the middle is the most likely to hold a pulsar.
        moves = self.uvw[own[second]] - self.uvw[own[first]]
        radius = min(radius, widest_radius(baseline_vectors(moves).reshape(-1, 3), frequency))
        beams = max(2 * radius * np.ptp((waves[second] - waves[first])[..., :2], axis=1).max(), 1) ** 2
        phases = (np.count_nonzero(spectra.scale[series[own[0]]]) - 1) * len(set(second))
        limit = max(MOST, float(chance_overlap(FALSE_PULSES / beams, 1.0 + phases)))
        pairs = own[np.column_stack([first, second])]
        return limit < self._carried(spectra, series, frequency, radius, pairs, limit)

    def _carried(
        self, spectra: Spectra, series: Array, frequency: float, radius: float, pairs: Array, enough: float
    ) -> float:
        """The peak of the image of the pairs' products, or a value in it that is `enough`."""
        here, there = series[pairs.T]
        candidates = baseline_product(spectra.vectors[here, :, 0])
        sizes = np.maximum(spectra.values[here, 0], spectra.values[there, 0]) * len(pairs) / 2
        products = (spectra.scaled(there) * candidates.conj() / sizes[:, None]).ravel()
        moves = self.uvw[pairs[:, 1]] - self.uvw[pairs[:, 0]]
        baselines = baseline_vectors(moves).reshape(-1, 3)
        waves, radius = baselines * (frequency / LIGHT_SPEED), min(radius, 1)
        # The sky of one channel is most often that of the last.
        for l, m in reversed(self._known[-4:]):
            value = (products @ phasors(waves @ (lmn_from(l, m) - [0, 0, 1]), products.dtype)).real
            if value > enough and np.hypot(l, m) <= radius:
                return float(value)
        peak, l, m = peak_of(baselines, frequency, products, radius)
        if enough < peak < np.inf:
            self._known.append((l, m))
        return peak
