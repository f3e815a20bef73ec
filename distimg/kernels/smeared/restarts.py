"""Ways out of a fit whose error passes for sky.

A slow part is set free by its power, so an error of the fit that is slow would otherwise stay for good. The
likelihood cannot choose between fits, as it also rises when one takes a source. Their `roughness` can.
"""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import baseline_antennas
from distimg.kernels.smeared.fit import refine
from distimg.kernels.smeared.identify import Verdict, identify
from distimg.kernels.smeared.remainder import FULLY, Remainder
from distimg.kernels.smeared.roughness import roughness
from distimg.kernels.smeared.screen import SIGMAS
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.steps import DEPARTS, converge, start_again, without_sky
from distimg.kernels.smeared.verdicts import those, verdicts_of

# A fringe of more cycles in a scan is mostly fast, as a wave of c cycles needs πc modes.
SLOW_FRINGE = 3.0
# In radians. Sky that is further out turns at over a fifth of the ground's rate, and so drifts as well.
WIDEST_FIELD = 0.2
# The sky's power is measured anew after each. A third still helps in 1 scan of 60.
ROUNDS = 3
# The weight of the likelihood against the roughness. At 1, fits that take a source win; 0.25 does alike.
LIKELIHOOD = 0.5


def restarted(rest: Remainder, starter: Starter) -> Remainder:
    """The best of its own fit and those from other starts."""
    if not rest.transmitters:
        return rest
    slow = _ground_is_slow(rest) and _drifts(rest, 0)
    if not (slow or rest.is_loose() or rest.may_hide_misfit()):
        return rest
    # A track that is off would make every signature rough.
    rest = rest.of([identify(each, rest.scan, starter)[0] for each in rest.transmitters])
    if slow or (rest.is_loose() and _drifts(rest, 0)):
        rest = _better(_without_drift(rest), rest)
    if slow or rest.is_loose():
        rest = _better(converge(start_again(rest, starter), 2), rest)
    return held_down(rest)


def held_down(rest: Remainder) -> Remainder:
    """After a fit that allows no sky, if that leaves far less in all and is better."""
    if not rest.may_hide_misfit() or (tried := without_sky(rest, 2)).total > DEPARTS**0.5 * rest.total:
        return rest
    return _better(converge(tried, 1) if tried.may_hide_misfit() else tried, rest)


def _better(tried: Remainder, rest: Remainder) -> Remainder:
    """Both are held to the old tracks, as a fit that has gone over to a source is smooth along that one's."""
    pairs = zip(tried.transmitters, rest.transmitters, strict=True)
    on_old_tracks = [replace(new, rate=old.rate) for new, old in pairs]
    after, before = (roughness(each, rest.scan, rest.variance) for each in (on_old_tracks, rest.transmitters))
    # `gain` has a lower bound, so a loss is taken from the other side.
    rougher, likelier = after - before, tried.slow_gain(rest) - rest.gain(tried)
    if rougher < 0 < likelier:
        return tried
    # Where the two disagree, a transmitter may have vanished, or gone over to a source in part.
    return tried if rougher < LIKELIHOOD * likelier and _proven(tried) >= _proven(rest) else rest


def _proven(rest: Remainder) -> int:
    return len(those(verdicts_of(rest, Starter(rest.scan)), Verdict.RFI))


def may_hide_one(rest: Remainder) -> bool:
    """Whether a scan with no fit holds more than noise and any sky in the field under steady gains."""
    if not _ground_is_slow(rest):
        return False
    # Sky's slope has up to a third of the square of half the angle by which it can turn.
    return not rest.is_noise() or _drifts(rest, (np.pi * rest.slow.cycles) ** 2 / 3 * rest.parts.held[0])


def _without_drift(rest: Remainder) -> Remainder:
    """The modes for drifting gains hold most of a slow transmitter, and gains seldom drift so fast."""
    scan, slow = rest.scan, rest.slow
    for _ in range(ROUNDS):
        modes = slow.modes(slow.power(rest.parts, rest.variance) * slow.needed[:, None])
        rest = rest.of(refine(scan, modes, rest.unexplained, rest.transmitters, scan.smooth, *FULLY)[0])
    return converge(rest, 1)


def _ground_is_slow(rest: Remainder) -> bool:
    """And the sky far slower."""
    scan, (first, second) = rest.scan, baseline_antennas(rest.scan.uvw.shape[1])
    turns = (scan.uvw[-1, :, 2] - scan.uvw[0, :, 2]) * (scan.frequencies[-1] / LIGHT_SPEED)
    slow = np.median(np.abs(turns[first] - turns[second])) < SLOW_FRINGE
    return bool(slow and len(rest.parts.held) > 1 and scan.radius < WIDEST_FIELD)


def _drifts(rest: Remainder, allowed: Array | float) -> bool:
    """Whether slopes in time have more power than noise and that `allowed`, where sky needs only a mean."""
    if len(rest.parts.held) < 2:
        return False
    spare = (np.count_nonzero(rest.scan.weight, axis=0) > 1) & ~rest.slow.needed[1]
    excess = (rest.parts.held[1] - rest.unexplained - allowed)[spare].sum(dtype=float)
    # The scatter is that of real numbers, which errs towards finding none.
    return bool(excess > SIGMAS * rest.unexplained * np.sqrt(2 * spare.sum()))
