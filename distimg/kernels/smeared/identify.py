"""Whether a fitted transmitter could be sky, from the way that its signature turns."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.fringes import coherence, nearest_sky
from distimg.kernels.matrices import baseline_product, live_antennas, ratio, squared
from distimg.kernels.smeared.fit import signature_curvature
from distimg.kernels.smeared.model import Transmitter, remembered
from distimg.kernels.smeared.scan import NOTHING, Scan, SlowSky
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.steps import NOISE_FIT
from distimg.kernels.steering import phasors

FALSE_ALARM = 1e-3
# The same for one channel of a transmitter that is proven as a whole. The fit must first have taken sky.
CHANNEL_FALSE_ALARM = 0.03
# The variance of a signature's phases about a track at which half of its coherence is gone. Fitted
# noise has more than this about every track.
INCOHERENT = np.log(2)
# Gains whose phases wind by so many rad² within a scan leave nothing to image, and one file in 100 has them.
# With fewer integrations, a jump looks like winding.
WINDING, RARE, FEWEST_TO_WIND = 2.5, 0.01, 4
# Random phases stay within a variance v of a track with probability (v / RANDOM)^(their number / 2).
RANDOM = 2 * np.pi / np.exp(1)
# With fewer antennas, the best of many times for a pulse makes noise look coherent.
FEWEST_FOR_PULSES = 8
# Under steady gains, sky at the edge of the field has up to a third of this fraction beyond its own modes.
NEVER_SO_FAST = 0.25
# Gains that scatter by v make a fraction v of the sky's power fast, and one fit can hold half of that.
GAIN_MARGIN = 3.0


class Verdict(Enum):
    RFI = "it turns as no source in the field does"
    SKY = "it could be sky"
    NOISE = "it follows no track"


def fits_better(scatter: float, other: float, freedom: float, false_alarm: float = FALSE_ALARM) -> bool:
    """Whether one track leaves so much less of a signature's phases than another that it is no chance.

    Gains that drift at random come that close to a track with probability (scatter / other)^(freedom / 2).
    """
    closer = freedom > 0 and scatter < min(other / 2, INCOHERENT)
    return bool(closer and (scatter / other) ** (freedom / 2) < false_alarm)


def could_be_random(scatter: float, apart: float, phases: float, slopes: int) -> bool:
    """Whether so many random phases could follow as closely one of the tracks that are up to so far `apart`.

    Gains that jump leave such phases under a sky model. Each of a track's free `slopes` multiplies the tries.
    """
    tries = max(phases * apart / scatter, 1) ** (slopes / 2)
    return bool(tries * min(scatter / RANDOM, 1) ** (phases / 2) > FALSE_ALARM)


class Phases:
    """Those of a transmitter's signatures, against tracks in turns. An antenna counts by the RFI it holds."""

    def __init__(self, transmitter: Transmitter, scan: Scan) -> None:
        curvature = signature_curvature(transmitter, scan)
        self._scan, self._frequency = scan, scan.frequencies.mean()
        self._stretch, self._transmitter = scan.stretch, transmitter
        self._held = np.sqrt(curvature.mean(axis=0) / curvature.max()) * transmitter.signatures
        self._weights = squared(self._held).sum(axis=(0, 1, 2))
        self.antennas = float(np.sqrt(self._weights).sum() ** 2 / self._weights.sum())

    def track(self, rate: Array) -> Array:
        """(integration, antenna), of a transmitter with this rate."""
        own = np.multiply.outer(self._scan.seconds - self._scan.seconds.mean(), rate)
        return (self._scan.uvw[..., 2] + own) * (self._frequency / LIGHT_SPEED)

    def sky_track(self, track: Array) -> Array:
        """That of the source in the field which is nearest to a track."""
        return nearest_sky(self._scan.uvw, self._frequency, track, self._weights, self._scan.radius)

    def followed(self, track: Array) -> Array:
        """A track, bent to the signatures' own phases. A rate shows only turns of over a hundredth."""
        steady = self._steady(track)
        steps = steady[1:] * steady[:-1].conj()
        steps = (steps * steps.sum(axis=-1, keepdims=True).conj()).sum(axis=(1, 2))
        return track + np.cumsum([0 * track[0], *np.angle(steps) / (2 * np.pi)], axis=0)

    def as_pulse(self, pooled: bool = True) -> tuple[Array, Array]:
        """`in_time` for the best pulses, and for the source nearest to those: they can follow the sky."""
        track = self._pulse_track()
        return self.in_time(track, pooled), self.in_time(self.sky_track(track), pooled)

    def _pulse_track(self) -> Array:
        """The ground's, at the times within the integrations at which a pulse fits the signatures best."""
        track = self.track(np.zeros(len(self._weights)))
        turns = (track[-1] - track[0]) * self._scan.duration / np.ptp(self._scan.seconds)
        steady = self._steady(track)
        shifts = np.linspace(-1, 1, 2 * min(int(16 * np.ptp(turns)), 200) + 3)
        scores = squared(steady[1:] * steady[:-1].conj() @ phasors(np.outer(turns, shifts), complex))
        return track + np.outer(np.cumsum([0, *shifts[scores.sum(axis=(1, 2)).argmax(axis=1)]]), turns)

    def across(self, delay: Array) -> tuple[Array, Array]:
        """The tracks (channel, antenna) in frequency of a delay, and of the source that is nearest to it."""
        scan, uvw = self._scan, self._scan.uvw[len(self._scan.uvw) // 2]
        own = np.multiply.outer(scan.frequencies / LIGHT_SPEED, uvw[:, 2] + delay)
        stretched = uvw * self._stretch[:, None, None]
        return own, nearest_sky(stretched, self._frequency, own, self._weights, scan.radius)

    def in_time(self, track: Array, pooled: bool = True) -> Array:
        """The variance about a track: one number, or (channel × polarisation,)."""
        return _scatter(self._held, track[:, None, None] * self._stretch[:, None, None], pooled)

    def steady_power(self, track: Array) -> float:
        """Of the mean of its visibilities along a track, in its strongest channel."""
        channel = held_power(self._transmitter, self._scan).sum(axis=(0, 2)).argmax()
        model, weight = self._transmitter.visibilities(self._scan)[:, channel], self._scan.weight[:, channel]
        turning = baseline_product(phasors(track * self._stretch[channel], model.dtype)) * weight
        sums = (model * turning[:, None]).sum(axis=0)
        return float(ratio(squared(sums), weight.sum(axis=0)).sum())

    def are_outside_field(self, starter: Starter, doubt: float = 0) -> bool:
        """By its delays, which must be a plane over the array, as those of raw gains are not."""
        if (delay := starter.delay(self._transmitter.visibilities(self._scan), "plane")) is None:
            return False
        delayed, undelayed = map(self.in_frequency, self.across(delay))
        return fits_better(delayed + doubt, undelayed, self.antennas - 1 - starter.dimensions)

    def in_frequency(self, track: Array) -> float:
        return float(_scatter(self._held.swapaxes(0, 1), track[:, None, None], True))

    def to_neighbours(self, track: Array) -> Array:
        """The variance (channel − 1, polarisation) about a track in frequency, between adjacent channels."""
        steady = self._held * phasors(track[:, None], complex)
        return _of_products(steady[:, 1:] * steady[:, :-1].conj())

    def to_next(self, track: Array) -> float:
        """The variance about a track in time, between adjacent integrations."""
        steady = self._steady(track)
        return float(_of_products((steady[1:] * steady[:-1].conj()).reshape(-1, steady.shape[-1])))

    def _steady(self, track: Array) -> Array:
        """The signatures, with a track in time taken out."""
        return self._held * phasors(track[:, None, None] * self._stretch[:, None, None], complex)

    def unwrapped(self, measured: float, apart: Array) -> float:
        """A scatter that has lost all coherence, as far as two tracks (integration, antenna) draw apart."""
        changes = apart - apart.mean(axis=0)
        changes -= np.average(changes, axis=1, weights=self._weights)[:, None]
        variance = 2 * (2 * np.pi) ** 2 * np.average(changes**2, axis=1, weights=self._weights).mean()
        return max(measured, variance) if measured > 2 * INCOHERENT else measured


def _scatter(signatures: Array, phases: Array, pooled: bool) -> Array:
    shape = len(signatures), -1, signatures.shape[-1]
    phases = np.broadcast_to(phases, signatures.shape)
    return _variance(coherence(signatures.reshape(shape), phases.reshape(shape), pooled))


def _of_products(products: Array) -> Array:
    """The variance of the phases of products (n, ..., antenna) of signatures, pooled over the first axis."""
    own = squared(products).sum(axis=-1)
    top, bottom = ((squared(x.sum(axis=-1)) - own).sum(axis=0) for x in (products, np.abs(products)))
    return _variance(ratio(top, bottom))


def _variance(coherent: Array) -> Array:
    return -np.log(np.clip(coherent, 0.01, 1 - 1e-6))


def identify(
    transmitter: Transmitter, scan: Scan, starter: Starter, doubt: float = 0
) -> tuple[Transmitter, Verdict]:
    """The transmitter with its rate as fitted, and what it is. `doubt` adds to its phases' variance."""
    if not (signature_curvature(transmitter, scan) * squared(transmitter.signatures)).max() > NOTHING:
        return transmitter, Verdict.NOISE
    phases, rate = Phases(transmitter, scan), starter.rate(transmitter.visibilities(scan), snap=False)[0]
    antennas = phases.antennas
    moving, still = (float(phases.in_time(phases.track(each))) for each in (rate, 0 * rate))
    beside_plane = antennas - 1 - starter.dimensions
    moves = fits_better(moving, still, beside_plane) or (
        still > INCOHERENT and moving < min(still / 2, INCOHERENT)
    )
    own, transmitter = moving if moves else still, replace(transmitter, rate=rate * moves)
    nearest = phases.sky_track(track := phases.track(transmitter.rate))
    as_sky = min(float(phases.in_time(each)) for each in (nearest, phases.sky_track(phases.followed(track))))
    if not moves:
        as_sky = min(as_sky, float(phases.in_time(phases.sky_track(phases.track(rate)))))
    freedom, apart = beside_plane if moves else antennas - 1, phases.unwrapped(as_sky, track - nearest)
    rarity = RARE if apart > WINDING and len(track) >= FEWEST_TO_WIND else 1
    if fits_better(own + doubt, apart, freedom, FALSE_ALARM / rarity) and not could_be_random(
        own + doubt, apart, (antennas - 1) * (len(track) - 1), starter.dimensions * moves
    ):
        # Groups of antennas that smearing sets apart keep the first guess's track, as no baseline tests it.
        along, *as_sources = map(phases.steady_power, (track, nearest, 0 * track))
        return transmitter, Verdict.RFI if along > max(as_sources) else Verdict.SKY
    if not moves and antennas > FEWEST_FOR_PULSES:
        pulsed, as_any_sky = phases.as_pulse()
        if fits_better(float(pulsed) + doubt, min(float(as_any_sky), as_sky), antennas - 2):
            return transmitter, Verdict.RFI
    rate, removable = transmitter.rate, scan.only_field
    if own >= INCOHERENT:
        # It fades too fast for a track. A copy then needs its rate, to tell whether it is celestial.
        rate = starter.rate(transmitter.visibilities(scan))[0]
        removable |= phases.to_next(phases.track(rate)) < INCOHERENT / 2
    if removable and phases.are_outside_field(starter, doubt):
        return replace(transmitter, rate=rate), Verdict.RFI
    return transmitter, Verdict.SKY if min(own, as_sky) < INCOHERENT else Verdict.NOISE


def apart_from(transmitter: Transmitter, others: Sequence[Transmitter]) -> Transmitter:
    """Without the part of its signatures that lies along theirs.

    Transmitters that are smeared alike fit as well in any rotation, which puts much of a strong one in a
    weak one's signatures.
    """
    theirs = np.stack([each.signatures for each in others], axis=-1)
    # The inverse of one that has shrunk to nothing would overflow.
    theirs, own = theirs * (squared(theirs) > NOTHING), transmitter.signatures[..., None]
    return replace(transmitter, signatures=(own - theirs @ (np.linalg.pinv(theirs) @ own))[..., 0])


def could_be_sky(
    untraced: Sequence[Transmitter], proven: Sequence[Transmitter], scan: Scan, slow: Array
) -> Array:
    """The series (channel, polarisation) in which some fits that follow no track could together be sky.

    A transmitter that does follow one shows how steady the gains are. That bounds what they make of the
    `slow` part and of the model, and sky then needs no spare modes.
    """

    def power(values: Array) -> Array:
        return (squared(values) * scan.weight[:, :, None]).sum(axis=(0, 3))

    def scatter(each: Transmitter) -> float:
        phases = Phases(each, scan)
        return float(phases.in_time(phases.track(each.rate)))

    values = sum(
        (apart_from(each, proven).visibilities(scan) for each in untraced), np.zeros_like(scan.values)
    )
    unsteady = GAIN_MARGIN * min(map(scatter, proven)) * power(scan.with_model(slow))
    if scan.model is not None:
        # A model that flares is fast itself, and so is what even steady gain errors leave of it.
        unsteady += power(SlowSky(scan).fast(np.broadcast_to(scan.model, scan.values.shape)))
    # Setting a source apart from q of p dimensions changes 2 q / p of it.
    fraction = NEVER_SO_FAST + 2 * len(proven) / live_antennas(scan.weight).sum(axis=-1).max()
    return power(SlowSky(scan, 0).fast(values)) <= np.maximum(fraction * power(values), unsteady)


@remembered
def held_power(transmitter: Transmitter, scan: Scan) -> Array:
    """The weighted power (integration, channel, polarisation) of its visibilities."""
    return np.vecdot(squared(transmitter.visibilities(scan)), scan.weight[:, :, None])


def strays(transmitter: Transmitter, scan: Scan, variance: float) -> Array:
    """The series (channel, polarisation) in which it holds more than noise, and not what it is in the rest.

    Each has signatures of its own, so where a transmitter is faint or absent they can take a line instead.
    """
    antennas = live_antennas(scan.weight).sum(axis=(0, 2))[:, None].astype(float)
    gain = ratio(held_power(transmitter, scan).sum(axis=0) / variance, antennas)
    if gain.size == 1 or not (loud := gain > NOISE_FIT).any():
        return np.zeros(gain.shape, bool)
    phases = Phases(transmitter, scan)
    track = phases.track(transmitter.rate)
    own, as_sky = (
        phases.in_time(each, False).reshape(gain.shape) for each in (track, phases.sky_track(track))
    )
    # Noise holds a gain of 1. Half of the rest must follow the track as well as the best series does.
    coherent = own[loud].min() - 2 * np.log((1 - 1 / np.maximum(gain, NOISE_FIT)) / 2)
    chance = CHANNEL_FALSE_ALARM ** (-2 / max(phases.antennas - 1, 1)) - 1

    def beats_sky(own: Array, as_sky: Array, coherent: Array) -> Array:
        return (own < coherent) & (as_sky - own > np.minimum(chance * own, INCOHERENT / 2))

    follows = beats_sky(own, as_sky, coherent)
    if (loud & ~follows).any() and transmitter.delay is not None:
        own, undelayed = map(phases.to_neighbours, phases.across(transmitter.delay))
        linked = beats_sky(own, undelayed, (coherent[1:] + coherent[:-1]) / 2)
        follows[1:] |= linked
        follows[:-1] |= linked
    if (loud & ~follows).any() and not transmitter.rate.any() and phases.antennas > FEWEST_FOR_PULSES:
        own, as_any_sky = (each.reshape(gain.shape) for each in phases.as_pulse(False))
        follows |= own < np.minimum(coherent, np.minimum(as_sky, as_any_sky) / 2)
    return loud & ~follows & (loud & follows).any()
