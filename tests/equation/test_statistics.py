"""The reductions against direct sums, with no cluster."""

from dataclasses import replace

import numpy as np
import pytest

from distimg.core.model import Points, SkyModel
from distimg.equation.solution import Solution
from distimg.equation.statistics.fitting import LeastSquares, LogLikelihood
from distimg.simulate import Scene, simulate
from distimg.solvers.images import psf_image, residual_image, response_image
from tests import oracles
from tests.oracles import WIDE, form, h, local_data, matched, pixel_steering, solved
from tests.pipeline.masts import MAST, mast_scene


def beyond_the_diagonal(projector, matrix):
    """P (Δ − D) P for the diagonal D that makes it least."""
    noise = np.linalg.solve(np.abs(projector) ** 2, np.diag(projector @ matrix @ projector).real)
    return projector @ (matrix - np.diag(noise)) @ projector


def test_the_dirty_image_and_the_space_varying_beam_on_a_wide_field():
    observation = simulate(Scene.parse(WIDE | {"exact": True, "sources": []}))
    data = local_data(observation, size=32, scale="0.04rad", rank=1)
    header, grid, source = data.header, data.setup.grid, (0.31, -0.22)
    dirty, beam, peak = np.zeros((3, 32, 32))
    for epoch, channel in np.ndindex(5, 2):
        uvw, frequency = header.uvw[epoch], header.frequencies[channel]
        vectors, signature = (
            pixel_steering(uvw, frequency, grid),
            observation.truth.signatures(epoch, channel),
        )
        projector = np.eye(7) - signature @ np.linalg.pinv(signature)
        toward = oracles.steering(uvw, frequency, *source)[:, None]
        dirty += form(vectors, observation.covariances()[epoch, channel, 0] * (1 - np.eye(7)))
        beam += form(vectors, beyond_the_diagonal(projector, toward @ h(toward)))
        for y, x in np.ndindex(32, 32):
            own = vectors[y, x, :, None]
            peak[y, x] += form(own[:, 0], beyond_the_diagonal(projector, own @ h(own)))
    entries = 10 * 7 * 6
    assert residual_image(data, Solution()).image == pytest.approx(dirty / entries, abs=1e-3)
    at, _ = data.search(Solution())
    assert np.abs(residual_image(data, at).image).max() < 1e-6
    assert psf_image(data, at, source) == pytest.approx(beam / entries, abs=1e-6)
    assert np.sqrt(np.mean((response_image(data, at) - peak / entries) ** 2)) < 0.03


@pytest.mark.parametrize(
    ("by_likelihood", "flagged", "kind"),
    [(False, 0, "project"), (False, 0.1, "project"), (True, 0, "subtract")],
)
def test_the_summed_score_is_the_slope_of_the_summed_objective(by_likelihood, flagged, kind):
    observation = simulate(Scene.parse(WIDE | {"hands": 2, "flagged": flagged}))
    data = local_data(observation, size=32, scale="0.04rad", rank=1, filter=kind)
    at, _ = data.search(Solution())
    start = Points(np.array([[0.04, 0.31, -0.21], [0.02, -0.1, 0.4]]))
    what = LogLikelihood(0, 0.1) if by_likelihood else LeastSquares(0)

    def sums(step):
        return data.reduce(what, replace(at, sky=SkyModel(points=Points(start.table + step))))

    steps = 1e-5 * np.eye(6).reshape(6, 3, 2).swapaxes(1, 2)
    numeric = np.array([(sums(step).value - sums(-step).value) / 2e-5 for step in steps])
    assert sums(0).score == pytest.approx(numeric, abs=1e-4 * np.abs(numeric).max())


def test_the_response_under_a_fit_is_the_peak_of_a_source_s_psf_in_every_direction():
    """In one short scan, the fit takes most from the sidelobes of the mast."""
    array = {"antennas": 10, "radius": "300m", "longitude": 21.44, "latitude": -30.71}
    short = {"epochs": 8, "scans": 1, "integration_time": "2s", "duration": 17, "channel_width": "20kHz"}
    scene = mast_scene(array=array, channels=1, sources=[], interferers=[MAST], **short)
    data = local_data(simulate(scene), size=32, scale="20arcsec")
    at, (east, north) = data.search(Solution())[0], data.setup.grid.axes()
    response = response_image(data, at)
    places = [np.unravel_index(n, response.shape) for n in np.argsort(response, axis=None)[::93]]
    peaks = np.array([psf_image(data, at, (east[x], north[y]))[y, x] for y, x in places])
    assert np.ptp(peaks) > 0.2
    assert response[*np.transpose(places)] == pytest.approx(peaks, abs=np.ptp(peaks) / 4)


CORE = {"antennas": 12, "radius": "300m", "longitude": 21.44, "latitude": -30.71}
PLAIN = Scene.parse(
    {"array": CORE, "dec": -50, "epochs": 40, "duration": "6h", "samples": 10_000, "sources": [], "hands": 4}
    | {"interferers": [{"inr": 5}, {"inr": 0}, {"inr": -5}]}
)
WHITENED = mast_scene(
    array=CORE | {"radius": "1500m"}, channels=1, sources=[], interferers=[MAST | {"inr": 10}]
)
PLACES = [(8, 9), (23, 6), (16, 16), (11, 25), (26, 22)]


def filtered(scene, flagged, **options):
    data = local_data(simulate(scene.model_copy(update={"flagged": flagged})), size=32, **options)
    return data, data.search(Solution())[0]


@pytest.mark.parametrize("scene", [PLAIN, WHITENED], ids=["plain", "whitened"])
@pytest.mark.parametrize("flagged", [0, 0.25])
@pytest.mark.parametrize(
    "options", [{}, {"weight": "uniform"}, {"uv_range": "150m:"}, {"filter": "subtract"}], ids=str
)
def test_the_response_is_the_peak_of_the_psf_under_any_flags_and_weights(scene, flagged, options):
    data, at = filtered(scene, flagged, **options)
    peaks = [psf_image(data, at, data.setup.grid.to_lm(*place))[place] for place in PLACES]
    assert np.mean(peaks) < 0.7
    assert response_image(data, at)[*np.transpose(PLACES)].mean() == pytest.approx(np.mean(peaks), rel=0.05)


@pytest.mark.parametrize("scene", [PLAIN, WHITENED], ids=["plain", "whitened"])
@pytest.mark.parametrize("flagged", [0, 0.25])
def test_a_flux_s_error_is_the_scatter_of_an_empty_image_over_the_psf_s_peak(scene, flagged):
    data, at = filtered(scene, flagged)
    noise, place = residual_image(data, at).noise, PLACES[0]
    l, m = data.setup.grid.to_lm(*place)
    sums = data.reduce(LeastSquares(1), replace(at, sky=SkyModel(points=Points(np.array([[1e-9, l, m]])))))
    error = np.sqrt(sums.misfit / sums.freedom / sums.information[0, 0])
    assert error == pytest.approx(noise / psf_image(data, at, (l, m))[place], rel=0.1)


@pytest.mark.parametrize(
    ("scene", "pixel", "flux"),
    [(PLAIN, 25, 0.01), (WHITENED.changed(interferers=[MAST | {"inr": 3}]), 5, 0.005)],
    ids=["plain", "whitened"],
)
@pytest.mark.parametrize("flagged", [0, 0.25])
@pytest.mark.parametrize("options", [{"method": "aml"}, {"refine": "likelihood"}], ids=str)
def test_the_likelihood_gives_back_the_sky_that_a_fit_of_the_rfi_took(scene, pixel, flux, flagged, options):
    """The signatures are fitted before there is a model, and under flags hold a third of a source."""
    places = [(12, 0), (0, -16), (-20, 20)]
    sources = [{"flux": flux, "east": f"{x * pixel}arcsec", "north": f"{y * pixel}arcsec"} for x, y in places]
    observation = simulate(scene.changed(flagged=flagged, sources=sources))
    rows = matched(solved(observation, size=64, scale=f"{pixel}arcsec", **options), observation)
    assert rows[:, 3].max() < 0.05
    assert abs(np.mean((rows[:, 0] - 1) / rows[:, 3])) < 3 / np.sqrt(len(rows))


@pytest.mark.parametrize("kind", ["subtract", "whiten"])
def test_a_filter_that_keeps_some_of_a_weak_transmitter_s_dimension_keeps_the_flux(kind):
    """Under the first cycle's signatures, the fluxes are 7% low."""
    sources = [{"flux": 0.01, "east": "300arcsec"}, {"flux": 0.01, "north": "-400arcsec"}]
    weak = [{"inr": -12}, {"inr": -15}]
    observation = simulate(PLAIN.changed(flagged=0.25, samples=100_000, sources=sources, interferers=weak))
    rows = matched(solved(observation, size=64, scale="25arcsec", filter=kind), observation)
    assert rows[:, 0] == pytest.approx(1, abs=0.02)
