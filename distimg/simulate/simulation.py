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

Index = tuple[int, int, int]  # epoch, channel, hand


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
            if scene.autocorrelations:
                power[here] = matrix.diagonal().real
            if scene.flagged:  # both hands alike, as flaggers do
                flags[here] = (
                    Stream.FLAGS.generator(scene.seed, integration, channel).random(data.shape[-1])
                    < scene.flagged
                )
        data[flags] = 0
        return Visibilities(data, (~flags).astype(np.float32), power, flagged=int(flags.sum()))

    def _matrices(self, integrations: slice, channels: slice) -> Iterator[tuple[Index, Array]]:
        truth, frequencies = self.truth, self.header.frequencies[channels]
        fluxes = truth.sky.fluxes(frequencies, self.header.name)
        for integration in range(integrations.start, integrations.stop):
            for channel, sky in enumerate(
                truth.sky_covariances(integration, frequencies, fluxes), channels.start
            ):
                signatures = truth.signatures(integration, channel)
                for polarisation in range(truth.scene.hands):
                    yield (
                        (integration, channel, polarisation),
                        self._measure((integration, channel, polarisation), sky, signatures),
                    )

    def _measure(self, index: Index, sky: Array, signatures: Array) -> Array:
        integration, _, polarisation = index
        scene, gains = self.truth.scene, self.truth.gains[integration, polarisation, :, None]
        quiet = gains * sky * gains.conj().T + np.diag(self.truth.noise[polarisation])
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
            Stream.SAMPLES.generator(scene.seed, *index), root, signatures, scene.samples
        )


def simulate(scene: Scene) -> Simulation:
    """The observation of a scene. Nothing is drawn until a loader runs.

    >>> simulate(Scene.parse({"epochs": 3, "sources": [{"flux": 0.1}]})).covariances().shape
    (3, 1, 1, 14, 14)
    """
    return Simulation(Truth.of(scene))
