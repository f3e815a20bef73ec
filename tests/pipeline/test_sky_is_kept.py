"""The default filter against `--filter none`, on skies that look most like RFI."""

import importlib
from dataclasses import replace

import numpy as np
import pytest

from distimg.core.model import Lines, SkyModel
from distimg.core.options import ImageOptions, ReadOptions
from distimg.equation.solution import Solution
from distimg.io.inputs import open_observation
from distimg.pipeline.convert.filtering import plan_filtering
from distimg.simulate import Scene, simulate
from distimg.solvers.solve import solve
from distimg.solvers.state import State
from tests.oracles import local_data, matched, solved
from tests.pipeline.masts import GRID, MAST, mast_scene
from tests.visibilities import InMemory, load

REAL = {
    "cs501": ("lofar-cs501/*", {"station": "CS501", "antenna_set": "LBA_OUTER"}, {}),
    "m87": ("vlbi-m87/*", {}, {"size": 128, "scale": "0.002mas", "weight": "uniform"}),
    "3c273": ("vlbi-3c273/*", {}, {"size": 128}),
    "vlba": ("uv-vlba/*", {}, {"size": 128}),
}


@pytest.fixture
def written(data, monkeypatch, tmp_path):
    """Open a scene of the separate simulator, which a function makes from its module `scenes`."""
    monkeypatch.syspath_prepend(data.parent / "scenes")
    scenes = importlib.import_module("scenes")

    def write(name, make, **options):
        scenes.write_ms(tmp_path / name, make(scenes), **options)
        return open_observation([tmp_path / name], ReadOptions())

    return write


def assert_untouched(observation, **options):
    default, plain = (solved(observation, **options, **more) for more in ({}, {"filter": "none"}))
    found, expected = (each.planes[0].images["image"] for each in (default, plain))
    assert np.nanmax(np.abs(found - expected)) < 1e-3 * np.nanmax(expected)


def test_a_maser(written):
    assert_untouched(written("maser.ms", lambda scenes: scenes.maser()), size=256, scale="15arcsec")


@pytest.mark.parametrize(
    ("core", "error", "warned"), [(50, 0.02, False), (70, 0.02, False), (100, 0.15, True)]
)
def test_a_halo_keeps_its_flux_or_the_run_says_that_it_is_too_wide(written, core, error, warned):
    """The widest fringe is 1250″, and a quarter of the flux is seven times as wide as the core."""
    rows = [[86, 324, flux] for flux in (0.002, 0.0105, 0.024, 0.0135)]

    def halo(scenes):
        empty = replace(scenes.vla(102), dec=29, sources=np.zeros((0, 3)), epochs=48, freqs=np.array([1.4e9]))
        return scenes.with_gaussians(empty, rows, np.outer([1, 2, 4, 7], [core, core, 0]))

    products = solved(written("halo.ms", halo), size=256, scale="20arcsec", filter="none")
    assert products.planes[0].images["model"].sum() == pytest.approx(0.05, rel=error)
    assert any("extrapolated" in text for text in products.summary["warnings"]) == warned


@pytest.mark.parametrize("wide_up_to", [1024, 0], ids=["whole PSF", "a large image's PSF"])
def test_a_halo_gains_no_flux_that_the_baselines_do_not_see(written, monkeypatch, wide_up_to):
    monkeypatch.setattr("distimg.solvers.psfs.WIDE_PSF_UP_TO", wide_up_to)
    rows = [[450, 300, flux] for flux in (0.002, 0.0105, 0.024, 0.0135)]

    def halo(scenes):
        empty = replace(scenes.vla(701), dec=71, sources=np.zeros((0, 3)), epochs=48, freqs=np.array([1.4e9]))
        return scenes.with_gaussians(empty, rows, np.outer([1, 2, 4, 7], [78, 78, 0]))

    products = solved(written("halo.ms", halo), size=320, scale="20arcsec", filter="none")
    assert products.planes[0].images["model"].sum() == pytest.approx(0.05, rel=0.02)
    assert products.summary["residual_rms"] < 1.2 * products.summary["thermal_rms"]


def test_a_gaussian_that_only_a_compact_core_sees(written):
    observation = written("core.ms", lambda scenes: scenes.compact_core())
    assert_untouched(observation, size=256, scale="3arcsec", weight="briggs:0", nmiter=4)


@pytest.mark.parametrize("name", REAL)
def test_real_files_without_rfi(data, name):
    pattern, reading, options = REAL[name]
    assert_untouched(open_observation(sorted(data.glob(pattern)), ReadOptions(**reading)), **options)


@pytest.mark.parametrize(("factor", "inr", "flagged"), [(1, 10, 0.1), (3, 20, 0)])
def test_a_source_as_bright_as_the_noise_under_a_transmitter(written, factor, inr, flagged):
    def make(_):
        from observe import Scene, east_west

        sky = np.array([[60, -40, factor], [-100, 72, factor / 2]])
        return Scene(east_west(), sky, 1.4e9 + 1e6 * np.arange(4), 24, 12, 10_000, inr_db=(inr,))

    products = solved(written("bright.ms", make, flagged=flagged), size=128, scale="4arcsec")
    assert products.planes[0].images["image"][[54, 82], [49, 89]] == pytest.approx([factor, factor / 2], 0.01)
    assert products.summary["mean_rank"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("inr", [-10, -25, None])
def test_filter_keeps_a_bright_raw_sky(runtime, written, inr):
    def scan(scenes, transmitters):
        return replace(scenes.raw_scan(), freqs=scenes.raw_scan().freqs[:2], transmitters=transmitters)

    spoilt = written("a.ms", lambda scenes: scan(scenes, (replace(scenes.MAST, inr_db=inr),) if inr else ()))
    twin = load(written("twin.ms", lambda scenes: scan(scenes, ()))).data[:, :, :2].astype(complex)
    filtering = plan_filtering(spoilt, ImageOptions(), runtime)
    found = load(filtering.observation).data[:, :, :2]
    assert np.vdot(twin, found).real / np.vdot(twin, twin).real == pytest.approx(1, abs=0.005)
    # The noise of one visibility is 0.002.
    assert np.std(found - twin) < 0.002


def station(**changes):
    scene = {"all_sky": True, "frequency": "60MHz", "duration": "4min", "epochs": 24}
    scene |= {} if "integration_time" in changes else {"samples": 100_000}
    return Scene.parse(scene | {"array": {"antennas": 32, "radius": "20m", "latitude": 53}} | changes)


def test_a_station_tells_a_steady_transmitter_from_a_source_beside_the_pole():
    # The source is 3° from the pole, which is 37° north of the zenith.
    sources = [{"flux": 0.3, "north": f"{np.sin(np.radians(34))}rad"}, {"flux": 0.05, "east": "0.4rad"}]
    scene, options = station(sources=sources, interferers=[{"inr": 5}]), {"size": 128, "all_sky": True}
    assert_untouched(simulate(scene.twin()), **options)
    products = solved(simulate(scene), **options)
    assert products.summary["mean_rank"] == pytest.approx(1, abs=0.05)
    assert matched(products, simulate(scene), 2)[:, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("raw", [False, True])
def test_a_scattered_transmitter_goes_only_where_a_source_proves_the_gains(raw):
    """Behind raw gains, a source that bright would look just the same."""
    timing = {"scans": 2, "epochs": 8, "integration_time": "1s", "duration": "5min", "channels": 1}
    sources, mast = [{"flux": 0.02, "east": "0.4rad"}], {"inr": 0, "sidelobes": "5h", "azimuth": 70}
    mast |= {"elevation": 40, "orbit": "navigation"}
    scene = station(sources=sources, interferers=[mast], gains={"raw": raw}, **timing)
    products = solved(simulate(scene), size=64, all_sky=True, nmiter=5)
    if raw:
        assert products.summary["mean_rank"] == 0 and "RFI" in " ".join(products.summary["warnings"])
    else:
        assert products.summary["mean_rank"] >= 1
        assert matched(products, simulate(scene))[0, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_transmitter_that_fades_from_antenna_to_antenna_goes_from_a_raw_station(seed):
    """The source is too faint to prove anything, and its raw visibilities must stay as they are."""
    timing = {"scans": 3, "epochs": 12, "integration_time": "1s", "duration": "5min", "channels": 1}
    sources, mast = [{"flux": 0.02, "east": "0.4rad"}], {"inr": 0, "sidelobes": "1min", "azimuth": 70}
    scene = station(seed=seed, sources=sources, interferers=[mast], gains={"raw": True}, **timing)
    found, twin = (
        solved(simulate(each), size=64, all_sky=True, method="dirty") for each in (scene, scene.twin())
    )
    assert (found.summary["mean_rank"], twin.summary["mean_rank"]) == (1, 0)
    found, twin = (np.nan_to_num(each.planes[0].images["dirty"]) for each in (found, twin))
    assert np.vdot(twin, found) / np.vdot(twin, twin) == pytest.approx(1, abs=0.1)


def test_transmitters_that_mix_on_the_horizon_are_all_removed():
    masts = [{"inr": -5, "azimuth": 30}, {"inr": -5, "azimuth": 38}, {"inr": -6, "azimuth": 250}]
    scene = station(sources=[{"flux": 0.01, "east": "0.4rad"}], interferers=masts, epochs=4, duration="20s")
    products = solved(simulate(scene), size=64, all_sky=True)
    assert products.summary["mean_rank"] == 3
    assert matched(products, simulate(scene))[0, 0] == pytest.approx(1, abs=0.02)


def test_bright_sources_behind_raw_gains_prove_nothing_and_stay():
    sources = [{"flux": 0.5, "east": "0.4rad"}, {"flux": 0.05, "north": "0.3rad"}]
    scene = station(sources=sources, gains={"raw": True}, epochs=4, channels=1)
    assert solved(simulate(scene), size=64, all_sky=True, nmiter=3).summary["mean_rank"] == 0


def test_the_audit_puts_a_flare_back():
    scene = mast_scene(scans=None, epochs=12, duration="1s", integration_time="0.05s", channels=1).twin()
    flaring = scene.changed(sources=[{"flux": 0.5, "east": "-90arcsec", "north": "120arcsec"}])
    piece, flare = load(steady := simulate(scene)), load(simulate(flaring))
    piece.data[5], piece.power[5] = flare.data[5], flare.power[5]
    products = solved(InMemory(steady.header, piece), **GRID)
    assert products.summary["audit"]["outcome"] == "sky put back" and products.summary["mean_rank"] == 0
    assert matched(products, simulate(flaring))[0, 0] == pytest.approx(1 / 12, rel=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_the_audit_does_not_take_a_bursts_sidelobe_for_a_source(seed):
    burst = {"inr": 0, "epochs": "5:6", "azimuth": 45 * seed}
    scene = mast_scene(seed=seed, scans=None, epochs=12, smearing=False, interferers=[burst])
    summary = solved(simulate(scene), size=256, scale="10arcsec").summary
    assert summary["audit"]["outcome"] == "passed" and summary["mean_rank"] == pytest.approx(1 / 12)


@pytest.mark.parametrize("offset", [0, 1e-3])
def test_a_wrong_sky_model_neither_hides_the_mast_nor_goes_unsaid(offset):
    observation = simulate(mast_scene())
    (true,) = observation.truth.sources
    products = solved(observation, [replace(true, flux=1.0, dec=true.dec + offset)], **GRID)
    assert products.summary["mean_rank"] == pytest.approx(1, abs=0.1)
    assert any("sky model" in text for text in products.summary["warnings"])
    assert matched(products, observation)[0, 0] == pytest.approx(1, abs=0.01)


def line_scene(length, mast, flux):
    """Eight integrations in scans of some `length`, with a line in channel 5 of 8."""
    source = {
        "flux": 1e-3,
        "east": "60arcsec",
        "lines": [{"frequency": 1400.3135e6, "width": 1e5, "flux": flux}],
    }
    timing = {"epochs": 8, "scans": 8 // length, "integration_time": length}
    return mast_scene(channels=8, sources=[source], interferers=[MAST | mast], **timing)


@pytest.mark.parametrize("length", [2, 8])
@pytest.mark.parametrize(("inr", "flux"), [(-10, 0.02), (-25, 0.01), (-25, 0.3)])
def test_a_transmitter_does_not_take_a_line_from_a_channel_that_it_is_not_in(runtime, length, inr, flux):
    scene = line_scene(length, {"inr": inr, "band": ["1399.1MHz", "1400MHz"]}, flux)
    found = load(plan_filtering(simulate(scene), ImageOptions(), runtime).observation).data[:, 5]
    twin = load(simulate(scene.twin())).data[:, 5]
    assert np.vdot(twin, found).real / np.vdot(twin, twin).real == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("length", [2, 8])
def test_a_line_that_outshines_a_mast_keeps_its_flux(length):
    scene = line_scene(length, {"inr": -25}, 0.01)
    found, twin = (
        solved(simulate(each), **GRID).planes[0].images["image"].max() for each in (scene, scene.twin())
    )
    assert found == pytest.approx(twin, rel=0.02)


@pytest.mark.parametrize(
    "sampling", [{}, {"epochs": 20, "scans": None, "integration_time": None, "samples": 10**5}]
)
def test_a_bright_line_under_a_mast_keeps_its_flux_in_the_band_and_in_its_own_plane(sampling):
    """The band's mean is the continuum, and the area of the Gaussian line over the band's width."""
    keys = line_scene(8, {"inr": -10, "sidelobes": None}, 0.3).model_dump(exclude_unset=True) | sampling
    scene = Scene.parse(keys)
    own = np.abs(load(simulate(scene.twin())).data[:, 5]).mean()
    joint = solved(simulate(scene), **GRID)
    assert joint.sources[0].flux == pytest.approx(
        1e-3 + 0.3 * np.sqrt(np.pi / np.log(16)) * 1e5 / (8 * 209e3), rel=0.01
    )
    assert joint.planes[0].rms < 1.5 * joint.summary["thermal_rms"]
    if not sampling:
        assert solved(simulate(scene), channels_out=8, **GRID).planes[5].sources[0].flux == pytest.approx(
            own, rel=0.01
        )


def test_a_source_of_the_given_sky_model_has_its_line_fitted_too():
    observation = simulate(line_scene(8, {"inr": -10}, 0.3))
    given = [replace(observation.truth.sources[0], flux=0.0201)]
    products = solved(observation, sky=given, **GRID)
    assert products.planes[0].rms < 1.5 * products.summary["thermal_rms"]


def test_a_crowded_sky_under_nulls_that_differ_is_not_taken_for_thermal_noise():
    sky = {"count": 20, "brightest": 0.02, "decades": 2, "half_width": "4arcmin"}
    scene = Scene.parse(
        {
            "epochs": 60,
            "channels": 16,
            "samples": 10**5,
            "population": sky,
            "interferers": [{"inr": 10}, {"inr": 0}],
        }
    )
    summary = solved(simulate(scene), size=128, scale="5arcsec").summary
    assert summary["thermal_rms"] == pytest.approx((2 * 10**5 * 60 * 16 * 91) ** -0.5, rel=0.15)


def test_rfi_that_is_left_in_one_channel_is_not_taken_for_a_line():
    """Four transmitters are too many for eight antennas, so that channel is weighted down."""
    crowd = [MAST | {"azimuth": 90 * n, "inr": 0, "band": ["1400MHz", "1400.2MHz"]} for n in range(4)]
    array = {"antennas": 8, "radius": "1km", "longitude": 21.44, "latitude": -30.71}
    observation = simulate(mast_scene(array=array, interferers=[MAST, *crowd]))
    state = solve(local_data(observation, **GRID), ImageOptions.parse(GRID)).state
    assert state.counts.reweighted and state.sky.lines is None


def test_a_checkpoint_holds_the_lines():
    lines = Lines(np.array([[1e-3, 2e-3]]), np.array([1e9, 1.1e9]), np.array([[0.5, -0.5]]))
    stored = State.from_arrays(
        State(Solution(SkyModel(lines=lines), calibrated=True)).to_arrays(), SkyModel()
    )
    assert stored.solution.calibrated
    assert all(np.array_equal(value, getattr(stored.sky.lines, key)) for key, value in vars(lines).items())
