"""How much of a source a filter passes, measured on visibilities of random phase.

Flags, uneven weights and smearing all change that, and no formula covers them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio
from distimg.kernels.steering import passed_by

# So many visibilities give a loss of a tenth to about 1% of itself.
PROBED_ENTRIES = 2**14

# Filters the visibilities (n, baseline) of `some` matrices, under their `weight` (n, baseline).
Operator = Callable[..., Array]


def passed_by_each(operator: Operator, weight: Array, some: Array) -> Array:
    """The fraction (n,) that some matrices pass under their weights (n, baseline), for most directions."""
    kept = passed_by(partial(operator, weight=weight, some=some), weight.shape)
    return ratio(np.vecdot(kept, weight), weight.sum(axis=-1))


def passed_by_kind(operator: Operator, weight: Array, kinds: Array) -> Array:
    """The same for all matrices, as the mean over those of a kind. Kind 0 is not filtered.

    Runs of them share their `weight` (..., baseline). Each is drawn as often as it counts in an image, so a
    lone one is probed many times.
    """
    weight = weight.reshape(-1, weight.shape[-1])
    run = len(kinds) // len(weight)
    mass, passed = weight.sum(axis=-1, dtype=float).repeat(run), np.ones(len(kinds))
    kinds = kinds * (mass > 0)
    if not (members := [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[kinds > 0])]):
        return passed
    draws = PROBED_ENTRIES / weight.shape[1] / mass[kinds > 0].sum()
    samples = [_drawn(each, mass[each], int(np.ceil(draws * mass[each].sum()))) for each in members]
    some, ends = np.concatenate(samples), np.cumsum([len(each) for each in samples])
    measured = np.split(passed_by_each(operator, weight[some // run], some), ends[:-1])
    for each, own in zip(members, measured, strict=True):
        passed[each] = own.mean(dtype=float).clip(0, 1)
    return passed


def _drawn(matrices: Array, mass: Array, count: int) -> Array:
    """One from each of so many equal parts of the mass."""
    places = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    return matrices[np.searchsorted((total := np.cumsum(mass)), places * total[-1])]
