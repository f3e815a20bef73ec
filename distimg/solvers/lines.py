"""Spectral lines in a plane of many channels.

A filter that treats the channels differently would weight a line's flux wrongly, and an unmodelled line
hides RFI. So each bright source may depart from the smooth spectrum channel by channel. The departures have
no mean, which leaves the model's image and fluxes to CLEAN.
"""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Lines, Points, SkyModel
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.lines import ResidualSpectra, SpectraSums
from distimg.kernels.matrices import ratio
from distimg.kernels.scales import FWHM
from distimg.solvers.images import Gridded

# Noise passes so many σ in one of 10⁴ channels and sources in under one run of 10⁴.
SIGMAS = 6.0
# Each costs one more pass through the filters.
MOST_SOURCES = 8
# A channel that keeps less of its weight has RFI left, whose sidelobes do not average down as noise does.
DISTRUSTED = 0.7
# Those are 1 / antennas of its visibilities. With few antennas, a line must hold this much of them.
PLAINLY = 0.7
# Sources whose responses differ by less than this fraction of the strongest are not told apart. Nor is one
# measured in a channel whose filters pass less of it.
ALIKE = 0.03
# A line of half a visibility's noise makes its channel this much louder than the quietest.
LOUDER = 1.25


def stands_out(residual: Gridded, data: Data) -> bool:
    """Whether the residual visibilities of some channel could hold a bright line."""
    assert residual.by_channel is not None
    loudness = ratio(residual.by_channel, data.contents.channel_weight)[residual.by_channel > 0]
    return bool(len(loudness) and loudness.max() > LOUDER * loudness.min())


def outdates(new: Lines, old: Lines | None, peak: float) -> bool:
    """Whether a change of the lines could change the filters, or the residual by as much as its `peak`."""
    if old is None or old.flux.shape != new.flux.shape:
        return True
    return bool(np.abs(new.flux - old.flux).mean(axis=1).max() > peak)


@dataclass(frozen=True, eq=False)
class LineFit:
    """Of one band."""

    data: Data
    beam: Array  # (2, 2) the restoring beam's covariance
    smooth: Array  # (term, channel) the spectra that CLEAN may come to fit, orthonormal over the weights
    terms: int  # of those, that it does fit
    rms: float  # of the band's residual, sidelobes included

    def better(self, at: Solution) -> Lines | None:
        """The solution's lines and any new ones, fitted anew; None if the residual asks for no change."""
        sky, frequencies = at.sky, self.data.header.frequencies
        old = sky.lines or Lines(np.zeros((0, 2)), frequencies, np.zeros((0, len(frequencies))))
        places, known = self._places(sky, old.places), len(old.places)
        if not len(places):
            return None
        at = replace(at, sky=replace(sky, lines=replace(old, places=places[:known]) if known else None))
        if not known:
            sums = self.data.reduce(ResidualSpectra(lmn_from(*places.T), False), at)
            if not (np.abs(self._departures(ratio(sums.pull, sums.weight[:, None]), sums)[1]) > SIGMAS).any():
                return None
        sums = self.data.reduce(ResidualSpectra(lmn_from(*places.T), True), at)
        chosen = self._chosen(sums, known)
        change, sigmas = (
            self._departures(_fluxes(sums, chosen), sums, self.terms) if chosen else np.zeros((2, 0, 0))
        )
        # Spectral terms that have since been added take over their part.
        kept = self._without_smooth(old.flux.T, self.terms).T
        moved = np.abs(old.flux - kept).max(initial=0) + np.abs(old.flux).max(initial=0) * self._apart(
            places[:known], old.places
        ).max(initial=0)
        if not ((np.abs(sigmas) > SIGMAS).any() or moved > SIGMAS * np.median(self._noise(sums))):
            return None
        flux = change.T + np.pad(kept, ((0, len(chosen) - known), (0, 0)))
        return Lines(places[chosen], frequencies, flux)

    def _chosen(self, sums: SpectraSums, known: int) -> list[int]:
        """One at a time, as a line shows in the sidelobes of the others."""
        assert sums.gram is not None
        chosen = list(range(known))
        while len(chosen) < sums.pull.shape[1]:
            left = sums.pull - (sums.gram[:, :, chosen] @ _fluxes(sums, chosen)[..., None])[..., 0]
            sigmas = np.abs(self._departures(ratio(left, sums.weight[:, None]), sums)[1]).max(axis=0)
            sigmas[chosen] = 0
            if sigmas.max() <= SIGMAS:
                break
            chosen.append(int(sigmas.argmax()))
        return chosen

    def _departures(self, spectra: Array, sums: SpectraSums, terms: int | None = None) -> tuple[Array, Array]:
        """What so many smooth terms, or all, leave of spectra (channel, place); and the same in σ."""
        noise = self._noise(sums)[:, None]
        # In a channel that is distrusted or empty, only what is plainly there counts.
        unsure = (sums.trusted <= DISTRUSTED * sums.stated)[:, None]
        level = np.median(spectra[~unsure[:, 0]], axis=0) if not unsure.all() else np.zeros(spectra.shape[1])
        spectra = np.where(unsure & ~(np.abs(spectra - level) > SIGMAS * noise), level, spectra)
        spectra = self._without_smooth(spectra, terms)
        return spectra, spectra / noise

    def _without_smooth(self, spectra: Array, terms: int | None) -> Array:
        weights, smooth = self.data.contents.channel_weight, self.smooth[:terms]
        return spectra - smooth.T @ (smooth * (weights / weights.sum()) @ spectra)

    def _noise(self, sums: SpectraSums) -> Array:
        """Of each channel's flux."""
        sidelobes = np.sqrt(ratio(sums.scatter, sums.squares)) * min(
            1 / len(self.data.setup.references), PLAINLY / SIGMAS
        )
        noise = np.maximum(
            ratio(np.sqrt(sums.scatter / 2), sums.weight),
            sidelobes * (sums.trusted < DISTRUSTED * sums.stated),
        )
        return np.where(noise > 0, np.maximum(noise, self.rms * np.sqrt(len(noise))), np.inf)

    def _places(self, sky: SkyModel, known: Array) -> Array:
        """The centroids of the components near the `known` places, then of the brightest others."""
        given, middle = sky.sources, self.data.header.frequencies.mean()
        lmn = self.data.header.centre.to_lmn([s.ra for s in given], [s.dec for s in given]).reshape(-1, 3)
        flux = np.array([source.spectrum(np.array(middle)) for source in given]) * (lmn[:, 2] > 0)
        points = sky.components + Points.of(flux, *lmn.T[:2])
        points = points[points.flux > 0]
        places: list[Array] = []
        while len(places) < len(known) or (len(points) and len(places) < MOST_SOURCES):
            old = len(places) < len(known)
            place = known[len(places)] if old else points.table[points.flux.argmax(), 1:]
            apart = self._apart(points.table[:, 1:], place)
            if (near := apart < 0.5).any():
                place = np.average(points.table[near, 1:], axis=0, weights=points.flux[near])
            places.append(place)
            points = points[apart >= 1]
        return np.reshape(places, (-1, 2))

    def _apart(self, places: Array, others: Array) -> Array:
        """In beams."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.beam))
        return np.linalg.norm((places - others) @ whiten.T, axis=-1) / FWHM


def _fluxes(sums: SpectraSums, chosen: list[int]) -> Array:
    """(channel, chosen) by least squares."""
    assert sums.gram is not None
    if not chosen:
        return np.zeros((len(sums.pull), 0))
    values, vectors = np.linalg.eigh(sums.gram[:, chosen][:, :, chosen])
    seen = values > ALIKE * np.maximum(values[:, -1:], sums.weight[:, None])
    along = ratio((sums.pull[:, None, chosen] @ vectors)[:, 0], values * seen)
    return (vectors @ along[..., None])[..., 0]
