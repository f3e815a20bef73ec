"""Between lists of baselines and full Hermitian matrices."""

from collections.abc import Sequence

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import PARALLEL_HANDS, Observation, Visibilities
from distimg.io.validity import validated


def mirrored(pols: Sequence[str]) -> list[int]:
    """For each polarisation, the one it becomes when the antennas are exchanged: XY and YX swap."""
    return [pols.index(pol[::-1]) for pol in pols]


def baseline_index(first: Array, second: Array, antennas: int) -> Array:
    """The place of a baseline, in either direction, in `np.triu_indices(antennas, 1)`."""
    low, high = np.minimum(first, second).astype(np.intp), np.maximum(first, second)
    return low * (2 * antennas - low - 3) // 2 + high - 1


def precision(observation: Observation) -> np.dtype:
    """The type of an observation's data. One matrix is read unless it has a `dtype` attribute."""
    stated = getattr(observation, "dtype", None)
    return stated if stated is not None else observation.loader(slice(0, 1), slice(0, 1))().data.dtype


def to_matrices(piece: Visibilities, pols: Sequence[str]) -> tuple[Array, Array, Array]:
    """Covariance, flag and weight, each (channel, integration, pol, antenna, antenna)."""
    count = piece.power.shape[-1]
    i, j = np.indices((count, count))
    baselines = count * (count - 1) // 2
    source = np.where(i == j, 2 * baselines + i, baseline_index(i, j, count) + baselines * (i > j))

    def square(upper: Array, diagonal: Array) -> Array:
        parts = [upper, upper[:, :, mirrored(pols)].conj(), diagonal.astype(upper.dtype)]
        return np.concatenate(parts, axis=-1).swapaxes(0, 1).take(source, axis=-1)

    known = np.isfinite(piece.power)
    weight = square(piece.weight, known)
    return square(piece.data, np.where(known, piece.power, 0)), weight == 0, weight


def from_matrices(covariance: Array, flag: Array, weight: Array, pols: Sequence[str]) -> Visibilities:
    """The inverse of `to_matrices`. Values come from the upper triangle, and flags from both."""
    count = covariance.shape[-1]
    i, j = np.triu_indices(count, 1)

    def entries(matrices: Array, flat: Array) -> Array:
        return matrices.reshape(*matrices.shape[:3], -1).swapaxes(0, 1).take(flat, axis=-1)

    upper, lower, diagonal = i * count + j, j * count + i, np.arange(count) * (count + 1)
    data = entries(covariance, upper)
    kept = entries(weight, upper).astype(np.float32, copy=False)
    np.putmask(kept, entries(flag, upper) | entries(flag, lower)[:, :, mirrored(pols)], 0)
    unknown = entries(flag, diagonal) | (entries(weight, diagonal) <= 0)
    power = np.where(unknown, np.nan, entries(covariance, diagonal).real)
    return validated(data, kept, power, sum(pol in PARALLEL_HANDS for pol in pols))
