"""Sky that is not slow, as all of it dims or brightens at once: in a slew, by a gain, or as it flares.

The slow modes are then multiplied by each integration's brightness, which the sky's own pattern measures.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.model import Proof
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.search import Found, search

# Within a scan, the fringes of the field change the sky's likeness to its mean by less than this.
JUMP = 0.4
# A jump is this much of an integration's departure from the mean. Random phases on six antennas have 0.03.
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
    seen = [_jumps(scan, found.left, found.left)]
    if found.transmitters:
        # What passes for a burst may be the flaring source itself, in all integrations.
        burst = any(each.evidence is Proof.BURST for each in found.transmitters)
        seen.append(_jumps(scan, scan.values, scan.values if burst else found.left))
    odd = next((each for each in (np.any(seen, axis=0), *seen) if 0 < each.sum() < len(each) / 2), None)
    if odd is None or not (trials := list(_trials(scan, odd))):
        return scan, found
    trial, again = min(trials, key=lambda each: _unexplained(*each))
    assert trial.brightness is not None
    # A slow transmitter that is sometimes off passes for sky that dims, and a flare for a burst.
    margin = TIE if trial.brightness.max() > 1 else 1 / TIE
    better = _unexplained(trial, again) < margin * _unexplained(scan, found)
    return (trial, again) if better else (scan, found)


def _trials(scan: Scan, odd: Array) -> Iterator[tuple[Scan, Found]]:
    """Searches with ever better brightnesses, against the sky of the integrations that are not `odd`."""
    usual = ~odd[:, None, None]
    others = search(replace(scan, values=scan.values * usual[..., None], weight=scan.weight * usual))
    silenced = SlowSky(replace(scan, weight=np.where(usual, scan.weight, SILENT * scan.weight)))
    left = np.where(usual[..., None], others.left, scan.values)
    for _ in range(ROUNDS):
        amounts = _amounts(left, silenced.clear_sky(left), scan.weight)
        if not (jumps := odd & (np.abs(amounts - 1) > JUMP)).any():
            return
        trial = replace(scan, brightness=np.where(jumps, amounts, 1))
        yield trial, (found := search(trial))
        if not found.transmitters:
            return
        left = found.left


def _unexplained(scan: Scan, found: Found) -> float:
    return float(scan.power(found.fast).sum() / found.fast_fraction.sum())


def _amounts(values: Array, sky: Array, weight: Array) -> Array:
    """How much of a sky each integration has; 1 where there is none."""
    weighted = (sky * weight[:, :, None]).reshape(len(values), -1)
    along = np.vecdot(weighted, values.reshape(weighted.shape)).real.astype(float)
    power = np.vecdot(squared(sky).sum(axis=2), weight).sum(axis=1, dtype=float)
    return 1 + ratio(along - power, power)


def _jumps(scan: Scan, values: Array, left: Array) -> Array:
    """The integrations whose values differ from the usual ones by the pattern of the sky that is `left`."""

    def mean(which: Array) -> Array:
        weight = scan.weight[which][:, :, None]
        return ratio((left[which] * weight).sum(axis=0), weight.sum(axis=0))[None]

    def changes(sky: Array) -> tuple[Array, float]:
        amounts = _amounts(values, sky, scan.weight)
        usual = float(np.median(amounts[live]))
        return (amounts / usual - 1) * live if usual > 0 else 0 * amounts, usual

    live = np.asarray(scan.weight.any(axis=(1, 2)))
    if not (odd := np.abs(changes(mean(live))[0]) > JUMP).any() or odd[live].all():
        return np.zeros_like(odd)
    change, usual = changes(sky := mean(live & ~odd))
    odd = np.abs(change) > JUMP
    own, departure = (
        np.vecdot(squared(each).sum(axis=2), scan.weight[odd]).sum(axis=1)
        for each in (usual * sky, values[odd] - usual * sky)
    )
    odd[odd] = change[odd] ** 2 * own > ALONG_SKY * departure
    return odd
