"""Whether a fitted transmitter could be sky, from the way that its signature turns."""

from dataclasses import replace
from enum import Enum

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.fringes import coherence, nearest_sky
from distimg.kernels.matrices import squared
from distimg.kernels.smeared.fit import signature_curvature
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.start import Starter
from distimg.kernels.steering import phasors

FALSE_ALARM = 1e-3
# The variance of a signature's phases about a track at which half of its coherence is gone. Fitted
# noise has more than this about every track.
INCOHERENT = np.log(2)
# With fewer antennas, the best of many times for a pulse makes noise look coherent.
FEWEST_FOR_PULSES = 8


class Verdict(Enum):
    RFI = "it turns as no source in the field does"
    SKY = "it could be sky"
    NOISE = "it follows no track"


def fits_better(scatter: float, other: float, freedom: float) -> bool:
    """Whether one track leaves so much less of a signature's phases than another that it is no chance.

    Gains that drift at random come that close to a track with probability (scatter / other)^(freedom / 2).
    """
    unlikely = freedom > 0 and (scatter / other) ** (freedom / 2) < FALSE_ALARM
    return bool(unlikely and scatter < min(other / 2, INCOHERENT))


def identify(transmitter: Transmitter, scan: Scan, starter: Starter) -> tuple[Transmitter, Verdict]:
    """The transmitter with its rate as fitted, and what it is."""
    frequency, stretch = scan.frequencies.mean(), scan.frequencies / scan.frequencies.mean()
    curvature, model = signature_curvature(transmitter, scan), transmitter.visibilities(scan)
    if not curvature.any():
        return transmitter, Verdict.NOISE
    # An antenna counts by the RFI that its baselines hold.
    held = np.sqrt(curvature.mean(axis=0) / curvature.max()) * transmitter.signatures
    weights = squared(held).sum(axis=(0, 1, 2))
    antennas = np.sqrt(weights).sum() ** 2 / weights.sum()

    def scatter(phases: Array, axis: int) -> float:
        """About phases (integration, channel, antenna), along time or frequency."""
        series, phases = (
            np.moveaxis(x, axis, 0) for x in (held, np.broadcast_to(phases[:, :, None], held.shape))
        )
        shape = len(series), -1, held.shape[-1]
        return -np.log(np.clip(coherence(series.reshape(shape), phases.reshape(shape)), 0.01, 1 - 1e-6))

    def unwrapped(measured: float, apart: Array) -> float:
        """A scatter that has lost all coherence, as far as two tracks (integration, antenna) draw apart."""
        changes = apart - apart.mean(axis=0)
        changes -= np.average(changes, axis=1, weights=weights)[:, None]
        variance = 2 * (2 * np.pi) ** 2 * np.average(changes**2, axis=1, weights=weights).mean()
        return max(measured, variance) if measured > 2 * INCOHERENT else measured

    def track(rate: Array) -> Array:
        own = np.multiply.outer(scan.seconds - scan.seconds.mean(), rate)
        return (scan.uvw[..., 2] + own) * (frequency / LIGHT_SPEED)

    rate = starter.rate(model, snap=False)[0]
    moving, still = (scatter(track(each)[:, None] * stretch[:, None], 0) for each in (rate, 0 * rate))
    moves = fits_better(moving, still, antennas - 3) or moving < INCOHERENT < still / 2
    own, transmitter = moving if moves else still, replace(transmitter, rate=rate * moves)
    nearest = nearest_sky(scan.uvw, frequency, track(transmitter.rate), weights, scan.radius)
    as_sky = scatter(nearest[:, None] * stretch[:, None], 0)
    if fits_better(own, unwrapped(as_sky, track(transmitter.rate) - nearest), antennas - 1 - 2 * moves):
        return transmitter, Verdict.RFI
    if not moves and antennas > FEWEST_FOR_PULSES:
        pulsed = scatter(_pulse_track(held, track(0 * rate), stretch, scan)[:, None] * stretch[:, None], 0)
        if fits_better(pulsed, as_sky, antennas - 2):
            return transmitter, Verdict.RFI
    if scan.only_field and (delay := starter.delay(model, "plane")) is not None:
        uvw = scan.uvw[len(scan.uvw) // 2]
        across = np.multiply.outer(scan.frequencies / LIGHT_SPEED, uvw[:, 2] + delay)
        nearest = nearest_sky(uvw * stretch[:, None, None], frequency, across, weights, scan.radius)
        if own < INCOHERENT and fits_better(
            scatter(across[None], 1), scatter(nearest[None], 1), antennas - 3
        ):
            return transmitter, Verdict.RFI
    return transmitter, Verdict.SKY if min(own, as_sky) < INCOHERENT else Verdict.NOISE


def _pulse_track(signatures: Array, track: Array, stretch: Array, scan: Scan) -> Array:
    """A track (integration, antenna) at the times within the integrations at which a pulse fits it best."""
    turns = (track[-1] - track[0]) * scan.duration / np.ptp(scan.seconds)
    steady = signatures * phasors(track[:, None, None] * stretch[:, None, None], complex)
    shifts = np.linspace(-1, 1, 2 * min(int(16 * np.ptp(turns)), 200) + 3)
    scores = squared(steady[1:] * steady[:-1].conj() @ phasors(np.outer(turns, shifts), complex)).sum(
        axis=(1, 2)
    )
    return track + np.outer(np.cumsum([0, *shifts[scores.argmax(axis=1)]]), turns)
