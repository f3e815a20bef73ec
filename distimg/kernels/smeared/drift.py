"""Scans so short that the modes for drifting gains hold most of a transmitter.

A search can then miss it, or fit it with an error that passes for a drift of the sky. Gains seldom drift so
fast, so both are tried again without those modes.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import baseline_antennas
from distimg.kernels.smeared.fit import refine
from distimg.kernels.smeared.remainder import FULLY, Remainder
from distimg.kernels.smeared.scan import sky_cycles
from distimg.kernels.smeared.screen import SIGMAS
from distimg.kernels.smeared.steps import converge

# A fringe of more cycles in a scan is mostly fast, as a wave of c cycles needs πc modes.
SLOW_FRINGE = 3.0
# In radians. Sky that is further out turns at over a fifth of the ground's rate, and so drifts as well.
WIDEST_FIELD = 0.2
# The sky's power is measured anew after each. A third still helps in 1 scan of 60.
ROUNDS = 3


def may_hide_one(rest: Remainder) -> bool:
    """Whether a scan with no fit holds more than noise and any sky in the field under steady gains."""
    if not _ground_is_slow(rest):
        return False
    scan = rest.scan
    # Half of the angle by which sky can turn. Its slope has up to a third of the square of that.
    angle = np.pi * sky_cycles(scan.uvw[0], scan.frequencies[-1], scan.radius) * np.ptp(scan.seconds)
    return not rest.is_noise() or _drifts(rest, angle**2 / 3 * rest.parts.held[0])


def without_drift(rest: Remainder) -> Remainder:
    """After a fit that allows the sky no drift, if that leads to one that is more likely."""
    if not (rest.transmitters and _ground_is_slow(rest) and _drifts(rest, 0)):
        return rest
    scan, slow, tried = rest.scan, rest.slow, rest
    for _ in range(ROUNDS):
        modes = slow.modes(slow.power(tried.parts, tried.variance) * slow.needed[:, None])
        tried = rest.of(refine(scan, modes, tried.unexplained, tried.transmitters, scan.smooth, *FULLY)[0])
    tried = converge(tried, 1)
    return tried if tried.gain(rest) + tried.slow_gain(rest) > 0 else rest


def _ground_is_slow(rest: Remainder) -> bool:
    """And the sky far slower."""
    scan, (first, second) = rest.scan, baseline_antennas(rest.scan.uvw.shape[1])
    turns = (scan.uvw[-1, :, 2] - scan.uvw[0, :, 2]) * (scan.frequencies[-1] / LIGHT_SPEED)
    slow = np.median(np.abs(turns[first] - turns[second])) < SLOW_FRINGE
    return bool(slow and len(rest.parts.held) > 1 and scan.radius < WIDEST_FIELD)


def _drifts(rest: Remainder, allowed: Array | float) -> bool:
    """Whether slopes in time have more power than noise and that `allowed`, where sky needs only a mean."""
    spare = (np.count_nonzero(rest.scan.weight, axis=0) > 1) & ~rest.slow.needed[1]
    excess = (rest.parts.held[1] - rest.unexplained - allowed)[spare].sum(dtype=float)
    # The scatter is that of real numbers, which errs towards finding none.
    return bool(excess > SIGMAS * rest.unexplained * np.sqrt(2 * spare.sum()))
