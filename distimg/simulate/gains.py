"""The gains of the receivers, in time and in frequency."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import Header
from distimg.simulate.draws import Stream, Wander
from distimg.simulate.scene import Scene


def draw_gains(scene: Scene, header: Header) -> Array:
    """(epoch, feed, antenna)."""
    table, shape = scene.gains, (scene.feeds, len(header.antennas))
    intervals = np.arange(scene.epochs) // (table.interval or scene.epochs)
    drawn = Stream.GAINS.generator(scene.seed).standard_normal((intervals[-1] + 1, 2, *shape))
    # Log-normal, so that no amplitude is zero or negative.
    logarithm = table.amplitude * drawn[:, 0] + 1j * np.radians(table.phase) * drawn[:, 1]
    gains = np.exp(logarithm)[intervals]
    if table.raw:
        gains *= np.exp(2j * np.pi * Stream.RAW_PHASES.generator(scene.seed).random(shape))
    if table.amplitude_drift or table.phase_drift:
        drift = Wander.of(Stream.DRIFT.generator(scene.seed), shape, table.timescale)
        gains *= _log_normal(
            drift.at(header.times - header.times[0]), table.amplitude_drift, table.phase_drift
        )
    return gains


def draw_bandpass(scene: Scene, header: Header) -> Array | None:
    """(channel, feed, antenna), if the scene has one."""
    table, shape = scene.bandpass, (scene.feeds, len(header.antennas))
    if table is None:
        return None
    generator, offsets = Stream.BANDPASS.generator(scene.seed), header.frequencies - scene.frequency
    ripple = _log_normal(Wander.of(generator, shape, table.scale).at(offsets), table.amplitude, table.phase)
    delays = table.delay * generator.standard_normal(shape)
    return ripple * np.exp(2j * np.pi * offsets[:, None, None] * delays)


def _log_normal(unit: Array, amplitude: float, phase: float) -> Array:
    """Gains with that rms in the logarithm and in degrees, from complex values of unit variance."""
    return np.exp(np.sqrt(2) * (amplitude * unit.real + 1j * np.radians(phase) * unit.imag))
