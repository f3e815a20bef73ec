"""Why the top of a matrix's spectrum cannot be sky. Each rule is one method; see docs/filtering.md.

A candidate is an eigenvector of what is left of one matrix. The rules compare it with the other
matrices of its block, and none needs an image of the sky, a model of it or calibrated gains.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.carriers import Carriers
from distimg.kernels.detection import CROWD, Spectra
from distimg.kernels.fringes import POLAR_CAP, ground_phases, holds_polar_cap, nearest_sky
from distimg.kernels.horizon import Horizon
from distimg.kernels.matrices import (
    adjoint,
    baseline_product,
    baseline_vectors,
    ratio,
    squared,
)
from distimg.kernels.sighting import peak_of
from distimg.kernels.steering import chance_overlap, phasors, steering
from distimg.kernels.stillness import (
    MOST,
    Candidates,
    exactly_still,
    mostly_still,
    recurring,
    scaled_sum,
    top_held,
)
from distimg.kernels.wander import GAP, wanders

# The sky's top eigenvalue changes by less than this factor between neighbouring matrices, unless it
# flares or is a line. The lower quartile of the neighbours is their quiet level.
BURST, QUIET, NEIGHBOURS, FEWEST_CHANNELS = 4, 0.25, 8, 4
# What is neither a burst nor still must stand this far above the ceiling, so that few sources could make it.
CLEAR = 2
# A candidate with this much of its power towards a source that is known is that source.
LIKE_SOURCE = 0.3
# The audit picks the best of 10⁴ beams, so a transmitter's sidelobes pass this chance once in a hundred.
SIDELOBE_CHANCE = 1e-6
# A source's image has a peak of 1. What stays under the first of these is formless on any array, and nothing
# over the second is: gain errors of 30° leave that much. Between them, random phases are MISSED so often.
FORMLESS, MISSED = (0.4, 0.75), 0.02
# The squared mean amplitude over the mean power is π / 4 through sidelobes, and this if gains differ by 33%.
EVEN = 0.9


@dataclass(eq=False)
class Evidence:
    """A `Judge` for one block, whose matrices are numbered by (integration, channel, polarisation)."""

    uvw: Array  # (integration, antenna, 3) metres
    frequencies: Array
    radius: float  # sky may be anywhere within so many radians of the centre
    wanted: float | None  # and is not wanted beyond so many; None if all of it is
    zenith: Array | None  # (integration, 3), for antennas that see the whole sky
    pole: Array  # (3,)
    protected: Array  # (source, 3) directions in which the audit found sky
    model: Array | None = None  # (integration, channel, polarisation or 1, baseline) the subtracted sky
    spared: Array | None = None  # (matrix,) those to leave alone
    calibrated: bool = False  # see `solvers.calibrated`
    # The weights (matrix, baseline), and the most power (matrix,) that steady sky and noise have under them.
    loudest: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        self._carriers = Carriers(self.uvw, self.frequencies)
        self._rings: dict[tuple[int, int], Horizon] = {}  # by integration and channel

    def __call__(self, spectra: Spectra, active: Array) -> tuple[Array, Array]:
        numbers = np.arange(len(spectra.values)).reshape(len(self.uvw), -1)  # (integration, series)
        judged = active if self.spared is None else active[~self.spared[active]]
        top, ceiling = spectra.values[numbers, 0], spectra.ceiling[numbers]
        asked, still = (
            np.isin(numbers, judged) & (top > spectra.thermal[numbers]),
            np.zeros(numbers.shape, int),
        )
        wandering = self._wandering(spectra, numbers, asked)
        asked[asked] = ~self._protected(spectra, numbers[asked], MOST)
        if len(series := np.flatnonzero(asked.any(axis=0))):
            still[:, series] = self._still_on_the_ground(spectra, numbers[:, series], asked[:, series])
        asked &= still == 0
        asked[asked] = ~self._like_the_model(spectra, numbers[asked])
        found = asked & self._unsteady(spectra, numbers) if asked.any() else asked
        asked &= found | (top > ceiling)
        steady = asked & ~found
        if not self._is_snapshot():
            if self.wanted is None and self.model is None and self.zenith is None:  # no audit will follow
                found[found] = ~_evenly_received(spectra, numbers[found])
            found = self._carriers.not_carried(spectra, numbers, found, self.radius)
        if self.calibrated:
            found[steady] |= self._formless(spectra, numbers[steady])
        low = np.zeros_like(still)
        if self.zenith is not None:
            low[asked] = self._on_the_horizon(spectra, numbers[asked])
        else:
            # Bursts go apart from the rest, which may be sky that they hide.
            for each in (steady, asked & ~steady & ~found):
                found |= self._not_in_the_image(spectra, numbers, each & (top > CLEAR * ceiling))
        if self.loudest is not None:
            found[asked] |= self._too_loud(spectra, numbers[asked])
        counts = still + np.maximum(found | wandering & (still == 0), low)
        circumstantial = (counts > still) | ((still > 0) & self._holds_the_cap())
        counts = np.where(
            (counts == 0) & np.isin(numbers, judged) & self._crowded(spectra, numbers), CROWD, counts
        )
        return counts.ravel()[active], circumstantial.ravel()[active]

    def _place(self, spectra: Spectra, matrices: Array) -> tuple[Array, Array]:
        """The integrations and channels of some matrices."""
        per_integration = len(spectra.values) // len(self.uvw)
        integrations, series = np.divmod(matrices, per_integration)
        return integrations, series * len(self.frequencies) // per_integration

    def _still_on_the_ground(self, spectra: Spectra, numbers: Array, asked: Array) -> Array:
        """By fringe rate: the leading candidates that other integrations hold too, fringe stopping undone."""
        frequencies, thermal = self.frequencies[self._place(spectra, numbers[0])[1]], spectra.thermal[numbers]
        unstop = phasors(ground_phases(self.uvw, frequencies), spectra.vectors.dtype)
        vectors = spectra.vectors[numbers] * unstop[..., None]
        rivals = self._rivals(squared(vectors[..., 0]).sum(axis=(0, 1)))
        found = Candidates(spectra.values[numbers], vectors, rivals, frequencies)
        still = exactly_still(found, spectra.ceiling[numbers])
        if len(rest := np.flatnonzero((asked & (still == 0)).any(axis=0))):
            top = found.values[..., :1] * (found.values[..., :1] > thermal[..., None])
            scale, own = (spectra.scale[numbers] * np.sqrt(ratio(1.0, top)))[:, rest], numbers[:, rest]
            summed = scaled_sum(spectra.remainder, own, scale * unstop[:, rest])
            more = mostly_still(found.take(rest), thermal[:, rest], summed)
            if more.any() and not self._holds_the_cap():
                # A resolved source is on the short baselines, where it turns too slowly to leave the ground.
                tracked = scaled_sum(spectra.remainder, own, scale)
                more *= top_held(vectors[:, rest], summed) > top_held(spectra.vectors[own], tracked)
            # A crowd recurs too, but cannot be counted to its end one by one.
            again = recurring(found.take(rest), thermal[:, rest]) & ~self._crowded(spectra, own)
            still[:, rest] = np.maximum(still[:, rest], np.maximum(more, again))
        return still * asked

    def _rivals(self, weights: Array) -> Array:
        """The turns per hertz (rival, integration, antenna) of the sky that moves least over the ground."""
        ground = ground_phases(self.uvw, np.ones(1))[:, 0]
        if not self._holds_the_cap():
            return np.array([ground, ground - nearest_sky(self.uvw, 1.0, ground, weights, self.radius)])
        across = np.linalg.svd(self.pole[None])[2][1:]
        ring = np.cos(POLAR_CAP) * self.pole + np.sin(POLAR_CAP) * np.concatenate([across, -across])
        return np.moveaxis(self.uvw @ ring.T, -1, 0) / LIGHT_SPEED

    def _holds_the_cap(self) -> bool:
        return self.zenith is not None or holds_polar_cap(
            float(np.arccos(min(abs(self.pole[2]), 1))), self.radius
        )

    def _is_snapshot(self) -> bool:
        """Whether the Earth turns no baseline by a wavelength, so that fringe rates tell nothing."""
        moves = self.uvw[-1] - self.uvw[0]
        return bool(np.linalg.norm(np.ptp(moves, axis=0)) * self.frequencies[-1] < LIGHT_SPEED)

    def _unsteady(self, spectra: Spectra, numbers: Array) -> Array:
        """By time and frequency: far above the quiet integrations, or in a snapshot the quiet channels."""
        alive = np.count_nonzero(spectra.scale, axis=-1)
        top, snapshot = np.where(alive > 1, spectra.values[:, 0], np.nan), self._is_snapshot()
        if not (snapshot or np.isfinite(spectra.power).any()):
            # Without autocorrelations the scale follows a burst, so that only the data's own units show it.
            level = (top * ratio(alive.astype(float), squared(spectra.scale).sum(axis=-1)))[numbers]
            return (level > BURST * lower_quartile(level, 0)) & (top > spectra.ceiling)[numbers]
        # An eigenvalue saturates at p − 1, as it is over all the power. This is over the rest of it.
        level = (top / (1 - top / (alive - 1).clip(1)).clip(1 / alive.clip(1)))[numbers]
        quiet = lower_quartile(level, 0).reshape(len(self.frequencies), -1)
        if snapshot and len(quiet) >= FEWEST_CHANNELS:
            padded = np.pad(quiet, ((NEIGHBOURS, NEIGHBOURS), (0, 0)), constant_values=np.nan)
            quiet = np.fmin(
                quiet, lower_quartile(sliding_window_view(padded, 2 * NEIGHBOURS + 1, axis=0), -1)
            )
        # A source that is fainter than its model raises the top too, but lowers the other end far more.
        return (level > BURST * quiet.ravel()) & (top > spectra.depth)[numbers]

    def _crowded(self, spectra: Spectra, numbers: Array) -> Array:
        """By time: the autocorrelations burst, and neither the model nor one dimension holds that."""
        top, power = spectra.values[numbers, 0], spectra.power[numbers]
        excess = power - BURST * lower_quartile(power, 0)
        found = (excess > 0) & (top > spectra.thermal[numbers]) & (top < CLEAR * spectra.ceiling[numbers])
        if len(some := numbers[found]):
            # On few antennas a flare is not clear of the ceiling, but its top is near the p − 1 baselines.
            live = [np.count_nonzero(each[some], axis=-1) for each in (spectra.remainder, spectra.scale)]
            as_flare = (1 - 1 / BURST) * EVEN * 2 * live[0] / live[1]
            found[found] = top[found] < as_flare
        if self.model is not None and found.any():
            flux = np.sqrt(squared(self._model_of(spectra, numbers)).mean(axis=-1))
            found &= flux - lower_quartile(flux, 0) < MOST * excess
        return found

    def _too_loud(self, spectra: Spectra, matrices: Array) -> Array:
        """By time: far above what is left of the matrices in which a transmitter is proven."""
        assert self.loudest is not None
        weight, limit = (each[matrices] for each in self.loudest)
        power = np.vecdot(squared(spectra.remainder[matrices]), weight)
        return power > limit * np.count_nonzero(weight, axis=-1)

    def _not_in_the_image(self, spectra: Spectra, numbers: Array, asked: Array) -> Array:
        """Not carried by any direction in it. If that has taken a source, the rest must also form none."""
        if self.wanted is None:
            return np.zeros_like(asked)
        found = self._carriers.not_carried(spectra, numbers, asked, self.wanted)
        if len(self.protected):
            found[found] = self._formless(spectra, numbers[found])
        return found

    def _wandering(self, spectra: Spectra, numbers: Array, asked: Array) -> Array:
        """By time: the antennas' shares of the power change, as they cannot under the whole sky."""
        found = np.zeros_like(asked)
        for series in np.flatnonzero(asked.any(axis=0) & (self.zenith is not None)):
            own = numbers[:, series]
            signatures = spectra.vectors[own] * ratio(1.0, spectra.scale[own])[..., None]
            found[:, series] = wanders(spectra.values[own], signatures, spectra.ceiling[own])
        found &= asked
        # Only gains that jump make a source do so, and they leave it unmixed.
        known = self._protected(spectra, numbers[found], FORMLESS[1])
        found[found] = ~(known | self._like_the_model(spectra, numbers[found]))
        return found

    def _horizons(self, spectra: Spectra, matrices: Array) -> Iterator[tuple[int, Horizon]]:
        assert self.zenith is not None
        for matrix, k, f in zip(matrices, *self._place(spectra, matrices), strict=True):
            if (k, f) not in self._rings:
                self._rings[k, f] = Horizon(self.uvw[k] * (self.frequencies[f] / LIGHT_SPEED), self.zenith[k])
            yield matrix, self._rings[k, f]

    def _on_the_horizon(self, spectra: Spectra, matrices: Array) -> list[int]:
        """By the horizon: how many leading candidates are plane waves from there."""
        clear = (spectra.values > spectra.ceiling[:, None]).sum(axis=-1).clip(1)
        return [
            horizon.leading(spectra.vectors[matrix, :, : clear[matrix]])
            for matrix, horizon in self._horizons(spectra, matrices)
        ]

    def _formless(self, spectra: Spectra, matrices: Array) -> Array:
        """Against calibrated gains: the candidate's image has no higher peak than random phases give."""
        found = np.zeros(len(matrices), bool)
        radius = min(self.radius if self.zenith is not None or self.wanted is None else self.wanted, 1)
        for n, (matrix, k, f) in enumerate(zip(matrices, *self._place(spectra, matrices), strict=True)):
            vector, baselines = spectra.vectors[matrix, :, 0], baseline_vectors(self.uvw[k])
            longest = np.hypot(*baselines[:, :2].T).max() * self.frequencies[f] / LIGHT_SPEED
            beams, antennas = max((2 * radius * longest) ** 2, 1), np.abs(vector).sum() ** 2
            chance = chance_overlap(MISSED / beams, antennas)
            own = baseline_product(vector)
            peak = peak_of(baselines, self.frequencies[f], own / np.abs(own).sum(), radius)[0]
            found[n] = peak < np.clip(chance, *FORMLESS)
        return found

    def _model_of(self, spectra: Spectra, matrices: Array) -> Array:
        assert self.model is not None
        per_channel = len(spectra.values) // len(self.uvw) // len(self.frequencies)
        return self.model[(*self._place(spectra, matrices), matrices % per_channel % self.model.shape[2])]

    def _like_the_model(self, spectra: Spectra, matrices: Array) -> Array:
        """Which candidates point at the sky model, as what a gain error or a flare leaves of it does."""
        if self.model is None or not len(matrices):
            return np.zeros(len(matrices), bool)
        model = self._model_of(spectra, matrices) * baseline_product(spectra.scale[matrices])
        overlap = np.vecdot(baseline_product(spectra.vectors[matrices, :, 0]), model).real
        return np.sqrt(2) * overlap > LIKE_SOURCE * np.linalg.norm(model, axis=-1)

    def _protected(self, spectra: Spectra, matrices: Array, surely: float) -> Array:
        """Which candidates are a source that the audit found. `surely` of their power in it is enough."""
        if not (len(self.protected) and len(matrices)):
            return np.zeros(len(matrices), bool)
        sources = steering(self.uvw, self.frequencies, self.protected)[self._place(spectra, matrices)]
        candidates = spectra.vectors[matrices, :, :1]
        overlaps = squared(adjoint(candidates) @ sources)[:, 0]
        antennas = np.abs(candidates).sum(axis=(1, 2)) ** 2
        sidelobes = chance_overlap(SIDELOBE_CHANCE, antennas)
        alike = overlaps.max(axis=-1) > np.maximum(sidelobes, LIKE_SOURCE) * antennas
        # A transmitter's sidelobes add up too. Sources mix in a candidate only if the next is as strong.
        mixed = spectra.values[matrices, 0] < GAP * spectra.values[matrices, 1]
        overlap = np.where(mixed, overlaps.sum(axis=-1), overlaps.max(axis=-1))
        alike |= overlap > surely * antennas
        if self.zenith is not None:
            # A few antennas give a transmitter on the horizon sidelobes that pass for a source.
            low = [
                each.share(spectra.vectors[n, :, 0]) for n, each in self._horizons(spectra, matrices[alike])
            ]
            alike[alike] = overlap[alike] > low * antennas[alike]
        return alike


def _evenly_received(spectra: Spectra, matrices: Array) -> Array:
    """Which candidates reach the antennas alike, as a flare in their main beams does under any phases."""
    amplitudes = np.abs(spectra.vectors[matrices, :, 0]).sum(axis=-1)
    return amplitudes**2 > EVEN * np.count_nonzero(spectra.scale[matrices], axis=-1)


def lower_quartile(levels: Array, axis: int) -> Array:
    """The lower quartile of the levels that are known, or NaN."""
    count = np.isfinite(levels).sum(axis=axis, keepdims=True)
    place = (QUIET * (count - 1).clip(0)).astype(int)
    return np.take_along_axis(np.sort(levels, axis=axis), place, axis).squeeze(axis)
