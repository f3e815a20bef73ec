"""A transmitter's delays show in its phases from channel to channel, and in its smearing within one."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import squared
from distimg.kernels.smeared.direction import AGREEMENT, Place, smeared_like
from distimg.kernels.smeared.fit import signature_curvature
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.scan import Scan

# Fewer turns across a channel than this are too few to measure.
SLIGHT_TURNS = 0.1


def antenna_weights(transmitter: Transmitter, scan: Scan) -> Array:
    """How much of it each antenna's baselines hold."""
    return (signature_curvature(transmitter, scan) * squared(transmitter.signatures)).sum(axis=(0, 1, 2))


def trusted_delay(transmitter: Transmitter, scan: Scan, weights: Array) -> Array | None:
    """None unless it fills adjacent channels, as otherwise their phases are not a channel's width apart."""
    heard = squared(transmitter.signatures).sum(axis=(0, 2, 3)) > 0
    if transmitter.delay is None or not (heard[1:] & heard[:-1]).any():
        return None
    implied = (scan.uvw[len(scan.uvw) // 2, :, 2] + transmitter.delay) * scan.width / LIGHT_SPEED
    fitted = transmitter.smearing[0] * np.median(transmitter.filling[heard])
    size, apart = (_spread(each, weights) for each in (implied, implied - fitted))
    return transmitter.delay if size < SLIGHT_TURNS or apart < AGREEMENT * size else None


def possible_directions(
    transmitter: Transmitter, place: Place, scan: Scan, weights: Array, zenith: Array
) -> Array | None:
    """(n, 3) where it may be if it is a source: by its delays, or else by its smearing. None is anywhere."""
    if np.isfinite(place.direction).all():
        return place.direction[None]
    power = squared(transmitter.signatures).sum(axis=(0, 2, 3))
    turns = transmitter.smearing[0] * np.average(transmitter.filling, weights=power)
    if _spread(turns, weights) < SLIGHT_TURNS:
        return None
    directions = smeared_like(turns * LIGHT_SPEED / scan.width, scan.uvw[len(scan.uvw) // 2], weights, zenith)
    # A smearing that no direction gives is a poor fit, and proves nothing.
    return directions if len(directions) else None


def _spread(turns: Array, weights: Array) -> float:
    return float(np.sqrt(np.cov(turns, aweights=weights, bias=True)))
