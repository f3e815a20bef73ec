"""Count and fit the interferers in each covariance matrix; the reasoning is in docs/filtering.md."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.eigen import extreme_eigenpairs
from distimg.kernels.matrices import adjoint, column_products, ratio, squared
from distimg.kernels.noise import antenna_noise, trusted_noise
from distimg.kernels.subspace import polish_signatures

FOUND_AT_ONCE = 4
# A remainder this correlated, relative to the antennas' power, is more interference. A fifth of it is
# enough once a quarter of the dimensions are gone, as the fit then hides much of the rest.
HOPELESS = 0.5


@dataclass(frozen=True, eq=False)
class Matrices:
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
class Rfi:
    """What was found in n matrices. The interference in each is signatures · factorᴴ."""

    signatures: Array  # (n, p, q), with zero columns beyond a matrix's rank
    noise_power: Array  # (n, p) power without the interference; 0 for a dead antenna
    rank: Array  # (n,)
    abandoned: Array  # (n,) more interferers than the array can null
    undecided: Array  # (n,) an eigenvalue above the noise was kept, as it could be sky
    provisional: Array  # (n,) the sky outside the model could be bright enough to change the result
    eigenvalue: Array  # (n,) the largest before filtering, with the diagonal scaled to 1; or NaN

    @classmethod
    def absent(cls, stack: Matrices) -> "Rfi":
        """No interferers."""
        count, size = stack.power.shape
        noise_power = antenna_noise(stack.residual, stack.weight, stack.power, stack.samples)
        signatures = np.zeros((count, size, 0), stack.residual.dtype)
        rank, (abandoned, undecided, provisional) = np.zeros(count, np.int16), np.zeros((3, count), bool)
        return cls(signatures, noise_power, rank, abandoned, undecided, provisional, np.full(count, np.nan))

    def strength(self) -> Array:
        """Each matrix's interference over its noise, summed over the antennas."""
        return (squared(self.signatures).sum(axis=-1) * ratio(1.0, self.noise_power)).sum(axis=-1)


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


def find_rfi(stack: Matrices, rank: int | None) -> Rfi:
    """Add interferers, strongest first, up to `rank` or until the rest could be noise or sky."""
    found, whole = Rfi.absent(stack), stack
    active, remainder = np.arange(len(found.rank)), stack.residual
    while rank != 0:
        columns, counts = _next_columns(stack, remainder, found, active, rank)
        growing = np.flatnonzero(counts)
        if not len(growing):
            break
        active, stack = active[growing], stack.take(growing)
        remainder = _grow(stack, found, active, columns[growing], counts[growing])
        if rank is not None:
            short = np.flatnonzero(found.rank[active] < rank)
            if not len(short):
                break
            active, stack, remainder = active[short], stack.take(short), remainder[short]
    found.signatures[found.abandoned] = 0
    found.rank[found.abandoned] = 0
    if rank is None and found.rank.max(initial=0) > 1:
        _give_back_sky(whole, found)
    found.signatures = found.signatures[:, :, : found.rank.max(initial=0)]
    return found


def _next_columns(
    stack: Matrices, remainder: Array, found: Rfi, active: Array, rank: int | None
) -> tuple[Array, Array]:
    """First guesses (n, p, FOUND_AT_ONCE) of more interferers, and how many of them to take."""
    noise_power, have = found.noise_power[active], found.rank[active]
    scale, alive = np.sqrt(ratio(1.0, noise_power)), (noise_power > 0).sum(axis=-1)
    lowest, highest, ends = extreme_eigenpairs(remainder, scale, FOUND_AT_ONCE)
    vectors = ends[:, :, :-1]
    if not have.any():
        found.eigenvalue[active] = np.where(np.isfinite(stack.power).any(-1), 1 + highest[:, 0], np.nan)
    rounding = 8 * np.finfo(scale.dtype).eps * found.strength()[active]
    ceiling = (noise_ceiling(lowest, alive - have, stack.samples) + rounding)[:, None]
    sky = (stack.allowance * (scale**2).sum(axis=-1))[:, None]
    found.provisional[active] = (sky > ceiling / 2)[:, 0] | (rank is not None)
    if rank is not None:
        counts = np.clip((highest > ceiling).sum(axis=-1), 1, rank - have) * (highest[:, 0] > 0)
        lost = rank > highest_rank(alive)
    else:
        margin: Array | float = 0.0
        if stack.sky is not None and (highest > ceiling).any():
            sunk = np.maximum(-lowest - 2.5 * np.sqrt(alive / stack.samples), 0)
            margin = _model_margin(stack.sky, scale, ends, sunk)
        detected = highest > np.hypot(ceiling, sky) + margin
        found.undecided[active] = ((highest > ceiling + margin) & ~detected).any(axis=-1)
        order = np.argsort(~detected, axis=-1, kind="stable")
        highest = np.take_along_axis(highest, order, -1)
        vectors = np.take_along_axis(vectors, order[:, None, :], -1)
        room = np.minimum(alive // 2, highest_rank(alive)) - have
        crowded = (have > 0) & _still_correlated(stack, noise_power, have, -lowest)
        wanted = np.maximum(detected.sum(axis=-1), crowded)
        counts, lost = np.minimum(wanted, room), (wanted > 0) & (room == 0) & (have > 0)
    found.abandoned[active] = lost & (alive > 0)
    return vectors * np.sqrt(highest.clip(0)[:, None, :] * noise_power[:, :, None]), counts * ~lost


def _give_back_sky(stack: Matrices, found: Rfi) -> None:
    """Drop the dimensions that could be sky after all: a guess made within a crowd can settle on a source."""
    inverse = ratio(1.0, found.noise_power)
    strengths, rotation = np.linalg.eigh(adjoint(found.signatures) @ (found.signatures * inverse[..., None]))
    # A crowd raises the allowance itself, so a dimension with a quarter of the noise power always stays.
    sky = np.minimum(stack.allowance * inverse.sum(axis=-1), (found.noise_power > 0).sum(axis=-1) / 4)
    kept = strengths[:, ::-1] > 0.8 * sky[:, None]
    if len(which := np.flatnonzero((kept.sum(axis=-1) < found.rank) & (found.rank > 1))):
        found.signatures[which] = (found.signatures @ rotation[:, :, ::-1] * kept[:, None, :])[which]
        found.rank[which], found.undecided[which] = kept[which].sum(axis=-1), True
        _refit(stack.take(which), found, which)


def _still_correlated(stack: Matrices, noise_power: Array, have: Array, spread: Array) -> Array:
    """Many interferers together look like noise, but far more of it than samples and sky explain."""
    alive = (noise_power > 0).sum(axis=-1)
    per_flux = ratio(1.0, trusted_noise(noise_power)).sum(axis=-1)
    modelled = 0 if stack.sky is None else np.abs(stack.sky[:, 0]).max(axis=-1) * per_flux
    # No sky can correlate more than all of the power; a fit of too few interferers can seem to.
    explained = 6 * np.sqrt(alive / stack.samples) + np.minimum(stack.allowance * per_flux, 1) + modelled
    hopeless = np.where(4 * have < alive, HOPELESS, HOPELESS / 5)
    return (spread > np.maximum(hopeless, explained)) & np.isfinite(stack.power).any(axis=-1)


def _grow(stack: Matrices, found: Rfi, active: Array, columns: Array, counts: Array) -> Array:
    """Append `counts` columns to the active matrices' factors and fit them. Gives what is left."""
    have = found.rank[active]
    width = max(found.signatures.shape[-1], (have + counts).max())
    found.signatures = np.pad(found.signatures, ((0, 0), (0, 0), (0, width - found.signatures.shape[-1])))
    for index in range(counts.max()):
        rows = np.flatnonzero(counts > index)
        found.signatures[active[rows], :, have[rows] + index] = columns[rows, :, index]
    found.rank[active] = have + counts
    return _refit(stack, found, active)


def _refit(stack: Matrices, found: Rfi, active: Array) -> Array:
    """Fit the active matrices' factors and noise levels. Gives what is left."""
    present, scale = (
        (stack.weight > 0).astype(found.noise_power.dtype),
        np.sqrt(ratio(1.0, found.noise_power[active])),
    )
    signatures = polish_signatures(stack.residual, present, scale, found.signatures[active])
    remainder = signatures @ adjoint(-signatures)
    remainder *= present
    remainder += stack.residual
    power = stack.power - squared(signatures).sum(axis=-1)
    found.signatures[active] = signatures
    found.noise_power[active] = antenna_noise(remainder, stack.weight, power, stack.samples)
    return remainder


def excess_flux(matrices: Array, noise_power: Array) -> Array:
    """The flux of a point source that would lift the top of each spectrum as far above its bottom."""
    inverse = ratio(1.0, noise_power)
    lowest, highest, _ = extreme_eigenpairs(matrices, np.sqrt(inverse), 1)
    return ratio(np.maximum(highest[:, 0] + lowest, 0), inverse.sum(axis=-1))
