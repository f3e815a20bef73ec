"""Find and count the transmitters in a scan, and keep only those that sky cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio
from distimg.kernels.smeared.hidden import with_hidden
from distimg.kernels.smeared.identify import Verdict, held_power, identify
from distimg.kernels.smeared.model import Proof, Transmitter, strongest_first
from distimg.kernels.smeared.pauses import with_pauses
from distimg.kernels.smeared.remainder import CLOSELY, ROUGHLY, Remainder
from distimg.kernels.smeared.restarts import held_down, may_hide_one, restarted
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.steps import (
    ALIKE,
    DEPARTS,
    LOUDEST,
    MAX_TRANSMITTERS,
    NOISE_FIT,
    additions,
    converge,
    ghosts,
    is_their_noise,
    set_free,
    start_again,
)
from distimg.kernels.smeared.verdicts import stray_series, those, untraced, verdicts_of

# The fast part alone holds at most one transmitter for every so many antennas.
ANTENNAS_EACH = 3
# One that is not yet proven must do this many times better than a fit of noise, and take this fraction of
# all that is left. Noise does not do the first, nor a strong transmitter's own noise the second.
SURELY, DOMINANT = 2.0, 0.2
# A fit is a mixture until the other strong transmitters are in it too, so a few may await their proof.
MAX_UNPROVEN = 3
# Of a transmitter's power. Under a fainter sky, a new start leaves as much as the old fit does, to 2%.
BRIGHT_SKY = 0.1


@dataclass(frozen=True, eq=False)
class Found:
    """The outcome for one scan."""

    transmitters: list[Transmitter]
    variance: float  # of a visibility of unit weight on the median baseline, after they are gone
    quiet: float  # the variance's lower quartile over the baselines
    doubtful: bool  # something that is not noise is left, and it could be sky
    restless: bool  # some baselines are left loud in the fast part, whether or not a fit could take that
    outshone: bool  # the sky is brighter than they are, or may be the fit's own error
    left: Array  # all that is not proven to be them
    fast: Array  # its fast part
    fast_fraction: Array  # (integration, channel, baseline) of the variance of noise that is in that
    sky: Array | None  # the slow part, if there are transmitters
    candidates: list[Transmitter]  # all that was fitted, proven or not, if it is doubtful


def search(scan: Scan, known: Sequence[Transmitter] = ()) -> Found:
    """Add transmitters one at a time, strongest first, and fit all together after each.

    Those that are `known`, as from before a sky model was taken from the data, stand unless more are proven.
    """
    found = _from(rest := _polished(scan, known))
    if found.transmitters or found.doubtful or not may_hide_one(rest):
        return found
    # The modes for drifting gains hold most of a slow transmitter, so a fit starts better without them.
    starter = Starter(scan)
    if not (slow := _grown(Remainder(scan, SlowSky(scan, spare=0)), starter)).transmitters:
        return found
    again = _judged(converge(rest.of(converge(slow, 1).transmitters)), starter)
    return again if again.transmitters else found


def _from(rest: Remainder) -> Found:
    """The search proper, from a fit of those that are known."""
    scan, known = rest.scan, rest.transmitters
    if rest.is_noise() and not rest.may_hide_misfit():
        return _as_it_is(rest)
    starter = Starter(scan)
    if known:
        if len((more := with_hidden(_grown(rest, starter), starter)).transmitters) == len(known):
            return _as_it_is(rest)
        more = converge(more)
    else:
        quick = _grown_quickly(rest, starter)
        more = converge(quick, 1) if quick else converge(_grown(rest, starter))
    found = _judged(more, starter)
    if len(found.transmitters) > len(known) or not known:
        return found
    return replace(kept := _as_it_is(rest), doubtful=kept.doubtful or found.doubtful)


def search_under_model(scan: Scan, known: Sequence[Transmitter]) -> Found:
    """Given the transmitters that were fitted before the scan's sky model was taken from it.

    Such a fit holds some of a bright sky, and one that starts from it seldom lets that go.
    """
    assert scan.model is not None
    weakest = min((held_power(each, scan).sum() for each in known), default=np.inf)
    if not scan.power(np.broadcast_to(scan.model, scan.values.shape)).sum() > BRIGHT_SKY * weakest:
        return search(scan, known)
    return min(search(scan, known), search(scan), key=lambda found: scan.power(found.left).sum())


def polish(scan: Scan, known: Sequence[Transmitter]) -> Found:
    """Fit transmitters that need no proof, and seek no more."""
    return _as_it_is(_polished(scan, known))


def _polished(scan: Scan, known: Sequence[Transmitter]) -> Remainder:
    return held_down(converge(Remainder(scan, SlowSky(scan), known), 2))


def _as_it_is(rest: Remainder) -> Found:
    rest, left_some = _without_strays(with_pauses(rest, rest.transmitters))
    return _found(rest, rest.transmitters, left_some)


def _judged(rest: Remainder, starter: Starter) -> Found:
    """With only those of its transmitters that sky cannot be."""
    rest = restarted(_without_ghosts(_pruned(rest)), starter)
    rest, left_some = _without_strays(with_hidden(rest, starter))
    identified = verdicts_of(rest, starter)
    candidates = [
        each if verdict == Verdict.RFI else replace(each, evidence=Proof.NONE) for each, verdict in identified
    ]
    doubtful = any(verdict != Verdict.RFI for _, verdict in identified)
    if doubtful:
        fewer = converge(rest.of(those(identified, Verdict.RFI)))
        # One that only helped the fit on its way is needed no more.
        doubtful = rest.gain(fewer) > SURELY * NOISE_FIT
        sky = those(identified, Verdict.SKY) if doubtful else []
        if doubtful and (others := untraced(identified, rest)):
            rest, doubtful = rest.of([*others, *sky]), bool(sky)
            identified = [(each, Verdict.RFI) for each in others] + [(each, Verdict.SKY) for each in sky]
        else:
            rest = converge(rest.of([*fewer.transmitters, *sky])) if sky else fewer
            identified = verdicts_of(rest, starter)
            doubtful |= any(verdict != Verdict.RFI for _, verdict in identified)
    proven = [replace(each, delay=starter.own_delay(each)) for each in those(identified, Verdict.RFI)]
    others = [each for each, verdict in identified if verdict != Verdict.RFI]
    # Only after the verdicts, as a fit that kept the matrices that suit it could follow any track.
    if (paused := with_pauses(rest, proven, others)) is not rest:
        rest, proven = paused, paused.transmitters[: len(proven)]
    # Its rate and delay are now better known.
    stray = stray_series(proven, rest)
    proven = [each.silenced(where) for each, where in zip(proven, stray, strict=True)]
    found = _found(rest, proven, doubtful or left_some or bool(np.any(stray)))
    return replace(found, candidates=candidates) if doubtful else found


def _without_strays(rest: Remainder) -> tuple[Remainder, bool]:
    """With each transmitter silent where it may have taken sky. Also says whether that leaves RFI."""
    stray = stray_series(rest.transmitters, rest)
    if not stray.any():
        return rest, False
    fewer = converge(
        rest.of([each.silenced(where) for each, where in zip(rest.transmitters, stray, strict=True)])
    )
    return fewer, rest.gain(fewer) > SURELY * NOISE_FIT * stray.any(axis=0).mean()


def _found(rest: Remainder, proven: list[Transmitter], doubtful: bool) -> Found:
    scan, left, fast = rest.scan, rest.left, rest.fast
    sky, outshone = None, False
    if proven:
        sky = rest.sky() if scan.only_field else rest.slow.clear_sky(left, rest.parts)
    if doubtful or len(proven) < len(rest.transmitters):
        unproven = scan.values - rest.left - sum(each.visibilities(scan) for each in proven)
        left, fast = left + unproven, fast + rest.slow.fast(unproven)
        sky = None if sky is None else sky + unproven
    if sky is not None:
        rfi, under = (scan.power(each).sum() for each in (scan.values - rest.left, sky))
        outshone = bool(under > rfi) or rest.may_hide_misfit()
    fraction = rest.slow.fast_fraction
    return Found(
        proven,
        rest.variance,
        rest.quiet,
        doubtful,
        rest.is_restless(),
        outshone,
        left,
        fast,
        fraction,
        sky,
        [],
    )


def _grown_quickly(rest: Remainder, starter: Starter) -> Remainder | None:
    """From steady guesses, which cannot share a transmitter as fits can. None unless they lead to noise."""
    fitted = rest
    while len(rest.transmitters) < _most(starter):
        more = rest.of([*rest.transmitters, starter.steady_guess(rest.fast, rest.left, rest.variance)])
        if _dominates(more, rest):
            rest = more
        elif rest is fitted:
            break
        else:
            rest = fitted = rest.fitted_evenly(LOUDEST).fitted(rest.scan.smooth, ROUGHLY)
            if rest.is_noise():
                return rest
    return None


def _most(starter: Starter) -> int:
    return min(MAX_TRANSMITTERS, len(starter.places) // ANTENNAS_EACH)


def _grown(rest: Remainder, starter: Starter) -> Remainder:
    def in_doubt(now: Remainder) -> bool:
        unproven = (identify(each, now.scan, starter)[1] != Verdict.RFI for each in now.transmitters)
        return len(now.transmitters) >= MAX_UNPROVEN and sum(unproven) >= MAX_UNPROVEN

    while len(rest.transmitters) < _most(starter) and not rest.is_noise():
        if in_doubt(rest) and in_doubt(rest := start_again(rest, starter)):
            break
        if (more := _with_one_more(rest, starter)) is None:
            break
        rest = more
    return rest


def _with_one_more(rest: Remainder, starter: Starter) -> Remainder | None:
    for more in additions(rest, starter):
        if _earns(more, rest, starter):
            return more if _earns(more := set_free(more, starter), rest, starter) else None
        if more.total > DEPARTS * rest.total:  # it took no sky, so another start would find the same
            break
    return None


def _dominates(more: Remainder, before: Remainder) -> bool:
    return more.gain(before) > SURELY * NOISE_FIT and more.unexplained < (1 - DOMINANT) * before.unexplained


def _earns(more: Remainder, before: Remainder, starter: Starter) -> bool:
    """Whether the last transmitter is worth its unknowns."""
    if before.transmitters and more.total > before.total:
        # With few integrations it can fit the fast part's noise, by putting what it likes in the slow part.
        return False
    if is_their_noise(more):
        return False
    if _dominates(more, before):
        return True
    if identify(more.transmitters[-1], more.scan, starter)[1] != Verdict.RFI:
        return False
    gain = more.gain(before)
    # What is proven by its delay alone may lie wholly in the slow part.
    return gain > NOISE_FIT or gain + more.slow_gain(before) > SURELY * NOISE_FIT / 2


def _pruned(rest: Remainder) -> Remainder:
    """Without the transmitters that only made up for the poor start of another."""
    scan = rest.scan
    while len(rest.transmitters) > 1:
        root = np.sqrt(scan.weight)[:, :, None]
        models = [each.visibilities(scan) * root for each in rest.transmitters]
        gram = np.array([[np.vdot(first, second).real for second in models] for first in models])
        likeness = np.triu(ratio(gram, np.sqrt(np.outer(np.diag(gram), np.diag(gram)))), 1)
        if likeness.max() < ALIKE:
            break
        lesser = min(np.unravel_index(likeness.argmax(), gram.shape), key=lambda n: gram[n, n])
        others = [each for n, each in enumerate(rest.transmitters) if n != lesser]
        fewer = converge(rest.fitted(scan.smooth, CLOSELY, others))
        if rest.gain(fewer) > NOISE_FIT:
            break
        rest = fewer
    return rest


def _without_ghosts(rest: Remainder) -> Remainder:
    """A fit of the others' noise helps to fit weaker ones. If there are none, it hides those `beneath`."""
    order = strongest_first(rest.transmitters)
    count = len(np.trim_zeros(~np.array(ghosts(order, rest.scan), bool), "b"))
    return rest if count == len(order) else converge(rest.of(order[:count]))
