"""Weak transmitters beneath the noise that a strong one brings.

That noise fills few dimensions, but it outweighs them in a plain fit. They show once it is filtered out. What
the filter takes of them is then filled in from their own model, so that the fit gives them whole.

The filter turns with the strong one, and so lends its track to any sky that it passes. Only a fit that has
been filled in can therefore prove a transmitter.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.smeared.identify import NEVER_SO_FAST, Verdict
from distimg.kernels.smeared.model import Proof, Transmitter
from distimg.kernels.smeared.remainder import Remainder
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.search import Found, polish, search
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.verdicts import verdicts_of
from distimg.kernels.steering import passed_by

# Filling in goes on for so many rounds, or until one leaves over this fraction of what the last did.
MOST_ROUNDS, SETTLED = 12, 0.97
# Steps are lengthened by what the filter takes. They diverge from a factor of two.
LONGEST_STEP = 1.8

Filter = Callable[[Array], Array]


def search_beneath(
    scan: Scan, passed: Filter, known: Sequence[Transmitter]
) -> tuple[Found, Scan, float] | None:
    """In a scan less its strong transmitters, whose noise the linear filter `passed` removes.

    Gives those that are proven, with the scan that they are fitted to and its unit. Any that are `known`
    stand, as a sky model that has taken some of one would keep it from being proven again.
    """
    seen, slow = passed(scan.values), SlowSky(scan)
    if not (known or _outruns_sky(seen, scan, slow)):
        return None
    share = float(np.average(passed_by(passed, seen.shape).mean(axis=2), weights=scan.weight))
    unit, step = float(np.sqrt(scan.power(seen).mean())), 1 / max(share, 1 / LONGEST_STEP)
    model = None if scan.model is None else scan.model * (1 / unit)
    filled = replace(scan, values=seen * (step / unit), model=model)
    if known:
        start = [each.scaled(unit**-0.5) for each in known]
        found = polish(filled := _started(filled, start, passed, step), start)
    else:
        found = search(filled)
    if found.candidates and not found.transmitters:
        # The filter also bends a true track.
        found = polish(filled, [replace(found.candidates[0], evidence=Proof.TRACK)])
    if not found.transmitters:
        return None
    found, filled = _filled_in(found, filled, scan.values * (1 / unit), passed, step)
    if known:
        return found, filled, unit
    starter, proven = Starter(filled), []
    for each, verdict in verdicts_of(Remainder(filled, slow, found.transmitters), starter):
        traced = verdict == Verdict.RFI and each.evidence is Proof.TRACK
        if not (traced and _outruns_sky(each.visibilities(filled), filled, slow)):
            return None
        proven.append(replace(each, delay=starter.own_delay(each)))
    return replace(found, transmitters=proven), filled, unit


def _started(seen: Scan, transmitters: Sequence[Transmitter], passed: Filter, step: float) -> Scan:
    """With what the filter has taken of some transmitters filled in."""
    model = sum((each.visibilities(seen) for each in transmitters), np.zeros_like(seen.values))
    return replace(seen, values=seen.values + model - step * passed(model))


def _outruns_sky(values: Array, scan: Scan, slow: SlowSky) -> bool:
    return bool(scan.power(slow.fast(values)).sum() > NEVER_SO_FAST * scan.power(values).sum())


def _filled_in(found: Found, filled: Scan, values: Array, passed: Filter, step: float) -> tuple[Found, Scan]:
    """Each round fits the last one's transmitters and sky, plus what they miss as seen through the filter."""
    best, least = (found, filled), np.inf
    for _ in range(MOST_ROUNDS):
        assert found.sky is not None
        known = filled.values - found.left + found.sky
        missing = passed(values - known)
        if not (left := float(filled.power(missing).mean())) < SETTLED * least:
            break
        best, least = (found, filled), left
        filled = replace(filled, values=known + step * missing)
        found = polish(filled, found.transmitters)
    return best
