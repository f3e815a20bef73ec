"""UVFITS and UVH5, against pyuvdata as the writer and as the judge of phasing."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy.coordinates import FK5, TETE, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import data, iers

from distimg.core.errors import InputError
from distimg.core.geometry import zenith
from distimg.io.frames import MOVING
from distimg.io.ms import write_ms
from tests.visibilities import SITE, SOURCE, InMemory, assert_same, dirty, load, observation, read, without

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRUTH = without(observation(channels=4), np.s_[1, 2, :, 3])
WRITERS = {"uvfits": "write_uvfits", "uvh5": "write_uvh5"}


@pytest.fixture(scope="module", autouse=True)
def offline():
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
    ):
        yield


@pytest.fixture(scope="module")
def original(offline, tmp_path_factory):
    from pyuvdata import UVData

    path = tmp_path_factory.mktemp("uv") / "a.ms"
    write_ms(InMemory(replace(TRUTH.header, telescope="test array"), TRUTH.whole), path)
    return UVData.from_file(str(path), ignore_single_chan=False)


@pytest.fixture
def uv(original, monkeypatch):
    # pyuvdata 3.2 pads the names of group parameters with blanks, which astropy 8 does not accept.
    make = fits.GroupData
    monkeypatch.setattr(
        fits,
        "GroupData",
        lambda data, parnames, **more: make(data, parnames=[n.strip() for n in parnames], **more),
    )
    return original.copy()


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def write(uv, name="misleading.dat"):
        getattr(uv, WRITERS[request.param])(str(tmp_path / name))
        return tmp_path / name

    return write


def test_three_formats_give_the_same(uv, save):
    found = read(save(uv))
    assert_same(found, TRUTH, atol=1e-6, metres=1e-4)
    np.testing.assert_allclose(found.header.positions, TRUTH.header.positions, rtol=0, atol=1e-3)
    assert dirty(found, [SOURCE]) == pytest.approx(dirty(TRUTH, [SOURCE]), rel=1e-6)
    assert (load(found).flagged, load(found).invalid, found.header.warnings) == (4, 0, ())


def test_rows_in_any_order_and_direction(uv, save):
    rows, names = np.arange(1, uv.Nblts, 3), uv.get_pols()
    mirrored = [names.index(name[::-1]) for name in names]
    weights, flags = uv.nsample_array[rows][..., mirrored], uv.flag_array[rows][..., mirrored]
    uv.conjugate_bls(rows)
    # pyuvdata 3.2.4 exchanges the data of the cross-hands, but not their weights and flags.
    uv.nsample_array[rows], uv.flag_array[rows] = weights, flags
    uv.reorder_blts(np.random.default_rng(0).permutation(uv.Nblts))
    uv.reorder_freqs(channel_order="-freq")
    assert_same(read(save(uv)), TRUTH, atol=1e-6, metres=1e-4)


def test_spectral_windows(uv, save):
    uv.Nspws, uv.spw_array, uv.flex_spw_id_array = 2, np.array([0, 1]), np.array([0, 0, 1, 1])
    path = save(uv)
    assert_same(read(path), TRUTH, atol=1e-6, metres=1e-4)
    np.testing.assert_array_equal(load(read(path, spw="1")).data, TRUTH.whole.data[:, 2:])


def test_fields_are_never_mixed(uv, save):
    uv.phase(lon=1.1, lat=0.8, cat_name="other", select_mask=uv.time_array > uv.time_array.mean())
    path = save(uv)
    with pytest.raises(InputError, match=r"\(target\), \d \(other\); choose one with --field"):
        read(path)
    found = read(path, field="other").header
    assert (len(found.times), found.centre.ra) == (2, pytest.approx(1.1))


def test_b1950(uv, save):
    """pyuvdata moves the phase centre to a B1950 position; the source must stay where it is."""
    uv.set_uvws_from_antenna_positions(update_vis=True)
    uv.phase(lon=0.99, lat=0.89, phase_frame="fk4", epoch=1950.0, cat_name="old")
    found = read(save(uv))
    centre = SkyCoord(0.99, 0.89, unit="rad", frame="fk4").transform_to(FK5())
    assert (found.header.centre.ra, found.header.centre.dec) == pytest.approx(
        (centre.ra.rad, centre.dec.rad), abs=1e-7
    )
    l, m, _ = found.header.centre.to_lmn(*TRUTH.header.centre.to_radec(*SOURCE))
    # Against the axes of J2000 those of B1950 are turned by 0.007 rad; the rest is aberration and UT1.
    np.testing.assert_allclose(found.header.uvw, rotated(TRUTH.header, found.header.centre), atol=0.05)
    assert dirty(found, [(l, m)]) == pytest.approx(2, abs=0.03)


def rotated(header, centre):
    return header.uvw @ header.centre.axes() @ centre.axes().T


def test_a_drift_scan_is_phased_as_pyuvdata_phases_it(uv, tmp_path):
    uv.set_uvws_from_antenna_positions()
    uv.unproject_phase()
    uv.write_uvh5(tmp_path / "drift.uvh5")
    found = read(tmp_path / "drift.uvh5")
    centre = found.header.centre
    assert centre.separation(zenith(SITE, found.header.times.mean())) < 2e-4
    uv.phase(lon=centre.ra, lat=centre.dec, cat_name="zenith")
    uv.write_uvh5(tmp_path / "phased.uvh5")
    expected = read(tmp_path / "phased.uvh5")
    # Without IERS tables the sky may be turned by 14″: 7e-5 of a 400 m baseline, at a wavelength of 2 m.
    assert_same(found, expected, metres=0.03, atol=2.3 * 2 * np.pi * 0.03 / 2)


def test_drift_scans_in_several_files_share_a_centre(uv, tmp_path):
    uv.unproject_phase()
    uv.write_uvh5(tmp_path / "all.uvh5")
    for k, times in enumerate(np.unique(uv.time_array).reshape(2, 2)):
        uv.select(times=times, inplace=False).write_uvh5(tmp_path / f"{k}.uvh5")
    assert_same(read(tmp_path / "1.uvh5", tmp_path / "0.uvh5"), read(tmp_path / "all.uvh5"), atol=1e-5)
    late = read(tmp_path / "all.uvh5", epochs="2:").header.centre
    assert late.separation(read(tmp_path / "1.uvh5").header.centre) < 1e-12


@pytest.mark.parametrize("count", [0, -1e12])
def test_unfilled_nsamples(uv, tmp_path, count):
    uv.write_uvh5(tmp_path / "a.uvh5")
    with h5py.File(tmp_path / "a.uvh5", "r+") as file:
        file["Data/nsamples"][...] = count
    found = read(tmp_path / "a.uvh5")
    np.testing.assert_array_equal(load(found).weight, TRUTH.whole.weight > 0)
    assert "nsamples" in found.header.warnings[0]


@pytest.mark.parametrize("share", [0.001, 0.1, 0.5, 0.9])
def test_truncated_files(uv, save, share):
    path = save(uv)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=r"misleading\.dat: .*truncated"):
        read(path)


def test_a_file_cut_after_it_was_opened(uv, save):
    path = save(uv)
    found = read(path)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match=r"misleading\.dat: .*truncated"):
        load(found)


def test_a_header_that_claims_terabytes(uv, tmp_path):
    uv.write_uvfits(str(tmp_path / "a.uvfits"))
    content = (tmp_path / "a.uvfits").read_bytes()
    (tmp_path / "a.uvfits").write_bytes(content.replace(b"GCOUNT  = %20d" % 60, b"GCOUNT  = %20d" % 10**11))
    with pytest.raises(InputError, match=r"claims .* TB"):
        read(tmp_path / "a.uvfits")


def test_other_files_of_these_containers(tmp_path):
    fits.writeto(tmp_path / "image.fits", np.zeros((4, 4)))
    with pytest.raises(InputError, match="without visibility groups"):
        read(tmp_path / "image.fits")
    h5py.File(tmp_path / "solutions.h5", "w").close()
    with pytest.raises(InputError, match="not UVH5"):
        read(tmp_path / "solutions.h5")


@pytest.mark.parametrize("kind", WRITERS)
def test_the_smallest_dish(uv, tmp_path, kind):
    uv.telescope.antenna_diameters = np.array([25, 13.5, 25, 15, 25])
    getattr(uv, WRITERS[kind])(str(tmp_path / "a"))
    assert read(tmp_path / "a").header.diameter == 13.5


def test_fields_in_one_direction_are_joined(uv, save):
    late = uv.time_array > uv.time_array.mean()
    (first,) = uv.phase_center_catalog
    uv.phase_center_catalog[first + 1] = uv.phase_center_catalog[first] | {"cat_name": "again"}
    uv.phase_center_id_array[late], uv.Nphase = first + 1, 2
    assert_same(read(save(uv), field="target,again"), TRUTH, atol=1e-6, metres=1e-4)


def test_hands_that_sum_to_stokes_i(uv, save):
    uv.data_array /= 2
    uv.vis_units, uv.pol_convention = "Jy", "sum"
    assert_same(read(save(uv)), TRUTH, atol=1e-6, metres=1e-4)


def test_a_tracked_field_in_the_header_of_early_uvh5(uv, tmp_path):
    uv.write_uvh5(tmp_path / "a.uvh5")
    with h5py.File(tmp_path / "a.uvh5", "r+") as file:
        header = file["Header"]
        for key in ("phase_center_catalog", "phase_center_id_array", "Nphase"):
            del header[key]
        header["phase_type"], header["phase_center_frame"] = np.bytes_("phased"), np.bytes_("icrs")
        header["phase_center_ra"], header["phase_center_dec"] = 1.0, 0.9
    assert_same(read(tmp_path / "a.uvh5"), TRUTH, atol=1e-6, metres=1e-4)


def test_baselines_about_the_pole(uv, tmp_path):
    """In those axes, w is each baseline's part along the Earth's axis of J2000."""
    u, v, w = (uv.uvw_array @ TRUTH.header.centre.axes()).T
    uv.uvw_array = np.stack([v * np.cos(1.0) - u * np.sin(1.0), -u * np.cos(1.0) - v * np.sin(1.0), w], -1)
    uv.write_uvfits(str(tmp_path / "a.uvfits"), run_check=False)
    content = (tmp_path / "a.uvfits").read_bytes()
    for key in (b"UU", b"VV", b"WW"):
        content = content.replace(b"'%s      '" % key, b"'%s---NCP'" % key)
    (tmp_path / "a.uvfits").write_bytes(content)
    assert_same(read(tmp_path / "a.uvfits"), TRUTH, atol=1e-6, metres=1e-4)


def flag_table(version, *entries):
    everything = {
        "SOURCE": [0],
        "SUBARRAY": [0],
        "FREQ ID": [-1],
        "ANTS": [0, 0],
        "IFS": [1, 0],
        "CHANS": [1, 0],
    }
    everything |= {"TIME RANGE": [0, 9999], "PFLAGS": [True] * 4}
    columns = [
        fits.Column(
            key,
            {"TIME RANGE": "2E", "PFLAGS": "4X"}.get(key, f"{len(default)}J"),
            array=np.array([entry.get(key, default) for entry in entries]),
        )
        for key, default in everything.items()
    ]
    return fits.BinTableHDU.from_columns(columns, name="AIPS FG", ver=version)


def test_the_latest_aips_flag_table_is_applied(uv, tmp_path):
    uv.Nspws, uv.spw_array, uv.flex_spw_id_array = 2, np.array([0, 1]), np.array([0, 0, 1, 1])
    uv.write_uvfits(str(path := tmp_path / "a.uvfits"))
    number, day = read(path).header.numbers, TRUTH.header.times % 86400 / 86400
    entries = [
        {"ANTS": [number[4], 0], "TIME RANGE": [day[1], day[2]]},
        {"ANTS": [number[2], number[1]], "IFS": [2, 2], "CHANS": [2, 2]},
        {"TIME RANGE": [day[3], day[3]], "CHANS": [1, 1], "PFLAGS": [False, True, False, False]},
        {"SOURCE": [7]},
        {"SUBARRAY": [2]},
    ]
    with fits.open(path, mode="append") as hdus:
        hdus.extend([flag_table(2, *entries), flag_table(1, {})])
    expected = TRUTH
    for where in (np.s_[1:3, :, :, [3, 6, 8, 9]], np.s_[:, 3, :, 4], np.s_[3, ::2, 1]):
        expected = without(expected, where)
    np.testing.assert_array_equal(load(read(path)).weight, load(expected).weight)
    np.testing.assert_array_equal(load(read(path, channels="3")).weight, load(expected).weight[:, 3:])


def test_the_frequency_frame_and_unapplied_calibration_of_uvfits(uv, tmp_path):
    uv.extra_keywords["SPECSYS"] = "LSRK"
    uv.write_uvfits(str(tmp_path / "a.uvfits"))
    with fits.open(tmp_path / "a.uvfits", mode="append") as hdus:
        for name in ("AIPS CL", "AIPS BP"):
            hdus.append(
                fits.BinTableHDU.from_columns([fits.Column("TIME", "D", array=[0])], name=name, ver=1)
            )
    header = read(tmp_path / "a.uvfits").header
    assert header.frequency_frame == "LSRK"
    assert header.warnings[0].startswith("the tables AIPS BP (bandpasses) are not applied")


def test_a_later_frequency_setup_has_its_own_channel_width(uv, tmp_path):
    """The FREQ axis describes the first setup, even if no chosen row has that one."""
    uv.write_uvfits(str(path := tmp_path / "a.uvfits"))
    first = TRUTH.header.frequencies[0]
    setups = {"FRQSEL": ("J", [1, 2]), "IF FREQ": ("D", [0, 5e7]), "SIDEBAND": ("J", [1, 1])}
    setups["CH WIDTH"] = "E", [TRUTH.header.widths[0], 12500]
    columns = [fits.Column(key, form, array=values) for key, (form, values) in setups.items()]
    with fits.open(path, mode="append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns(columns, name="AIPS FQ"))
    # The subarray is 1 in every row, so with 1 added it can stand for the second setup.
    k = next(key[5:] for key, kind in fits.getheader(path)["PTYPE*"].items() if kind == "SUBARRAY")
    raw = bytearray(path.read_bytes())
    for card in (fits.Card(f"PTYPE{k}", "FREQSEL"), fits.Card(f"PZERO{k}", 1.0)):
        start = raw.index(card.image[:9].encode())
        raw[start : start + 80] = card.image.encode()
    path.write_bytes(raw)
    header = read(path).header
    np.testing.assert_allclose(header.frequencies, first + 5e7 + 12500 * np.arange(4), rtol=0, atol=1)
    np.testing.assert_array_equal(header.widths, 12500)


def test_apparent_coordinates_in_uvfits(uv, tmp_path):
    uv.write_uvfits(str(path := tmp_path / "a.uvfits"))
    fits.setval(path, "RADESYS", value="GAPPT")
    time = Time(np.median(TRUTH.header.times) / 86400, format="mjd")
    expected = SkyCoord(TRUTH.header.centre.ra, TRUTH.header.centre.dec, unit="rad", frame=TETE(obstime=time))
    centre = read(path).header.centre
    assert (centre.ra, centre.dec) == pytest.approx((expected.icrs.ra.rad, expected.icrs.dec.rad), abs=1e-6)


def test_an_old_equinox_in_uvfits(uv, tmp_path):
    """3C 273 at B1900, from its J2000 place by the IAU's rates of precession."""
    uv.write_uvfits(str(path := tmp_path / "a.uvfits"))
    with fits.open(path, mode="update") as file:
        file[0].header.update(RADESYS="FK4", EPOCH=1900.0, CRVAL6=186.0004, CRVAL7=2.6057)
        del file["AIPS SU"]
    centre = read(path).header.centre
    assert np.degrees([centre.ra, centre.dec]) == pytest.approx([187.2779, 2.0524], abs=2e-3)


def test_an_unknown_frame_in_uvfits_is_warned_of(uv, tmp_path):
    uv.write_uvfits(str(path := tmp_path / "a.uvfits"))
    fits.setval(path, "RADESYS", value="SUPERGAL")
    assert any("SUPERGAL" in warning for warning in read(path).header.warnings)


def as_integers(path, compressed):
    """Rewrite a file's groups in 32-bit integers, by AIPS Memo 117, with no value in its first cell.

    AIPS's `compressed` form has no weight in a cell, but a weight and a scale in each group.
    """
    with fits.open(path) as hdus:
        header, tail = hdus[0].header.copy(), path.read_bytes()[hdus[1].fileinfo()["hdrLoc"] :]
        cells = np.array(hdus[0].data.data, float)
        columns = [
            (name, np.array(hdus[0].data.field(k), float)) for k, name in enumerate(hdus[0].data.parnames)
        ]
    blank = np.zeros(cells.shape, bool)
    blank[1, 0, 0, 0, 0, 0, 0] = True
    if compressed:
        scale = 2.0 ** (np.arange(len(cells)) % 3)
        blank |= cells[..., 2:] <= 0
        columns += [("WEIGHT", cells[..., 2].max(axis=(1, 2, 3, 4, 5))), ("SCALE", scale)]
        cells, blank = (cells[..., :2].T / scale).T, blank[..., :2]
    header.update(
        BITPIX=32, BSCALE=2.0**-22, BZERO=-3.0, BLANK=-(2**31), NAXIS2=cells.shape[-1], PCOUNT=len(columns)
    )
    stored = []
    for k, (name, values) in enumerate(columns, 1):
        step = 2.0 ** np.ceil(np.log2(np.ptp(values) or 1) - 30)
        header.update({f"PTYPE{k}": name, f"PSCAL{k}": step, f"PZERO{k}": values.min()})
        stored.append((values - header[f"PZERO{k}"]) / header[f"PSCAL{k}"])
    cells = np.where(blank, header["BLANK"], (cells - header["BZERO"]) / header["BSCALE"])
    groups = np.rint(np.column_stack([*stored, cells.reshape(len(cells), -1)])).astype(">i4").tobytes()
    path.write_bytes(header.tostring().encode() + groups + bytes(-len(groups) % 2880) + tail)


@pytest.mark.parametrize("compressed", [False, True])
def test_scaled_integers_with_blanks_and_weights(uv, tmp_path, compressed):
    uv.nsample_array[:] = (1.0 + np.arange(uv.Nblts) % 4)[:, None, None]
    uv.write_uvfits(str(path := tmp_path / "a.uvfits"))
    expected = load(read(path))
    assert set(np.unique(expected.weight)) == {0, 1, 2, 3, 4}
    as_integers(path, compressed)
    found = load(observed := read(path))
    expected.data[0, 0, 0, 0] = expected.weight[0, 0, 0, 0] = 0
    np.testing.assert_allclose(found.data, expected.data, atol=2e-6)
    np.testing.assert_allclose(found.weight, expected.weight, atol=1e-6)
    np.testing.assert_allclose(found.power, expected.power, rtol=1e-6)
    np.testing.assert_allclose(observed.header.uvw, TRUTH.header.uvw, atol=1e-3)
    assert (found.flagged, found.invalid) == (expected.flagged + 1, 0)


@pytest.mark.parametrize("rows", [0, 2])
def test_a_table_of_planetary_positions(uv, tmp_path, rows):
    uv.write_uvfits(str(tmp_path / "a.uvfits"))
    with fits.open(tmp_path / "a.uvfits", mode="append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns([fits.Column("TIME", "D")], nrows=rows, name="AIPS PO"))
    assert read(tmp_path / "a.uvfits").header.warnings == (MOVING,) * bool(rows)


@pytest.mark.parametrize(("first", "others", "warned"), [(1, 1, False), (2, 1, True), (4, 4, False)])
def test_equalisation_that_is_still_in_the_data(uv, tmp_path, first, others, warned):
    """An even one only changes the unit of raw data."""
    uv.eq_coeffs, uv.eq_coeffs_convention = np.full((5, 4), float(others)), "divide"
    uv.eq_coeffs[0] = first
    uv.write_uvh5(tmp_path / "a.uvh5")
    found = read(tmp_path / "a.uvh5")
    assert ["remove_eq_coeffs" in note for note in found.header.warnings] == [True] * warned
    assert_same(found, TRUTH, atol=1e-6, metres=1e-4)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_feed_angles(uv, save, order):
    """The last antenna has no data, and the second is half a turn from the first."""
    uv.telescope.feed_angle = np.radians(np.array([30, 210, 30, -45, 10])[:, None] + [0.0, 90.0])[:, order]
    uv.telescope.feed_array = uv.telescope.feed_array[:, order]
    uv.select(antenna_nums=uv.telescope.antenna_numbers[:4])
    assert np.degrees(read(save(uv)).header.feed_angles) == pytest.approx([-45, 30])


@pytest.mark.parametrize(("towards", "angle"), [("north", 0), ("EAST", 90)])
def test_the_x_orientation_of_early_uvh5(uv, tmp_path, towards, angle):
    uv.write_uvh5(tmp_path / "a.uvh5")
    with h5py.File(tmp_path / "a.uvh5", "r+") as file:
        for key in {"feed_angle", "feed_array", "Nfeeds", "x_orientation"} & set(file["Header"]):
            del file["Header"][key]
        file["Header/x_orientation"] = np.bytes_(towards)
    assert np.degrees(read(tmp_path / "a.uvh5").header.feed_angles) == pytest.approx([angle])
