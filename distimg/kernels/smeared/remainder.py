"""What some transmitters leave of a scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.fit import refine
from distimg.kernels.smeared.leverage import leverage
from distimg.kernels.smeared.model import Transmitter, less
from distimg.kernels.smeared.scan import NOTHING, Modes, Scan, SlowSky
from distimg.kernels.smeared.screen import (
    antenna_levels,
    far_delayed,
    low_in_rank,
    phases_advance,
    unevenly_loud,
)
from distimg.kernels.smeared.surfaces import Freedom

# Of a fit: the fraction of χ² that its last steps may still gain, and the most steps.
Effort = tuple[float, int]
TRIAL, ROUGHLY, CLOSELY, FULLY = (0.02, 12), (0.02, 40), (0.005, 80), (5e-4, 80)
# Data without noise still have their rounding. The weighted power of a scan's visibilities is about 1.
ROUNDING = 1e-13
# A fit takes some hundredths of the noise, and more on some baselines than on others. After one, uneven
# baselines count only if they raise the mean variance so far over the median.
UNEVEN = 1.05
# Raw gains that differ between the feeds, or that no autocorrelations measure, raise it by up to 1.1.
RESTLESS = 1.25
# Sidelobes make antennas loud as raw gains do. With so many integrations and antennas, other tests tell.
FEWEST_TO_LEVEL = 8
# A slow part counts if it raises the power so far over that of the fast part.
SLOW_EXCESS = 1.5
# Of a small array's numbers, so that a transmitter that takes nearly all of the power still counts.
LEAST_LEFT = 0.25
# A fit is loose if the baselines that hold it decide over this fraction of it themselves; see `leverage`.
# That is so on up to ten antennas, and where smearing leaves few baselines. MeerKAT at 8 s has about 0.1.
LOOSE = 0.2


class Remainder:
    """It does not change: each step of a search gives a new one."""

    def __init__(self, scan: Scan, slow: SlowSky, transmitters: Sequence[Transmitter] = ()) -> None:
        self.scan, self.slow, self.transmitters = scan, slow, list(transmitters)
        self.left = less(scan.values, transmitters, scan)  # of no meaning where there are no data
        self.parts = slow.parts(self.left)
        self.fast = self.parts.fast
        # A fit that has overflowed is worse than any other.
        variances = np.nan_to_num(slow.variances(self.parts), nan=np.inf).clip(ROUNDING, 1 / NOTHING)
        # Of a visibility of unit weight, over the baselines: the lower quartile, the median and the mean.
        self.quiet, self.variance = np.quantile(variances, [0.25, 0.5]).tolist()
        self.unexplained = float(variances.mean())
        self._modes: Modes | None = None
        self._sky: Array | None = None
        self._noise: bool | None = None
        self._may_hide: bool | None = None
        self._loose: bool | None = None

    def of(self, transmitters: Sequence[Transmitter]) -> "Remainder":
        """What others leave of the same scan."""
        return Remainder(self.scan, self.slow, transmitters)

    def swapped(self, number: int, transmitter: Transmitter) -> "Remainder":
        return self.of([*self.transmitters[:number], transmitter, *self.transmitters[number + 1 :]])

    @property
    def modes(self) -> Modes:
        """Of the sky in it."""
        if self._modes is None:
            self._modes = self.slow.modes(self.slow.power(self.parts, self.variance))
        return self._modes

    def sky(self) -> Array:
        if self._sky is None:
            self._sky = self.slow.part(self.left, self.modes)
        return self._sky

    @property
    def total(self) -> float:
        """The mean power of a visibility of unit weight, slow part and all."""
        return float(self.scan.power(self.left).sum()) / np.count_nonzero(self.scan.weight)

    def may_hide_misfit(self) -> bool:
        """Whether the fit leaves a slow part, and that may be its own error and not sky."""
        if self._may_hide is None:
            slow = self._has_slow_part()
            self._may_hide = slow and (not self.is_noise() or any(map(self._lies_under, self.transmitters)))
        return self._may_hide

    def is_loose(self) -> bool:
        """Whether there is a slow part, and a fit rests on so few baselines that it can trade with that."""
        if self._loose is None:
            self._loose = self._has_slow_part() and max(map(self._leverage, self.transmitters)) > LOOSE
        return self._loose

    def _has_slow_part(self) -> bool:
        return bool(self.transmitters) and self.total > SLOW_EXCESS * self.unexplained

    def _leverage(self, transmitter: Transmitter) -> float:
        strength = self.scan.power(transmitter.visibilities(self.scan)).mean(axis=(0, 1)) / self.variance
        return float(ratio(leverage(strength) @ strength, strength.sum()))

    def _lies_under(self, transmitter: Transmitter) -> bool:
        """Whether most of the slow part is where sky could take the transmitter, and so any error in that."""
        model = transmitter.visibilities(self.scan)
        parts = model, self.slow.without_sky(model, self.modes), self.sky()
        own, held, slow = (self.scan.power(each).sum(axis=(0, 1)) for each in parts)
        return bool(ratio(held, own) @ slow < slow.sum() / 2)

    def gain(self, without: "Remainder") -> float:
        """The χ² that it has less in the fast part than another, for each antenna and matrix."""
        freedom = self.slow.freedom.sum() / np.count_nonzero(self.scan.weight.sum(axis=-1))
        left, count = freedom / self.scan.uvw.shape[1], len(self.transmitters)
        if count > 1:
            # Each takes a number for each antenna, and on a small array that leaves few to measure the noise.
            left = max(left - count, LEAST_LEFT * left / count)
        return float((without.unexplained / self.unexplained - 1) * left)

    def slow_gain(self, without: "Remainder") -> float:
        """The same in the slow part."""
        before, after = (self.slow.surprise(each.parts, self.variance) for each in (without, self))
        return float((before - after) / np.prod(self.left.shape[:3]) / self.scan.uvw.shape[1])

    def is_noise(self) -> bool:
        """A quick test of whether it holds only noise and slow sky."""
        if self._noise is None:
            root = self.slow.root
            self._noise = bool(np.isfinite(self.parts.loudness).all()) and not (
                self._is_uneven()
                or low_in_rank(self.fast, root)
                or phases_advance(self.fast if len(root) > 2 else self.left, root)
                or (self.scan.only_field and far_delayed(self.left, root))
            )
        return self._noise

    def is_restless(self) -> bool:
        """Whether some baselines hold much more than noise and slow sky."""
        return self.unexplained > RESTLESS * self.variance and not self.is_noise()

    def _is_uneven(self) -> bool:
        """Whether some baselines are louder than others, and by more than raw gains could make them."""
        parts, freedom = self.parts, self.slow.freedom
        if not self.scan.levelled and min(len(self.left), self.scan.alive.sum()) >= FEWEST_TO_LEVEL:
            parts = replace(parts, loudness=parts.loudness / antenna_levels(parts.loudness, freedom))
        if self.transmitters and (each := self.slow.variances(parts)).mean() <= UNEVEN * np.median(each):
            return False
        return unevenly_loud(parts.loudness, freedom * self.left.shape[2])

    def fitted(
        self, free: Freedom | None, effort: Effort, start: list[Transmitter] | None = None
    ) -> "Remainder":
        """After a fit of its transmitters, or of others under its sky."""
        return self.of(
            refine(self.scan, self.modes, self.unexplained, start or self.transmitters, free, *effort)[0]
        )

    def fitted_evenly(self, loudest: float) -> "Remainder":
        """After a fit in which no baseline counts for more than RFI of `loudest` times the noise.

        Close antennas far from the rest hold each other so firmly that a plain fit cannot move them.
        """
        scan = self.scan
        power = sum(squared(each.visibilities(scan)).mean(axis=(0, 1, 2)) for each in self.transmitters)
        weight = scan.weight / (1 + power * scan.weight.mean(axis=(0, 1)) / (loudest * self.variance))
        even = replace(scan, weight=weight.astype(scan.weight.dtype))
        return self.of(refine(even, self.modes, self.variance, self.transmitters, None, *CLOSELY)[0])
