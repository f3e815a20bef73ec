"""A scene with its random choices made: what an imager should find."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction, antenna_uvw, celestial_to_itrf, local_axes, zenith
from distimg.core.observation import Header
from distimg.core.sky import Source
from distimg.core.text.times import mjd_seconds
from distimg.simulate.arrays import build_layout, with_references
from distimg.simulate.draws import Stream
from distimg.simulate.interference import Transmitter
from distimg.simulate.scene import Scene
from distimg.simulate.sky import Sky, build_sources

_SIDEREAL_DAY = 86164.0905
_DEFAULT_DAY = datetime(2020, 1, 1, 12)


@dataclass(frozen=True, eq=False)
class Truth:
    """The expected covariance is G (sky + signatures signaturesᴴ) Gᴴ + diag(noise), with G = diag(gains)."""

    scene: Scene
    header: Header
    sky: Sky
    gains: Array  # (epoch, hand, antenna) complex
    noise: Array  # (hand, antenna) power
    transmitters: tuple[Transmitter, ...]

    @classmethod
    def of(cls, scene: Scene) -> "Truth":
        header = _header(scene)
        shape = (scene.hands, len(header.antennas))
        spread = scene.noise.spread * Stream.NOISE.generator(scene.seed).uniform(-1, 1, shape)
        sky = Sky.of(build_sources(scene, header.centre))
        sky.fluxes(header.frequencies[[0, -1]], scene.name)  # refuses a runaway spectrum before any work
        transmitters = tuple(Transmitter.of(scene, n, header) for n in range(len(scene.interferers)))
        return cls(scene, header, sky, _gains(scene, shape), scene.noise.power * (1 + spread), transmitters)

    @property
    def sources(self) -> list[Source]:
        """The listed sources, then the population from bright to faint."""
        return list(self.sky.sources)

    def signatures(self, epoch: int, channel: int) -> Array:
        """(antenna, column) before the gains: one column for each fixed interferer that is on."""
        columns = [each.signatures(self.header, epoch, channel) for each in self.transmitters]
        return np.hstack([np.zeros((len(self.header.antennas), 0), complex), *columns])

    def sky_covariances(self, integration: int, frequencies: Array, fluxes: Array) -> Array:
        """(channel, antenna, antenna) before the gains, from `fluxes` of shape (channel, source)."""
        positions = self.header.positions
        middle, rotation = positions.mean(axis=0), celestial_to_itrf(self.header.times[integration])
        if self.scene.all_sky:
            fluxes = fluxes * (self.sky.directions @ (local_axes(middle)[2] @ rotation) > 0)
        seeing = len(positions) - self.scene.reference.count
        antennas, centre = (positions[:seeing] - middle) @ rotation, self.header.centre.axes()[2]
        total = np.zeros((len(frequencies), len(positions), len(positions)), complex)
        for n, frequency in enumerate(frequencies):
            total[n, :seeing, :seeing] = self.sky.covariance(antennas, centre, frequency, fluxes[n])
        return total


def _header(scene: Scene) -> Header:
    layout = build_layout(scene.array, scene.seed)
    middle = layout.positions.mean(axis=0)
    layout = with_references(layout, scene.reference.count, scene.seed)
    centre = Direction(float(np.radians(scene.ra % 360)), float(np.radians(scene.dec)))
    start = mjd_seconds(scene.start) if scene.start else _transit(middle, centre) - scene.duration / 2
    spacing = scene.duration / scene.epochs
    times = start + spacing * (np.arange(scene.epochs) + 0.5)
    if scene.all_sky:
        centre = zenith(middle, start + scene.duration / 2)
    return Header(
        name=scene.name,
        frequencies=scene.frequency
        + scene.channel_width * (np.arange(scene.channels) - (scene.channels - 1) / 2),
        widths=np.full(scene.channels, scene.channel_width),
        times=times,
        # Bandwidth × integration time is the sample count, as readers of a written file assume.
        durations=np.full(scene.epochs, scene.samples / scene.channel_width),
        samples=np.full((scene.epochs, scene.channels), float(scene.samples)),
        pols=("XX", "YY")[: scene.hands],
        antennas=layout.names,
        numbers=tuple(range(len(layout.names))),
        positions=layout.positions,
        uvw=antenna_uvw(layout.positions, times, centre),
        centre=centre,
        telescope=layout.telescope,
        field="simulated",
        all_sky=scene.all_sky,
    )


def _transit(position: Array, centre: Direction) -> float:
    noon = mjd_seconds(_DEFAULT_DAY)
    turns = (centre.ra - zenith(position, noon).ra) / (2 * np.pi) % 1
    return float(round(noon + turns * _SIDEREAL_DAY))


def _gains(scene: Scene, shape: tuple[int, int]) -> Array:
    intervals = np.arange(scene.epochs) // (scene.gains.interval or scene.epochs)
    drawn = Stream.GAINS.generator(scene.seed).standard_normal((intervals[-1] + 1, 2, *shape))
    # Log-normal, so that no amplitude is zero or negative.
    logarithm = scene.gains.amplitude * drawn[:, 0] + 1j * np.radians(scene.gains.phase) * drawn[:, 1]
    return np.exp(logarithm)[intervals]
