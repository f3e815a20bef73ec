"""Scans, cross-hands, lines, beams and gains against closed forms."""

import pickle

import numpy as np
import pytest

import distimg
from distimg.core.errors import InputError
from distimg.core.options import ReadOptions
from distimg.core.text.times import mjd_seconds
from distimg.io.inputs import open_observation
from distimg.pipeline.bounds import scene_bounds
from distimg.simulate import Scene, simulate
from tests.simulate.helpers import SMALL, C, exact, load, without_noise

SOURCE = {"flux": 2, "east": 0.2, "north": -0.1}
LINE = {"frequency": "1400.2MHz", "width": "3MHz", "flux": 5}
EVERYTHING = SMALL | {
    "scans": 2,
    "integration_time": 2,
    "channels": 3,
    "hands": 4,
    "flagged": 0.1,
    "precision": "double",
    "primary_beam": "airy:25m",
    "gains": {"raw": True, "phase_drift": 10, "on_noise": True},
    "bandpass": {"amplitude": 0.1, "delay": 1e-8},
    "sources": [SOURCE | {"polarisation": [0.1, 0.2, 0.3], "lines": [LINE]}],
    "interferers": [
        {"inr": 0, "distance": 9e3, "sidelobes": 60, "pulse": 0.5, "echoes": [{"delay": "3us"}]},
        {"inr": 0, "orbit": "low", "elevation": 50, "band": [1.4e9, 2e9], "polarisation": [0, 1, 0]},
    ],
}


def test_scans_are_runs_of_adjacent_integrations():
    scene = {"epochs": 7, "scans": 3, "duration": "1h", "integration_time": "8s", "channel_width": "209kHz"}
    observation = exact(**scene, start="2024-03-01T18:00:00")
    header = observation.header
    elapsed = header.times - mjd_seconds(observation.truth.scene.start)
    assert elapsed.tolist() == [4, 12, 20, 1204, 1212, 2404, 2412]
    assert (header.durations == 8).all() and (header.samples == 8 * 209000).all()
    centred = exact(**scene).header.times
    assert (centred[0] + centred[-1]) / 2 == pytest.approx(exact().header.times.mean(), abs=1e-5)


def test_the_noise_of_four_correlations_follows_the_radiometer_equation():
    data = load(simulate(Scene.parse({"hands": 4, "integration_time": 2, "channel_width": 5e3}))).data
    samples = data.swapaxes(0, 2).reshape(4, -1)
    products = 1e4 * samples @ samples.conj().T / samples.shape[1]
    np.testing.assert_allclose(products, np.eye(4), atol=4 / np.sqrt(samples.shape[1]))


@pytest.mark.parametrize("shape", [{}, {"major": "1arcmin"}])
def test_a_polarised_source_follows_the_iau_convention(shape):
    plain = without_noise(exact(sources=[SOURCE | shape]))
    scene = {"sources": [SOURCE | shape | {"polarisation": [0.1, -0.2, 0.3]}], "gains": {"raw": True}}
    observation = exact(**scene, hands=4)
    assert observation.header.pols == ("XX", "YY", "XY", "YX")
    first, second = (observation.truth.gains[:, None, feeds] for feeds in ([0, 1, 0, 1], [0, 1, 1, 0]))
    wanted = plain * np.array([1.1, 0.9, -0.2 + 0.3j, -0.2 - 0.3j])[:, None, None]
    wanted *= first[..., None] * second[..., None, :].conj()
    wanted[:, :, :2] += np.eye(7)
    np.testing.assert_allclose(observation.covariances(), wanted, atol=1e-12)
    np.testing.assert_allclose(exact(**scene, hands=2).covariances(), wanted[:, :, :2], atol=1e-12)
    assert np.isnan(load(observation).power).all(axis=(0, 1, 3)).tolist() == [False, False, True, True]


def spectrum(**scene):
    return without_noise(exact(epochs=1, **scene))[0, :, 0, 0, 0].real


def test_a_line_has_its_profile_and_keeps_its_area_when_unresolved():
    offsets = (np.arange(201) - 100) * 0.05 - 0.2
    resolved = spectrum(channels=201, channel_width="50kHz", sources=[SOURCE | {"lines": [LINE]}])
    np.testing.assert_allclose(resolved, 2 + 5 * 0.5 ** ((offsets / 1.5) ** 2), rtol=1e-4)
    narrow = spectrum(channels=3, sources=[SOURCE | {"lines": [LINE | {"width": "10kHz"}]}])
    np.testing.assert_allclose(narrow - 2, [0, 5 * 0.01 * 1.064467, 0], atol=1e-7)


def test_a_gaussian_beam_narrows_with_frequency():
    band = {"channels": 3, "channel_width": "700MHz", "primary_beam": "gaussian:1deg"}
    found = spectrum(**band, sources=[{"flux": 1, "ra": 32, "dec": 60.5}])
    np.testing.assert_allclose(found, 0.5 ** np.array([0.25, 1, 2.25]))


def test_an_airy_beam_has_its_half_power_null_and_sidelobe():
    def power(x, frequency=1.4e9):
        source = {"flux": 1, "north": np.degrees(x / np.pi * C / 1.4e9 / 13.5)}
        return spectrum(primary_beam="airy:13.5m", frequency=frequency, sources=[source])[0]

    found = [power(0), power(1.61634), power(3.83171), power(5.13562), power(1.61634 / 2, 2.8e9)]
    np.testing.assert_allclose(found, [1, 0.5, 0, 0.017498, 0.5], atol=1e-5)
    assert spectrum(primary_beam="airy:13.5m", sources=[{"flux": 1, "ra": 212, "dec": -60}]) == 0


MANY = {"hands": 2, "array": {"antennas": 2000}}
SCATTER = 4 * np.sqrt(2 / 4000)  # four standard errors of a variance over those feeds


def assert_wanders(gains, amplitude, phase):
    """`gains` are one timescale apart."""
    logarithm = np.log(gains).reshape(3, -1)
    for part in (logarithm.real / amplitude, logarithm.imag / np.radians(phase)):
        np.testing.assert_allclose(
            (part * part[0]).mean(axis=1), np.exp(-0.5 * np.arange(3) ** 2), atol=SCATTER
        )


def test_raw_gains_have_any_phase_and_drift():
    raw = exact(**MANY, gains={"raw": True}).truth.gains
    assert (raw == raw[0]).all()
    assert max(abs(raw.mean()), abs((raw**2).mean())) < SCATTER
    drift = {"phase_drift": 20, "amplitude_drift": 0.1, "timescale": "2min"}
    assert_wanders(exact(**MANY, epochs=3, duration=360, gains=drift).truth.gains, 0.1, 20)


def test_a_bandpass_ripples_and_slopes():
    ripple = {"amplitude": 0.2, "phase": 15, "scale": "1MHz"}
    assert_wanders(exact(**MANY, channels=3, bandpass=ripple).truth.bandpass, 0.2, 15)
    delays = np.angle(exact(**MANY, channels=3, bandpass={"delay": 2e-8}).truth.bandpass) / (2e6 * np.pi)
    np.testing.assert_allclose(delays, np.multiply.outer([-1, 0, 1], delays[2]), atol=1e-20)
    assert delays[2].var() / 2e-8**2 == pytest.approx(1, abs=SCATTER)


@pytest.mark.parametrize("on_noise", [False, True])
def test_gains_and_bandpass_multiply_sky_and_rfi(on_noise):
    scene = {"hands": 2, "channels": 3, "sources": [SOURCE], "interferers": [{"inr": 3}]}
    gains = {"raw": True, "amplitude_drift": 0.2, "on_noise": on_noise}
    observation = exact(**scene, gains=gains, bandpass={"amplitude": 0.2, "delay": 1e-7})
    total = observation.truth.gains[:, None] * observation.truth.bandpass
    products = total[..., None] * total[..., None, :].conj()
    wanted = products * without_noise(exact(**scene)) + np.eye(7) * (products if on_noise else 1)
    np.testing.assert_allclose(observation.covariances(), wanted, atol=1e-12)


@pytest.mark.parametrize("hands", [2, 4])
def test_pieces_of_a_full_scene_do_not_depend_on_chunking(hands):
    observation = simulate(Scene.parse(EVERYTHING | {"hands": hands}))
    whole = load(observation)
    for epochs, channels in observation.header.chunks(entries=45):
        piece = pickle.loads(pickle.dumps(observation.loader(epochs, channels)))()
        np.testing.assert_array_equal(piece.data, whole.data[epochs, channels])
        np.testing.assert_array_equal(piece.power, whole.power[epochs, channels])


def test_the_twin_shares_its_noise_under_smeared_rfi():
    faint = [table | {"inr": -100} for table in EVERYTHING["interferers"]]
    scene = Scene.parse(EVERYTHING | {"interferers": faint})
    twin = simulate(scene.twin()).covariances()
    noise = twin - simulate(scene.twin().changed(exact=True)).covariances()
    # Its chance correlation with the noise is 1e-5 of the noise's own.
    assert 1e-6 < (simulate(scene).covariances() - twin).std() / noise.std() < 1e-4


@pytest.mark.parametrize("suffix", ["ms", "zarr"])
def test_four_correlations_and_scans_are_written(tmp_path, suffix):
    scene, path = Scene.parse(EVERYTHING), tmp_path / f"scene.{suffix}"
    distimg.simulate(scene, path, threads=1)
    drawn, stored = simulate(scene), open_observation([path], ReadOptions.parse({}), cross_hands=True)
    assert stored.header.pols == drawn.header.pols
    for key in ("times", "durations", "samples"):
        np.testing.assert_allclose(getattr(stored.header, key), getattr(drawn.header, key), rtol=1e-15)
    np.testing.assert_allclose(load(stored).data, load(drawn).data, rtol=1e-6)


def test_an_array_can_have_a_core():
    positions = exact(array={"antennas": 40, "radius": 4000, "core": 30, "core_radius": 50}).header.positions
    distances = np.linalg.norm(positions - positions[0], axis=1)
    assert distances[:30].max() < 100 and 1500 < np.median(distances[30:]) < 4050


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"integration_time": 2, "interferers": [{"inr": 0}]}, "smeared"),
        ({"hands": 4}, "cross-hands"),
        ({"sources": [SOURCE | {"polarisation": [0.1, 0, 0]}]}, "polarised sources"),
        ({"interferers": [{"inr": 0, "polarisation": [0, 1, 0]}]}, "polarised transmitters"),
        ({"sources": [SOURCE | {"lines": [LINE]}]}, "spectral lines"),
        ({"primary_beam": "airy:25m"}, "a primary beam"),
        ({"bandpass": {}}, "a bandpass"),
        ({"gains": {"on_noise": True}}, "gains on the noise"),
    ],
)
def test_the_bound_refuses_what_it_does_not_cover(values, message):
    with pytest.raises(InputError, match=f"does not cover {message}"):
        scene_bounds(Scene.parse(SMALL | {"sources": [SOURCE]} | values))


def test_the_bound_counts_the_samples_of_an_integration():
    scene = Scene.parse(SMALL | {"sources": [SOURCE], "scans": 2, "integration_time": 2})
    (wide,), (narrow,) = scene_bounds(scene), scene_bounds(scene.changed(channel_width=1e4))
    assert narrow.flux_err == pytest.approx(10 * wide.flux_err)
