"""The audit of single integrations: a point that flares in one is put into the sky model.

A filter would null it or weight it down, as it does a burst of RFI. The model holds its departure from its
mean, so that the filters see a steady source, and no weight or null in one integration can cost its flux.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.model import Flares, Points
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.flares import (
    FILTERED,
    PLAIN,
    VIEWS,
    FlareFluxes,
    FlareSums,
    PowerWithRfi,
    Snapshots,
    Towards,
)
from distimg.kernels.aliases import has_aliases
from distimg.kernels.evidence import BURST
from distimg.kernels.matrices import baseline_vectors, live_antennas, ratio, squared
from distimg.kernels.peaks import between_pixels, first_of_each, local_maxima
from distimg.kernels.smeared.identify import RANDOM
from distimg.kernels.steering import chance_overlap
from distimg.kernels.stillness import MOST
from distimg.solvers.audit import audited_sky

# That RFI's sidelobes pass for a flare somewhere in the image: before the trial, which then only costs a
# search, and after it.
WORTH_A_TRIAL, FALSE_ALARM = 0.05, 1e-4
# A grating lobe is wide enough to be found at this height.
LOBE = 0.9
# The snapshots of one audit have about so many pixels in all, and are at most so many.
PIXELS, MOST_IMAGES = 2**20, 32
# A view shares its image with one more for every so many baselines, which leaves a source 8σ over them.
BASELINES_EACH = 32
# Each place is measured by one more pass through the filters, in so many baselines times integrations.
MOST_PLACES, MOST_ENTRIES = 4, 2**18
# Each costs two searches or more. A source counts again if it flares in more integrations than one trial has.
MOST_FLARES = 8
# A trial starts so many σ too high. It is repeated while that falls to under this fraction, as the fit of a
# transmitter takes some of the excess.
OVERSHOOT, CLOSE, ROUNDS = 3.0, 0.9, 3
# Gains and its own noise change a modelled source by this fraction, and no filter takes more than that.
LEAST_CHANGE = 0.1
# So many integrations give the level between the flares.
QUIET = 8
# Filters that pass less of a source do not measure it.
LEAST_PASSED = 0.05
# Filters also null what gain errors leave of a flare, and some of it with that. So their view is used only if
# it has under this fraction of the plain one's rms.
QUIETER = 0.5


@dataclass(frozen=True, eq=False)
class Fluxes:
    """The first four are (view, place, integration), and the others (integration,)."""

    flux: Array
    rms: Array  # of what that leaves on a baseline; infinite if it was not measured
    passed: Array  # the fraction of a source
    model: Array  # the sky model's flux, for both views
    antennas: Array
    rank: Array

    @classmethod
    def of(cls, sums: Towards) -> "Fluxes":
        weight, unit = sums.weight.sum(axis=-1), sums.unit.real.sum(axis=-1, dtype=float)
        flux, passed = ratio(sums.pull.real.sum(axis=-1), unit), ratio(unit, weight).clip(0)
        left = ratio(squared(sums.pull - flux[..., None] * sums.unit), sums.weight).sum(axis=-1)
        rms = np.where(passed > LEAST_PASSED, ratio(np.sqrt(left * weight), unit), np.inf)
        model = ratio(sums.model.real.sum(axis=-1), weight)
        return cls(
            flux, rms, passed, model, live_antennas(sums.weight).sum(axis=-1), ratio(sums.rank, weight)
        )

    @property
    def best(self) -> tuple[Array, int, Array]:
        """The index of the first place's better views.

        Filters have taken some of a flare if they change it by more than RFI's sidelobes could.
        """
        change, rms = np.abs(self.flux[PLAIN, 0] - self.flux[FILTERED, 0]), self.rms[:, 0]
        sidelobes = _by_chance(FALSE_ALARM, self.antennas) * np.hypot(change, rms[PLAIN])
        filtered = (rms[FILTERED] < QUIETER * rms[PLAIN]) & (change <= sidelobes)
        return np.where(filtered, FILTERED, PLAIN), 0, np.arange(len(self.rank))

    def high(self) -> Array:
        """Fluxes that err upwards, as a filter can null what is left over, but not what is missing."""
        return self.flux.clip(0) + OVERSHOOT * self.rms / self.antennas.clip(1)

    def significance(self, chance: float) -> Array:
        """Over 1 where a view is mostly a source, and more so than RFI is with this chance."""
        return ratio(self.flux, np.hypot(self.flux, self.rms)) / _by_chance(chance, self.antennas)

    def blind(self, chance: float) -> Array:
        """(place, integration) where the filters null a source, and by more than chance."""
        passed = self.passed[FILTERED]
        return (passed < LEAST_PASSED) & (
            1 - np.sqrt(passed) > _by_chance(chance, self.antennas + 1 - self.rank)
        )


def _by_chance(chance: float, antennas: Array) -> Array:
    """Random amplitudes have the wider tail on a large array, and random phases alone on a small one."""
    phases = 1 - RANDOM * chance ** (2 / np.maximum(antennas - 1, 1))
    return np.maximum(chance_overlap(chance, antennas), phases).clip(MOST)


def with_flare(data: Data, at: Solution, steady: float) -> Solution | None:
    """With one more flare in the model, if the filters took one. `steady` is the residual image's peak."""
    if at.sky.flares is not None and len(at.sky.flares.places) == MOST_FLARES:
        return None
    scores, most = at.filters.counts.outstanding, max(MOST_ENTRIES // data.header.baselines, 1)
    integrations = sorted(scores, key=lambda k: (-scores[k], k))[:most]
    if not integrations or not len(places := _peaks(data, at, integrations) + at.protected):
        return None
    found = Fluxes.of(data.reduce(FlareFluxes(integrations, lmn_from(places.l, places.m)), at).stacked())
    tries = len(integrations) * _beams(data)
    score = found.significance(WORTH_A_TRIAL / tries)
    score[PLAIN] = np.maximum(score[PLAIN], found.blind(WORTH_A_TRIAL / tries))
    # In one integration, a steady source that the model lacks can have its peak anywhere on a ridge.
    score *= found.high() > np.maximum(BURST * steady, LEAST_CHANGE * found.model)
    score *= ~_known(at.sky.flares, places, integrations, data.setup.grid.scale)
    if score.max() >= 1 and _is_ambiguous(data, FALSE_ALARM / tries):
        score *= found.high() > BURST * _rfi_elsewhere(
            data, at, np.array(integrations), score.max(axis=0) >= 1
        )
    for n in np.argsort(-score.max(axis=(0, 2)), kind="stable"):
        if not len(seen := np.flatnonzero(score[:, n].max(axis=0) >= 1)):
            break
        trial = Trial(data, at, places[n : n + 1], np.array(integrations)[seen])
        if better := trial.outcome(
            found.high()[score[:, n, seen].argmax(axis=0), n, seen], FALSE_ALARM / tries
        ):
            return better
    return None


def _known(flares: Flares | None, places: Points, integrations: list[int], pixel: float) -> Array:
    """(place, integration) where the model has a flare already. What that leaves is no second one."""
    if flares is None:
        return np.zeros((len(places), len(integrations)), bool)
    near = np.linalg.norm(places.table[:, None, 1:] - flares.places, axis=-1) < 2 * pixel
    return near @ (flares.flux != np.median(flares.flux, axis=1, keepdims=True))[:, integrations]


def _is_ambiguous(data: Data, chance: float) -> bool:
    """On a line or a grid, a transmitter's plane wave is a source's far more often than random phases are."""
    header = data.header
    overlap = min(float(_by_chance(chance, np.array(len(header.antennas)))), LOBE)
    return has_aliases(header.uvw[len(header.uvw) // 2], header.frequencies.mean(), overlap)


def _rfi_elsewhere(data: Data, at: Solution, integrations: Array, seen: Array) -> Array:
    """(place, 1) the highest amplitude with RFI, but for where each place is `seen` (place, integration)."""
    sums = data.reduce(PowerWithRfi(), at)
    power, weight = np.reshape(list(sums.values()), (-1, 2)).T
    others = [np.isin(list(sums), integrations[own], invert=True) for own in seen]
    return (np.sqrt(ratio(power, weight)) * others).max(axis=1, initial=0, keepdims=True)


def _beams(data: Data) -> float:
    """In the image, by the finest fringe."""
    header, grid = data.header, data.setup.grid
    extent = np.ptp(header.uvw[..., :2], axis=1).max() * header.frequencies[-1] / LIGHT_SPEED
    return float(np.clip(extent * grid.size * grid.scale, 1, grid.size)) ** 2


def _peaks(data: Data, at: Solution, integrations: list[int]) -> Points:
    """The highest of each snapshot of the first integrations, for those in which it stands out most."""
    grid, sky, rows = data.setup.grid, audited_sky(data, at), []
    images = int(np.clip(PIXELS // grid.size**2, 1, MOST_IMAGES))
    first = integrations[: max(images * (1 + data.header.baselines // BASELINES_EACH) // VIEWS, 1)]
    snapshots = data.reduce(Snapshots(first, min(images, VIEWS * len(first))), at)
    for image in () if snapshots is None else snapshots:
        # The flank of a mast reaches above the horizon.
        peaks = image * (sky & local_maxima(image) if data.setup.field.all_sky else sky)
        y, x = np.unravel_index([peaks.argmax()], image.shape)
        if peaks[y, x] > 0:
            rows.append(
                np.concatenate([peaks[y, x] / image.std(), *grid.to_lm(*between_pixels(image, y, x))])
            )
    found = Points(np.reshape(sorted(rows, key=lambda row: -row[0]), (-1, 3)))
    return found[first_of_each(found.table[:, 1:], grid.scale)][:MOST_PLACES]


@dataclass(frozen=True, eq=False)
class Trial:
    """Filters that are made under a first flux no longer take a flare, and so measure it."""

    data: Data
    at: Solution
    place: Points
    integrations: Array

    def outcome(self, start: Array, chance: float) -> Solution | None:
        """With the flare in the model, in those integrations in which it is no chance."""
        found, sums = min(self._rounds(start), key=lambda each: each[0].rms.min(axis=0).sum())
        if not (real := found.significance(chance)[found.best] > 1).any():
            return None
        flux, stacked = (found.flux[found.best] - self._level_between()) * real, sums.stacked()
        place = self._centred(flux, stacked.pull[found.best], stacked.unit[found.best])
        return self._with(place, flux, flux @ stacked.weight.sum(axis=-1) / sums.total)

    def _rounds(self, start: Array) -> Iterator[tuple[Fluxes, FlareSums]]:
        for _ in range(ROUNDS):
            sums = self._measured(self.integrations, self.data.search(self._with(self.place, start))[0])
            found = replace(change := Fluxes.of(sums.stacked()), flux=change.flux + start)
            yield found, sums
            high = found.high()[found.best]
            if not ((found.flux[found.best] > high / 2) & (high < CLOSE * start)).any():
                return
            start = high

    def _measured(self, integrations: Array, at: Solution) -> FlareSums:
        return self.data.reduce(FlareFluxes(integrations.tolist(), lmn_from(self.place.l, self.place.m)), at)

    def _level_between(self) -> float:
        """The residual's flux there in quiet integrations: negative once CLEAN has taken some of a flare."""
        quiet = np.setdiff1d(np.arange(len(self.data.header.times)), list(self.at.filters.counts.outstanding))
        if not (sums := self._measured(quiet[:: len(quiet) // QUIET + 1], self.at)).chosen:
            return 0.0
        found = Fluxes.of(sums.stacked())
        measured = found.flux[FILTERED, np.isfinite(found.rms[FILTERED])]
        return float(np.median(measured)) if len(measured) else 0.0

    def _centred(self, flux: Array, pull: Array, unit: Array) -> Points:
        """After one Newton step, from the slope of the phases that are left."""
        header, pixel = self.data.header, self.data.setup.grid.scale
        waves = baseline_vectors(header.uvw[self.integrations, :, :2]) * (
            header.frequencies.mean() / LIGHT_SPEED
        )
        slopes = (2 * np.pi * waves * flux[:, None, None]).reshape(-1, 2)
        curvature = slopes.T * unit.real.clip(0).ravel() @ slopes
        # A line of antennas leaves one direction open.
        step = np.linalg.lstsq(curvature, pull.imag.ravel() @ slopes, rcond=1e-3)[0]
        return Points(self.place.table + np.append(0, step.clip(-pixel, pixel)))

    def _with(self, place: Points, flux: Array, mean: float = 0) -> Solution:
        curve, sky = np.full(len(self.data.header.times), -float(mean)), self.at.sky
        curve[self.integrations] += flux
        old = sky.flares or Flares(np.zeros((0, 2)), np.zeros((0, len(curve))))
        flares = Flares(np.vstack([old.places, place.table[:, 1:]]), np.vstack([old.flux, curve]))
        return replace(self.at, sky=replace(sky, flares=flares))
