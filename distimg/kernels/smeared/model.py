"""A transmitter in one scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import wraps

import numpy as np
from numpy.typing import DTypeLike

from distimg.core.arrays import Array
from distimg.kernels.loops import LANES
from distimg.kernels.matrices import baseline_product, squared
from distimg.kernels.smeared.scan import Scan

# Each is as large as the scan, and few scans have more transmitters.
REMEMBERED = 4


def remembered(compute: Callable[["Transmitter", Scan], Array]) -> Callable[["Transmitter", Scan], Array]:
    """For what follows from a transmitter's fitted numbers. The result must not be changed."""

    @wraps(compute)
    def recall(transmitter: "Transmitter", scan: Scan) -> Array:
        known = scan.memory.setdefault(compute.__name__, {})
        numbers = transmitter.signatures, transmitter.smearing, transmitter.filling, transmitter.tilts
        if (key := tuple(map(id, numbers))) not in known:
            if len(known) == REMEMBERED:
                del known[next(iter(known))]
            known[key] = compute(transmitter, scan), numbers  # which keeps their ids from being used again
        return known[key][0]

    return recall


class Proof(Enum):
    """Why a fit is not sky."""

    TRACK = "it follows a track that no source could"
    FAST = "it follows no track, and is too fast for sky; see `could_be_sky`"
    BURST = "it is brief, and from outside the field; see `bursts`"
    LOUD = "it is far louder than the block's quiet matrices"
    NONE = "it could be"


@dataclass(frozen=True, eq=False)
class Transmitter:
    """The smearing is fitted. The rate and the delay are read from the phases, and tell what it is."""

    signatures: Array  # (integration, channel, polarisation, antenna)
    smearing: Array  # (4, antenna): d and r in the middle of the scan, then their changes to its end
    filling: Array  # (channel,) factors on d: the fraction of each channel that it fills
    rate: Array  # (antenna,) metres per second of path, beyond those of the ground
    delay: Array | None  # (antenna,) metres of path, less the fringe stopping; None if it is in one channel
    tilts: Array | None = None  # (integration, channel, polarisation, 2) of its power; see `tilt`
    evidence: Proof = Proof.TRACK

    def turns(self, scan: Scan) -> Array:
        """(integration, channel, 2, antenna)."""
        return _turns(self, scan)

    def visibilities(self, scan: Scan) -> Array:
        """What it adds to the scan."""
        return _visibilities(self, scan)

    def scaled(self, factors: Array | float) -> "Transmitter":
        """With its signatures times those."""
        return replace(self, signatures=self.signatures * factors)

    def silenced(self, where: Array) -> "Transmitter":
        """With no signature in some series (channel, polarisation) or matrices, where no fit can grow one."""
        return replace(self, signatures=self.signatures * ~where[..., None]) if where.any() else self


def strongest_first(transmitters: Sequence[Transmitter]) -> list[Transmitter]:
    return sorted(transmitters, key=lambda each: -float(squared(each.signatures).sum()))


def own_variance(powers: Array, scan: Scan) -> float:
    """That which transmitters would give a visibility of unit weight by themselves.

    `powers` (integration, channel, polarisation, antenna) are their autocorrelations.
    """
    return float(np.mean(baseline_product(powers).mean(axis=2) * scan.weight)) / scan.samples


@remembered
def _turns(transmitter: Transmitter, scan: Scan) -> Array:
    in_time = transmitter.smearing[:2] + scan.clock[:, None, None] * transmitter.smearing[2:]
    by_channel = np.column_stack([transmitter.filling, scan.stretch])
    return (in_time[:, None] * by_channel[..., None]).astype(scan.weight.dtype)


@remembered
def _visibilities(transmitter: Transmitter, scan: Scan) -> Array:
    shape = *transmitter.signatures.shape[:3], scan.values.shape[3]
    result = less(np.zeros(shape, scan.values.dtype), [transmitter], scan)
    parts = result.view(result.real.dtype)  # NumPy negates complex numbers one at a time
    np.negative(parts, out=parts)
    return result


def smearing_of(turns: Array) -> Array:
    """The factor (..., baseline) on each visibility, for turns (..., 2, antenna) and in their precision."""
    return _smearing(turns, 1)[..., 0, :]


def slopes_of(turns: Array) -> Array:
    """Its derivatives (..., 2, baseline) by a baseline's turns."""
    return _smearing(turns, 2)


def tilt_factors(turns: Array, tilts: Array) -> Array:
    """What tilts (..., 2) add to it."""
    return 1j * (tilts[..., None, :].astype(turns.dtype) @ slopes_of(turns))[..., 0, :]


def _smearing(turns: Array, rows: int) -> Array:
    from distimg.kernels.loops.smeared import smearing

    antennas, real = turns.shape[-1], turns.dtype
    result = np.empty((turns.size // (2 * antennas), rows, antennas * (antennas - 1) // 2), real)
    waves, smear = np.zeros((2, 2, antennas + LANES), real), np.zeros((3, result.shape[2] + LANES), real)
    smearing(padded(turns.reshape(-1, 2, antennas), real), waves, smear, result)
    return result.reshape(*turns.shape[:-2], *result.shape[1:])


def less_tilts(values: Array, transmitters: Sequence[Transmitter], scan: Scan) -> Array:
    """Visibilities of the scan, less what the tilts of some transmitters add."""
    for each in transmitters:
        if each.tilts is not None:
            factors = tilt_factors(each.turns(scan)[:, :, None], each.tilts)
            values = values - baseline_product(each.signatures.astype(values.dtype)) * factors
    return values


def less(values: Array, transmitters: Sequence[Transmitter], scan: Scan) -> Array:
    """Visibilities of the scan, less those of some transmitters."""
    from distimg.kernels.loops.smeared import less_models

    if not transmitters:
        return values.copy()
    real = values.real.dtype
    signatures = split(np.array([each.signatures for each in transmitters]), real)
    turns, result = padded(np.array([each.turns(scan) for each in transmitters]), real), np.empty_like(values)
    waves, smear, left = workspace(turns, values.shape[2:], 1)
    less_models(less_tilts(values, transmitters, scan), signatures, turns, waves, smear[0], left[0], result)
    return result


def workspace(turns: Array, matrices: tuple[int, ...], integrations: int) -> list[Array]:
    """What the loops work in, for `matrices` of the shape (polarisation, baseline)."""
    polarisations, baselines = matrices
    rows = [(integrations, *shape, baselines + LANES) for shape in ((len(turns), 3), (polarisations, 2))]
    return [np.zeros(shape, turns.dtype) for shape in ((2, 2, turns.shape[-1]), *rows)]


def padded(values: Array, real: DTypeLike) -> Array:
    """(..., antenna) with the zeros that the loops need after the last."""
    result = np.zeros((*values.shape[:-1], values.shape[-1] + LANES), real)
    result[..., :-LANES] = values
    return result


def split(values: Array, real: DTypeLike) -> Array:
    """Complex (..., antenna) as real and padded (..., 2, antenna), which is how the loops take them."""
    result = np.zeros((*values.shape[:-1], 2, values.shape[-1] + LANES), real)
    result[..., 0, :-LANES], result[..., 1, :-LANES] = values.real, values.imag
    return result


def joined(values: Array) -> Array:
    """The inverse of `split`."""
    return values[..., 0, :-LANES] + 1j * values[..., 1, :-LANES]
