"""Count and fit the transmitters of rank one in each covariance matrix; see docs/filtering.md."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.eigen import extreme_eigenpairs
from distimg.kernels.matrices import baseline_product, ratio, squared
from distimg.kernels.noise import antenna_noise
from distimg.kernels.projection import polish_signatures

FOUND_AT_ONCE = 4
# Over the edge of the spectrum of noise, 2 √(p / N): noise passes it in one matrix of a thousand or fewer.
EDGE_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Matrices:
    """A stack of n packed matrices to search."""

    residual: Array  # (n, baseline) data less the sky model; 0 where missing
    weight: Array  # (n, baseline) 0 where missing
    power: Array  # (n, p) autocorrelations, or NaN
    samples: Array  # (n,)

    def take(self, which: Array) -> Self:
        """Some of the matrices."""
        if len(which) == len(self.residual):
            return self
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


@dataclass(eq=False)
class Rfi:
    """What was found in n matrices. The dimensions to null are those of signatures · signaturesᴴ."""

    signatures: Array  # (n, p, q), with zero columns beyond a matrix's own
    noise_power: Array  # (n, p) power without the RFI; 0 for a dead antenna
    rank: Array  # (n,) those dimensions, and one for each smeared transmitter
    eigenvalue: Array  # (n,) the largest before filtering, with the diagonal scaled to 1; or NaN
    abandoned: Array  # (n,) it has more RFI than the array can null
    undecided: Array  # (n,) something above the noise was kept, as it could be sky
    provisional: Array  # (n,) a better sky model could change the result
    circumstantial: Array  # (n,) something was nulled on evidence that an audit must confirm

    @classmethod
    def absent(cls, stack: Matrices) -> "Rfi":
        """No transmitters."""
        count, size = stack.power.shape
        noise_power = antenna_noise(stack.residual, stack.weight, stack.power, stack.samples)
        signatures, rank = np.zeros((count, size, 0), stack.residual.dtype), np.zeros(count, np.int16)
        return cls(signatures, noise_power, rank, np.full(count, np.nan), *np.zeros((4, count), bool))

    def take(self, which: Array) -> "Rfi":
        """That of some matrices."""
        return Rfi(*(getattr(self, field.name)[which] for field in fields(self)))

    def scaled(self, gains: Array) -> "Rfi":
        """The same for data that are multiplied by gains (n, p)."""
        return replace(
            self, signatures=self.signatures * gains[..., None], noise_power=self.noise_power * squared(gains)
        )

    def freedom(self) -> Array:
        """The real numbers that nulling takes from each matrix."""
        rank, alive = self.rank.astype(int), (self.noise_power > 0).sum(axis=-1)
        return rank * (2 * alive - rank)

    def strength(self) -> Array:
        """Each matrix's RFI over its noise, summed over the antennas."""
        return (squared(self.signatures).sum(axis=-1) * ratio(1.0, self.noise_power)).sum(axis=-1)


@dataclass(eq=False)
class Spectra:
    """What is left in each of n matrices, with every antenna scaled to unit power."""

    remainder: Array  # (n, baseline) not scaled
    scale: Array  # (n, p)
    values: Array  # (n, candidate) the highest eigenvalues, falling
    vectors: Array  # (n, p, candidate)
    depth: Array  # (n,) minus the lowest eigenvalue
    ceiling: Array  # (n,) of noise, gain errors and a crowd of faint sources
    thermal: Array  # (n,) of noise alone, where that is lower
    power: Array  # (n,) the antennas' mean autocorrelation less the RFI, or NaN

    def scaled(self, which: Array) -> Array:
        """Some of the matrices."""
        return self.remainder[which] * baseline_product(self.scale[which])


# Given the spectra and some matrices: how many leading candidates of each cannot be sky, or CROWD for
# more than can be counted; and whether that rests on circumstantial evidence.
CROWD = -1
Judge = Callable[[Spectra, Array], tuple[Array, Array]]


def highest_rank(antennas: Array | int) -> Array:
    """The most transmitters whose removal leaves more than the p unknown noise powers: (p − q)² > p."""
    return np.maximum(antennas - np.floor(np.sqrt(antennas)) - 1, 0).astype(int)


def noise_ceiling(lowest: Array, dimensions: Array, samples: Array) -> Array:
    """The eigenvalue that noise stays under in 999 of 1000 matrices, given the lowest one.

    With its diagonal removed, the spectrum of noise is symmetric but for a skew at few samples. So is
    that of gain errors, whereas a transmitter only adds. The lowest eigenvalue therefore measures
    both, whatever the file says about its samples. The two edges scatter as p^(−2/3).
    """
    dimensions = np.maximum(dimensions, 2)
    root = np.minimum(np.sqrt(dimensions / samples), 1 - np.sqrt(1 - np.minimum(-lowest, 1).clip(0)))
    return -lowest * np.maximum(EDGE_MARGIN, 1 + 2.4 * dimensions ** (-2 / 3)) * (2 + root) / (2 - root)


def find_rfi(stack: Matrices, rank: int | Judge) -> Rfi:
    """Add transmitters, strongest first: so many, or for as long as a judge finds that sky cannot be them."""
    found, (count, size) = Rfi.absent(stack), stack.power.shape
    width, real = min(FOUND_AT_ONCE, size), found.noise_power.dtype
    spectra = Spectra(
        stack.residual,
        np.zeros((count, size), real),
        np.zeros((count, width), real),
        np.zeros((count, size, width), stack.residual.dtype),
        depth=np.zeros(count, real),
        ceiling=np.zeros(count, real),
        thermal=np.zeros(count, real),
        power=np.full(count, np.nan),
    )
    active = np.flatnonzero(found.noise_power.any(axis=-1) & (rank != 0))
    while len(active):
        _measure(spectra, stack, found, active)
        counts = (
            _fixed(spectra, found, active, rank)
            if isinstance(rank, int)
            else _judged(spectra, found, active, rank)
        )
        active, counts = active[counts > 0], counts[counts > 0]
        if len(active):
            _grow(stack.take(active), spectra, found, active, counts)
        if isinstance(rank, int):
            active = active[found.rank[active] < rank]
    found.signatures[found.abandoned], found.rank[found.abandoned] = 0, 0
    found.signatures = found.signatures[:, :, : found.rank.max(initial=0)]
    return found


def _measure(spectra: Spectra, stack: Matrices, found: Rfi, active: Array) -> None:
    """Bring the spectra of the active matrices up to date."""
    noise_power, have, samples = found.noise_power[active], found.rank[active], stack.samples[active]
    scale, dimensions = np.sqrt(ratio(1.0, noise_power)), (noise_power > 0).sum(axis=-1) - have
    remainder = spectra.remainder if len(active) == len(spectra.remainder) else spectra.remainder[active]
    lowest, highest, vectors = extreme_eigenpairs(remainder, scale, FOUND_AT_ONCE)
    measured = np.isfinite(stack.power[active]).any(axis=-1)
    if not have.any():
        found.eigenvalue[active] = np.where(measured, 1 + highest[:, 0], np.nan)
    rounding = 8 * np.finfo(scale.dtype).eps * found.strength()[active]
    ceiling = noise_ceiling(lowest, dimensions, samples)
    thermal = noise_ceiling(-2 * np.sqrt(dimensions / samples), dimensions, samples)
    spectra.scale[active], spectra.values[active], spectra.vectors[active] = scale, highest, vectors
    spectra.depth[active], spectra.ceiling[active] = -lowest, ceiling + rounding
    spectra.power[active] = np.where(measured, noise_power.sum(axis=-1) / (dimensions + have), np.nan)
    # Without autocorrelations the scale follows the scatter, so even RFI alone comes out at the edge.
    spectra.thermal[active] = np.minimum(ceiling, np.where(measured, thermal, thermal / 2)) + rounding


def _fixed(spectra: Spectra, found: Rfi, active: Array, rank: int) -> Array:
    """How many candidates to take, on the way to a given rank."""
    values, alive = spectra.values[active], (found.noise_power[active] > 0).sum(axis=-1)
    found.provisional[active], found.abandoned[active] = True, rank > highest_rank(alive)
    clear = (values > spectra.ceiling[active, None]).sum(axis=-1)
    return np.clip(clear, 1, rank - found.rank[active]) * (values[:, 0] > 0) * ~found.abandoned[active]


def _judged(spectra: Spectra, found: Rfi, active: Array, judge: Judge) -> Array:
    """How many candidates to take, by the evidence."""
    wanted, circumstantial = judge(spectra, active)
    have, alive = found.rank[active], (found.noise_power[active] > 0).sum(axis=-1)
    room = np.minimum(alive // 2, highest_rank(alive)) - have
    counts, top = np.minimum(wanted.clip(0), room), spectra.values[active, 0]
    found.abandoned[active] = (wanted > 0) & (room == 0) & (have > 0) | (wanted == CROWD)
    found.circumstantial[active] |= circumstantial & (counts > 0)
    found.undecided[active] = (counts == 0) & (top > spectra.ceiling[active]) & ~found.abandoned[active]
    found.provisional[active] = found.undecided[active] | (top > 2 * spectra.thermal[active]) & (counts == 0)
    return counts


def _grow(stack: Matrices, spectra: Spectra, found: Rfi, active: Array, counts: Array) -> None:
    """Append `counts` candidates to the active matrices' signatures, and fit those and the noise."""
    have, noise_power = found.rank[active], found.noise_power[active]
    columns = spectra.vectors[active] * np.sqrt(
        spectra.values[active].clip(0)[:, None] * noise_power[..., None]
    )
    width = max(found.signatures.shape[-1], (have + counts).max())
    found.signatures = np.pad(found.signatures, ((0, 0), (0, 0), (0, width - found.signatures.shape[-1])))
    for index in range(counts.max()):
        rows = np.flatnonzero(counts > index)
        found.signatures[active[rows], :, have[rows] + index] = columns[rows, :, index]
    found.rank[active] = have + counts

    scale, present = spectra.scale[active], stack.weight > 0
    signatures, remainder = polish_signatures(stack.residual, present, scale, found.signatures[active])
    power = stack.power - squared(signatures).sum(axis=-1)
    found.signatures[active] = signatures
    found.noise_power[active] = antenna_noise(remainder, stack.weight, power, stack.samples)
    if len(active) == len(spectra.remainder):
        spectra.remainder = remainder
    else:
        # At first the remainder is the caller's array.
        spectra.remainder = spectra.remainder if have.any() else spectra.remainder.copy()
        spectra.remainder[active] = remainder
