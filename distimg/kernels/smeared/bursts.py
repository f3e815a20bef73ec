"""What is known of a transmitter without its track, as when it is on too briefly to show one.

Sky in the field can flare within a scan, but it has neither delays nor smearing. Sky outside it has both,
but is steady.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_product, squared
from distimg.kernels.smeared.identify import NEVER_SO_FAST, Phases, held_power
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.remainder import Remainder
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.steps import NOISE_FIT

# A fit is smeared if that leaves under this fraction of its power. The sky in a scan keeps over 0.87.
SMEARED = 0.8
# A burst has this fraction of its power in half of the integrations. Power that flickers by half has 0.63.
BRIEF = 0.9
# A burst holds so many times more than fitted noise can.
OVER_NOISE = 4.0
# The squared mean amplitude over the mean power is π / 4 for noise, less through sidelobes, and this for a
# point under gains that differ by 30%.
EVEN = 0.85
# The fringes of steady sky change its power over all baselines by less than this factor within a scan.
FLARING = 2.0
# Beside a flare, a track counts if the fit's power is spread over more integrations than the two of any line.
FEWEST_FOR_TRACK = 2.5


def is_smeared(transmitter: Transmitter, scan: Scan) -> Array:
    """In each series (channel, polarisation)."""
    as_point = np.vecdot(baseline_product(squared(transmitter.signatures)), scan.weight[:, :, None])
    return held_power(transmitter, scan).sum(axis=0) < SMEARED * as_point.sum(axis=0)


def is_fast(transmitter: Transmitter, scan: Scan) -> Array:
    """In each series, more of it is beyond the sky's modes than of any source under steady gains."""
    fast = np.vecdot(squared(SlowSky(scan, 0).fast(transmitter.visibilities(scan))), scan.weight[:, :, None])
    return fast.sum(axis=0) > NEVER_SO_FAST * held_power(transmitter, scan).sum(axis=0)


def brief_series(transmitter: Transmitter, rest: Remainder) -> Array:
    """The series (channel, polarisation) in which it is strong and brief."""
    gain = np.sort(over_noise(transmitter, rest), axis=0)[::-1]
    half = np.arange(len(gain))[:, None] < np.count_nonzero(rest.scan.weight.any(axis=-1), axis=0) // 2
    excess = (gain - 1).clip(0)
    brief = (excess * half[..., None]).sum(axis=0) > BRIEF * excess.sum(axis=0)
    return brief & (gain[0] > OVER_NOISE * NOISE_FIT)


def is_burst(transmitter: Transmitter, rest: Remainder, starter: Starter) -> bool:
    """Whether it is that wherever it holds more than noise, and comes from outside the field."""
    brief, heard = brief_series(transmitter, rest), over_noise(transmitter, rest).mean(axis=0) > NOISE_FIT
    is_brief = bool(brief.any() and brief[heard].all())
    return is_brief and Phases(transmitter, rest.scan).are_outside_field(starter)


def could_be_flare(scan: Scan) -> bool:
    """Whether the scan's power changes, and its greatest step in time is that of a point in the main beams.

    That has the same amplitude on all baselines, whatever the phases of the gains.
    """
    values, live = scan.with_model(scan.values), scan.weight > 0
    steps, both = squared(np.diff(values[:, :, 0], axis=0)), live[1:] & live[:-1]
    k, f = np.unravel_index(np.vecdot(steps, both).argmax(), steps.shape[:2])
    step, count = steps[k, f, both[k, f]], live[:, f].sum(axis=-1)
    power = (np.vecdot(squared(values[:, f]).sum(axis=1), live[:, f]) / count.clip(1))[count > 0]
    return bool(
        np.sqrt(step).sum() ** 2 > EVEN * step.size * step.sum() and power.max() > FLARING * power.min()
    )


def could_be_that_flare(transmitter: Transmitter, scan: Scan) -> bool:
    """A fit of one can follow any track, through the integrations in which it holds next to nothing."""
    power = held_power(transmitter, scan).sum(axis=(1, 2), dtype=float)
    return bool(power.sum() ** 2 < FEWEST_FOR_TRACK * (power**2).sum()) and could_be_flare(scan)


def over_noise(transmitter: Transmitter, rest: Remainder) -> Array:
    """Its power (integration, channel, polarisation) over that of fitted noise."""
    return held_power(transmitter, rest.scan) / (rest.variance * rest.scan.alive.sum())
