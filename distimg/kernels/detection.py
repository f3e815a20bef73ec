"""Count and fit the interferers in each covariance matrix; the reasoning is in docs/filtering.md."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.eigen import extreme_eigenpairs
from distimg.kernels.matrices import adjoint, column_products, ratio, squared
from distimg.kernels.noise import noise_level, trusted_level
from distimg.kernels.subspace import polish_factor

FOUND_AT_ONCE = 4
# A remainder this correlated, relative to the antennas' power, is more interference. A fifth of it is
# enough once a quarter of the dimensions are gone, as the fit then hides much of the rest.
HOPELESS = 0.5


@dataclass(frozen=True, eq=False)
class Evidence:
    """A stack of n matrices to search."""

    residual: Array  # (n, p, p) data less the sky model; 0 on the diagonal and where missing
    weight: Array  # (n, p, p) 0 on the diagonal and where missing
    power: Array  # (n, p) autocorrelations, or NaN
    samples: Array  # (n,)
    allowance: Array  # (n,) the flux that sky outside the model could have
    sky: Array | None = None  # (n, p, p) the model, with a zero diagonal

    def take(self, which: Array) -> Self:
        """Some of the matrices."""
        if len(which) == len(self.residual):
            return self
        parts = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(part if part is None else part[which] for part in parts))  # type: ignore[arg-type]


@dataclass(eq=False)
class Interference:
    """What was found in n matrices. The interference in each is factor · factorᴴ."""

    factor: Array  # (n, p, q), with zero columns beyond a matrix's rank
    level: Array  # (n, p) power without the interference; 0 for a dead antenna
    rank: Array  # (n,)
    abandoned: Array  # (n,) more interferers than the array can null
    undecided: Array  # (n,) an eigenvalue above the noise was kept, as it could be sky
    provisional: Array  # (n,) the sky outside the model could be bright enough to change the result
    eigenvalue: Array  # (n,) the largest before filtering, with the diagonal scaled to 1; or NaN

    @classmethod
    def absent(cls, evidence: Evidence) -> "Interference":
        """No interferers."""
        count, size = evidence.power.shape
        level = noise_level(evidence.residual, evidence.weight, evidence.power, evidence.samples)
        factor = np.zeros((count, size, 0), evidence.residual.dtype)
        rank, (abandoned, undecided, provisional) = np.zeros(count, np.int16), np.zeros((3, count), bool)
        return cls(factor, level, rank, abandoned, undecided, provisional, np.full(count, np.nan))

    def strength(self) -> Array:
        """Each matrix's interference over its noise, summed over the antennas."""
        return (squared(self.factor).sum(axis=-1) * ratio(1.0, self.level)).sum(axis=-1)


def highest_rank(antennas: Array | int) -> Array:
    """The most interferers whose removal leaves more than the p unknown noise powers: (p − q)² > p."""
    return np.maximum(antennas - np.floor(np.sqrt(antennas)) - 1, 0).astype(int)


def noise_ceiling(lowest: Array, dimensions: Array, samples: Array) -> Array:
    """The eigenvalue that noise stays under in 999 of 1000 matrices, given the lowest one.

    With its diagonal removed, the spectrum of noise is symmetric but for a skew at few samples. So is
    that of gain errors, whereas an interferer only adds. The lowest eigenvalue therefore measures
    both, whatever the file says about its samples. The two edges scatter as p^(−2/3).
    """
    dimensions = np.maximum(dimensions, 2)
    root = np.minimum(np.sqrt(dimensions / samples), 1 - np.sqrt(1 - np.minimum(-lowest, 1).clip(0)))
    return -lowest * np.maximum(1.5, 1 + 2.4 * dimensions ** (-2 / 3)) * (2 + root) / (2 - root)


def _model_margin(sky: Array, scale: Array, ends: Array, sunk: Array) -> Array:
    """Room for the model to be wrong, for each of the highest eigenvalues.

    It may be wholly wrong about a source that an eigenvector points at. And if the lowest eigenvector
    points at one, that source has gain errors, which up to 60° lift the top 3 more times as far as the
    bottom has `sunk` under the noise. A chance direction meets the model's total flux, so only what is
    well above that counts.
    """
    weighted = scale[..., None] * ends
    aligned = column_products(weighted, sky @ weighted)
    flat = sky.reshape(len(sky), -1)
    chance = np.sqrt(np.vecdot(flat, flat).real) * (scale**2).mean(axis=-1) / sky.shape[-1]
    aligned = np.maximum(aligned - 4 * chance[:, None], 0)
    return aligned[:, :-1] + 3 * np.minimum(aligned[:, -1:], sunk[:, None])


def find_interference(evidence: Evidence, rank: int | None) -> Interference:
    """Add interferers, strongest first, up to `rank` or until the rest could be noise or sky."""
    found, whole = Interference.absent(evidence), evidence
    active, remainder = np.arange(len(found.rank)), evidence.residual
    while rank != 0:
        columns, counts = _next_columns(evidence, remainder, found, active, rank)
        growing = np.flatnonzero(counts)
        if not len(growing):
            break
        active, evidence = active[growing], evidence.take(growing)
        remainder = _grow(evidence, found, active, columns[growing], counts[growing])
        if rank is not None:
            short = np.flatnonzero(found.rank[active] < rank)
            if not len(short):
                break
            active, evidence, remainder = active[short], evidence.take(short), remainder[short]
    found.factor[found.abandoned] = 0
    found.rank[found.abandoned] = 0
    if rank is None and found.rank.max(initial=0) > 1:
        _give_back_sky(whole, found)
    found.factor = found.factor[:, :, : found.rank.max(initial=0)]
    return found


def _next_columns(
    evidence: Evidence, remainder: Array, found: Interference, active: Array, rank: int | None
) -> tuple[Array, Array]:
    """First guesses (n, p, FOUND_AT_ONCE) of more interferers, and how many of them to take."""
    level, have = found.level[active], found.rank[active]
    scale, alive = np.sqrt(ratio(1.0, level)), (level > 0).sum(axis=-1)
    lowest, highest, ends = extreme_eigenpairs(remainder, scale, FOUND_AT_ONCE)
    vectors = ends[:, :, :-1]
    if not have.any():
        found.eigenvalue[active] = np.where(np.isfinite(evidence.power).any(-1), 1 + highest[:, 0], np.nan)
    rounding = 8 * np.finfo(scale.dtype).eps * found.strength()[active]
    ceiling = (noise_ceiling(lowest, alive - have, evidence.samples) + rounding)[:, None]
    sky = (evidence.allowance * (scale**2).sum(axis=-1))[:, None]
    found.provisional[active] = (sky > ceiling / 2)[:, 0] | (rank is not None)
    if rank is not None:
        counts = np.clip((highest > ceiling).sum(axis=-1), 1, rank - have) * (highest[:, 0] > 0)
        lost = rank > highest_rank(alive)
    else:
        margin: Array | float = 0.0
        if evidence.sky is not None and (highest > ceiling).any():
            sunk = np.maximum(-lowest - 2.5 * np.sqrt(alive / evidence.samples), 0)
            margin = _model_margin(evidence.sky, scale, ends, sunk)
        detected = highest > np.hypot(ceiling, sky) + margin
        found.undecided[active] = ((highest > ceiling + margin) & ~detected).any(axis=-1)
        order = np.argsort(~detected, axis=-1, kind="stable")
        highest = np.take_along_axis(highest, order, -1)
        vectors = np.take_along_axis(vectors, order[:, None, :], -1)
        room = np.minimum(alive // 2, highest_rank(alive)) - have
        crowded = (have > 0) & _still_correlated(evidence, level, have, -lowest)
        wanted = np.maximum(detected.sum(axis=-1), crowded)
        counts, lost = np.minimum(wanted, room), (wanted > 0) & (room == 0) & (have > 0)
    found.abandoned[active] = lost & (alive > 0)
    return vectors * np.sqrt(highest.clip(0)[:, None, :] * level[:, :, None]), counts * ~lost


def _give_back_sky(evidence: Evidence, found: Interference) -> None:
    """Drop the dimensions that could be sky after all: a guess made within a crowd can settle on a source."""
    inverse = ratio(1.0, found.level)
    strengths, rotation = np.linalg.eigh(adjoint(found.factor) @ (found.factor * inverse[..., None]))
    # A crowd raises the allowance itself, so a dimension with a quarter of the noise power always stays.
    sky = np.minimum(evidence.allowance * inverse.sum(axis=-1), (found.level > 0).sum(axis=-1) / 4)
    kept = strengths[:, ::-1] > 0.8 * sky[:, None]
    if len(which := np.flatnonzero((kept.sum(axis=-1) < found.rank) & (found.rank > 1))):
        found.factor[which] = (found.factor @ rotation[:, :, ::-1] * kept[:, None, :])[which]
        found.rank[which], found.undecided[which] = kept[which].sum(axis=-1), True
        _refit(evidence.take(which), found, which)


def _still_correlated(evidence: Evidence, level: Array, have: Array, spread: Array) -> Array:
    """Many interferers together look like noise, but far more of it than samples and sky explain."""
    alive = (level > 0).sum(axis=-1)
    per_flux = ratio(1.0, trusted_level(level)).sum(axis=-1)
    modelled = 0 if evidence.sky is None else np.abs(evidence.sky[:, 0]).max(axis=-1) * per_flux
    # No sky can correlate more than all of the power; a fit of too few interferers can seem to.
    explained = (
        6 * np.sqrt(alive / evidence.samples) + np.minimum(evidence.allowance * per_flux, 1) + modelled
    )
    hopeless = np.where(4 * have < alive, HOPELESS, HOPELESS / 5)
    return (spread > np.maximum(hopeless, explained)) & np.isfinite(evidence.power).any(axis=-1)


def _grow(evidence: Evidence, found: Interference, active: Array, columns: Array, counts: Array) -> Array:
    """Append `counts` columns to the active matrices' factors and fit them. Gives what is left."""
    have = found.rank[active]
    width = max(found.factor.shape[-1], (have + counts).max())
    found.factor = np.pad(found.factor, ((0, 0), (0, 0), (0, width - found.factor.shape[-1])))
    for index in range(counts.max()):
        rows = np.flatnonzero(counts > index)
        found.factor[active[rows], :, have[rows] + index] = columns[rows, :, index]
    found.rank[active] = have + counts
    return _refit(evidence, found, active)


def _refit(evidence: Evidence, found: Interference, active: Array) -> Array:
    """Fit the active matrices' factors and noise levels. Gives what is left."""
    present, scale = (evidence.weight > 0).astype(found.level.dtype), np.sqrt(ratio(1.0, found.level[active]))
    factor = polish_factor(evidence.residual, present, scale, found.factor[active])
    remainder = factor @ adjoint(-factor)
    remainder *= present
    remainder += evidence.residual
    power = evidence.power - squared(factor).sum(axis=-1)
    found.factor[active] = factor
    found.level[active] = noise_level(remainder, evidence.weight, power, evidence.samples)
    return remainder


def excess_flux(matrices: Array, level: Array) -> Array:
    """The flux of a point source that would lift the top of each spectrum as far above its bottom."""
    inverse = ratio(1.0, level)
    lowest, highest, _ = extreme_eigenpairs(matrices, np.sqrt(inverse), 1)
    return ratio(np.maximum(highest[:, 0] + lowest, 0), inverse.sum(axis=-1))
