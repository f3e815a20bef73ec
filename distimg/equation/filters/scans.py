"""The scans of a block: the parts in which the sky is slow."""

from collections.abc import Iterator
from itertools import pairwise, product
from math import ceil

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import EARTH_RATE
from distimg.core.observation import SCAN_GAP
from distimg.equation.blocks import Block
from distimg.equation.filters.tracks import Where
from distimg.equation.setup import Field
from distimg.equation.tiling import even_parts
from distimg.kernels.matrices import baseline_product, ratio
from distimg.kernels.smeared.scan import Scan, sky_cycles

# Fringe rates change with frequency, so one fit spans at most this fraction of it.
WIDEST = 0.02
# A fit spans the USUAL integrations, twice those of a large array's block, or as few as the SHORTEST if
# sidelobes would wander or an orbit bend. It spans more until the ground's fringes make ENOUGH cycles on the
# median baseline.
SHORTEST, USUAL, ENOUGH_CYCLES, LONGEST = 8, 32, 20, 128
# A transmitter crosses a sidelobe of a tracking dish of 100 wavelengths in so many seconds.
SIDELOBE_SECONDS = 140
# The sky is slow if it makes under so many cycles in an integration on half of the baselines.
SLOW_CYCLES = 0.2
# With fewer antennas a transmitter has as many unknowns as a matrix has numbers.
FEWEST_ANTENNAS = 4


def scans_of(block: Block, radius: float) -> Iterator[Where]:
    """The parts of a block in which the sky is slow, and so can be told from RFI without a model."""
    if block.uvw.shape[1] < FEWEST_ANTENNAS:
        return
    edges = [0]
    for channel, (low, high) in enumerate(pairwise(block.frequencies), start=1):
        if (
            high - low > SCAN_GAP * block.widths[channel]
            or high > (1 + WIDEST) * block.frequencies[edges[-1]]
        ):
            edges.append(channel)
    spans = [slice(*ends) for ends in pairwise([*edges, len(block.frequencies)])]
    for start, stop in pairwise(np.searchsorted(block.scans, np.arange(block.scans[-1] + 2)).tolist()):
        if stop - start < 2:
            continue
        step = float(np.median(np.diff(block.times[start:stop])))
        cycles = float(np.median(sky_cycles(block.uvw[start], block.frequencies[-1], 1)) * step)
        if cycles * radius < SLOW_CYCLES:
            count = ceil((stop - start) / _longest(cycles, step))
            for k, f in product(even_parts(slice(start, stop), count), spans):
                if block.weight[k, f].any(axis=(1, 2)).sum() > 1:
                    yield k, f


def _longest(cycles: float, step: float) -> float:
    """The integrations of one fit, given the cycles that the ground's fringes make in a `step` of seconds."""
    cycles = max(cycles, ENOUGH_CYCLES / LONGEST)
    # An orbit that turns at twice the Earth's rate leaves its straight track by a quarter of a cycle.
    straight = (2 * cycles * EARTH_RATE * step) ** -0.5
    return max(ENOUGH_CYCLES / cycles, min(USUAL, SIDELOBE_SECONDS / step, straight), SHORTEST)


def make_scan(block: Block, where: Where, values: Array, weight: Array, power: Array, field: Field) -> Scan:
    """From a block's visibilities, weights and autocorrelations, in whatever units."""
    (k, f), weight, power = where, weight[where].astype(float), power[where].mean(axis=2).astype(float)
    known = baseline_product(np.nan_to_num(power))
    if levelled := bool((known > 0)[weight > 0].all()):
        # The file's weights seldom know of raw gains, or of the noise that RFI adds.
        weight = ratio((weight > 0).astype(float), known)
    weight /= np.median(weight[:, 0][weight[:, 0] > 0]) if weight[:, 0].any() else weight.max()
    return Scan(
        np.ascontiguousarray(values[where] if weight.all() else values[where] * (weight > 0)[:, :, None]),
        weight.astype(values.real.dtype),
        block.times[k] - block.times[k.start],
        float(np.median(block.durations[k])),
        block.frequencies[f],
        float(np.median(block.widths[f])),
        block.uvw[k],
        field.slow,
        field.wanted is not None,
        samples=float(np.median(block.samples[where])),
        levelled=levelled,
    )
