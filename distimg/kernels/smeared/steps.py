"""The steps of a search: a transmitter more, and the ways out of a poor fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.fit import refine
from distimg.kernels.smeared.model import Transmitter, own_variance
from distimg.kernels.smeared.remainder import CLOSELY, FULLY, ROUGHLY, TRIAL, Remainder
from distimg.kernels.smeared.scan import NOTHING, Scan
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.surfaces import Freedom
from distimg.kernels.smeared.tilt import tilted

MAX_TRANSMITTERS = 10
# Fitting noise lowers χ² by up to 2 for each antenna and matrix. A transmitter must do better.
NOISE_FIT = 2.0
# The smearing departs from the geometry if fitting it leaves under this fraction of χ².
DEPARTS = 0.5
# And from smooth surfaces, if freeing each antenna leaves under this. A source that is taken so lowers only
# the slow part.
LEAVES_SURFACE = 0.8
# See `Remainder.fitted_evenly`. From 3 to 30 do alike.
LOUDEST = 5.0
# Each leaves about a tenth of what the last did.
TILT_ROUNDS = 3
# The visibilities of two transmitters correlate by about 1 / p, and those of two halves of one by far more.
ALIKE, OVER_CHANCE = 0.15, 2.5
# A fit of a transmitter's own noise trades with it as it converges, and ends up to 3 times as strong as that.
GHOST = 5.0


def additions(rest: Remainder, starter: Starter) -> Iterator[Remainder]:
    """With the strongest transmitter that is left, smeared as its geometry says. The likelier comes first."""
    # Taking out the slow part hides the sky, but also bends the phases of slow fringes.
    tries = [(values, starter.rate(values)[0]) for values in (rest.fast, rest.left)]
    if tries[0][1].any():
        tries.append((rest.fast, 0 * tries[0][1]))
    guesses = [starter.guess(values, rate, rest.variance, False) for values, rate in tries]
    explained, best = max(((_explained(rest, each), each) for each in guesses), key=lambda pair: pair[0])
    if explained**2 < NOISE_FIT * best.signatures.size * rest.variance:
        # Too little of it is fast, so the slow part is not to be taken for sky before it is out.
        yield guess_again(rest.of([*rest.transmitters, guesses[1]]).fitted(None, ROUGHLY), starter, False)
        # On few antennas the variance is the transmitter's own, so any seems weak and that start finds sky.
        best = max(guesses[::2], key=lambda each: _explained(rest, each))  # of those from the fast part
    yield guess_again(rest.fitted(None, ROUGHLY, [*rest.transmitters, best]), starter, False)


def _explained(rest: Remainder, guess: Transmitter) -> float:
    """The root of the χ² that a guess, at its best scale, takes from the fast part."""
    model = rest.slow.fast(guess.visibilities(rest.scan))
    weighted = model * rest.scan.weight[:, :, None]
    return float(ratio(np.vdot(weighted, rest.fast).real, np.sqrt(np.abs(np.vdot(weighted, model)))))


def is_their_noise(rest: Remainder) -> bool:
    """Whether the last transmitter is like the others, and no stronger than the noise that they bring."""
    return _is_noise_of(rest.transmitters[-1], rest.transmitters[:-1], rest.scan, 1)


def ghosts(transmitters: Sequence[Transmitter], scan: Scan) -> list[bool]:
    """The same for each of some finished fits, against the stronger ones."""
    powers = [float(squared(each.signatures).sum()) for each in transmitters]
    stronger = (
        [each for each, power in zip(transmitters, powers, strict=True) if power > own] for own in powers
    )
    return [_is_noise_of(*each, scan, GHOST) for each in zip(transmitters, stronger, strict=True)]


def _is_noise_of(fit: Transmitter, others: Sequence[Transmitter], scan: Scan, margin: float) -> bool:
    if not others:
        return False
    powers, own = squared(np.array([each.signatures for each in others])).sum(axis=0), fit.visibilities(scan)
    if not scan.power(own).mean() < margin * own_variance(powers, scan):
        return False
    root = np.sqrt(scan.weight)[:, :, None]
    own, theirs = own * root, sum(each.visibilities(scan) for each in others) * root
    likeness = np.vdot(own, theirs).real / (np.linalg.norm(own) * np.linalg.norm(theirs) + NOTHING)
    return bool(likeness > max(ALIKE, OVER_CHANCE / powers.shape[-1]))


def set_free(rest: Remainder, starter: Starter) -> Remainder:
    """With the smearing fitted too, by ever more costly ways until only noise is left."""
    ways = (
        lambda now: now.fitted(now.scan.smooth, ROUGHLY),
        lambda now: with_tilts(now, now.scan.smooth),
        lambda now: (
            start_again(now, starter).fitted(now.scan.smooth, CLOSELY) if now.transmitters[1:] else now
        ),
        lambda now: guess_again(now, starter, True).fitted(now.scan.smooth, CLOSELY),
        lambda now: now.fitted(Freedom.whole(len(starter.places)), ROUGHLY),
    )
    best = rest
    for way in ways:
        if (tried := way(best)).is_noise():
            return tried
        best = min(tried, best, key=lambda each: each.unexplained)
        # What helps little only leans towards the transmitters that are still to be found.
        if best.unexplained < DEPARTS * rest.unexplained:
            rest = best
    return rest


def with_tilts(rest: Remainder, free: Freedom) -> Remainder:
    """With the transmitters' tilts fitted too, for as long as that is worth a transmitter."""
    for _ in range(TILT_ROUNDS):
        if (start := tilted(rest)) is None or (better := rest.fitted(free, CLOSELY, start)).gain(
            rest
        ) < NOISE_FIT:
            break
        rest = better
    return rest


def guess_again(rest: Remainder, starter: Starter, by_amplitude: bool) -> Remainder:
    """Each transmitter is easier to place once the others are out."""
    free = rest.scan.smooth if by_amplitude else None
    for number in reversed(range(len(rest.transmitters))):
        old = rest.transmitters[number]
        alone = replace(rest.scan, values=rest.left + old.visibilities(rest.scan))
        own = alone.values - rest.sky()
        new = starter.guess(own, starter.rate(own)[0], rest.variance, by_amplitude, old.signatures)
        tries = replace(old, rate=new.rate, delay=new.delay), new
        fits = [refine(alone, rest.modes, rest.unexplained, [each], free, *TRIAL) for each in tries]
        rest = rest.swapped(number, min(fits, key=lambda fit: fit[1])[0][0])
    return rest


def start_again(rest: Remainder, starter: Starter) -> Remainder:
    """With one steady signature for each transmitter, which cannot hold a part of another as a fit can."""
    for number in 2 * list(range(len(rest.transmitters))):
        alone = rest.left + rest.transmitters[number].visibilities(rest.scan)
        own = alone - rest.sky()
        placed = starter.guess(
            own, starter.rate(own)[0], rest.variance, False, rest.transmitters[number].signatures
        )
        rest = rest.swapped(number, starter.steadied(placed, alone))
    return rest.fitted_evenly(LOUDEST)


def converge(rest: Remainder, rounds: int = 3) -> Remainder:
    """Each antenna's smearing is set free only if the fast part asks for that; see `surfaces`."""
    if not rest.transmitters or (rest := _refitted(rest, rest.scan.smooth, rounds)).is_noise():
        return rest
    freed = _refitted(rest, Freedom.whole(rest.scan.uvw.shape[1]), rounds)
    return freed if freed.unexplained < LEAVES_SURFACE * rest.unexplained else rest


def _refitted(rest: Remainder, free: Freedom, rounds: int) -> Remainder:
    """The sky and the noise are measured anew between the rounds, as the RFI leaves them."""
    for _ in range(rounds):
        start = tilted(rest) if any(each.tilts is not None for each in rest.transmitters) else None
        rest = rest.fitted(free, FULLY, start)
    return rest


def without_sky(rest: Remainder, rounds: int) -> Remainder:
    """After a fit that counts the slow part as fully as the fast."""
    scan, none = rest.scan, rest.slow.modes(np.zeros_like(rest.parts.held[:, :1]))
    # Smooth changes could not undo what an earlier fit of each antenna has put off the surfaces.
    rest = rest.of(
        [replace(t, smearing=scan.smooth.nearest(t.smearing, scan.alive)) for t in rest.transmitters]
    )
    for _ in range(rounds):
        rest = rest.of(refine(scan, none, rest.total, rest.transmitters, scan.smooth, *FULLY)[0])
    return rest
