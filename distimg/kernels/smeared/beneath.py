"""Weak transmitters beneath the noise that a strong one brings.

That noise fills few dimensions, but it outweighs them in a plain fit. They show once it is filtered out, and a
fit to what the filter passes then gives them whole, if what it takes is filled in from their own model.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found, polish, search
from distimg.kernels.steering import passed_by

# Filling in goes on for so many rounds, or until one leaves over this fraction of what the last did.
MOST_ROUNDS, SETTLED = 12, 0.97
# Steps are lengthened by what the filter takes. They diverge from a factor of two.
LONGEST_STEP = 1.8


def search_beneath(scan: Scan, passed: Callable[[Array], Array]) -> tuple[Found, Scan, float] | None:
    """In a scan less its strong transmitters, whose noise the linear filter `passed` removes.

    Gives those that are proven, with the scan that they are fitted to and its unit.
    """
    seen = passed(scan.values)
    share = float(np.average(passed_by(passed, seen.shape).mean(axis=2), weights=scan.weight))
    if not (unit := float(np.sqrt(scan.power(seen).mean()))) > 0 or not share > 0:
        return None
    values, step = scan.values * (1 / unit), min(1 / share, LONGEST_STEP)
    filled = replace(
        scan, values=seen * (step / unit), model=None if scan.model is None else scan.model / unit
    )
    if not (found := search(filled)).transmitters:
        return None
    best, least = None, 1.0
    for _ in range(MOST_ROUNDS):
        assert found.sky is not None
        known = filled.values - found.left + found.sky
        missing = passed(values - known)
        if not (left := float(scan.power(missing).mean())) < SETTLED * least:
            break
        best, least = (found, filled, unit), left
        filled = replace(filled, values=known + step * missing)
        found = polish(filled, found.transmitters)
    return best
