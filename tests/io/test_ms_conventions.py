"""What a Measurement Set declares about its frames, fields, columns and storage."""

import os
import subprocess
import sys

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, Angle, EarthLocation, SkyCoord
from astropy.io import fits
from casacore import tables

import distimg
from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.io.cube.store import write_cube
from distimg.io.ms import write_ms
from distimg.simulate import Scene, simulate
from tests.visibilities import (
    CENTRE,
    assert_same,
    columns_of,
    load,
    make_ms,
    observation,
    pick,
    read,
    rows_of,
)
from workflows.trials import dysco

TRUTH = observation()
HEADER, MIDDLE = TRUTH.header, float(np.median(TRUTH.header.times))
GRID = {"size": 32, "scale": "8arcsec", "threads": 1, "report": False}
SCENE = {"epochs": 16, "channels": 4, "hands": 2, "samples": 10_000, "sources": [{"flux": 0.1}]}


@pytest.fixture
def ms(tmp_path):
    def make(fields=None, frame="J2000", **columns):
        return make_ms(tmp_path / "obs.ms", HEADER, rows_of(TRUTH) | columns, fields=fields, frame=frame)

    return make


def edit(path):
    return tables.table(str(path), readonly=False, ack=False)


def update(path, assignment):
    with edit(path) as table:
        tables.taql(f"update $1 set {assignment}", tables=[table]).close()


def test_a_galactic_centre_with_uvw_in_j2000(ms):
    centre = SkyCoord(CENTRE.ra, CENTRE.dec, unit="rad").galactic
    path = ms({"plane": (centre.l.rad, centre.b.rad)}, "GALACTIC")
    with edit(path) as main:
        main.putcolkeyword("UVW", "MEASINFO.Ref", "J2000")
    found = read(path).header
    assert found.centre.separation(CENTRE) < 2e-7
    np.testing.assert_allclose(found.uvw, HEADER.uvw, atol=1e-6)


def test_a_j2000_centre_with_uvw_in_b1950(ms):
    centre = SkyCoord(CENTRE.ra, CENTRE.dec, unit="rad", frame=FK5())
    north = (
        centre.transform_to(FK4()).directional_offset_by(Angle("0d"), Angle("1arcsec")).transform_to(FK5())
    )
    turn = centre.position_angle(north).rad
    u, v, w = rows_of(TRUTH)["UVW"].T
    path = ms(UVW=np.stack([u * np.cos(turn) - v * np.sin(turn), u * np.sin(turn) + v * np.cos(turn), w], -1))
    with edit(path) as main:
        main.putcolkeyword("UVW", "MEASINFO.Ref", "B1950")
    np.testing.assert_allclose(read(path).header.uvw, HEADER.uvw, atol=2e-3)


@pytest.mark.parametrize("kind", ["ephemeris", "polynomial"])
def test_a_moving_centre_is_where_it_is_midway(ms, kind):
    path = ms({"Moon": (0.0, 0.0)})
    with edit(path / "FIELD") as table:
        if kind == "polynomial":
            table.putcell("TIME", 0, MIDDLE - 100)
            table.putcell("PHASE_DIR", 0, np.array([[0.99, 0.92], [1e-4, -2e-4]]))
        else:
            table.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
            table.putcell("EPHEMERIS_ID", 0, 0)
    track = {"MJD": MIDDLE / 86400 + np.array([-1, 3]), "RA": np.degrees([0.9999, 1.0003])}
    track["DEC"] = np.degrees([0.9, 0.9])
    layout = tables.maketabdesc([tables.makescacoldesc(key, 0.0) for key in track])
    with tables.table(str(path / "FIELD/EPHEM0_Moon.tab"), layout, nrow=2, ack=False) as table:
        table.putkeyword("posrefsys", "ICRF/J2000.0")
        for key, values in track.items():
            table.putcol(key, values)
    found = read(path).header
    assert found.centre.separation(Direction(1.0, 0.9)) < 1e-7 and "moves" in found.warnings[0]


def test_atomic_time_and_geodetic_positions(ms):
    path = ms(TIME=rows_of(TRUTH)["TIME"] + 37)  # the leap seconds of 2020
    place = EarthLocation(*HEADER.positions.T, unit="m")
    towards = SkyCoord(place.lon, place.lat).cartesian.xyz.value
    with edit(path) as main, edit(path / "ANTENNA") as antennas:
        main.putcolkeyword("TIME", "MEASINFO.Ref", "TAI")
        antennas.putcolkeyword("POSITION", "MEASINFO.Ref", "WGS84")
        antennas.putcol("POSITION", np.ascontiguousarray((towards * place.height.value).T))
    assert_same(read(path), TRUTH)
    np.testing.assert_allclose(read(path).header.positions, HEADER.positions, rtol=0, atol=1e-3)


def test_the_frequency_frame_reaches_every_output(ms, tmp_path, runtime):
    update((path := ms()) / "SPECTRAL_WINDOW", "MEAS_FREQ_REF=1")
    write_cube(read(path), tmp_path / "a.zarr")
    write_ms(read(tmp_path / "a.zarr"), tmp_path / "b.ms")
    assert columns_of(tmp_path / "b.ms/SPECTRAL_WINDOW", "MEAS_FREQ_REF")["MEAS_FREQ_REF"] == [1]
    distimg.image(tmp_path / "b.ms", tmp_path / "out", method="dirty", filter="none", **GRID)
    assert fits.getval(tmp_path / "out/dirty.fits", "SPECSYS") == "LSRK"


def test_samples_follow_the_exposure(ms):
    assert read(ms(EXPOSURE=np.full(60, 2.5))).header.samples == pytest.approx(2.5e6)


def test_one_pointing_under_two_numbers(ms):
    centre = (CENTRE.ra, CENTRE.dec)
    path = ms({"a": centre, "b": centre, "c": (2, 0.5)}, FIELD_ID=np.repeat([0, 1, 1, 2], 15))
    for wanted in ("0,1", "b, a", [0, 1]):
        np.testing.assert_array_equal(load(read(path, field=wanted)).data, TRUTH.whole.data[:3])
    with pytest.raises(InputError, match=r"0 \(a\), 2 \(c\) are up to .* apart"):
        read(path, field="a,c")
    update(path / "FIELD", "NAME='a'")
    with pytest.raises(InputError, match="apart; choose one with --field"):
        read(path)
    update(path, "FIELD_ID=1 where FIELD_ID==2")
    assert_same(read(path), TRUTH)


def test_columns_that_were_never_filled_in(ms):
    rows = rows_of(TRUTH)
    path = ms(CORRECTED_DATA=0 * rows["DATA"], WEIGHT_SPECTRUM=0 * rows["WEIGHT_SPECTRUM"])
    found = read(path)
    np.testing.assert_array_equal(load(found).data, TRUTH.whole.data)
    assert (load(found).weight == 1).all()
    assert [note.split()[0] for note in found.header.warnings] == ["CORRECTED_DATA", "WEIGHT_SPECTRUM"]
    with pytest.raises(
        InputError, match="CORRECTED_DATA holds only zeros; --data-column can choose from DATA"
    ):
        read(path, data_column="CORRECTED_DATA")
    update(path, "WEIGHT=0")
    with pytest.raises(InputError, match="not flagged, but every weight is zero"):
        read(path)
    update(path, "WEIGHT_SPECTRUM=3, CORRECTED_DATA=2*DATA where rownumber() >= 45")
    np.testing.assert_array_equal(
        load(read(path)).data, TRUTH.whole.data * np.reshape([0, 0, 0, 2], (4, 1, 1, 1))
    )


def test_a_dead_feed_is_named_with_the_remedy(ms, runtime):
    update(path := ms(), "FLAG[,3]=T")
    with pytest.raises(InputError, match="image XX alone with --pol XX"):
        distimg.image(path, **GRID)


def test_no_feed_is_blamed_when_the_uv_range_holds_no_baseline(ms, runtime):
    with pytest.raises(InputError, match="outside --uv-range 100km:"):
        distimg.image(ms(), uv_range="100km:", **GRID)


def test_several_beams_are_never_averaged(tmp_path):
    rows = rows_of(TRUTH)
    beams = [rows | {"FEED1": np.full(60, k), "FEED2": np.full(60, k)} for k in (0, 1)]
    for name, parts in (("one", beams[1:]), ("both", [pick(beams[0], slice(30)), beams[1]])):
        with edit(make_ms(tmp_path / name, HEADER, *parts) / "FEED") as table:
            table.addrows(2)
            table.putcol("FEED_ID", [0, 1])
    assert_same(read(tmp_path / "one"), TRUTH)
    with pytest.raises(InputError, match="several beams"):
        read(tmp_path / "both")


def test_flags_that_are_only_listed_earn_a_warning(ms):
    with edit((path := ms()) / "FLAG_CMD") as table:
        table.addrows(3)
        table.putcol("APPLIED", [True, False, False])
    assert read(path).header.warnings[0].startswith("2 commands in FLAG_CMD")


@pytest.mark.parametrize("weight", [1e-36, 1e18, 1e36])
def test_any_scale_of_weights_gives_the_same_source(tmp_path, runtime, weight):
    write_ms(simulate(Scene.parse(SCENE)), tmp_path / "a.ms")
    update(tmp_path / "a.ms", f"WEIGHT_SPECTRUM={weight}")
    assert distimg.image(tmp_path / "a.ms", **GRID).flux.values == pytest.approx([0.1], rel=0.01)


@pytest.fixture(scope="module")
def compressed(tmp_path_factory):
    """A plain file, and the same with DP3's default Dysco."""
    return dysco.three_files(tmp_path_factory.mktemp("dysco"), SCENE)[:2]


@pytest.mark.parametrize(("method", "error"), [("clean", 3e-4), ("aml", 3e-4), ("mvdr", 2e-3), ("aar", 2e-3)])
def test_dysco_gives_the_plain_file_s_image(compressed, runtime, method, error):
    """MVDR and AAR add the noise power over 14, which the scatter gives to a per cent."""
    plain, packed = (distimg.image(path, method=method, **GRID).image.values for path in compressed)
    assert np.abs(packed - plain).max() < error and plain.max() > 0.099


@pytest.mark.parametrize(
    ("antennas", "samples", "more"),
    [
        (19, 8000, {}),
        (32, 1200, {}),
        (25, 2500, {"interferers": [{"inr": 11, "duty": 0.6}, {"inr": 4, "channels": "2:"}]}),
    ],
)
def test_aar_is_nearer_the_plain_file_than_as_much_independent_noise(
    tmp_path, runtime, antennas, samples, more
):
    """Dysco rounds a transmitter at +10 dB by several times the thermal noise, and unevenly.

    Its dither cannot be seeded, and moves a flux by up to 0.5% and a pedestal by 2%: the bounds are 5σ off.
    """
    paths = dysco.three_files(tmp_path, dysco.scene(antennas, samples, 10, seed=antennas) | more)
    flux, pedestal, _ = (each / each[0] - 1 for each in dysco.measure(paths, "aar"))
    assert abs(flux[1]) < 0.035 < -flux[2]
    assert abs(pedestal[1]) < 0.25


def test_one_integration_of_dysco_data(compressed, runtime):
    plain, packed = (
        distimg.image(path, method="aar", epochs="3", **GRID).image.values for path in compressed
    )
    assert packed.max() - np.median(packed) == pytest.approx(plain.max() - np.median(plain), rel=0.02)


def test_an_antenna_s_own_noise_is_found_in_dysco_data(tmp_path, runtime):
    """An uneven diagonal lowers AAR's pedestal, which is Σ 1/P over p Σ 1/P², here by over a fifth."""
    paths = dysco.three_files(tmp_path, SCENE | {"noise": {"spread": 0.8}})
    _, pedestal, _ = dysco.measure(paths[:2], "aar")
    assert pedestal[1] == pytest.approx(pedestal[0], rel=0.04) and pedestal[0] < 0.8 / 14


def test_clipped_autocorrelations_stay_unread_in_copies(compressed, tmp_path, runtime):
    distimg.filter(compressed[1], tmp_path / "copy.ms", output_column="CORRECTED_DATA", **GRID)
    distimg.ingest(compressed[1], tmp_path / "a.zarr")
    for found in (read(tmp_path / "copy.ms"), read(tmp_path / "copy.ms", data_column="DATA")):
        assert np.isnan(load(found).power).all()
    assert read(tmp_path / "a.zarr").header.clipped


def test_a_storage_manager_that_is_not_installed(compressed, tmp_path):
    with tables.table(str(compressed[1]), ack=False) as table:
        table.copy(str(tmp_path / "a.ms")).close()
    index = tmp_path / "a.ms/table.dat"
    index.write_bytes(index.read_bytes().replace(b"DyscoStMan", b"OtherStMan"))
    with pytest.raises(
        InputError, match=r"(?i)stored with OtherStMan, a storage manager that is not installed"
    ):
        read(tmp_path / "a.ms")


def test_no_home_is_needed(ms):
    code = "import sys; from distimg.io.ms.tables import reading\n"
    code += "with reading(sys.argv[1], '') as table: print(len(table))"
    environment = {key: value for key, value in os.environ.items() if key != "HOME"}
    assert subprocess.check_output([sys.executable, "-c", code, ms()], env=environment) == b"60\n"


def test_dp3_takes_a_scene_of_one_hand_and_short_integrations_as_it_is(tmp_path, runtime, dp3):
    scene = {"epochs": 2, "duration": 2, "sources": [{"flux": 0.1}]}
    distimg.simulate(scene, tmp_path / "a.ms")
    log = dp3(msin=tmp_path / "a.ms", msout="", steps="[]")
    assert "Processing 2 time slots" in log
    truth, found = simulate(Scene.parse(scene)), read(tmp_path / "a.ms")
    assert_same(found, truth, atol=1e-6)
    for key in ("durations", "samples"):
        np.testing.assert_allclose(getattr(found.header, key), getattr(truth.header, key))
    update(tmp_path / "a.ms", "DATA[,3]=2*DATA[,3]")
    assert read(tmp_path / "a.ms").header.pols == ("XX", "YY", "XY", "YX")


def test_two_hands_become_four_correlations(tmp_path, runtime):
    write_cube(observation(pols=("XX", "YY")), tmp_path / "a.zarr")
    distimg.ingest(tmp_path / "a.zarr", tmp_path / "a.ms")
    assert columns_of(tmp_path / "a.ms/POLARIZATION", "CORR_TYPE")["CORR_TYPE"].tolist() == [[9, 10, 11, 12]]
