"""Transmitters that hide in the slow part of a scan, beside one that is already fitted.

In a short scan, a fit takes the fast part of a weaker transmitter that is smeared like its own, and the rest
passes for sky. A fit that allows no sky finds such a one. It finds a source as readily, so it stands only if
every transmitter in it is proven by its track.
"""

from distimg.kernels.detection import highest_rank
from distimg.kernels.smeared.identify import Verdict, apart_from
from distimg.kernels.smeared.model import strongest_first
from distimg.kernels.smeared.remainder import SLOW_EXCESS, Remainder
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.steps import DEPARTS, MAX_TRANSMITTERS, is_their_noise, start_again, without_sky
from distimg.kernels.smeared.verdicts import verdicts_of

# With fewer, a track is too short to tell a mixture of transmitter and source from either.
FEWEST_INTEGRATIONS = 4


def with_hidden(rest: Remainder, starter: Starter) -> Remainder:
    """With those that are proven. Two can mix in one fit, so it goes on once from a fit with no track."""
    if len(rest.scan.seconds) < FEWEST_INTEGRATIONS or not rest.may_hide_misfit():
        return rest
    antennas, best, now = int(rest.scan.alive.sum()), rest, rest
    most = min(MAX_TRANSMITTERS, antennas // 2, int(highest_rank(antennas)))
    while len(now.transmitters) < min(most, len(best.transmitters) + 2):
        if now.total < SLOW_EXCESS * now.quiet:
            break
        guess = starter.guess(now.left, starter.rate(now.left)[0], now.variance, False)
        more = without_sky(now.of([*now.transmitters, guess]), 1)
        if more.total > DEPARTS * now.total or is_their_noise(more):
            break
        now, verdicts = _unmixed(more, starter)
        if Verdict.SKY in verdicts:
            break
        if Verdict.NOISE not in verdicts and now.total < DEPARTS * best.total:
            best = now
    return best


def _unmixed(rest: Remainder, starter: Starter) -> tuple[Remainder, list[Verdict]]:
    """A fit of them apart, and its verdicts. It starts again from steady signatures if one has no track."""

    def judged(start: Remainder) -> tuple[Remainder, list[Verdict]]:
        fit = without_sky(_apart(start), 2)
        return fit, [verdict for _, verdict in verdicts_of(fit, starter)]

    fit, verdicts = judged(rest)
    if Verdict.NOISE not in verdicts:
        return fit, verdicts
    steady, its = judged(without_sky(start_again(fit, starter), 1))
    better = its.count(Verdict.RFI) >= verdicts.count(Verdict.RFI) and DEPARTS * steady.total < fit.total
    return (steady, its) if better else (fit, verdicts)


def _apart(rest: Remainder) -> Remainder:
    """Each without its part along the stronger ones, which would lend a source their track."""
    order = strongest_first(rest.transmitters)
    return rest.of([apart_from(each, order[:n]) if n else each for n, each in enumerate(order)])
