"""A scene as an observation, drawn piece by piece."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.observation import Header, Loader, Visibilities
from distimg.simulate.draws import Stream, sample_covariance
from distimg.simulate.scene import Scene
from distimg.simulate.truth import Truth

Index = tuple[int, int, int]  # integration, channel, correlation


@dataclass(frozen=True, eq=False)
class Simulation:
    """An `Observation` that also knows the truth."""

    truth: Truth

    @property
    def header(self) -> Header:
        return self.truth.header

    def loader(self, integrations: slice, channels: slice) -> Loader:
        return partial(self._draw, integrations, channels)

    def covariances(self) -> Array:
        """Every full matrix, (epoch, channel, hand, antenna, antenna), without flags. For small scenes."""
        scene = self.truth.scene
        matrices = [matrix for _, matrix in self._matrices(slice(0, scene.epochs), slice(0, scene.channels))]
        return np.reshape(matrices, (scene.epochs, scene.channels, scene.hands, *matrices[0].shape))

    def _draw(self, integrations: slice, channels: slice) -> Visibilities:
        scene, antennas = self.truth.scene, len(self.header.antennas)
        shape = (integrations.stop - integrations.start, channels.stop - channels.start, scene.hands)
        upper = np.triu(np.ones((antennas, antennas), bool), 1)
        data = np.empty(
            (*shape, self.header.baselines), np.complex64 if scene.precision == "single" else complex
        )
        power = np.full((*shape, antennas), np.nan, data.real.dtype)
        flags = np.zeros(data.shape, bool)
        for (integration, channel, polarisation), matrix in self._matrices(integrations, channels):
            here = (integration - integrations.start, channel - channels.start, polarisation)
            data[here] = matrix[upper]
            if scene.autocorrelations and polarisation < scene.feeds:
                power[here] = matrix.diagonal().real
            if scene.flagged:  # all correlations alike, as flaggers do
                flags[here] = (
                    Stream.FLAGS.generator(scene.seed, integration, channel).random(data.shape[-1])
                    < scene.flagged
                )
        data[flags] = 0
        return Visibilities(data, (~flags).astype(np.float32), power, flagged=int(flags.sum()))

    def _matrices(self, integrations: slice, channels: slice) -> Iterator[tuple[Index, Array]]:
        truth, frequencies = self.truth, self.header.frequencies[channels]
        fluxes = truth.apparent_fluxes(channels)
        q, u, v = truth.sky.polarisations.T
        # What XX, YY and XY see of each source. An unpolarised sky is computed once.
        factors = [1 + q, 1 - q, u + 1j * v][: truth.scene.hands if truth.sky.polarisations.any() else 1]
        measure = self._four_correlations if truth.scene.hands == 4 else self._parallel_hands
        for integration in range(integrations.start, integrations.stop):
            skies = [truth.sky_covariances(integration, frequencies, fluxes * each) for each in factors]
            for n, received in enumerate(truth.received(integration, channels)):
                channel = channels.start + n
                matrices = measure(integration, channel, [sky[n] for sky in skies], received)
                for polarisation, matrix in enumerate(matrices):
                    yield (integration, channel, polarisation), matrix

    def _parallel_hands(
        self, integration: int, channel: int, sky: list[Array], received: list[Array]
    ) -> list[Array]:
        truth = self.truth
        return [
            self._measure(
                (integration, channel, feed),
                gains,
                truth.noise[feed],
                sky[feed % len(sky)],
                truth.in_feed(received, feed),
            )
            for feed, gains in enumerate(truth.total_gains(integration, channel))
        ]

    def _four_correlations(
        self, integration: int, channel: int, sky: list[Array], received: list[Array]
    ) -> list[Array]:
        truth, antennas = self.truth, len(self.header.antennas)
        xx, yy, xy = sky if len(sky) == 3 else (sky[0], sky[0], np.zeros_like(sky[0]))
        both = self._measure(
            (integration, channel, 0),
            truth.total_gains(integration, channel).ravel(),
            truth.noise.ravel(),
            np.block([[xx, xy], [xy.conj().T, yy]]),
            truth.in_both_feeds(received),
        )
        x, y = slice(antennas), slice(antennas, None)
        return [both[x, x], both[y, y], both[x, y], both[y, x]]

    def _measure(self, index: Index, gains: Array, noise: Array, sky: Array, signatures: Array) -> Array:
        scene = self.truth.scene
        if scene.gains.on_noise:
            noise = noise * np.abs(gains) ** 2
        gains = gains[:, None]
        quiet = gains * sky * gains.conj().T + np.diag(noise)
        signatures = gains * signatures
        if scene.exact:
            return quiet + signatures @ signatures.conj().T
        try:
            root = np.linalg.cholesky(quiet)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{scene.name}: sky and noise are not a positive covariance, as when negative fluxes "
                "outweigh the noise; raise noise.power or set exact = true"
            ) from None
        return sample_covariance(
            Stream.SAMPLES.generator(scene.seed, *index), root, signatures, scene.sample_count
        )


def simulate(scene: Scene) -> Simulation:
    """The observation of a scene. Nothing is drawn until a loader runs.

    >>> simulate(Scene.parse({"epochs": 3, "sources": [{"flux": 0.1}]})).covariances().shape
    (3, 1, 1, 14, 14)
    """
    return Simulation(Truth.of(scene))
