"""Steering vectors, and the visibilities of a sky by direct summation."""

from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.loops import LANES
from distimg.kernels.matrices import (
    COMPILED_FROM,
    adjoint,
    baseline_product,
    baseline_vectors,
    pack,
)

# Rounding grows along a run of channels made by repeated multiplication.
LONGEST_RUN = 8
SOURCES_AT_ONCE = 256


def phasors(turns: Array, dtype: DTypeLike) -> Array:
    """exp(−2πi turns). Whole turns go first, so that single precision keeps the phase."""
    result = np.empty(turns.shape, dtype)
    angle = (np.rint(turns) - turns).astype(result.real.dtype) * (2 * np.pi)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def random_phases(shape: tuple[int, ...]) -> Array:
    """Visibilities that stand for a source in most directions. They are the same each time."""
    return phasors(np.random.default_rng(0).random(shape, np.float32), np.complex64)


def passed_by(linear: Callable[[Array], Array], shape: tuple[int, ...]) -> Array:
    """What a filter keeps of each visibility of such a source."""
    probe = random_phases(shape)
    return (probe.conj() * linear(probe)).real


def chance_overlap(chance: float, antennas: Array | float) -> Array:
    """The fraction of its power that a random signature has along a given one, or more, with this chance."""
    return 1 - chance ** (1 / np.maximum(antennas - 1, 1))


def steering(uvw: Array, frequencies: Array, lmn: Array, dtype: DTypeLike = np.complex128) -> Array:
    """Vectors (integration, channel, p, source) of lmn (source, 3), for uvw (integration, p, 3) in metres."""
    delay = uvw @ ((lmn - [0, 0, 1]).T / LIGHT_SPEED)
    vectors = np.empty((len(uvw), len(frequencies), *delay.shape[1:]), dtype)
    gaps = np.diff(frequencies)
    even = len(gaps) > 1 and np.ptp(gaps) * np.abs(delay).max(initial=0) < 1e-9
    step = phasors(delay * gaps[0], dtype) if even else None
    for channel, frequency in enumerate(frequencies):
        if step is not None and channel % LONGEST_RUN:
            np.multiply(vectors[:, channel - 1], step, out=vectors[:, channel])
        else:
            vectors[:, channel] = phasors(delay * frequency, dtype)
    return vectors


def point_visibilities(uvw: Array, frequencies: Array, lmn: Array, flux: Array, dtype: DTypeLike) -> Array:
    """Visibilities (integration, channel, baseline); flux broadcasts to (integration, channel, source)."""
    antennas = uvw.shape[1]
    if dtype == np.complex64 and len(uvw) * len(frequencies) * antennas**2 > 2 * COMPILED_FROM:
        return _compiled_points(uvw, frequencies, lmn, flux)
    total = np.zeros((len(uvw), len(frequencies), antennas, antennas), dtype)
    for start in range(0, len(lmn), SOURCES_AT_ONCE):
        some = slice(start, start + SOURCES_AT_ONCE)
        vectors = steering(uvw, frequencies, lmn[some], dtype)
        total += (vectors * flux[..., None, some].astype(total.real.dtype)) @ adjoint(vectors)
    return pack(total)


def _compiled_points(uvw: Array, frequencies: Array, lmn: Array, flux: Array) -> Array:
    """It forms only the half of each matrix that is kept."""
    from distimg.kernels.loops.points import add_points

    shape, antennas = (len(uvw), len(frequencies)), uvw.shape[1]
    total, sets = np.zeros((*shape, antennas * (antennas - 1) // 2), np.complex64), -(-antennas // LANES)
    flux, matrix = np.broadcast_to(flux, (*shape, len(lmn))), np.empty((sets * LANES, antennas), np.complex64)
    for start in range(0, len(lmn), SOURCES_AT_ONCE):
        some = slice(start, start + SOURCES_AT_ONCE)
        delays = (lmn[some] - [0, 0, 1]) / LIGHT_SPEED @ uvw.swapaxes(1, 2)
        vectors, own = (
            np.empty((sets + 1, delays.shape[1], 2 * LANES), np.float32),
            flux[..., some].astype(np.float32, order="C"),
        )
        add_points(delays, np.array(frequencies, float), own, vectors[1:], vectors[0], matrix, total)
    return total


def gaussian_envelope(uvw: Array, frequencies: Array, spread: Array) -> Array:
    """The packed visibilities of a Gaussian over those of a point.

    `spread` (3, 3) is the covariance of its brightness over unit vectors, in the uvw axes.
    """
    baselines = baseline_vectors(uvw)
    variance = np.vecdot(baselines @ spread, baselines)
    return np.exp(-2 * (np.pi * frequencies[:, None] / LIGHT_SPEED) ** 2 * variance[:, None, :])


def gaussian_visibilities(
    uvw: Array, frequencies: Array, lmn: Array, spread: Array, dtype: DTypeLike
) -> Array:
    """Packed visibilities of one Gaussian of unit flux."""
    point = baseline_product(steering(uvw, frequencies, lmn[None], dtype)[..., 0])
    return (point * gaussian_envelope(uvw, frequencies, spread)).astype(dtype)
