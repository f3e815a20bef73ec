"""Self-calibration: antenna gains from the filtered data and the sky model."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.options import ImageOptions
from distimg.core.products import Gains
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.calibration import GainLikelihood, GainSums, GainTerms
from distimg.kernels.gains import iterate_gains, rank_one_gains, refer_phases, relative_errors
from distimg.kernels.likelihood import rises
from distimg.kernels.matrices import conjugate_gradient, ratio, unpack

# A gain with a larger relative error is not solved.
WORST_ERROR = 1 / 3
MAX_PASSES = 6


def gain_sums(data: Data, at: Solution, solint: int, trial: Array | None = None) -> GainSums:
    """`GainTerms` as arrays (interval, polarisation, ...), with zeros for empty intervals."""
    parts = data.reduce(GainTerms(solint, trial), at)
    zeros = GainSums(*map(np.zeros_like, vars(next(iter(parts.values()))).values()))
    intervals = (
        parts.get(n, zeros) for n in range(data.setup.intervals(solint, len(data.header.times))[-1] + 1)
    )
    return GainSums(*map(np.array, zip(*(vars(part).values() for part in intervals), strict=True)))


def direct_gains(data: Data, at: Solution, solint: int) -> tuple[Array, Array]:
    """The paper's algebraic solution (interval, polarisation, antenna), and its entries' weights.

    X is fitted to a whole interval, entry by entry, and then by g gᴴ. With filters the
    entries are coupled, and conjugate gradients solve for them without the p² × p² matrix. What the
    filters of an interval all null stays as the model has it.
    """
    sums = gain_sums(data, at, solint)
    pull = sums.pull.astype(complex)
    norm = sums.norm.astype(float)
    inverse = ratio(1.0, norm)
    if at.filters.counts.rank:
        change = conjugate_gradient(
            lambda trial: gain_sums(data, at, solint, trial).pull, pull, lambda x: x * inverse, 0.03, 5
        )
    else:
        change = pull * inverse
    quotient, weight = (unpack(values.reshape(-1, values.shape[-1])) for values in (1 + change, norm))
    gains = iterate_gains(quotient * weight, weight, rank_one_gains(quotient, weight), phase_only=False)
    return gains.reshape(*pull.shape[:2], -1), weight


def model_scale(data: Data, at: Solution, solint: int) -> float:
    """The factor that brings a model in other units to the data, whatever the antennas' phases.

    Phases that change within `solint` integrations make it too low, and noise too high.
    """
    gains, weight = direct_gains(data, at, solint)
    usable = weight.any(axis=-1).reshape(gains.shape)
    return float(np.median(np.abs(gains[usable]) ** 2)) if usable.any() else 1.0


def calibrate(data: Data, at: Solution, options: ImageOptions, absolute: bool = False) -> Gains:
    """Better gains. The mean amplitude stays as it is, unless the model is `absolute`."""
    phase_only, previous = options.selfcal == "phase", at.gains
    values = direct_gains(data, at, options.solint)[0] if previous is None else previous.values
    values = np.exp(1j * np.angle(values)) if phase_only else np.where(np.abs(values) > 0, values, 1)
    gains = _unflagged(values, data, options.solint)
    for _ in range(MAX_PASSES):
        change, errors = _improvement(gain_sums(data, replace(at, gains=gains), options.solint), phase_only)
        solved = (errors < WORST_ERROR).reshape(values.shape)
        change = np.where(solved, change.reshape(values.shape), 1)
        gains = replace(gains, values=gains.values * change)
        # Only the filters' refill lags behind, so a change near the noise is the last that matters.
        if (
            not solved.any()
            or np.median(np.abs(change - 1)[solved] / errors.reshape(values.shape)[solved]) < 2
        ):
            break
    level = (
        None if absolute else 1.0 if previous is None else _mean_amplitude(previous.values, ~previous.flagged)
    )
    # Where most gains fail, those that pass have mostly fitted noise.
    solved &= 2 * solved.sum() > (errors < np.inf).sum()
    return _finished(gains, solved, level)


def refine_gains(data: Data, at: Solution, phase_only: bool, ceiling: float) -> Gains:
    """One step of Fisher scoring on the gains, kept in each interval and polarisation where it helps."""
    start = at.gains
    assert start is not None
    before, antennas = data.reduce(GainLikelihood(ceiling), at), start.values.shape[-1]
    values, steps = start.values.copy(), {}
    for cell, sums in before.items():
        solved = ~start.flagged[cell]
        free, step = np.concatenate([solved & (not phase_only), solved]), np.zeros(2 * antennas)
        step[free] = np.linalg.lstsq(sums.information[np.ix_(free, free)], sums.score[free], 1e-5)[0]
        step[:antennas] = step[:antennas].clip(-1, 1)
        values[cell] *= np.exp(step[:antennas] + 1j * step[antennas:])
        steps[cell] = step
    trial = replace(at, gains=replace(start, values=values.copy()))
    for cell, sums in data.reduce(GainLikelihood(ceiling), trial).items():
        if not rises(before[cell].value, sums.value, before[cell].score + sums.score, steps[cell]):
            values[cell] = start.values[cell]
    level = _mean_amplitude(start.values, ~start.flagged)
    return _finished(replace(start, values=values), ~start.flagged, level)


def imbalance(gains: Gains) -> tuple[float, float]:
    """The mean logarithm of the first feed's amplitude over the second's, and its error between antennas.

    The data cannot tell it from polarisation: it takes that share of Stokes I from Q, or from V.
    """
    both = ~gains.flagged.any(axis=1)
    if gains.values.shape[1] != 2 or (count := int((solved := both.any(axis=0)).sum())) < 2:
        return 0.0, np.inf
    ratios = np.log(np.abs(gains.values[:, 0] / gains.values[:, 1])) * both
    each = ratios.sum(axis=0)[solved] / both.sum(axis=0)[solved]
    return float(each.mean()), float(each.std(ddof=1) / count**0.5)


def balanced(gains: Gains) -> Gains:
    """Without their `imbalance`, which then stays in the data."""
    return replace(gains, values=gains.values * np.exp(imbalance(gains)[0] * np.array([[-0.5], [0.5]])))


def on_intervals(gains: Gains, data: Data) -> Gains:
    """A checkpoint's gains, whose intervals may span gaps, on those of the data."""
    new = _unflagged(gains.values, data, gains.solint).times
    nearest = (
        np.abs(new[:, None] - gains.times).argmin(axis=1) if len(new) != len(gains.times) else slice(None)
    )
    return Gains(gains.values[nearest], gains.flagged[nearest], gains.reference[nearest], new, gains.solint)


def _unflagged(values: Array, data: Data, solint: int) -> Gains:
    times = data.header.times
    intervals = data.setup.intervals(solint, len(times))
    centres = times[0] + np.bincount(intervals, times - times[0]) / np.bincount(intervals)
    return Gains(values, np.zeros(values.shape, bool), np.zeros(values.shape[:2], int), centres, solint)


def _improvement(sums: GainSums, phase_only: bool) -> tuple[Array, Array]:
    """Factors (n, p) on the gains, and their errors.

    The nulled dimensions are refilled from the model, which makes this an EM step.
    """
    pull = sums.pull.astype(complex)
    norm = unpack(sums.norm.reshape(-1, pull.shape[-1]).astype(float))
    pulls = unpack(pull.reshape(-1, pull.shape[-1]))
    change = iterate_gains(norm + pulls, norm, np.ones(norm.shape[:2], complex), phase_only)
    variance = ratio(sums.misfit.ravel().astype(float), sums.count.ravel().astype(float))
    errors = relative_errors(norm, change, variance)
    # Fewer than three antennas fit any data.
    few = (errors < WORST_ERROR).sum(axis=-1) < 3
    errors[few] = np.maximum(errors[few], 1)
    return change, np.maximum(errors, 1e-7)


def _mean_amplitude(values: Array, solved: Array) -> float:
    return float(np.exp(np.log(np.abs(values[solved])).mean())) if solved.any() else 1.0


def _finished(gains: Gains, solved: Array, level: float | None) -> Gains:
    """Fix the two things that the data leave open: a common phase, and the mean amplitude."""
    flat = (-1, gains.values.shape[-1])
    values, reference = refer_phases(gains.values.reshape(flat), solved.reshape(flat))
    values = values.reshape(solved.shape)
    if level is not None:
        values = values * level / _mean_amplitude(values, solved)
    # Unsolved gains take the mean amplitude, so that the next solution starts them at the right size.
    values = np.where(solved, values, _mean_amplitude(values, solved))
    return replace(gains, values=values, flagged=~solved, reference=reference.reshape(solved.shape[:2]))
