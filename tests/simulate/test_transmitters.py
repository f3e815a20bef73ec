"""Masts and satellites against closed forms."""

import numpy as np
import pytest

from distimg.core.geometry import antenna_uvw, local_axes
from distimg.simulate.smearing import quadrature
from tests.simulate.helpers import EARTH_RATE, C, exact, without_noise

MAST = {"inr": 0, "azimuth": 70, "elevation": 10}
SCAN = {"scans": 1, "integration_time": 8}
EQUATOR = {"antennas": 7, "radius": 30, "longitude": 0, "latitude": 0}


def baselines(values):
    return values[..., :, None] - values[..., None, :]


def plane_wave(header, times, azimuth=70, elevation=10):
    """(time, antenna) seconds of delay after the tracking."""
    middle, (a, e) = header.positions.mean(axis=0), np.radians([azimuth, elevation])
    sight = np.array([np.cos(e) * np.sin(a), np.cos(e) * np.cos(a), np.sin(e)]) @ local_axes(middle)
    return (
        antenna_uvw(header.positions, times, header.centre)[..., 2] - (header.positions - middle) @ sight
    ) / C


def mean_phasor(header, times, low, high):
    """The integral over frequency in closed form, and a plain mean over times."""
    delays = baselines(plane_wave(header, times))
    return (np.exp(1j * np.pi * (low + high) * delays) * np.sinc((high - low) * delays)).mean(axis=0)


def evenly(start, end, count=2000):
    return start + (end - start) * (np.arange(count) + 0.5) / count


@pytest.mark.parametrize("turns", [0, 1e-6, 0.01, 0.7, 9.3, 63.9, 1000.4])
def test_the_quadrature_averages_a_phasor(turns):
    nodes, weights = quadrature(-0.5, 0.5, turns)
    assert weights @ np.exp(2j * np.pi * turns * nodes) == pytest.approx(np.sinc(turns), abs=1e-9)


@pytest.mark.parametrize(("frequency", "width"), [(1.4e9, 2e6), (1e7, 4e6)], ids=["narrow", "wide"])
def test_a_mast_is_averaged_over_the_integration_and_the_channel(frequency, width):
    # In the wide channel the fringe rate differs so much between its edges that a product of sincs fails.
    duration = 8 * 1.4e9 / frequency
    observation = exact(
        integration_time=duration, frequency=frequency, channel_width=width, interferers=[MAST]
    )
    header = observation.header
    times = header.times[1] + evenly(-duration / 2, duration / 2)
    wanted = mean_phasor(header, times, frequency - width / 2, frequency + width / 2)
    assert np.abs(wanted).min() < 0.1
    np.testing.assert_allclose(without_noise(observation)[1, 0, 0], wanted, atol=2e-6)


def test_smearing_can_be_switched_off_and_on():
    def rank(**values):
        return exact(interferers=[MAST], **values).truth.signatures(0, 0).shape[1]

    assert rank(**SCAN) == rank(samples=8_000_000, smearing=True) == 7
    assert rank(**SCAN, smearing=False) == rank(samples=8_000_000) == 1


def test_a_moving_transmitter_is_smeared_along_its_track():
    observation = exact(**SCAN, channel_width=1, epochs=1, interferers=[MAST | {"speed": 0.004}])
    header, seconds = observation.header, evenly(-4, 4, 500)
    delays = np.vstack([plane_wave(header, header.times + t, 70 + 0.004 * t) for t in seconds])
    wanted = np.exp(2j * np.pi * 1.4e9 * baselines(delays)).mean(axis=0)
    np.testing.assert_allclose(without_noise(observation)[0, 0, 0], wanted, atol=2e-5)


@pytest.mark.parametrize("pulses", [1, 3])
def test_pulses_are_smeared_only_while_they_last(pulses):
    observation = exact(**SCAN, interferers=[MAST | {"pulse": 0.2, "pulses": pulses}])
    header, emission = observation.header, observation.truth.transmitters[0].emission
    on = 8 * np.array([emission.intervals(k) for k in range(6)])
    np.testing.assert_allclose(np.diff(on), 1.6 / pulses)
    np.testing.assert_allclose(np.diff(on, axis=1), 8 / pulses)
    assert np.abs(on).max() <= 4 and len(set(on[:, 0, 0])) == 6
    times = header.times[2] + np.concatenate([evenly(*each, 600) for each in on[2]])
    wanted = mean_phasor(header, times, 1.3995e9, 1.4005e9)
    np.testing.assert_allclose(without_noise(observation)[2, 0, 0], wanted, atol=2e-6)


@pytest.mark.parametrize(
    ("spectrum", "parts"),
    [
        ({"carrier": "1400.7MHz"}, {2: (1, 1400.7, 1400.7)}),
        (
            {"band": ["1398.75MHz", "1400.1MHz"]},
            {0: (0.25, 1398.75, 1399), 1: (1, 1399, 1400), 2: (0.1, 1400, 1400.1)},
        ),
        ({"band": ["1401.2MHz", "1401.3MHz"]}, {3: (1, 1401.2, 1401.3)}),
    ],
)
def test_carriers_and_partly_filled_channels(spectrum, parts):
    observation = exact(**SCAN, channels=4, interferers=[MAST | spectrum])
    header, wanted = observation.header, np.zeros((4, 7, 7), complex)
    for channel, (power, low, high) in parts.items():
        wanted[channel] = power * mean_phasor(header, header.times[0] + evenly(-4, 4), low * 1e6, high * 1e6)
    np.testing.assert_allclose(without_noise(observation)[0, :, 0], wanted, atol=2e-6)


def test_an_early_echo_adds_in_voltage_and_a_late_one_in_power():
    def seen(delay, **values):
        echo = {"delay": delay, "gain": -6, "azimuth": 200}
        return exact(**SCAN | values, interferers=[MAST | {"echoes": [echo]}])

    early = seen(1.1e-9, smearing=False)
    header = early.header
    direct, echo = plane_wave(header, header.times), plane_wave(header, header.times, 200, 0) + 1.1e-9
    voltages = np.exp(2j * np.pi * 1.4e9 * direct) + 10**-0.3 * np.exp(2j * np.pi * 1.4e9 * echo)
    np.testing.assert_allclose(early.truth.signatures(3, 0)[:, 0], voltages[3], atol=1e-7)
    apart = exact(**SCAN, interferers=[MAST, {"inr": -6, "azimuth": 200}])
    # What is left of their product falls as 1 / (π × delay × channel width).
    np.testing.assert_allclose(seen("2ms").covariances(), apart.covariances(), atol=1 / (2000 * np.pi))


def test_sidelobes_are_independent_have_unit_power_and_change_on_their_timescale():
    scene = {"epochs": 3, "duration": 900, "hands": 2, "array": {"antennas": 2000}}
    plain, lobed = (exact(**scene, interferers=[MAST | more]).truth for more in ({}, {"sidelobes": "5min"}))
    gains = np.array(
        [[lobed.signatures(k, 0, feed) / plain.signatures(k, 0) for feed in (0, 1)] for k in range(3)]
    )
    products = (gains * gains[0, 0].conj()).mean(axis=(2, 3))
    np.testing.assert_allclose(
        products, np.outer(np.exp(-0.5 * np.arange(3) ** 2), [1, 0]), atol=4 / 2000**0.5
    )
    assert abs(gains.mean()) < 4 / 4000**0.5


def test_flicker_is_uniform_and_shared_by_antennas_and_channels():
    matrices = without_noise(exact(epochs=400, channels=2, interferers=[MAST | {"flicker": 0.5}]))
    power = np.abs(matrices).reshape(400, -1)
    assert np.ptp(power, axis=1).max() < 1e-12
    # The 0.1% point of the Kolmogorov-Smirnov statistic.
    assert np.abs(np.sort(power[:, 0]) - evenly(0.5, 1.5, 400)).max() < 1.95 / 400**0.5


def track(satellite, **scene):
    observation = exact(array=EQUATOR, interferers=[{"inr": 0} | satellite], **scene)
    directions = [
        observation.truth.transmitters[0].direction(k) for k in range(len(observation.header.times))
    ]
    return observation, *np.transpose(directions)


def test_a_geostationary_satellite_is_a_mast():
    place = {"azimuth": 90, "elevation": 30}
    observation, azimuth, elevation, distance = track(place | {"orbit": "35786km", "heading": 90})
    np.testing.assert_allclose([azimuth - 90, elevation - 30], 0, atol=1e-3)
    mast = exact(array=EQUATOR, interferers=[place | {"inr": 0, "distance": distance[3]}])
    np.testing.assert_allclose(observation.covariances()[3], mast.covariances()[3], atol=1e-6)


@pytest.mark.parametrize(("heading", "sets_at"), [(90, 90), (270, 270)])
def test_a_low_satellite_passes_by_keplers_law_and_sets(heading, sets_at):
    satellite = {"orbit": "low", "elevation": 90, "heading": heading, "at": 0}
    observation, azimuth, elevation, distance = track(satellite, epochs=60, duration=600)
    earth, radius = 6378137, 6928137
    period = 5738.99  # seconds, at a height of 550 km
    angle = np.abs(np.sin(np.radians(heading)) * 2 * np.pi / period - EARTH_RATE) * 10 * np.arange(60)
    up, along = radius * np.cos(angle) - earth, radius * np.sin(angle)
    np.testing.assert_allclose(elevation, np.degrees(np.arctan2(up, along)), atol=1e-3)
    np.testing.assert_allclose(distance, np.hypot(up, along), rtol=1e-5)
    np.testing.assert_allclose(azimuth[1:], sets_at, atol=1e-3)
    np.testing.assert_allclose(without_noise(observation)[:, 0, 0, 0, 0], up > 0, atol=1e-12)
    assert 30 < (up > 0).sum() < 45


def test_a_low_satellite_is_smeared_along_its_curved_path():
    satellite = {"orbit": "low", "azimuth": 40, "elevation": 60, "heading": 170}
    scene = {"start": "2020-01-01T00:00:00", "scans": 1, "frequency": 3e8, "channel_width": 1e3}
    whole = track(satellite, **scene, epochs=1, integration_time=8)[0]
    moments = track(satellite, **scene, epochs=1001, integration_time=8 / 1001, smearing=False)[0]
    assert np.abs(without_noise(whole)).min() < 0.05
    np.testing.assert_allclose(whole.covariances()[0], moments.covariances().mean(axis=0), atol=2e-5)


@pytest.mark.parametrize(("stokes", "signals"), [((0, 0, 0), 2), ((0.3, -0.2, 0.5), 2), ((0, 0.6, 0.8), 1)])
def test_a_transmitters_polarisation(stokes, signals):
    q, u, v = stokes
    plain = without_noise(exact(interferers=[MAST]))
    table = MAST | {"polarisation": stokes}
    wanted = plain * np.array([1 + q, 1 - q, u + 1j * v, u - 1j * v])[:, None, None]
    wanted[:, :, :2] += np.eye(7)
    for hands in (2, 4):
        np.testing.assert_allclose(
            exact(hands=hands, interferers=[table]).covariances(), wanted[:, :, :hands], atol=1e-12
        )
    lobed = exact(hands=4, interferers=[table | {"sidelobes": 60}])
    joint, (xx, yy, xy, yx) = lobed.truth.joint_signatures(0, 0), lobed.covariances()[0, 0]
    assert joint.shape == (14, signals)
    np.testing.assert_allclose(
        np.block([[xx, xy], [yx, yy]]), joint @ joint.conj().T + np.eye(14), atol=1e-12
    )
    np.testing.assert_allclose(
        joint[7:] @ joint[7:].conj().T, (y := lobed.truth.signatures(0, 0, 1)) @ y.conj().T
    )
