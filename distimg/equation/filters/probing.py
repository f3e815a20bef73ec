"""How much of a source a filter passes, measured on visibilities of random phase.

Flags, uneven weights and smearing all change that, and no formula covers them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.steering import passed_by, random_phases

# So many visibilities give a loss of a tenth to about 1% of itself.
PROBED_ENTRIES = 2**14
# And so many matrices give each baseline's to a quarter of itself.
PROBED_MATRICES = 16
# What a baseline keeps is measured no closer than this, and under it the baseline hardly counts.
LEAST_PASSED = 0.03

# Filters the visibilities (n, baseline) of `some` matrices, under their `weight` (n, baseline).
Operator = Callable[..., Array]


def passed_by_each(operator: Operator, weight: Array, some: Array) -> Array:
    """The fraction (n,) that some matrices pass under their weights (n, baseline), for most directions."""
    kept = passed_by(partial(operator, weight=weight, some=some), weight.shape)
    return ratio(np.vecdot(kept, weight), weight.sum(axis=-1))


def passed_by_kind(operator: Operator, weight: Array, kinds: Array, by_baseline: bool) -> Array:
    """The fraction (matrix, baseline or 1) that is passed, as the mean over the matrices of a kind.

    Kind 0 is not filtered. Runs of matrices share their `weight` (..., baseline). Each is drawn as often as
    it counts in an image, so a lone one is probed many times.
    """
    weight = weight.reshape(-1, weight.shape[-1])
    mass = weight.sum(axis=-1, dtype=float).repeat(run := len(kinds) // len(weight))
    passed = np.ones((len(kinds), weight.shape[1] if by_baseline else 1), np.float32)
    kinds = kinds * (mass > 0)
    if not (members := [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[kinds > 0])]):
        return passed
    draws = max(PROBED_ENTRIES / weight.shape[1], PROBED_MATRICES * by_baseline) / mass[kinds > 0].sum()
    samples = [_drawn(each, mass[each], int(np.ceil(draws * mass[each].sum()))) for each in members]
    some, ends = np.concatenate(samples), np.cumsum([len(each) for each in samples])[:-1]
    own = weight[some // run]
    if by_baseline:
        probe, left = _noise_through(operator, own, some)
        found = list(map(_by_baseline, *(np.split(each, ends) for each in (probe, left, own))))
    else:
        found = [each.mean(dtype=float) for each in np.split(passed_by_each(operator, own, some), ends)]
    for each, fraction in zip(members, found, strict=True):
        passed[each] = fraction.clip(0, 1)
    return passed


def _drawn(matrices: Array, mass: Array, count: int) -> Array:
    """One from each of so many equal parts of the mass."""
    places = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    return matrices[np.searchsorted((total := np.cumsum(mass)), places * total[-1])]


def _noise_through(operator: Operator, weight: Array, some: Array) -> tuple[Array, Array]:
    """A probe with the noise that the weights imply, and what is left of it. Both are over that noise."""
    root = np.sqrt(weight / weight.max(axis=-1, keepdims=True))
    probe = random_phases(weight.shape) * (root > 0)
    return probe, operator(probe * ratio(1.0, root), weight=weight, some=some) * root


def _by_baseline(probe: Array, left: Array, weight: Array) -> Array:
    """A projection parts the noise as it does a source, and powers scatter far less than products do."""
    weight = weight / weight.sum(axis=-1, keepdims=True)
    taken, kept = ((squared(each) * weight).sum(axis=0) for each in (probe - left, left))
    loss, total = ratio(taken, taken + kept), weight.sum(axis=0)
    mean = 1 - np.vdot(probe * weight, left).real / total.sum()
    return 1 - np.where(total > 0, loss * ratio(mean * total.sum(), loss @ total), mean)
