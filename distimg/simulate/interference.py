"""Transmitters, and how the array receives them."""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED, local_axes
from distimg.core.observation import Header
from distimg.core.options import resolve_range
from distimg.simulate.draws import Stream
from distimg.simulate.scene import Scene
from distimg.simulate.sky import delay_phasors
from distimg.simulate.tables import Interferer

# A sweep is sampled at four places per beam width, up to this many.
_MAX_STEPS = 512


@dataclass(frozen=True, eq=False)
class Transmitter:
    """An interferer with its random choices made."""

    table: Interferer
    antennas: Array  # (antenna, 3) east, north, up in metres from the middle of the array
    amplitudes: Array  # (antenna,) square root of the received power
    azimuths: Array  # (epoch,) radians east of north, in the middle of each integration
    sweep: Array  # (step,) azimuth offsets within an integration
    on: Array  # (epoch,) bool
    channels: slice

    @classmethod
    def of(cls, scene: Scene, number: int, header: Header) -> "Transmitter":
        table, integrations = scene.interferers[number], len(header.times)
        generator = Stream.INTERFERER.generator(scene.seed, number)
        middle = header.positions.mean(axis=0)
        antennas = (header.positions - middle) @ local_axes(middle).T

        drawn = generator.uniform(0, 360)
        azimuth = drawn if table.azimuth is None else table.azimuth
        azimuths = np.radians(azimuth + table.speed * (header.times - header.times.mean()))

        amplitudes = 1 + table.amplitude_spread * generator.uniform(-1, 1, len(antennas))
        ordinary = len(antennas) - scene.reference.count
        amplitudes *= np.sqrt(
            scene.noise.power * 10 ** (table.inr / 10) / np.mean(amplitudes[:ordinary] ** 2)
        )
        amplitudes[ordinary:] *= 10 ** (scene.reference.gain / 20)

        on = np.zeros(integrations, bool)
        allowed = np.arange(integrations)[resolve_range(table.epochs, integrations, "epochs", header.name)]
        on[generator.permutation(allowed)[: round(table.duty * len(allowed))]] = True
        channels = resolve_range(table.channels, len(header.frequencies), "channels", header.name)
        return cls(table, antennas, amplitudes, azimuths, _sweep(table, antennas, header), on, channels)

    def signatures(self, header: Header, integration: int, channel: int) -> Array:
        """(antenna, step): the covariance is signatures signaturesᴴ. No columns while it is silent."""
        if not (self.on[integration] and self.channels.start <= channel < self.channels.stop):
            return np.zeros((len(self.antennas), 0), complex)
        # The correlator delays each antenna by its w, which turns a fixed transmitter's fringes.
        paths = self._paths(self.azimuths[integration] + self.sweep) + header.uvw[integration, :, 2:]
        scale = self.amplitudes[:, None] / np.sqrt(len(self.sweep))
        return scale * delay_phasors(paths, header.frequencies[channel])

    def _paths(self, azimuths: Array) -> Array:
        """(antenna, step) metres beyond the path to the middle of the array."""
        elevation = np.radians(self.table.elevation)
        level, up = np.cos(elevation), np.full(len(azimuths), np.sin(elevation))
        towards = np.stack([level * np.sin(azimuths), level * np.cos(azimuths), up])
        if self.table.distance is None:
            return -self.antennas @ towards
        offsets = self.table.distance * towards - self.antennas[:, :, None]
        return np.linalg.norm(offsets, axis=1) - self.table.distance


def _sweep(table: Interferer, antennas: Array, header: Header) -> Array:
    angle = np.radians(table.speed * header.durations[0] if table.sweep is None else table.sweep)
    if angle == 0:
        return np.zeros(1)
    beams = abs(angle) * 2 * np.linalg.norm(antennas, axis=1).max() * header.frequencies[-1] / LIGHT_SPEED
    steps = int(np.clip(4 * beams, 8, _MAX_STEPS))
    return angle * ((np.arange(steps) + 0.5) / steps - 0.5)
