"""A point that is on for one integration in 24. Its flux in the image must be a 24th of its own."""

import numpy as np
import pytest

from distimg.core.model import Flares, SkyModel
from distimg.core.options import ImageOptions
from distimg.equation.solution import Solution
from distimg.equation.statistics.flares import FILTERED, PLAIN
from distimg.pipeline.convert.filtering import plan_filtering
from distimg.simulate import Scene, simulate
from distimg.solvers.flares import Fluxes
from distimg.solvers.state import State
from tests.oracles import solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.visibilities import InMemory, load

WHEN, PIXEL = 13, (64 + 20, 64 + 15)
FLARE = {"east": "-90arcsec", "north": "120arcsec"}
SPARSE = {"scans": None, "integration_time": None, "samples": 10**5}
PLAIN_MAST = {"inr": -10, "azimuth": 130}


def flaring(flux, when=WHEN, **changes):
    scene = mast_scene(**{"channels": 2} | changes)
    steady = [source.model_dump(exclude_unset=True) for source in scene.sources]
    piece, bright = (
        load(made := simulate(scene)),
        load(simulate(scene.changed(sources=[*steady, FLARE | {"flux": flux}]))),
    )
    piece.data[when], piece.power[when] = bright.data[when], bright.power[when]
    return InMemory(made.header, piece)


@pytest.mark.parametrize("flux", [0.02, 1])
@pytest.mark.parametrize("method", ["clean", "dirty"])
def test_with_no_rfi_the_image_is_that_with_no_filter(flux, method):
    observation = flaring(flux, interferers=[])
    default, plain = (solved(observation, method=method, filter=name, **GRID) for name in ("project", "none"))
    found, expected = (each.planes[0].images["image"] for each in (default, plain))
    assert np.abs(found - expected).max() < 1e-3 * expected.max()
    assert default.summary["audit"]["outcome"] == "sky put back"


@pytest.mark.parametrize("flux", [0.02, 1])
@pytest.mark.parametrize("sampling", [{}, SPARSE | {"interferers": [PLAIN_MAST]}])
def test_under_a_mast_it_keeps_its_flux_and_the_mast_goes(flux, sampling):
    products = solved(flaring(flux, **sampling), **GRID)
    plane = products.planes[0]
    assert plane.images["image"][PIXEL] == pytest.approx(flux / 24, rel=0.03, abs=3 * plane.rms)
    assert plane.rms < 1.5 * products.summary["thermal_rms"]
    assert len(products.summary["audit"]["put_back"]) == 1


@pytest.mark.parametrize("method", ["clean", "dirty"])
def test_what_gain_errors_leave_of_it_costs_no_flux(method):
    """Phase errors of σ keep exp(−σ²) of a source."""
    products = solved(flaring(1, gains={"phase": 10}), method=method, **GRID)
    kept = np.exp(-(np.radians(10) ** 2))
    assert products.planes[0].images["image"][PIXEL] == pytest.approx(kept / 24, rel=0.05)


@pytest.mark.parametrize(("plain", "filtered", "view"), [(1.0, 0.7, PLAIN), (1.0, 0.95, FILTERED)])
def test_a_quiet_view_through_filters_that_took_some_of_it_is_not_believed(plain, filtered, view):
    """RFI of an rms of 0.25 on 27 antennas cannot put 0.3 at one place."""
    flux, rms = (np.reshape(each, (2, 1, 1)) for each in ([plain, filtered], [0.25, 0.1]))
    assert Fluxes(flux, rms, rms**0, 0 * rms, np.array([27]), np.ones(1)).best[0] == view


def test_a_pulsar_keeps_all_its_pulses():
    products = solved(flaring(0.05, slice(1, None, 4)), **GRID)
    assert products.planes[0].images["image"][PIXEL] == pytest.approx(0.05 / 4, rel=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_a_flickering_mast_is_no_flare(seed):
    scene = mast_scene(seed=seed, channels=1, interferers=[MAST | {"flicker": 0.9, "duty": 0.5, "inr": 0}])
    assert solved(simulate(scene), **GRID).summary["audit"]["put_back"] == []


def test_a_filtered_copy_that_has_a_sky_model_holds_it_in_its_own_integration(runtime):
    options = ImageOptions.parse(GRID)
    observation, twin = (flaring(0.3, **SPARSE, interferers=each) for each in ([PLAIN_MAST], []))
    found, expected = load(plan_filtering(observation, options, runtime).observation).data, load(twin).data
    assert np.vdot(expected[WHEN], found[WHEN]).real / np.vdot(
        expected[WHEN], expected[WHEN]
    ).real == pytest.approx(1, abs=0.01)
    assert np.abs(np.delete(found - expected, WHEN, axis=0)).max() < 0.03


def test_a_checkpoint_holds_the_flares():
    flares = Flares(np.array([[1e-3, 2e-3]]), np.array([[-0.25, 0.5, -0.25]]))
    stored = State.from_arrays(State(Solution(SkyModel(flares=flares))).to_arrays(), SkyModel()).sky.flares
    assert np.array_equal(stored.places, flares.places) and np.array_equal(stored.flux, flares.flux)


LINE = [[144.0 * n, 0, 0] for n in range(14)]
SQUARE = [[60.0 * east, 60.0 * north, 0] for east in range(5) for north in range(5)]


@pytest.mark.parametrize("positions", [LINE, SQUARE], ids=["line", "square"])
def test_a_plane_wave_in_a_grating_lobe_is_no_flare(positions):
    scene = {"array": {"positions": positions}, "duration": "12h", "epochs": 60, "samples": 10**4}
    scene |= {"sources": [{"flux": 0.01}], "interferers": [{"inr": 10, "duty": 0.5}]}
    products = solved(simulate(Scene.parse(scene)), size=64, scale="15arcsec")
    assert products.sources[0].flux == pytest.approx(0.01, rel=0.05)


def test_on_a_line_a_flare_is_kept_if_it_outshines_the_rfi():
    mast = PLAIN_MAST | {"inr": -20}
    observation = flaring(1, **SPARSE, array={"positions": LINE, "latitude": -30}, interferers=[mast])
    assert solved(observation, **GRID).summary["audit"]["outcome"] == "sky put back"


@pytest.mark.parametrize("antennas", [4, 13])
@pytest.mark.parametrize("seed", range(2))
def test_behind_raw_gains_it_costs_no_weight(antennas, seed):
    """No audit can find it, as it forms no source. In one integration alone it would be nulled as a burst."""
    array = {"antennas": antennas, "radius": "100m", "longitude": 21.44, "latitude": -30.71}
    raw = {"raw": True, "amplitude": 0.15}
    observation = flaring(5, slice(12, 14), interferers=[], gains=raw, array=array, seed=seed)
    default, plain = (
        solved(observation, method="dirty", filter=name, **GRID) for name in ("project", "none")
    )
    found, expected = (each.planes[0].images["image"] for each in (default, plain))
    assert np.abs(found - expected).max() < 1e-3 * expected.max()


def varying(factors, **changes):
    """One bright point, with its flux times those factors, and no RFI."""
    scene = mast_scene(**{"channels": 1, "interferers": [], "sources": [FLARE | {"flux": 1}]} | changes)
    piece, none = load(made := simulate(scene)), load(simulate(scene.changed(sources=[], exact=True)))
    sky, more = load(simulate(scene.changed(exact=True))), (factors - 1)[:, None, None, None]
    piece.data[:] += more * sky.data
    piece.power[:] += more * (sky.power - none.power)
    return InMemory(made.header, piece)


def assert_as_unfiltered(observation):
    default, plain = (solved(observation, filter=name, **GRID) for name in ("project", "none"))
    found, expected = (each.planes[0].images["image"] for each in (default, plain))
    assert default.summary["mean_rank"] == 0 and np.abs(found - expected).max() < 1e-2 * expected.max()


@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_nulled_where_a_scintillating_source_is_fainter_than_its_model(seed):
    factors = np.random.default_rng(seed).lognormal(0, 0.7, 48)
    assert_as_unfiltered(varying(factors, epochs=48, flagged=0.1, seed=seed, **SPARSE))


@pytest.mark.parametrize("period", [3, 5])
def test_a_pulsar_behind_raw_gains_is_no_burst(period):
    raw = {"raw": True, "amplitude": 0.1}
    assert_as_unfiltered(varying(1.0 * (np.arange(24) % period == 0), gains=raw, **SPARSE))


def test_nor_is_it_on_baselines_that_turn_too_far_between_pulses_to_search_the_whole_field():
    array = {"antennas": 12, "radius": "3km", "longitude": 21.44, "latitude": -30.71}
    changes = {"gains": {"raw": True}, "array": array, "duration": "10h"}
    assert_as_unfiltered(varying(1.0 * (np.arange(24) % 5 == 0), **changes | SPARSE))


@pytest.mark.parametrize("seed", range(3))
def test_a_source_that_changes_within_scans_of_two_follows_no_track(seed):
    scans = {"epochs": 16, "scans": 8, "integration_time": "2s"}
    assert_as_unfiltered(varying(np.random.default_rng(seed).exponential(1, 16), seed=seed, **scans))
