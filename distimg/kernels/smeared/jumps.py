"""Sky that is not slow, as all of it dims or brightens at once: in a slew, by a gain, or as it flares.

The slow modes are then multiplied by each integration's brightness, which the sky's own pattern measures.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.search import Found, search

# Within a scan, the fringes of the field change the sky's likeness to its mean by less than this.
JUMP = 0.4
# A jump is this fraction of an integration's departure from the mean. Random phases on six antennas have 0.03.
ALONG_SKY = 0.2
# A brightness is only as good as the last fit of the transmitters, and each round gains a factor of about p.
ROUNDS = 3
# Fits that leave powers within this factor are as good as each other.
TIE = 1.1
# The weight at which an integration takes the sky of the others, and adds nothing to it.
SILENT = 1e-6


def search_through_jumps(scan: Scan) -> tuple[Scan, Found]:
    """As `search`. The scan is given back with a brightness, if that explains it better."""
    found = search(scan)
    if not (found.transmitters or found.doubtful):
        return scan, found
    # A fit can take a flare out of what it leaves, and a transmitter can hide one in the data.
    seen = [
        _jumps(scan, each) for each in ((found.left, scan.values) if found.transmitters else (scan.values,))
    ]
    odd = next((each for each in (np.any(seen, axis=0), *seen) if 0 < each.sum() < len(each) / 2), None)
    if odd is None or not (trials := list(_trials(scan, odd))):
        return scan, found
    trial, again = min(trials, key=lambda each: _unexplained(*each))
    assert trial.brightness is not None
    # A slow transmitter that is sometimes off passes for sky that dims, and a flare for a burst.
    margin = TIE if trial.brightness.max() > 1 else 1 / TIE
    return (
        (trial, again) if _unexplained(trial, again) < margin * _unexplained(scan, found) else (scan, found)
    )


def _trials(scan: Scan, odd: Array) -> Iterator[tuple[Scan, Found]]:
    """Searches with ever better brightnesses, against the sky of the integrations that are not `odd`."""
    usual = ~odd[:, None, None]
    others = search(replace(scan, values=scan.values * usual[..., None], weight=scan.weight * usual))
    silenced = SlowSky(replace(scan, weight=np.where(usual, scan.weight, SILENT * scan.weight)))
    left = np.where(usual[..., None], others.left, scan.values)
    for _ in range(ROUNDS):
        amounts = _amounts(scan, left, silenced.clear_sky(left))
        if not (jumps := odd & (np.abs(amounts - 1) > JUMP)).any():
            return
        trial = replace(scan, brightness=np.where(jumps, amounts, 1))
        yield trial, (found := search(trial))
        if not found.transmitters:
            return
        left = found.left


def _unexplained(scan: Scan, found: Found) -> float:
    return float(scan.power(found.fast).sum() / found.fast_fraction.sum())


def _amounts(scan: Scan, values: Array, sky: Array) -> Array:
    """How much of a sky each integration has; 1 where there is none."""
    weighted = (sky * scan.weight[:, :, None]).reshape(len(values), -1)
    along, power = (
        np.vecdot(weighted, np.broadcast_to(x, values.shape).reshape(weighted.shape)).real
        for x in (values, sky)
    )
    return 1 + ratio(along - power, power).astype(float)


def _jumps(scan: Scan, values: Array) -> Array:
    """The integrations that differ from the usual ones, and by the pattern of those."""
    weight = scan.weight[:, :, None]

    def mean(which: Array) -> Array:
        return ratio((values[which] * weight[which]).sum(axis=0), weight[which].sum(axis=0))[None]

    amounts = _amounts(scan, values, mean(live := scan.weight.any(axis=(1, 2))))
    usual = float(np.median(amounts[live]))
    if not (odd := live & (np.abs(amounts - usual) > JUMP * usual)).any() or odd[live].all():
        return np.zeros_like(odd)
    change = _amounts(scan, values, sky := mean(live & ~odd)) - 1
    own, departure = ((squared(each) * weight).sum(axis=(1, 2, 3)) for each in (sky, values - sky))
    return (np.abs(change) > JUMP) & (change**2 * own > ALONG_SKY * departure)
