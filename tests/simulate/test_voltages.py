"""Smeared transmitters against voltages that are delayed sample by sample, channelised and correlated."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.signal import resample

from distimg.kernels.filterbank import FilterBank, correlate
from tests.simulate.helpers import EARTH_RATE, C, exact, in_transit

# On the equator at longitude 0, east, north and up are the Earth's y, z and x.
ANTENNAS = np.array([[-7, 1, 0], [-3, -4, 0], [0.5, 2, 0], [1.5, -2, 0], [8, 3, 0]]) * 1e3
FREQUENCY, WIDTH, DURATION, DEC, INR = 3e8, 2e4, 2.0, np.radians(25), 10
# The simulator's channels are rectangular. With fewer taps, a channel's rounded edges smear less.
BANK = FilterBank(channels=3, taps=512)
MAST = {"azimuth": 110, "distance": 30e3}
ECHO = {"azimuth": 300, "distance": 20e3, "delay": 2e-5, "gain": -3}
CASES = {
    "mast": MAST,
    "satellite": {"orbit": 20.2e6, "azimuth": 90, "elevation": 40, "heading": 30},
    "pulse": MAST | {"pulse": 0.3},
    "band": MAST | {"band": [FREQUENCY - 2e3, FREQUENCY + 7e3]},
    "carrier": MAST | {"carrier": FREQUENCY + 3e3},
    "echo": MAST | {"echoes": [ECHO]},
}


def place(table, seconds):
    """(time, 3) east, north, up in metres."""
    azimuth, elevation = np.radians([table["azimuth"], table.get("elevation", 0)])
    sight = np.r_[np.cos(elevation) * np.array([np.sin(azimuth), np.cos(azimuth)]), np.sin(elevation)]
    if "orbit" not in table:
        return table["distance"] * sight + 0 * seconds[:, None]
    site, radius = np.array([0, 0, 6378137.0]), 6378137 + table["orbit"]
    start = site + sight * brentq(lambda far: np.linalg.norm(site + far * sight) - radius, 0, 1e8)
    pole, heading = np.array([0, 1, 0]), np.radians(table["heading"])
    east = np.cross(pole, start) / radius  # it is over the equator
    velocity = np.sqrt(3.986004e14 / radius) * (np.sin(heading) * east + np.cos(heading) * pole)
    return start - site + seconds[:, None] * (velocity - EARTH_RATE * np.cross(pole, start))


def delays(table, seconds):
    """(antenna, time) seconds after the middle of the array, with the phase centre tracked."""
    where, hour_angle = place(table, seconds), EARTH_RATE * seconds
    ranges = np.linalg.norm(where - ANTENNAS[:, None], axis=-1) - np.linalg.norm(where, axis=-1)
    centre = [-np.cos(DEC) * np.sin(hour_angle), np.sin(DEC) + 0 * seconds, np.cos(DEC) * np.cos(hour_angle)]
    return (ranges + ANTENNAS @ centre) / C + table.get("delay", 0)


def waveform(table, seconds, generator):
    """The voltage about FREQUENCY against time, with unit power in the middle channel."""
    if "carrier" in table:
        return lambda time: (
            np.exp(2j * np.pi * (table["carrier"] - FREQUENCY) * time) / np.sqrt(BANK.channels)
        )
    step = seconds[1] - seconds[0]
    white = generator.standard_normal(2 * len(seconds)).view(complex) / np.sqrt(2)
    if "band" in table:
        (low, high), frequencies = table["band"], FREQUENCY + np.fft.fftfreq(len(seconds), step)
        passed = (low < frequencies) & (frequencies < high)
        white = np.fft.ifft(np.fft.fft(white) * passed) * np.sqrt(WIDTH / (high - low))
    if "pulse" in table:
        white *= (np.abs(seconds) < table["pulse"] * DURATION / 2) / np.sqrt(table["pulse"])
    fine = resample(white, 3 * len(white))
    return CubicSpline(seconds[0] + step / 3 * np.arange(len(fine)), fine)


def correlated(table):
    generator, frames = np.random.default_rng(0), round(DURATION * WIDTH)
    seconds = (np.arange(BANK.span(frames)) - BANK.span(frames) / 2) / (WIDTH * BANK.channels)
    signal = waveform(table, seconds, generator)
    voltages = generator.standard_normal((len(ANTENNAS), 2 * len(seconds))).view(complex) / np.sqrt(2)
    for ray in (table, *table.get("echoes", ())):
        late = delays(ray, seconds)
        received = signal(np.clip(seconds - late, seconds[0], seconds[-1])) * np.exp(
            -2j * np.pi * FREQUENCY * late
        )
        voltages += 10 ** ((INR + ray.get("gain", 0)) / 20) * received
    return correlate(BANK.channelise(voltages))[1] / frames


def expected(table, **values):
    observation = exact(
        **in_transit(0, DURATION) | values,
        dec=np.degrees(DEC),
        epochs=1,
        scans=1,
        integration_time=DURATION,
        frequency=FREQUENCY,
        channel_width=WIDTH,
        array={"positions": ANTENNAS.tolist(), "longitude": 0, "latitude": 0},
        interferers=[{"inr": INR} | table],
    )
    return np.linalg.eigvalsh(observation.covariances()[0, 0, 0])


@pytest.mark.parametrize("case", CASES)
def test_eigenvalues_agree_with_correlated_voltages(case):
    table = CASES[case]
    measured = np.linalg.eigvalsh(correlated(table))
    # An eigenvalue scatters by 1 / √samples, and a pulse or a narrow band has fewer samples.
    samples = DURATION * np.ptp(table.get("band", [0, WIDTH])) * table.get("pulse", 1)
    np.testing.assert_allclose(measured, expected(table), rtol=4 / np.sqrt(samples))
    assert np.abs(measured / expected(table, smearing=False) - 1).max() > 1
