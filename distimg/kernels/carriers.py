"""Whether some direction carries the top of one integration's spectrum to the next, as a source's does."""

from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.kernels.detection import Spectra
from distimg.kernels.matrices import baseline_antennas, baseline_product
from distimg.kernels.sighting import peak_of
from distimg.kernels.steering import phasors

# Sources that show in a spectrum number under p / 3, so each carries over 3 / p of its top to the next
# integration. A candidate must carry less than CARRIED / p, and than MAX_CARRIED, in every direction.
CARRIED, MAX_CARRIED = 2, 0.15
SAMPLED_ENTRIES = 2**14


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
            found[:, series] = asked[:, series] & (carried(pairs, limit) < limit)
        return found

    def _carried(
        self, spectra: Spectra, series: Array, frequency: float, radius: float, pairs: Array, enough: float
    ) -> float:
        """The peak of the image of the pairs' products, or a value in it that is `enough`."""
        (here, there), (first, second) = series[pairs.T], baseline_antennas(self.uvw.shape[1])
        candidates = baseline_product(spectra.vectors[here, :, 0])
        sizes = np.maximum(spectra.values[here, 0], spectra.values[there, 0]) * len(pairs) / 2
        products = (spectra.scaled(there) * candidates.conj() / sizes[:, None]).ravel()
        moves = self.uvw[pairs[:, 1]] - self.uvw[pairs[:, 0]]
        baselines = (moves[:, second] - moves[:, first]).reshape(-1, 3)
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
