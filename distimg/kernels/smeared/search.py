"""Find and count the transmitters in a scan, and keep only those that sky cannot be."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.fringes import coherence, nearest_sky
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.fit import refine, signature_curvature
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.start import SIGMAS, Starter

MAX_TRANSMITTERS = 10
# The σ of the quick test that starts a search. Passing it wrongly, once in a thousand, only costs time.
SCREEN = 3.0
# With fewer integrations, taking out the slow part would spoil the phases that give the rate.
FAST_FROM = 4
# Fitting noise lowers χ² by up to 2 for each antenna and matrix. A transmitter must do better.
NOISE_FIT = 2.0
FALSE_ALARM = 1e-3
# A signature that keeps less coherence than this along any track is fitted noise.
COHERENT = 0.5


@dataclass(frozen=True, eq=False)
class Found:
    """The outcome for one scan."""

    transmitters: list[Transmitter]
    variance: float  # of a visibility of unit weight on the median baseline, after they are gone
    doubtful: bool  # something that is not noise is left, and it could be sky
    quiet: float  # the variance's lower quartile over the baselines
    final: bool  # subtracting a sky model first would not help
    sky: Array | None  # the slow part, if there are transmitters


class Search:
    """Transmitters are added one at a time, strongest first, and all are fitted together after each."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.slow = scan, SlowSky(scan)
        self.transmitters: list[Transmitter] = []
        self._update()

    def _update(self) -> None:
        """Measure the noise and the sky in what the transmitters leave."""
        scan, slow = self.scan, self.slow
        self.left = (
            scan.values
            - sum(each.visibilities(scan) for each in self.transmitters) * (scan.weight > 0)[:, :, None]
        )
        self.fast = self.left - slow.part(self.left, slow.free)
        variances = slow.variances(self.fast)
        # Data without noise still have their rounding.
        rounding = 1e-13 * float((squared(scan.values).mean(axis=2) * scan.weight).mean())
        self.variance = max(float(np.median(variances)) if len(variances) else 0.0, rounding)
        self.unexplained = max(float(np.mean(variances)) if len(variances) else 0.0, rounding)
        self.quiet = max(float(np.quantile(variances, 0.25)) if len(variances) else 0.0, rounding)
        self._modes: Array | None = None

    @property
    def modes(self) -> Array:
        if self._modes is None:
            self._modes = self.slow.modes(self.slow.power(self.left, self.variance))
        return self._modes

    def _without_sky(self) -> Array:
        return self.left - self.slow.part(self.left, self.modes)

    def _turning(self) -> Array:
        return self.fast if len(self.scan.seconds) >= FAST_FROM else self.left

    def anything_left(self) -> bool:
        """Whether phases advance from one integration to the next as those of noise do not."""
        values = self._turning() * np.sqrt(self.scan.weight)[:, :, None]
        advances = (values[1:] * values[:-1].conj()).imag.swapaxes(0, 2).reshape(-1, values.shape[-1])
        # Two halves of the data have their own noise, so what they agree on is signal.
        halves = [
            half.sum(axis=0) * np.sqrt(ratio(1.0, (half**2).sum(axis=0)))
            for half in np.array_split(advances, 2)
        ]
        agreement = halves[0] * halves[1]
        return bool(len(advances) < 2 or agreement.sum() > SCREEN * np.sqrt((agreement**2).sum()))

    def _fit(
        self, start: list[Transmitter], free: bool, tolerance: float = 0.02, steps: int = 40
    ) -> tuple[list[Transmitter], float]:
        return refine(self.scan, self.modes, self.unexplained, start, free, tolerance, steps)

    def _take(self, transmitters: list[Transmitter]) -> None:
        self.transmitters = transmitters
        self._update()

    def run(self) -> Found:
        doubtful, starter = False, None
        limit = min(MAX_TRANSMITTERS, max(self.scan.uvw.shape[1] // 4, 1))
        while len(self.transmitters) < limit and self.anything_left():
            starter = starter or Starter(self.scan)
            rate, sigmas = starter.rate(self._turning())
            if sigmas < SIGMAS:
                break
            before, unexplained, variance = self.transmitters, self.unexplained, self.variance
            self._take(self._fit([*before, starter.guess(self._turning(), rate, variance, False)], False)[0])
            self._guess_again(starter, False)
            self._take(self._fit(self.transmitters, True)[0])
            if self.anything_left():
                self._guess_again(starter, True)
                self._take(self._fit(self.transmitters, True, 0.005)[0])
            gain = (unexplained / self.unexplained - 1) * (self.scan.uvw.shape[1] - 1) / 2
            newest, outcome = self._identified(self.transmitters[-1], starter)
            self.transmitters, doubtful = [*self.transmitters[:-1], newest], outcome == "sky"
            if gain < NOISE_FIT or outcome != "rfi":
                self._take(before)
                break
        for _ in range(3 if self.transmitters else 0):
            self._take(self._fit(self.transmitters, True, 5e-4, 80)[0])
        if starter is None or not self.transmitters:
            return Found([], self.variance, doubtful, self.quiet, starter is None, None)
        transmitters = [self._identified(each, starter)[0] for each in self.transmitters]
        sky = self.slow.part(self.left, self.modes)
        rfi, under = (
            (squared(v).mean(axis=2) * self.scan.weight).sum() for v in (self.scan.values - self.left, sky)
        )
        return Found(
            transmitters, self.variance, doubtful, self.quiet, bool(under < rfi and not doubtful), sky
        )

    def _guess_again(self, starter: Starter, by_amplitude: bool) -> None:
        """Each transmitter is easier to place once the others are out."""
        for number in reversed(range(len(self.transmitters))):
            old, rest = self.transmitters[number], self._without_sky()
            own = rest + old.visibilities(self.scan)
            new = starter.guess(own, starter.rate(own)[0], self.variance, by_amplitude, old.signatures)
            old = replace(old, rate=new.rate, delay=new.delay)
            alone = replace(self.scan, values=self.left + own - rest)
            fits = [
                refine(alone, self.modes, self.unexplained, [each], by_amplitude, 0.02, 12)
                for each in (old, new)
            ]
            (best,), _ = min(fits, key=lambda fit: fit[1])
            self._take([*self.transmitters[:number], best, *self.transmitters[number + 1 :]])

    def _identified(self, transmitter: Transmitter, starter: Starter) -> tuple[Transmitter, str]:
        """The transmitter with its rate as fitted, and whether it is `rfi`, could be `sky`, or is `noise`."""
        scan, frequency = self.scan, self.scan.frequencies.mean()
        curvature = signature_curvature(transmitter, scan)
        # An antenna counts by the RFI that its baselines hold.
        held = np.sqrt(curvature.mean(axis=0) / curvature.max()) * transmitter.signatures
        weights = squared(held).sum(axis=(0, 1, 2))
        antennas = weights.sum() ** 2 / (weights @ weights)
        series = held.reshape(len(held), -1, held.shape[-1])
        stretch = np.repeat(scan.frequencies / frequency, held.shape[2])[:, None]

        def track(rate: Array) -> Array:
            own = np.multiply.outer(scan.seconds - scan.seconds.mean(), rate)
            return (scan.uvw[..., 2] + own) * (frequency / LIGHT_SPEED)

        def scatter(phases: Array) -> float:
            """The variance of the signature's phases about a track."""
            return -np.log(np.clip(coherence(series, phases[:, None] * stretch), 0.01, 1 - 1e-6))

        rate = starter.rate(transmitter.visibilities(scan), snap=False)[0]
        moving, still = scatter(track(rate)), scatter(track(0 * rate))
        moves = fits_better(moving, still, antennas - 3)
        own, transmitter = moving if moves else still, replace(transmitter, rate=rate * moves)
        as_sky = scatter(nearest_sky(scan.uvw, frequency, track(transmitter.rate), weights, scan.radius))
        if min(moving, still, as_sky) > -np.log(COHERENT):
            return transmitter, "noise"
        return transmitter, "rfi" if fits_better(own, as_sky, antennas - 1 - 2 * moves) else "sky"


def fits_better(scatter: float, other: float, freedom: float) -> bool:
    """Whether one track leaves so much less of a signature's phases than another that it is no chance.

    Gains that drift at random come that close to a track with probability (scatter / other)^(freedom / 2).
    """
    return bool(freedom > 0 and 2 * scatter < other and (scatter / other) ** (freedom / 2) < FALSE_ALARM)
