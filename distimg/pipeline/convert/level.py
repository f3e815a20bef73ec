"""The noise of an observation's quiet parts, for a copy's weights where no autocorrelations give it.

A strong transmitter's own noise can fill every dimension of a scan, which then cannot show the thermal one.
"""

from math import ceil

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Observation
from distimg.equation.statistics.fitting import GOLDEN
from distimg.kernels.thermal import FEWEST_SAMPLES, NEIGHBOURS, quietest_scatter

# Their lower quartile is thermal if a quarter of them is free of strong RFI, and not at the band's edges.
SPOTS = 16


def quiet_variance(observation: Observation) -> float:
    """That of a visibility of unit weight; infinite if there are autocorrelations, or if nothing tells."""
    header, variances = observation.header, []
    scans, channels = header.scans, len(header.frequencies)
    width = min(ceil(2 * FEWEST_SAMPLES / max(header.baselines, 1)), channels)
    starts = np.flatnonzero(scans[: 1 - NEIGHBOURS] == scans[NEIGHBOURS - 1 :])
    for step in np.arange(SPOTS if len(starts) else 0) + 0.5:
        k = int(starts[int(step / SPOTS * len(starts))])
        f = int(step * GOLDEN % 1 * (channels - width + 1))
        piece = observation.loader(slice(k, k + NEIGHBOURS), slice(f, f + width))()
        if np.isfinite(piece.power).any():
            return np.inf
        data, weight = (_by_baseline(each, header.polarisations) for each in (piece.data, piece.weight))
        if scatter := quietest_scatter(data * np.sqrt(weight), weight > 0, len(header.antennas)):
            variances.append(np.median(scatter.variance))
    return float(np.quantile(variances, 0.25)) if variances else np.inf


def _by_baseline(values: Array, polarisations: int) -> Array:
    """(baseline, sample, integration) of the parallel hands."""
    return values[:, :, :polarisations].reshape(len(values), -1, values.shape[-1]).T
