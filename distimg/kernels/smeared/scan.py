"""One scan of adjacent channels, and its sky: on each baseline, the slow part of the time series."""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.fringes import EARTH_RATE
from distimg.kernels.matrices import baseline_antennas, ratio, squared

# Modes on each baseline beyond those that the fringe rates of the field need, for drifting gains.
SPARE_MODES = 2
# A mode holds sky where its power is over this many times the noise.
SKY_ABOVE = 2.0
# Every baseline's mean is allowed this power over its noise, so that a fit takes little of a faint sky.
FAINT_SKY = 4.0
# A line is allowed so many times its power, as no sky model gives back what a fit takes. 10 to 300 do alike.
LINE_FREEDOM = 10.0
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Scan:
    """What the search for transmitters is given."""

    values: Array  # (integration, channel, polarisation, baseline); 0 where there are no data
    weight: Array  # (integration, channel, baseline), in proportion to the inverse variance
    seconds: Array  # (integration,)
    duration: float  # of an integration
    frequencies: Array  # (channel,)
    width: float  # of a channel
    uvw: Array  # (integration, antenna, 3) metres
    radius: float  # of the field in radians: sky may be anywhere within it
    only_field: bool = True  # no sky beyond it is wanted

    @property
    def clock(self) -> Array:
        """The time of each integration, from −1 to 1."""
        return 2 * (self.seconds - self.seconds[0]) / np.ptp(self.seconds) - 1


def sky_cycles(uvw: Array, frequency: float, radius: float) -> Array:
    """The most cycles per second that sky within `radius` makes on each baseline, for uvw (antenna, 3)."""
    first, second = baseline_antennas(len(uvw))
    return np.linalg.norm(uvw[second] - uvw[first], axis=-1) * (frequency / LIGHT_SPEED * EARTH_RATE * radius)


class SlowSky:
    """Polynomials in time, as many on each baseline as sky needs there, and never all."""

    def __init__(self, scan: Scan) -> None:
        count, self._root = len(scan.seconds), np.sqrt(scan.weight)
        cycles = sky_cycles(scan.uvw[count // 2], scan.frequencies[-1], scan.radius) * np.ptp(scan.seconds)
        # A wave of c cycles needs polynomials up to the degree πc.
        needed = 1 + np.rint(np.pi * cycles)
        counts = np.maximum(np.minimum(needed + SPARE_MODES, count // 2), np.minimum(needed, count))
        self._allowed = np.arange(counts.max())[:, None] < counts  # (mode, baseline)
        self._basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(scan.clock, len(self._allowed) - 1))[
            0
        ].T
        self.free = self.modes(np.where(self._allowed, np.inf, 0))
        self.fast_fraction = (scan.weight > 0) * (1 - (self.free**2).sum(axis=1).swapaxes(0, 1)).clip(0)

    def modes(self, power: Array) -> Array:
        """U (channel, mode, integration, baseline): U Uᵀ gives the sky's part of a weighted time series.

        That is the Wiener estimate, for modes with this `power` (mode, [channel,] baseline) over the noise.
        """
        power = power.reshape(len(power), -1, power.shape[-1])
        used = np.flatnonzero(power.any(axis=(1, 2))).max(initial=-1) + 1
        root, (count, channels, baselines) = self._root.swapaxes(0, 1), self._root.shape
        typical = np.sqrt((root**2).mean(axis=(0, 1)))
        # Gram-Schmidt, on series that are each extended by an entry for their prior.
        vectors = np.zeros((channels, used, count + used, baselines))
        for n in range(used):
            vector = vectors[:, n]
            vector[:, :count] = root * self._basis[n, :, None] * (power[n, :, None] > 0)
            vector[:, count + n] = typical * np.sqrt(ratio(1.0, power[n]) + 1e-12)
            for earlier in vectors[:, :n].swapaxes(0, 1):
                vector -= earlier * np.einsum("fkb,fkb->fb", earlier, vector)[:, None]
            vector *= np.sqrt(ratio(1.0, np.einsum("fkb,fkb->fb", vector, vector)))[:, None]
        return np.ascontiguousarray(vectors[:, :, :count])

    def power(self, values: Array, variance: float) -> Array:
        """The sky's power (mode, channel, baseline) over the noise: alike in all channels but a line's."""
        measured = squared(self._amounts(values, self.free)).mean(axis=1).swapaxes(0, 1) / variance
        live = self._root.any(axis=0)  # (channel, baseline)
        levels = ratio(measured[0].sum(axis=-1), live.sum(axis=-1).astype(float))
        usual = np.quantile(levels[live.any(axis=-1)], 0.5, method="lower")
        line = (levels > SKY_ABOVE * max(float(usual), 1.0))[:, None]
        shared = ratio((measured * ~line).sum(axis=1), (live & ~line).sum(axis=0).astype(float))[:, None]
        measured = np.maximum(shared, LINE_FREEDOM * measured * line) if line.any() else shared
        power = np.where(self._allowed[:, None] & (measured > SKY_ABOVE), measured - 1, 0)
        power[0] = np.maximum(power[0], FAINT_SKY)
        return power

    def surprise(self, values: Array, variance: float) -> float:
        """Minus the log-likelihood of the slow part, given the powers that it shows."""
        measured = squared(self._amounts(values, self.free)).mean(axis=(0, 1)) / variance
        return float(np.log(measured.clip(1)).sum() * np.prod(values.shape[1:3]))

    def _amounts(self, values: Array, modes: Array) -> Array:
        weighted = values * self._root[:, :, None]
        real, imag = (np.einsum("fnkb,kfhb->fhnb", modes, part) for part in (weighted.real, weighted.imag))
        return real + 1j * imag

    def part(self, values: Array, modes: Array) -> Array:
        """The sky in some visibilities."""
        amounts = self._amounts(values, modes)
        real, imag = (np.einsum("fnkb,fhnb->kfhb", modes, part) for part in (amounts.real, amounts.imag))
        return (real + 1j * imag) * ratio(1.0, self._root)[:, :, None]

    def fast(self, values: Array) -> Array:
        """What no sky could be. Where there is no such part it is 0, as the rounding would be the sky's."""
        return (values - self.part(values, self.free)) * (self.fast_fraction > ROUNDING)[:, :, None]

    def modes_of(self, values: Array) -> Array:
        """Those of the sky in some visibilities, by their own measure of the noise."""
        variance = float(np.median(self.variances(self.fast(values))))
        return self.modes(self.power(values, variance)) if variance > 0 else self.free

    def estimate(self, values: Array) -> Array:
        """The sky in some visibilities."""
        return self.part(values, self.modes_of(values))

    def variances(self, fast: Array) -> Array:
        """Of a visibility of unit weight, on each baseline that has a fast part to measure it by."""
        power = (squared(fast).mean(axis=2) * self._root**2).sum(axis=(0, 1))
        freedom = self.fast_fraction.sum(axis=(0, 1))
        return power[freedom > 0.5] / freedom[freedom > 0.5] if (freedom > 0.5).any() else np.zeros(1)
