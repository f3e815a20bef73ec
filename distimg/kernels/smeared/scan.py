"""One scan of adjacent channels, and its sky: on each baseline, the slow part of the time series."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import EARTH_RATE, LIGHT_SPEED
from distimg.kernels.loops import LANES
from distimg.kernels.matrices import baseline_vectors, live_antennas, ratio
from distimg.kernels.smeared.surfaces import Freedom

# Modes on each baseline beyond those that the fringe rates of the field need, for drifting gains.
SPARE_MODES = 2
# A mode holds sky where its power is over this many times the noise.
SKY_ABOVE = 2.0
# Every baseline's mean is allowed this power over its noise, so that a fit takes little of a faint sky.
FAINT_SKY = 4.0
# A line is allowed so many times its power, as no sky model gives back what a fit takes. 10 to 300 do alike.
LINE_FREEDOM = 10.0
ROUNDING = 1e-6
# A scan's visibilities are about 1. A power under this is nothing, and its inverse fits single precision.
NOTHING = 1e-20


@dataclass(frozen=True, eq=False)
class Scan:
    """What the search for transmitters is given."""

    values: Array  # (integration, channel, polarisation, baseline); 0 where there are no data
    weight: Array  # (integration, channel, baseline), in proportion to the inverse variance; as precise
    seconds: Array  # (integration,)
    duration: float  # of an integration
    frequencies: Array  # (channel,)
    width: float  # of a channel
    uvw: Array  # (integration, antenna, 3) metres
    radius: float  # of the field in radians: sky may be anywhere within it
    only_field: bool = True  # no sky beyond it is wanted
    model: Array | None = None  # like the values, or for both polarisations: the sky that was taken from them
    samples: float = np.inf  # in a matrix
    levelled: bool = True  # the weights allow for each antenna's noise, as measured
    brightness: Array | None = None  # (integration,) factors on the sky; see `jumps`
    memory: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)  # see `model.remembered`

    @property
    def clock(self) -> Array:
        """The time of each integration, from −1 to 1."""
        return 2 * (self.seconds - self.seconds[0]) / np.ptp(self.seconds) - 1

    @property
    def stretch(self) -> Array:
        """Each channel's frequency over the mean."""
        return self.frequencies / self.frequencies.mean()

    @property
    def alive(self) -> Array:
        """The antennas that have data."""
        return live_antennas(self.weight.sum(axis=(0, 1)))

    @property
    def smooth(self) -> Freedom:
        """The changes of a smearing that keep it to surfaces over the antennas with data."""
        if "smooth" not in self.memory:
            middle, alive = self.uvw[len(self.uvw) // 2], self.alive
            self.memory["smooth"] = Freedom.smooth((middle - middle[alive].mean(axis=0)) * alive[:, None])
        return self.memory["smooth"]

    def with_model(self, values: Array) -> Array:
        """With the sky model put back, if one was taken from them."""
        return values if self.model is None else values + self.model

    def power(self, values: Array) -> Array:
        """(integration, channel, baseline) of some visibilities: weighted, and in one polarisation."""
        from distimg.kernels.loops.slow import weighted_power

        weight, result = np.ascontiguousarray(self.weight), np.empty(self.weight.shape, self.weight.dtype)
        values = np.ascontiguousarray(values, np.result_type(weight, 1j)).reshape(-1, *values.shape[2:])
        weighted_power(values, weight.reshape(len(values), -1), result.reshape(len(values), -1))
        return result


def sky_cycles(uvw: Array, frequency: float, radius: float) -> Array:
    """The most cycles per second that sky within `radius` makes on each baseline, for uvw (antenna, 3)."""
    return np.linalg.norm(baseline_vectors(uvw), axis=-1) * (frequency / LIGHT_SPEED * EARTH_RATE * radius)


@dataclass(frozen=True, eq=False)
class Modes:
    """U, such that U Uᵀ gives the sky's part of a weighted time series; see `loops.slow`."""

    vectors: Array
    counts: Array
    most: int  # modes that any baseline may have
    integrations: int

    def workspace(self) -> Array:
        return np.zeros((self.integrations + 2 * self.most, 2, 2 * LANES), self.vectors.dtype)


@dataclass(frozen=True, eq=False)
class Parts:
    """Some visibilities, less their slow part."""

    fast: Array
    held: Array  # (mode, channel, baseline) the power of the slow part, in one polarisation
    loudness: Array  # (baseline,) the weighted power of the fast part, likewise


class SlowSky:
    """Polynomials in time, as many on each baseline as sky needs there, and never all."""

    def __init__(self, scan: Scan, spare: int = SPARE_MODES) -> None:
        count, self.root = len(scan.seconds), np.sqrt(scan.weight)
        rates = sky_cycles(scan.uvw[count // 2], scan.frequencies[-1], scan.radius)
        self.cycles = rates * np.ptp(scan.seconds)  # (baseline,) the most that sky makes
        # A wave of c cycles needs polynomials up to the degree πc.
        needed = 1 + np.rint(np.pi * self.cycles)
        counts = np.maximum(np.minimum(needed + spare, count // 2), np.minimum(needed, count))
        self._allowed = np.arange(counts.max())[:, None] < counts  # (mode, baseline)
        self.needed = np.arange(counts.max())[:, None] < needed  # those that are not spare
        polynomials = np.polynomial.chebyshev.chebvander(scan.clock, len(self._allowed) - 1)
        if scan.brightness is not None:
            polynomials *= scan.brightness[:, None]
        self._basis = np.ascontiguousarray(np.linalg.qr(polynomials)[0].T)
        self._typical, self._live = np.sqrt(scan.weight.mean(axis=(0, 1))), np.any(scan.weight, axis=0)
        self.fast_fraction = np.empty_like(self.root)
        self.free = self._modes(np.where(self._allowed, np.inf, 0)[:, None], self.fast_fraction)
        self.fast_fraction.clip(0, out=self.fast_fraction)
        self._has_fast = (self.fast_fraction > ROUNDING).astype(self.root.dtype)
        self.freedom = self.fast_fraction.sum(axis=(0, 1), dtype=float)  # (baseline,)

    def modes(self, power: Array) -> Modes:
        """For the Wiener estimate of modes with this `power` (mode, [channel,] baseline) over the noise."""
        return self._modes(power.reshape(len(power), -1, power.shape[-1]), self.root[:0])

    def _modes(self, power: Array, fraction: Array) -> Modes:
        from distimg.kernels.loops.slow import make_modes

        integrations, channels, baselines = self.root.shape
        work, real = np.empty((len(power), integrations + len(power), LANES)), self.root.dtype
        power, held = (
            np.ascontiguousarray(power, real),
            np.zeros((*power.shape[:2], baselines + -baselines % LANES), bool),
        )
        np.greater(power, 0, out=held[..., :baselines])
        # The truth values of a set of lanes are the bytes of one integer.
        counts = np.count_nonzero(held.view(f"u{LANES}"), axis=0).repeat(channels // power.shape[1], axis=0)
        vectors = np.empty(((counts * (2 * integrations + counts + 1)).sum() // 2, LANES), real)
        make_modes(self.root, self._basis, power, self._typical, work, vectors, fraction)
        return Modes(vectors, counts, len(power), integrations)

    def power(self, parts: Parts, variance: float) -> Array:
        """The sky's power (mode, channel, baseline) over the noise: alike in all channels but a line's."""
        held, live = parts.held, self._live
        levels = ratio(held[0].sum(axis=-1) / variance, live.sum(axis=-1).astype(float))
        heard = np.sort(levels[live.any(axis=-1)])
        line = levels > SKY_ABOVE * max(float(heard[(len(heard) - 1) // 2]), 1.0)
        share = ratio(1 / variance, live[~line].sum(axis=0).astype(float)).astype(held.dtype)
        measured = (held[:, ~line] if line.any() else held).sum(axis=1, keepdims=True) * share
        if line.any():
            measured = np.maximum(measured, held * (LINE_FREEDOM / variance * line[:, None]))
        power = (measured - 1) * (self._allowed[:, None] & (measured > SKY_ABOVE))
        power[0] = np.maximum(power[0], FAINT_SKY)
        return power

    def surprise(self, parts: Parts, variance: float) -> float:
        """Minus the log-likelihood of the slow part, given the powers that it shows."""
        measured = parts.held.mean(axis=1, dtype=float) / variance
        return float(np.log(measured.clip(1)).sum() * np.prod(parts.fast.shape[1:3]))

    def _less(self, values: Array, modes: Modes, kept: Array) -> Parts:
        from distimg.kernels.loops.slow import take_slow

        real, (channels, polarisations, baselines) = self.root.dtype, values.shape[1:]
        values = np.ascontiguousarray(values, np.result_type(real, 1j))
        held, loudness = (
            np.zeros((modes.most, channels, baselines), real),
            np.zeros(baselines, real),
        )
        fast = np.empty_like(values)
        take_slow(
            values, self.root, modes.vectors, modes.counts, kept, modes.workspace(), fast, held, loudness
        )
        return Parts(fast, np.multiply(held, 1 / polarisations, out=held), loudness / polarisations)

    def parts(self, values: Array) -> Parts:
        """What no sky could be. Where there is no such part it is 0, as the rounding would be the sky's."""
        return self._less(values, self.free, self._has_fast)

    def fast(self, values: Array) -> Array:
        return self.parts(values).fast

    def without_sky(self, values: Array, modes: Modes) -> Array:
        """Visibilities less their sky, and 0 where there are no data."""
        return self._less(values, modes, np.ones_like(self.root)).fast

    def part(self, values: Array, modes: Modes) -> Array:
        """The sky in some visibilities."""
        return values * (self.root > 0)[:, :, None] - self.without_sky(values, modes)

    def modes_of(self, values: Array) -> Modes:
        """Those of the sky in some visibilities, by their own measure of the noise."""
        variance = float(np.median(self.variances(parts := self.parts(values))))
        return self.modes(self.power(parts, variance)) if variance > 0 else self.free

    def clear_sky(self, values: Array, parts: Parts | None = None) -> Array:
        """The sky in the modes of some visibilities that are well above the noise.

        A copy makes up for what a filter takes of the rest. It could not for a mode that is half shrunk.
        """
        parts = parts or self.parts(values)
        if not (variance := float(np.median(self.variances(parts)))) > 0:
            return self.part(values, self.free)
        power = self.power(parts, variance)
        return self.part(values, self.modes(power * (power > FAINT_SKY)))

    def variances(self, parts: Parts) -> Array:
        """Of a visibility of unit weight, on each baseline that has a fast part to measure it by."""
        enough = self.freedom > 0.5
        return parts.loudness[enough] / self.freedom[enough] if enough.any() else np.zeros(1)
