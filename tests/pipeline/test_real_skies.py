"""Extended, wide-band and polarised skies, and primary beams, against what was simulated."""

import csv
import json
import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import distimg
from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.options import ImageOptions
from distimg.core.sky import Source
from distimg.core.text.sexagesimal import designation
from distimg.core.text.units import ARCSEC
from distimg.equation.predict import GroupSky
from distimg.pipeline.imaging.primary import choose_beam
from distimg.simulate import Scene, simulate
from distimg.solvers.given import given_model
from tests.oracles import image, local_data, solved
from tests.pipeline.masts import GRID, MAST, mast_scene

ARRAY = {
    "array": {"antennas": 16, "radius": 400, "core": 6, "core_radius": 80},
    "duration": "8h",
    "epochs": 24,
}
BASE = ARRAY | {"samples": 1_000_000, "hands": 2}
SMALL = {"size": 96, "scale": "14arcsec"}
WIDE = BASE | {"channels": 6, "channel_width": "150MHz", "frequency": "1.5GHz"}
POINTS = [
    {"flux": 0.02, "east": "310arcsec", "north": "-95arcsec", "spectral_index": -0.9},
    {"flux": 0.01, "east": "-120arcsec", "north": "260arcsec", "spectral_index": 0.4},
]
FRACTIONS = [[0.2, -0.3, 0.1], [-0.25, 0.1, -0.15]]
POLARISED = [each | {"polarisation": own} for each, own in zip(POINTS, FRACTIONS, strict=True)]


def observed(**scene):
    return simulate(Scene.parse(scene))


def over_thermal(summary):
    return summary["residual_rms"] / summary["thermal_rms"]


def test_an_extended_source_is_cleaned_to_the_noise_with_all_its_flux():
    observation = observed(
        **BASE, sources=[{"flux": 0.05, "major": "260arcsec", "minor": "150arcsec", "angle": 30}]
    )
    products = solved(observation, **SMALL)
    (source,) = products.sources
    assert over_thermal(products.summary) < 1.3 and products.summary["scales_arcsec"][-1] > 0
    assert (products.planes[0].images["model"].sum(), source.flux) == pytest.approx((0.05, 0.05), rel=0.02)
    assert (source.major, source.minor) == pytest.approx((260 * ARCSEC, 150 * ARCSEC), rel=0.03)
    assert source.angle == pytest.approx(np.radians(30), abs=0.03) and source.peak_flux < source.flux / 5
    assert over_thermal(solved(observation, scales="none", auto_threshold=5, **SMALL).summary) > 2


def test_points_get_no_scales_and_a_narrow_band_no_terms():
    products = solved(observed(**BASE, channels=4, sources=POINTS), **SMALL)
    assert (products.summary["scales_arcsec"], products.summary["spectral_terms"]) == ([0], 1)
    assert [source.spectral_terms for source in products.sources] == [(), ()]


def test_an_automatic_mask_cleans_deep_only_where_there_are_sources():
    observation = observed(**BASE, sources=[{"flux": 1e-4, "east": "140arcsec"}])
    shallow, deep = (
        solved(observation, **SMALL, **each).planes[0]
        for each in ({"auto_threshold": 5}, {"auto_mask": 5, "auto_threshold": 0.5})
    )
    assert shallow.images["residual"][48, 38] > 3 * shallow.rms > 3 * abs(deep.images["residual"][48, 38])
    assert np.abs(np.argwhere(deep.images["model"]) - [48, 38]).max() <= 6


def test_a_wide_band_gives_indices_with_and_without_the_primary_beam(tmp_path):
    cube = distimg.simulate(WIDE | {"sources": POINTS, "primary_beam": "gaussian:15arcmin"})
    result = distimg.image(
        cube, tmp_path / "out", primary_beam="gaussian:15arcmin", report=False, size=128, scale="9arcsec"
    )
    assert over_thermal(result.attrs["summary"]) < 1.3 and result.attrs["summary"]["spectral_terms"] > 2
    assert result.source_spectral_index.values == pytest.approx([-0.9, 0.4], abs=0.02)
    assert (
        result.flux.values == pytest.approx([0.02, 0.01], rel=0.01)
        and (result.spectral_index_err < 0.02).all()
    )
    images = {
        name: fits.getdata(tmp_path / "out" / f"{name}.fits")[0, 0]
        for name in ("image", "image_pb", "primary_beam", "spectral_index", "spectral_index_pb")
    }
    at, offset = (64 + round(260 / 9), 64 + round(120 / 9)), np.hypot(120, 260) / 900
    assert images["primary_beam"][at] == pytest.approx(0.5 ** (4 * offset**2), rel=0.02)
    assert images["image_pb"][at] == pytest.approx(images["image"][at] / images["primary_beam"][at])
    assert images["spectral_index"][at] == pytest.approx(0.4 - 8 * np.log(2) * offset**2, abs=0.1)
    assert images["spectral_index_pb"][at] == pytest.approx(0.4, abs=0.1) and np.isnan(
        images["spectral_index"][64, 64]
    )
    # The list is a sky model that the same beam turns back into the data.
    again = distimg.image(
        cube,
        sky_model=tmp_path / "out" / "sources.txt",
        primary_beam="gaussian:15arcmin",
        niter=0,
        size=128,
        scale="9arcsec",
    )
    assert float(abs(again.residual).max()) < 5e-3 * images["image"].max()


def test_flagged_channels_do_not_count_in_the_frequency():
    cube = distimg.simulate(WIDE | {"sources": POINTS[:1]}).load()
    cube["weight"][{"frequency": slice(3, None)}] = 0
    for options in ({"spectral_terms": 1}, {"channels_out": 3}):
        source = distimg.image(cube, **SMALL, **options).isel(source=0)
        expected = 0.02 * (float(source.reference_frequency_hz) / 1.5e9) ** -0.9
        assert float(source.flux) == pytest.approx(expected, rel=0.015)


def test_joined_planes_find_what_is_too_faint_in_each_and_keep_a_line():
    line = {"flux": 0, "north": "300arcsec", "lines": [{"frequency": 1400.5e6, "width": 1e5, "flux": 2e-2}]}
    cube = distimg.simulate(BASE | {"channels": 8, "sources": [{"flux": 3e-5, "east": "280arcsec"}, line]})
    apart, joined = (
        distimg.image(cube, channels_out=8, join_channels=each, **SMALL) for each in (False, True)
    )
    assert (apart.sizes["source"], joined.sizes["source"]) == (1, 2) and joined.continuum.dims == ("y", "x")
    assert float(joined.model[:, 44:53, 24:33].sum()) / 8 == pytest.approx(3e-5, rel=0.35)
    spectrum, alone = (each.image[:, 69, 48].values for each in (joined, apart))
    assert (
        spectrum[4] == pytest.approx(alone[4], rel=0.01)
        and np.abs(np.delete(spectrum, 4)).max() < 4 * joined.rms.max()
    )


def test_a_whole_band_that_is_rougher_than_its_planes_is_warned_of_and_lists_nothing():
    """One channel of four has noise that its weights do not show."""
    cube = distimg.simulate(BASE | {"channels": 4, "sources": POINTS}).load()
    louder = distimg.simulate(BASE | {"channels": 4, "sources": POINTS, "samples": 400}).load()
    cube["covariance"][{"frequency": 0}] = louder.covariance[{"frequency": 0}]
    joined, apart = (
        distimg.image(cube, channels_out=4, join_channels=each, filter="none", **SMALL)
        for each in (True, False)
    )
    assert any("continuum.fits" in each for each in joined.attrs["summary"]["warnings"])
    assert joined.flux_err.values == pytest.approx(apart.flux_err.values, rel=0.2)


@pytest.mark.parametrize("extra", [{}, {"selfcal": "phase", "solint": 8}, {"rank": 1}], ids=str)
def test_stokes_parameters_come_through_a_polarised_mast(extra):
    sources = [each | {"flux": each["flux"] / 4, "spectral_index": 0} for each in POLARISED]
    scene = mast_scene(hands=4, channels=2, sources=sources, interferers=[MAST | {"polarisation": [0, 1, 0]}])
    scene = scene.changed(smearing=False) if "rank" in extra else scene
    products = solved(simulate(scene), pol="IQUV", **GRID, **extra)
    assert [source.flux for source in products.sources] == pytest.approx([0.005, 0.0025], rel=0.01)
    assert [list(source.polarisation) for source in products.sources] == pytest.approx(
        np.array(FRACTIONS), abs=0.01
    )
    for stokes in "QUV":
        assert products.planes[0].images[f"residual_{stokes}"].std() < 1.4 * products.planes[0].rms


@pytest.mark.parametrize("selfcal", ["none", "phase", "complex"])
def test_stokes_parameters_need_no_filter_and_gains_take_none_of_them(selfcal):
    cube = observed(**BASE | {"hands": 4, "sources": POLARISED})
    products = solved(cube, pol="IQUV", filter="none", selfcal=selfcal, solint=4, **SMALL)
    assert [source.flux for source in products.sources] == pytest.approx([0.02, 0.01], rel=0.005)
    assert [list(source.polarisation) for source in products.sources] == pytest.approx(
        np.array(FRACTIONS), abs=0.005
    )
    assert products.planes[0].images["residual_Q"].std() < 1.2 * products.planes[0].rms
    assert not products.summary["warnings"]


def test_an_imbalance_that_unequal_feeds_explain_is_taken_from_stokes_q_with_a_warning():
    """The first feeds' amplitudes are 15% high and 9% low in turn, which is no polarisation."""
    cube = distimg.simulate(BASE | {"sources": POINTS}).load()
    gains = np.exp(0.03 + 0.12 * (-1) ** np.arange(16))
    cube["covariance"][{"pol": 0}] *= np.outer(gains, gains)
    result = distimg.image(cube, pol="IQ", selfcal="complex", solint=24, **SMALL)
    assert float(abs(result.image.sel(stokes="Q")).max()) < 0.005 * 0.02
    assert any("moved Stokes Q by -3.0%" in each for each in result.attrs["summary"]["warnings"])


def test_a_rough_residual_in_a_polarised_parameter_is_warned_of():
    """The phase between the feeds jumps, which only the cross-hands show."""
    cube = distimg.simulate(BASE | {"hands": 4, "sources": POLARISED}).load()
    cube["covariance"][{"pol": slice(2, None), "epoch": slice(0, None, 2)}] *= -1
    warnings = distimg.image(cube, pol="IQU", filter="none", **SMALL).attrs["summary"]["warnings"]
    assert any(each.startswith("The residual in Stokes U is") for each in warnings)


@pytest.mark.parametrize("refine", ["joint", "likelihood"])
def test_stokes_q_changes_neither_the_fluxes_nor_their_errors(refine):
    plain, polarised = (
        solved(
            observed(**WIDE, autocorrelations=False, sources=each),
            pol="IQ",
            filter="none",
            refine=refine,
            **SMALL,
        ).sources
        for each in (POINTS, POLARISED)
    )
    for one, other in zip(plain, polarised, strict=True):
        assert abs(other.flux - one.flux) < one.flux_err
        assert other.flux_err == pytest.approx(one.flux_err, rel=0.1)


@pytest.mark.parametrize(("planes", "warned"), [(1, True), (6, False)])
def test_maximum_likelihood_warns_of_a_band_too_wide_for_flat_spectra(planes, warned):
    cube = observed(**WIDE, sources=POINTS[:1])
    warnings = solved(cube, method="aml", niter=1, channels_out=planes, **SMALL).summary["warnings"]
    assert any("flat spectra" in each for each in warnings) == warned


def test_a_polarised_sky_leaves_no_doubt_about_rfi():
    assert not solved(observed(**BASE | {"sources": POLARISED}), pol="IQ", **SMALL).summary["warnings"]


def test_the_files_have_a_stokes_axis_and_the_list_its_columns(tmp_path):
    cube = distimg.simulate(BASE | {"hands": 4, "sources": POLARISED})
    result = distimg.image(cube, tmp_path / "out", pol="vq", **SMALL)
    pixels, header = fits.getdata(tmp_path / "out" / "model.fits", header=True)
    assert WCS(header).sub([4]).wcs_pix2world([0, 1], 0)[0].tolist() == [2, 4] and list(result.stokes) == [
        "Q",
        "V",
    ]
    assert pixels.sum(axis=(1, 2, 3)) == pytest.approx([0.0015, 0.0005], abs=8e-5)
    with (tmp_path / "out" / "sources.csv").open() as file:
        first = next(csv.DictReader(file))
    assert [float(first[f"flux_{each}"]) for each in "quv"] == pytest.approx(
        [0.004, np.nan, 0.002], rel=0.01, nan_ok=True
    )
    assert float(first["snr"]) == pytest.approx(float(first["peak_flux"]) / float(result.rms[0]), rel=0.05)
    assert first["name"] == designation(*np.radians([float(first["ra_deg"]), float(first["dec_deg"])]))
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["parallactic_angle"] == "not applied"


def test_a_designation_is_cut_off_and_not_rounded():
    assert designation(*np.radians([187.70593, 12.39112])) == "J123049.4+122328"
    assert designation(*np.radians([359.99999, -0.99999]), 1) == "J235959.99-005959.9"


def test_a_survey_has_one_primary_beam_and_all_the_stokes_parameters(tmp_path):
    for n, frequency in enumerate((1.2e9, 1.8e9)):
        sources = [each | {"reference_frequency": 1.5e9} for each in POLARISED]
        scene = {
            "hands": 4,
            "frequency": frequency,
            "primary_beam": f"gaussian:{15 * 1.5e9 / frequency}arcmin",
        }
        distimg.simulate(BASE | scene | {"sources": sources}, tmp_path / f"sb{n}.zarr")
    options = (
        'pol = "IQUV"\nprimary_beam = "gaussian:15arcmin"\nsize = 128\nscale = "9arcsec"\nreport = false'
    )
    (tmp_path / "survey.toml").write_text(f'inputs = ["*.zarr"]\noutput = "out"\n[image]\n{options}\n')
    result = distimg.run(tmp_path / "survey.toml")
    rows = np.genfromtxt(tmp_path / "out" / "sources.csv", delimiter=",", names=True)
    assert rows["spectral_index"] == pytest.approx([-0.9, 0.4], abs=0.02) and (rows["snr"] > 100).all()
    assert rows["flux_u"] / rows["flux"] == pytest.approx([-0.3, 0.1], abs=0.01)
    peak = result.image_pb.isel(y=64 + round(260 / 9), x=64 + round(120 / 9)).values
    assert peak / 0.01 == pytest.approx([1, *FRACTIONS[1]], abs=0.06) and result.cube.shape == (
        4,
        2,
        128,
        128,
    )


def test_round_beams_have_their_known_widths():
    header = replace(observed(**BASE).header, diameter=13.5, telescope="MeerKAT")

    def half_power(beam):
        offsets = np.linspace(0, 0.012, 2000)
        power = choose_beam(header, ImageOptions(primary_beam=beam)).power(
            *header.centre.to_radec(offsets, 0), 1.4e9
        )
        return 2 * np.degrees(offsets[np.argmax(power < 0.5)]) * 60

    assert half_power("airy:13.5m") == pytest.approx(
        np.degrees(1.029 * LIGHT_SPEED / 1.4e9 / 13.5) * 60, rel=2e-3
    )
    # Mauch et al. (2020) measured 57.5′ at 1.5 GHz.
    assert half_power("auto") == half_power("meerkat") == pytest.approx(57.5 * 1.5 / 1.4, rel=0.02)


def test_a_beam_file_and_another_centre_give_the_same_fluxes(tmp_path):
    cube = distimg.simulate(BASE | {"sources": POINTS, "primary_beam": "airy:40m"})
    first = distimg.image(cube, tmp_path / "out", primary_beam="airy:40m", report=False, **SMALL)
    centre = f"{float(first.ra_deg[0])}deg,{float(first.dec_deg[0])}deg"
    moved = distimg.image(cube, primary_beam=tmp_path / "out" / "primary_beam.fits", centre=centre, **SMALL)
    assert moved.flux.values == pytest.approx([0.02, 0.01], rel=0.01) == first.flux.values
    assert np.unravel_index(np.argmax(moved.image.values[0]), (96, 96)) == (48, 48)
    assert moved.dec_deg.values == pytest.approx(first.dec_deg.values, abs=1e-5)
    assert float(moved.primary_beam[0, 48, 48]) == pytest.approx(
        float(first.source_primary_beam[0]), rel=0.01
    )
    with pytest.raises(InputError, match="peaks at"):
        distimg.image(cube, primary_beam=tmp_path / "out" / "image.fits", **SMALL)


def test_a_taper_and_a_uv_range_weight_as_the_direct_sum_does():
    observation = observed(**BASE, sources=POINTS)
    header, (i, j) = observation.header, np.triu_indices(16, 1)
    u, v, w = np.moveaxis(header.uvw[:, j] - header.uvw[:, i], -1, 0) * 1.4e9 / LIGHT_SPEED
    length = np.hypot(u, v)
    weight = np.exp(-((np.pi * 90 * ARCSEC * length) ** 2) / (4 * np.log(2)))
    weight *= (length * LIGHT_SPEED / 1.4e9 >= 100) & (length <= 2000)
    values = observation.loader(slice(0, 24), slice(0, 1))().data[:, 0].mean(axis=1)
    l, m = 20 * 14 * ARCSEC, -5 * 14 * ARCSEC
    phases = np.exp(-2j * np.pi * (u * l + v * m + w * (np.sqrt(1 - l * l - m * m) - 1)))
    products = solved(
        observation, method="dirty", filter="none", taper="90arcsec", uv_range="100m:2klambda", **SMALL
    )
    assert products.planes[0].images["dirty"][43, 28] == pytest.approx(
        (weight * values * phases).real.sum() / weight.sum(), rel=1e-4
    )


def test_a_large_sky_model_is_gridded_to_the_direct_sum():
    random, observation = np.random.default_rng(0), observed(**WIDE | {"hands": 4, "epochs": 8})
    data = local_data(observation, pol="IQUV", **SMALL)
    ra, dec = data.header.centre.to_radec(*random.uniform(-2000, 2000, (2, 1500)) * ARCSEC)
    sizes = random.uniform(0, 60, 1500) * ARCSEC * (random.random(1500) < 0.2)
    sources = [
        Source(
            "",
            ra[n],
            dec[n],
            random.uniform(1, 2),
            1e9,
            (random.normal(),),
            True,
            size,
            size / 3,
            n,
            polarisation=(0, 0.2, 0),
        )
        for n, size in enumerate(sizes)
    ]
    given = given_model(sources, data)
    assert len(given.faint) > 1400
    block = data._group.shelves[0].blocks()[0]
    for pols in (["XX"], ["XY"]):
        drawn, direct = (
            GroupSky({"I": sky}, data._group).visibilities(block, pols)
            for sky in (given.sky, replace(given.sky, backdrop=None, sources=tuple(sources)))
        )
        assert np.std(drawn - direct) < 2e-3 * np.std(direct)


def test_a_solution_interval_ends_at_a_long_gap():
    scene = Scene.parse(
        ARRAY
        | {
            "duration": "48h",
            "epochs": 12,
            "scans": 2,
            "integration_time": "1s",
            "sources": POINTS,
        }
    )
    data = local_data(simulate(scene), **SMALL)
    assert data.setup.intervals(4, 12).tolist() == [0, 0, 0, 0, 1, 1, 2, 2, 2, 2, 3, 3]
    assert len(solved(simulate(scene), selfcal="phase", solint=100, **SMALL).planes[0].gains.times) == 2
    assert local_data(observed(**BASE), **SMALL).setup.intervals(100, 24).max() == 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scales": "0,wide"}, "is not auto, none or"),
        ({"scales": "0,1deg"}, "over a third"),
        ({"scales": "0,1arcmin", "method": "aml"}, "does not apply"),
        ({"spectral_terms": 3}, "exceeds a plane's 1 channels"),
        ({"join_channels": True}, "needs --channels-out"),
        ({"pol": "IU"}, "needs the cross-hands"),
        ({"pol": "Q", "method": "mvdr"}, "does not apply"),
        ({"primary_beam": "airy:0m"}, "is not none, auto"),
        ({"primary_beam": "gausian:1deg"}, "cannot read the primary beam"),
        ({"primary_beam": "auto"}, "needs dishes"),
        ({"uv_range": "5:1km"}, "holds no baseline"),
        ({"uv_range": "10:20"}, "is not a range"),
        ({"uv_range": "50km:"}, "outside --uv-range"),
        ({"centre": "212deg,-60deg"}, "over 90°"),
    ],
    ids=str,
)
def test_options_that_cannot_be_honoured_are_refused(runtime, options, cause):
    with pytest.raises(InputError, match=cause):
        image(runtime, observed(**BASE), **SMALL, **options)


def test_wsclean_restores_a_list_with_gaussians(program, tmp_path):
    cube = distimg.simulate(
        BASE | {"sources": [{"flux": 0.05, "major": "200arcsec", "minor": "80arcsec", "angle": 30}]}
    )
    result = distimg.image(cube, tmp_path, report=False, **SMALL)
    words = [program("wsclean"), "-restore-list", "residual.fits", "sources.txt", "theirs.fits"]
    subprocess.run(
        words, cwd=tmp_path, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    )
    assert (
        np.abs(fits.getdata(tmp_path / "theirs.fits")[0] - result.image.values).max()
        < 0.05 * result.image.max()
    )


def test_joined_planes_report_a_continuum_that_was_not_cleaned_to_the_end():
    """Its sources are under the noise of a plane, so only the continuum runs out of iterations."""
    scene = {"channels": 16, "epochs": 30, "samples": 1000, "sources": [{"flux": 0.0012}]}
    options = {"channels_out": 16, "join_channels": True, "niter": 1, "size": 64, "scale": "4arcsec"}
    warnings = distimg.image(distimg.simulate(scene), **options).attrs["summary"]["warnings"]
    assert "For continuum.fits: Deconvolution reached --niter before the threshold." in warnings
