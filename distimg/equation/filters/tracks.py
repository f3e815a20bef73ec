"""What a fitted transmitter is: where and when it is heard, its kind and its direction."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Track
from distimg.equation.blocks import Block
from distimg.equation.residual import Residual
from distimg.kernels.matrices import live_antennas, ratio, squared
from distimg.kernels.smeared.delays import antenna_weights, possible_directions, trusted_delay
from distimg.kernels.smeared.direction import Place, could_be_celestial, locate
from distimg.kernels.smeared.identify import held_power
from distimg.kernels.smeared.model import Proof, Transmitter
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found
from distimg.kernels.smeared.steps import NOISE_FIT, ghosts

# A signature with this fraction of the power of fitted noise has shrunk to nothing, and has no direction.
VANISHED = 1e-6

Where = tuple[slice, slice]  # integrations and channels of a block


def to_remove(
    found: Found, scan: Scan, residual: Residual, where: Where, power: Array
) -> tuple[list[Transmitter], list[Track], Array | None]:
    """The transmitters where they are heard, all tracks, and the sky with what a copy keeps as celestial."""
    transmitters, tracks, sky = [], [], found.sky
    noise = power - sum(squared(each.signatures) for each in found.transmitters)
    for whole, ghost in zip(found.transmitters, ghosts(found.transmitters, scan), strict=True):
        each = where_heard(whole, scan, found.variance)
        track = track_of(each, scan, found, residual.block, where, noise)
        if track and not ghost and each.evidence in (Proof.TRACK, Proof.BURST):
            tracks.append(track)
        if track and (track.kind != "celestial" or residual.setup.field.wanted is not None):
            transmitters.append(each)
        elif track and sky is not None:
            sky = sky + each.visibilities(scan)
    return transmitters, tracks, sky


def where_heard(transmitter: Transmitter, scan: Scan, variance: float) -> Transmitter:
    """With no signature in the matrices where it holds no more than fitted noise would."""
    antennas = live_antennas(scan.weight).sum(axis=-1)[:, :, None]
    gain = ratio(held_power(transmitter, scan) / variance, NOISE_FIT * antennas.astype(float))
    # One matrix scatters by a factor of two, so a weak transmitter needs its whole channel and integration.
    around = (gain.mean(axis=(0, 2), keepdims=True) > 1) & (gain.mean(axis=(1, 2), keepdims=True) > 1)
    heard = (gain > 2) | around & (gain > VANISHED)
    return (
        transmitter
        if heard.all()
        else replace(transmitter, signatures=transmitter.signatures * heard[..., None])
    )


def track_of(
    transmitter: Transmitter, scan: Scan, found: Found, block: Block, where: Where, noise: Array
) -> Track | None:
    """None if it is heard nowhere."""
    heard = squared(transmitter.signatures).sum(axis=-1) > 0
    if not heard.any():
        return None
    weights = antenna_weights(transmitter, scan)
    middle = len(scan.seconds) // 2
    zenith = block.zenith[where[0]][middle]
    place = locate(trusted_delay(transmitter, scan, weights), scan.uvw[middle], weights, zenith)
    if transmitter.evidence is Proof.BURST:
        kind = "unknown"
    elif not transmitter.rate.any():
        kind = "fixed"
    else:
        directions = possible_directions(transmitter, place, scan, weights, zenith)
        celestial = could_be_celestial(transmitter.rate, directions, scan.uvw, scan.seconds, weights)
        kind = "celestial" if celestial else "moving"
    if not np.isfinite(noise).any():
        # An entry of a sample covariance has the variance of the two powers' product over N.
        total = np.sqrt(
            found.variance * np.median(block.samples[where]) / np.median(scan.weight[scan.weight > 0])
        )
        noise = total - np.mean(sum(squared(each.signatures) for each in found.transmitters))
    power = np.average(squared(transmitter.signatures)[heard].mean(axis=0), weights=weights > 0)
    return describe(
        block, where, heard.max(axis=2), kind, float(ratio(power, np.array(np.nanmean(noise)))), place, zenith
    )


def describe(
    block: Block,
    where: Where,
    heard: Array,
    kind: str,
    inr: float,
    place: Place | None = None,
    zenith: Array | None = None,
) -> Track:
    """The track of a transmitter that is `heard` (integration, channel) in part of a block."""
    k, f = (np.flatnonzero(heard.any(axis=1 - axis))[[0, -1]] + where[axis].start for axis in (0, 1))
    azimuth = elevation = np.nan
    if place is not None and zenith is not None:
        east = np.cross(block.pole, zenith)
        azimuth = np.arctan2(place.direction @ east, place.direction @ np.cross(zenith, east)) % (2 * np.pi)
        elevation = np.arcsin(np.clip(place.direction @ zenith, -1, 1))
    start, end = block.times[k] + block.durations[k] * [-0.5, 0.5]
    low, high = block.frequencies[f] + block.widths[f] * [-0.5, 0.5]
    return Track(
        kind,
        float(azimuth),
        float(elevation),
        np.nan if place is None else place.distance,
        float(start),
        float(end),
        float(low),
        float(high),
        inr if inr > 0 else np.nan,
        0.0 if place is None else place.error,
    )
