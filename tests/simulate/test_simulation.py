import pickle

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers

from distimg.core.errors import InputError
from distimg.core.geometry import local_axes
from distimg.simulate import Scene, simulate
from distimg.simulate.draws import sample_covariance
from distimg.simulate.scenes import four_sources
from tests.simulate.helpers import SMALL, C, exact, load

BUSY = SMALL | {
    "channels": 3,
    "hands": 2,
    "flagged": 0.2,
    "noise": {"spread": 0.3},
    "gains": {"phase": 20, "amplitude": 0.1, "interval": 4},
    "population": {"count": 5, "brightest": 0.3, "half_width": 1},
    "interferers": [{"inr": 10, "duty": 0.5, "channels": "1:3"}, {"inr": 0, "speed": 1}],
}


def steering(header, l, m):
    """(epoch, antenna, direction) by the convention, in the first channel."""
    return np.exp(-2j * np.pi * header.frequencies[0] / C * header.uvw @ [l, m, np.sqrt(1 - l**2 - m**2) - 1])


def dirty(observation, l, m):
    matrices = observation.covariances()[:, 0, 0]
    cross = matrices * (1 - np.eye(matrices.shape[-1]))
    vectors = steering(observation.header, np.asarray(l), np.asarray(m))
    return (vectors.conj() * (cross @ vectors)).real.sum(axis=(0, 1)) / np.count_nonzero(cross)


def test_a_point_source_follows_the_sign_convention_and_its_spectrum():
    source = {
        "flux": 2,
        "east": "0.3rad",
        "north": "-0.2rad",
        "spectral_index": -1,
        "reference_frequency": 7e8,
    }
    observation = exact(sources=[source], precision="double")
    header, (rows, columns) = observation.header, np.triu_indices(7, 1)
    paths = (header.uvw[:, columns] - header.uvw[:, rows]) @ [0.3, -0.2, np.sqrt(0.87) - 1]
    piece = load(observation)
    np.testing.assert_allclose(piece.data[:, 0, 0], np.exp(2j * np.pi * 1.4e9 / C * paths), atol=1e-9)
    np.testing.assert_allclose(piece.power, 2)


def test_a_gaussian_equals_a_cloud_of_points():
    sigma, angle = np.array([40.0, 15.0]) / np.sqrt(8 * np.log(2)), np.radians(30)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    cloud = [
        {
            "flux": w1 * w2 / (2 * np.pi),
            "east": (sigma[0] * x * np.sin(angle) + sigma[1] * y * np.cos(angle)) / 3600,
            "north": (sigma[0] * x * np.cos(angle) - sigma[1] * y * np.sin(angle)) / 3600,
        }
        for x, w1 in zip(nodes, weights, strict=True)
        for y, w2 in zip(nodes, weights, strict=True)
    ]
    gaussian = exact(sources=[{"flux": 1, "major": "40arcsec", "minor": "15arcsec", "angle": 30}])
    np.testing.assert_allclose(gaussian.covariances(), exact(sources=cloud).covariances(), atol=1e-4)


def test_all_sky_sources_set_and_a_transmitter_stands_at_its_azimuth():
    place, time = EarthLocation.from_geodetic(6.6031, 52.9145), Time("2019-03-01T18:00:00")
    with iers.conf.set_temp("auto_download", False):
        local = AltAz(az=[130, 130] * units.deg, alt=[40, -5] * units.deg, obstime=time, location=place)
        up, down = ({"flux": 1, "ra": each.ra.deg, "dec": each.dec.deg} for each in SkyCoord(local).icrs)
    station = {"all_sky": True, "start": time.isot, "duration": 0.01, "frequency": 6e7}
    station["array"] = {"antennas": 7, "radius": 20}
    transmitter = exact(**station, interferers=[{"inr": 0, "azimuth": 130, "elevation": 40}])
    # Aberration, which the simulator leaves out, is 1e-4 of a phase of 50 radians.
    np.testing.assert_allclose(
        exact(**station, sources=[up, down]).covariances(), transmitter.covariances(), atol=5e-3
    )


def test_a_fixed_interferer_turns_only_by_the_delay_tracking():
    observation = exact(interferers=[{"inr": 20, "distance": 500, "azimuth": 90, "amplitude_spread": 0.5}])
    header = observation.header
    signatures = np.array([observation.truth.signatures(epoch, 0)[:, 0] for epoch in range(6)])
    middle = header.positions.mean(axis=0)
    ranges = np.linalg.norm(middle + 500 * local_axes(middle)[0] - header.positions, axis=1)
    rest = signatures * np.exp(-2j * np.pi * 1.4e9 / C * (ranges + header.uvw[..., 2]))
    np.testing.assert_allclose(np.angle(rest / rest[0, 0]), 0, atol=1e-6)
    assert np.mean(np.abs(signatures) ** 2) == pytest.approx(100)
    assert np.abs(signatures).std() > 1


@pytest.mark.parametrize(
    ("motion", "ranks"), [({}, (1, 1)), ({"speed": 0.001}, (1, 1)), ({"sweep": 0.05}, (3, 7))]
)
def test_motion_within_an_integration_takes_dimensions(motion, ranks):
    matrix = exact(interferers=[{"inr": 30, **motion}]).covariances()[0, 0, 0]
    assert ranks[0] <= (np.linalg.eigvalsh(matrix) > 2).sum() <= ranks[1]
    assert np.trace(matrix).real == pytest.approx(7 * 1001)


def test_duty_and_ranges():
    observation = exact(
        epochs=30, channels=4, interferers=[{"inr": 9, "duty": 0.25, "epochs": "10:", "channels": 2}]
    )
    epochs, channels = np.nonzero(load(observation).power[:, :, 0, 0] > 2)
    assert (len(epochs), set(channels)) == (5, {2})
    assert epochs.min() >= 10


def test_reference_antennas_see_interference_and_no_sky():
    scene = {"sources": [{"flux": 5}], "interferers": [{"inr": 0}], "reference": {"count": 2, "gain": 20}}
    observation = exact(**scene)
    assert observation.header.antennas[-3:] == ("ANT6", "REF0", "REF1")
    np.testing.assert_allclose(load(observation).power[0, 0, 0], [7] * 7 + [101] * 2, rtol=1e-6)


def test_the_truth_holds_the_gains_and_the_noise():
    observation = exact(epochs=200, sources=[{"flux": 1}], hands=2, gains=BUSY["gains"], noise=BUSY["noise"])
    gains, noise = observation.truth.gains, observation.truth.noise
    expected = gains[..., None] * gains[..., None, :].conj() + noise[..., None] * np.eye(7)
    np.testing.assert_allclose(observation.covariances()[:, 0], expected, atol=1e-12)
    assert (gains[0] == gains[3]).all() and (gains[3] != gains[4]).all()
    assert np.degrees(np.angle(gains).std()) == pytest.approx(20, rel=0.1)
    assert np.abs(gains).std() == pytest.approx(0.1, rel=0.1)
    assert 0.1 < np.abs(noise - 1).max() <= 0.3


@pytest.mark.parametrize("samples", [2, 4, 50])
def test_draws_have_the_moments_and_rank_of_the_wishart_law(samples):
    generator, count = np.random.default_rng(0), 4000
    mixing = generator.standard_normal((3, 10)).view(complex)
    mean = mixing @ mixing.conj().T
    draws = np.array(
        [sample_covariance(generator, mixing[:, :3], mixing[:, 3:], samples) for _ in range(count)]
    )
    errors = (draws - mean).reshape(count, 9) * np.sqrt(samples) / np.abs(mean).max()
    assert np.abs(errors.mean(axis=0)).max() < 4 / np.sqrt(count)
    expected = np.kron(mean, mean.conj()) / np.abs(mean).max() ** 2
    np.testing.assert_allclose(errors.T @ errors.conj() / count, expected, atol=8 / np.sqrt(count))
    assert np.linalg.matrix_rank(draws[0]) == min(samples, 3)


def test_pieces_do_not_depend_on_chunking():
    observation = simulate(Scene.parse(BUSY))
    whole = load(observation)
    assert whole.data.dtype == np.complex64
    assert whole.flagged == (whole.weight == 0).sum() == (whole.data == 0).sum()
    assert whole.flagged / whole.data.size == pytest.approx(0.2, abs=0.06)
    for epochs, channels in observation.header.chunks(entries=45):
        piece = pickle.loads(pickle.dumps(observation.loader(epochs, channels)))()
        np.testing.assert_array_equal(piece.data, whole.data[epochs, channels])
        np.testing.assert_array_equal(piece.power, whole.power[epochs, channels])


def test_the_twin_differs_only_along_the_interferer():
    scene = four_sources()
    observation = simulate(scene)
    difference = (observation.covariances() - simulate(scene.twin()).covariances())[7, 0, 0]
    signature = observation.truth.signatures(7, 0)
    projector = np.eye(14) - signature @ np.linalg.pinv(signature)
    assert np.abs(difference).mean() > 2
    np.testing.assert_allclose(projector @ difference @ projector, 0, atol=1e-12)


def test_the_papers_interferer_swamps_its_sources():
    quiet = simulate(four_sources(interferer=False))
    sources = quiet.truth.sources
    l, m, _ = quiet.header.centre.to_lmn([each.ra for each in sources], [each.dec for each in sources]).T
    np.testing.assert_allclose(dirty(quiet, l, m), 0.01, rtol=0.25)  # with each other's sidelobes
    pixels = np.radians(np.mgrid[-120:120:6, -120:120:6].reshape(2, -1) / 3600)
    assert 0.1 < dirty(simulate(four_sources()), *pixels).max() < 0.2


def test_no_autocorrelations():
    assert np.isnan(load(exact(autocorrelations=False)).power).all()


def test_a_population_spans_its_decades_and_stays_on_the_sky():
    observation = exact(population={"count": 200, "brightest": 3, "decades": 2, "half_width": "1rad"})
    sources = observation.truth.sources
    assert (sources[0].flux, sources[-1].flux) == pytest.approx((3, 0.03))
    assert (
        observation.header.centre.to_lmn([s.ra for s in sources], [s.dec for s in sources])[:, 2] > 1e-3
    ).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"epoch": 3}, "unknown key 'epoch'; did you mean 'epochs'"),
        ({"sources": [{"flux": 1}, {"flx": 1}]}, r"'sources\[2\].flx'; did you mean 'flux'"),
        ({"array": {"hands": 2}}, "belongs at the top"),
        ({"interferers": {"inr": 1}}, r"\[\[interferers\]\]"),
        ({"interferers": [{}]}, r"'interferers\[1\].inr' is missing"),
        ({"interferers": [{"inr": 1, "channels": "5:6"}]}, "selects nothing"),
        ({"frequency": "3 parsec"}, "number with a unit"),
        ({"sources": [{"flux": 1, "ra": 3}]}, "give ra and dec"),
        ({"sources": [{"flux": -5}]}, "not a positive covariance"),
        ({"sources": [{"flux": 1, "spectral_index": 900, "reference_frequency": 1}]}, "overflows"),
        ({"array": {"name": "wsrt", "antennas": 3}}, "only one of"),
        ({"epochs": 10**9}, "GB of memory"),
        ({"array": {"antennas": 10**6}}, "2048"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(InputError, match=message):
        load(simulate(Scene.parse(values)))
