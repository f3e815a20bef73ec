"""Transmitters, and how the array receives them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import EARTH_RATE, LIGHT_SPEED
from distimg.core.observation import Header
from distimg.simulate.draws import Stream, Wander
from distimg.simulate.emission import Emission
from distimg.simulate.scene import Scene
from distimg.simulate.sky import delay_phasors
from distimg.simulate.smearing import Integration, square_root
from distimg.simulate.tables import Interferer
from distimg.simulate.tracks import EARTH_RADIUS, Ground, Orbit, Site, unit_vectors

# A sweep is sampled at four places per beam width, up to this many.
_MAX_STEPS = 512
# Turns of phase, and those times antennas and rays. They hold each array of the quadrature to 200 MB.
_MAX_TURNS = 1e5
_MAX_SAMPLED_TURNS = 4e6
# Turns by which the phase slope across a channel changes in an integration. Each costs several knots.
_MAX_SLOPE_CHANGE = 30
_MIDDLE = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Ray:
    """One way by which a signal arrives: directly, or as an echo."""

    track: Ground | Orbit
    excess: float  # metres beyond the direct ray, at the middle of the array
    amplitudes: Array  # (antenna,) square root of the mean received power
    sidelobes: Wander | None  # (feed, antenna), against seconds since the first integration


@dataclass(frozen=True, eq=False)
class Transmitter:
    """An interferer with its random choices made."""

    table: Interferer
    site: Site
    emission: Emission
    rays: tuple[Ray, ...]  # the direct one first
    sweep: Array | None  # (step,) azimuth offsets within an integration; None where it is smeared

    @classmethod
    def of(cls, scene: Scene, number: int, header: Header) -> "Transmitter":
        table, site = scene.interferers[number], Site.of(header)
        where = f"{header.name}: key 'interferers[{number + 1}]'"
        if table.orbit is not None and EARTH_RADIUS + table.orbit <= np.linalg.norm(site.middle):
            raise InputError(f"{where}: its orbit is below the array")
        generator = Stream.INTERFERER.generator(scene.seed, number)
        drawn = generator.uniform(0, 360)
        amplitudes = _amplitudes(scene, table, len(site.antennas), generator)
        emission = Emission.of(table, header, generator, where)

        rays = []
        for n, echo in enumerate([None, *table.echoes]):
            generator = Stream.RAY.generator(scene.seed, number, n)
            bearing = generator.uniform(0, 360)
            lobes = Wander.of(generator, (2, len(amplitudes)), table.sidelobes) if table.sidelobes else None
            if echo is None:
                track = _track(table, site, drawn if table.azimuth is None else table.azimuth, bearing)
                rays.append(Ray(track, 0.0, amplitudes, lobes))
            else:
                azimuths = np.full(
                    scene.epochs, np.radians(bearing if echo.azimuth is None else echo.azimuth)
                )
                track = Ground(azimuths, 0.0, np.radians(echo.elevation), echo.distance)
                rays.append(Ray(track, LIGHT_SPEED * echo.delay, amplitudes * 10 ** (echo.gain / 20), lobes))
        if scene.smeared:
            _check_smearing(rays, table.pulses, site, where)
        return cls(table, site, emission, tuple(rays), None if scene.smeared else _sweep(table, site))

    def direction(self, epoch: int) -> tuple[float, float, float]:
        """Azimuth and elevation in degrees and distance in metres, in the middle of an integration."""
        towards, distance = self.rays[0].track.seen(epoch, _MIDDLE)
        east, north, up = towards[:, 0]
        azimuth, elevation = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))])
        return (
            float(azimuth % 360),
            float(elevation),
            np.inf if distance is None else float(np.mean(distance)),
        )

    def signatures(self, integration: int, channels: slice) -> Iterator[Array]:
        """(feed, antenna, column) in each channel, as if unpolarised. No columns while it is silent.

        A feed's covariance is signatures signaturesᴴ.
        """
        header, antennas = self.site.header, len(self.site.antennas)
        fills = self.emission.fill[channels] * self._power(integration)
        if fills.any():
            gains, sampled = self._gains(integration), self._sampled(integration)
        for channel, fill in enumerate(fills, channels.start):
            if not fill:
                yield np.zeros((2, antennas, 0), complex)
                continue
            middle, half = self.emission.occupied(header, channel)
            if isinstance(sampled, Integration):
                root = square_root(sampled.coherence(middle - half, middle + half))
            else:
                root = delay_phasors(sampled, middle)
            yield (np.sqrt(fill) * gains * root.reshape(len(self.rays), 1, antennas, -1)).sum(axis=0)

    def _power(self, integration: int) -> float:
        hidden = self.table.orbit is not None and self.direction(integration)[1] <= 0
        return 0.0 if hidden else self.emission.power[integration]

    def _gains(self, integration: int) -> Array:
        """(ray, feed, antenna, 1)."""
        times, steps = self.site.header.times, 1 if self.sweep is None else len(self.sweep)
        elapsed, isotropic = times[[integration]] - times[0], np.ones((2, 1))
        gains = [
            ray.amplitudes / np.sqrt(steps) * (ray.sidelobes.at(elapsed)[0] if ray.sidelobes else isotropic)
            for ray in self.rays
        ]
        return np.array(gains)[..., None]

    def _sampled(self, integration: int) -> Integration | Array:
        """The paths through an integration if it is smeared, or else at each step of the sweep."""
        if self.sweep is not None:
            return self._paths(integration, np.zeros_like(self.sweep), self.sweep)
        header = self.site.header
        duration, width = header.durations[integration], header.widths[0]
        on = duration * self.emission.intervals(integration)
        # Sampled for the top of the whole band, so that a channel does not depend on its chunk.
        top = header.frequencies[-1] + width / 2
        return Integration.of(partial(self._paths, integration), on, duration, top, width)

    def _paths(self, integration: int, seconds: Array, sweep: Array | None = None) -> Array:
        """(ray × antenna, time) metres."""
        seen = [ray.track.seen(integration, seconds) for ray in self.rays]
        if sweep is not None and isinstance(direct := self.rays[0].track, Ground):
            seen[0] = unit_vectors(direct.azimuths[integration] + sweep, direct.elevation), direct.distance
        # The correlator delays each antenna by its w, which turns a fixed transmitter's fringes.
        tracking = self.site.tracking(integration, seconds)
        return np.vstack(
            [
                self.site.paths(*each) + tracking + ray.excess
                for ray, each in zip(self.rays, seen, strict=True)
            ]
        )


def _amplitudes(scene: Scene, table: Interferer, antennas: int, generator: np.random.Generator) -> Array:
    amplitudes = 1 + table.amplitude_spread * generator.uniform(-1, 1, antennas)
    ordinary = antennas - scene.reference.count
    amplitudes *= np.sqrt(scene.noise.power * 10 ** (table.inr / 10) / np.mean(amplitudes[:ordinary] ** 2))
    amplitudes[ordinary:] *= 10 ** (scene.reference.gain / 20)
    return amplitudes


def _track(table: Interferer, site: Site, azimuth: float, random_heading: float) -> Ground | Orbit:
    times, elevation = site.header.times, np.radians(table.elevation)
    if table.orbit is None:
        azimuths = np.radians(azimuth + table.speed * (times - times.mean()))
        return Ground(azimuths, np.radians(table.speed), elevation, table.distance)
    time = times[len(times) // 2 if table.at is None else table.at]
    heading = np.radians(random_heading if table.heading is None else table.heading)
    return Orbit.through(
        site, time, unit_vectors(np.radians([azimuth]), elevation)[:, 0], table.orbit, heading
    )


def _check_smearing(rays: list[Ray], pulses: int, site: Site, where: str) -> None:
    header = site.header
    change = (abs(rays[0].track.rate) + EARTH_RATE) * header.durations[0] * site.extent / LIGHT_SPEED
    in_time = change * header.frequencies[-1]
    in_frequency = (site.extent + max(ray.excess for ray in rays)) / LIGHT_SPEED * header.widths[0]
    turns = max(in_time + pulses, in_frequency)
    limit = min(_MAX_TURNS, _MAX_SAMPLED_TURNS / (len(rays) * len(site.antennas)))
    if turns > limit or change * header.widths[0] > _MAX_SLOPE_CHANGE:
        raise InputError(
            f"{where}: its phase turns up to {in_time:.3g} times in an integration and {in_frequency:.3g} "
            "times across a channel, too often to integrate; lower integration_time or channel_width"
        )


def _sweep(table: Interferer, site: Site) -> Array:
    header = site.header
    angle = np.radians(table.speed * header.durations[0] if table.sweep is None else table.sweep)
    if angle == 0:
        return np.zeros(1)
    beams = abs(angle) * site.extent * header.frequencies[-1] / LIGHT_SPEED
    steps = int(np.clip(4 * beams, 8, _MAX_STEPS))
    return angle * ((np.arange(steps) + 0.5) / steps - 0.5)
