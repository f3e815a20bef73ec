"""A true signature changes slowly, once its track and its power are taken out.

A fit gives each matrix its own signature, and so can trade with the slow sky where few baselines decide one.
That shows as changes at the transmitter's own fringe rates, however bright the sky is.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import adjoint, diagonal, ratio, squared
from distimg.kernels.smeared.fit import signature_curvature
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.steering import phasors

# A scan lasts no longer than a sidelobe, which a parabola follows.
TERMS = 3


def _track(transmitter: Transmitter, scan: Scan) -> Array:
    """The phasors (integration, channel, 1, antenna) by which its signatures turn."""
    own = np.multiply.outer(scan.seconds - scan.seconds.mean(), transmitter.rate)
    turns = (scan.uvw[..., 2] + own)[:, None, None] * (scan.frequencies / LIGHT_SPEED)[:, None, None]
    return phasors(-turns, scan.values.dtype)


def steady_share(transmitter: Transmitter, scan: Scan) -> Array:
    """How much of each signature (integration, channel, polarisation) is along the main one of its series."""
    held = np.sqrt(signature_curvature(transmitter, scan).mean(axis=0)) * transmitter.signatures
    series = np.moveaxis(held * _track(transmitter, scan).conj(), 0, 2).astype(complex)
    gram = series @ adjoint(series)
    values, vectors = np.linalg.eigh(gram)
    return np.moveaxis(ratio(values[..., -1:] * squared(vectors[..., -1]), diagonal(gram).real), 2, 0)


class Course:
    """The signatures near a transmitter's that are smooth: its track, its power, and polynomials in time."""

    def __init__(self, transmitter: Transmitter, scan: Scan) -> None:
        self._track = _track(transmitter, scan)
        self.curvature = signature_curvature(transmitter, scan)
        held = self.curvature.mean(axis=0)
        # No few antennas may decide the power, or theirs would look smooth.
        evenly = ratio(held, held.max(axis=-1, keepdims=True)) ** 0.25
        series = self._series(transmitter.signatures * evenly).astype(complex)
        terms = min(TERMS, len(scan.seconds) // 2)
        polynomials = np.polynomial.chebyshev.chebvander(scan.clock, terms - 1)
        factor = np.linalg.eigh(series @ adjoint(series))[1][..., -1:]
        shapes = polynomials @ np.linalg.pinv(factor * polynomials, rcond=1e-4) @ series
        factor = ratio(np.vecdot(shapes, series), squared(shapes).sum(axis=-1))[..., None]
        self._basis = np.linalg.qr(factor * polynomials)[0].astype(scan.values.dtype)
        self.freedom = len(scan.seconds) - terms  # of an antenna's rough part in one series

    def _series(self, signatures: Array) -> Array:
        """(channel, polarisation, integration, antenna), without the track."""
        return np.moveaxis(signatures * self._track.conj(), 0, 2)

    def rough(self, signatures: Array) -> Array:
        """The part of some that is not smooth."""
        series = self._series(signatures)
        return np.moveaxis(series - self._basis @ (adjoint(self._basis) @ series), 2, 0) * self._track


def roughness(transmitters: list[Transmitter], scan: Scan, variance: float) -> float:
    """The mean over the antennas of log(1 + the rough power over that of fitted noise), in all its fits."""
    total = 0.0
    for each in transmitters:
        course = Course(each, scan)
        power = (course.curvature * squared(course.rough(each.signatures))).sum(axis=0).mean(axis=(0, 1))
        total += float(np.log1p(power[scan.alive] / (course.freedom * variance)).mean())
    return total
