import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from lofarantpos.db import LofarAntennaDatabase
from lofarantpos.geo import localnorth_to_etrs

from distimg.core.errors import InputError
from distimg.core.options import ReadOptions
from distimg.io.lofar import is_station_file, open_station_files
from tests.io.damage import damaged

C = 299792458.0
CAS_A, CYG_A = SkyCoord(350.850, 58.815, unit="deg"), SkyCoord(299.868, 40.734, unit="deg")
STAMP = "20190301_120000"
DB = LofarAntennaDatabase()
LBA, PAIRS = DB.antenna_etrs("RS509LBA"), np.arange(48)


def opened(*paths, **options):
    return open_station_files(paths, ReadOptions.parse(options))


def load(observation):
    header = observation.header
    loader = observation.loader(slice(0, len(header.times)), slice(0, len(header.frequencies)))
    return pickle.loads(pickle.dumps(loader))()


def image(observation, directions):
    """The direct sum, (hand, direction), towards unit vectors (3, direction)."""
    header, piece = observation.header, load(observation)
    rows, columns = np.triu_indices(len(header.antennas), 1)
    total = 0
    for epoch, channel in zip(*np.nonzero(piece.weight.any(axis=(2, 3))), strict=True):
        steering = np.exp(
            -2j * np.pi * header.frequencies[channel] / C * header.uvw[epoch] @ (directions - [[0], [0], [1]])
        )
        total += (piece.data[epoch, channel] @ (steering[rows].conj() * steering[columns])).real
    return total / piece.weight.sum(axis=(0, 1, 3))[:, None]


def flux(observation):
    return image(observation, observation.header.centre.to_lmn(CYG_A.ra.rad, CYG_A.dec.rad)[:, None])[:, 0]


def station_matrix(positions, frequency, fluxes, seconds=0.5):
    """Cyg A as a station stores it, from the position and the flux of each receiver's dipole."""
    middle = positions.mean(axis=0)
    frame = AltAz(
        obstime=Time("2019-03-01T12:00:00") + seconds * units.s, location=EarthLocation(*middle, unit="m")
    )
    with iers.conf.set_temp("auto_download", False):
        north, east, up = CYG_A.transform_to(frame).cartesian.xyz.value
    steering = np.exp(
        2j * np.pi * frequency / C * (positions - middle) @ localnorth_to_etrs(middle) @ [east, north, up]
    )
    return np.outer(steering, steering.conj()) * (fluxes == fluxes[:, None]) * fluxes + 10 * np.eye(
        len(fluxes)
    )


def dual(positions, frequency, swapped=0, **timing):
    """X sees a flux of 1 and Y of 2."""
    fluxes = 1.0 + (np.arange(2 * len(positions)).reshape(-1, 2) + np.reshape(swapped, (-1, 1))).ravel() % 2
    return station_matrix(np.repeat(positions, 2, axis=0), frequency, fluxes, **timing)


def write(folder, name, *matrices):
    np.array(matrices, "<c16").tofile(folder / name)
    return folder / name


def caltable(gains, station="RS509", antenna_set="LBA_INNER", mode="3"):
    keys = {"Station": station, "Mode": mode, "AntennaSet": antenna_set}
    head = "".join(f"CalTableHeader.Observation.{key} = {value}\n" for key, value in keys.items())
    return f"HeaderStart\n{head}HeaderStop\n".encode() + np.tile(gains, 512).astype("<c16").tobytes() + b"\n"


@pytest.fixture(scope="module")
def inner():
    return dual(LBA[:48], 300 * 195312.5)


@pytest.mark.parametrize(
    ("name", "outer"),
    [
        ("mode_3", 0 * PAIRS),
        ("mode_1", 1 + 0 * PAIRS),
        ("LBA_SPARSE_EVEN", PAIRS % 2),
        ("sparse_odd", 1 - PAIRS % 2),
    ],
)
def test_low_band_sets_and_their_swapped_feeds(tmp_path, name, outer):
    path = write(
        tmp_path, f"{STAMP}_{name}_xst_sb300.dat", dual(LBA[PAIRS + 48 * outer], 300 * 195312.5, outer)
    )
    observation = opened(path, station="rs509")
    assert (observation.header.pols, observation.header.all_sky) == (("XX", "YY"), True)
    np.testing.assert_allclose(flux(observation), [1, 2], rtol=1e-3)


def test_one_hand_of_all_the_low_band_antennas(tmp_path):
    positions = LBA[np.stack([PAIRS, PAIRS + 48], axis=1).ravel()]
    path = write(
        tmp_path, f"{STAMP}_RS509_LBA_X_sb300_xst.dat", station_matrix(positions, 300 * 195312.5, np.ones(96))
    )
    assert (opened(path).header.pols, len(opened(path).header.antennas)) == (("XX",), 96)
    np.testing.assert_allclose(flux(opened(path)), 1, rtol=1e-3)


@pytest.mark.parametrize(("mode", "frequency"), [(5, 150e6), (6, 200e6), (7, 250e6)])
def test_high_band_modes_with_one_dipole_per_tile(tmp_path, mode, frequency):
    chosen = np.random.default_rng(0).integers(16, size=96)
    matrix = dual(DB.hba_dipole_etrs("SE607HBA")[16 * np.arange(96) + chosen], frequency)
    path = write(tmp_path, f"{STAMP}_xst.dat", matrix)
    digits = "".join(f"{each:x}" for each in chosen)
    path.with_suffix(".h").write_text(
        f"- rspctl --mode={mode}\n- rspctl --xcsubband=256\nseptonconf: {digits}\n"
    )
    assert opened(path, station="SE607").header.frequencies.tolist() == [frequency]
    np.testing.assert_allclose(flux(opened(path, station="SE607")), [1, 2], rtol=1e-3)
    assert flux(opened(path, station="SE607", hba_dipoles="all")).max() < 0.2
    named = write(tmp_path, f"20190301T120000_rcu{mode}_sb256_int1_dur1_el{digits}_xst.dat", matrix)
    np.testing.assert_allclose(flux(opened(named, station="SE607")), [1, 2], rtol=1e-3)


def test_high_band_defaults_and_subsets(tmp_path):
    generic = [0, 13, 12, 4, 11, 11, 7, 8]
    path = write(tmp_path, f"{STAMP}_mode_5_sb100_xst.dat", np.eye(96))
    header = opened(path, station="RS509").header
    np.testing.assert_array_equal(
        header.positions[:8], DB.hba_dipole_etrs("RS509HBA")[16 * np.arange(8) + generic]
    )
    assert "generic selection" in header.warnings[0]
    assert opened(path, station="CS002", antenna_set="HBA_ONE").header.numbers == tuple(range(24, 48))
    tiles = opened(path, station="RS509", antenna_set="HBA_DUAL_INNER", hba_dipoles="all").header.positions
    assert len(tiles) == 24
    assert np.linalg.norm(tiles - DB.phase_centres["RS509HBA"], axis=1).max() < 14


@pytest.mark.parametrize(("field", "frequency"), [("HBA", 150e6), ("LBA", 50e6), ("", 50e6)])
def test_a_field_after_the_station_in_a_name_gives_the_band(tmp_path, field, frequency):
    header = opened(write(tmp_path, f"{STAMP}_RS509{field}_sb256_xst.dat", np.eye(96))).header
    assert (header.telescope, header.frequencies.tolist()) == ("LOFAR RS509", [frequency])


def test_a_caltable_corrects_the_gains_and_names_the_station(tmp_path, inner):
    gains = np.random.default_rng(0).uniform(0.5, 2, 96) * np.exp(1j * np.arange(96) ** 2)
    path = write(tmp_path, f"{STAMP}_sb300_xst.dat", inner / np.outer(gains, gains.conj()))
    gains[4] = np.nan
    (table := tmp_path / "cal.dat").write_bytes(caltable(gains))
    observation = opened(path, caltable=table)
    assert observation.header.warnings == ()
    np.testing.assert_allclose(flux(observation), [1, 2], rtol=1e-3)
    assert (load(observation).weight == 0).sum() == 47
    for other in ({"station": "RS508"}, {"antenna_set": "LBA_OUTER"}, {"rcu_mode": 5, "antenna_set": "HBA"}):
        with pytest.raises(InputError, match="this caltable is for"):
            opened(path, caltable=table, **other)


def test_integrations_and_files_are_sorted_in_time_and_frequency(tmp_path):
    def file(name, subband, *seconds):
        return write(tmp_path, name, *(dual(LBA[:48], subband * 195312.5, seconds=each) for each in seconds))

    late = file("20190301_121000_sb300_int200_xst.dat", 300, 700, 900)
    paths = [late, file("20190301_120004_sb200_xst.dat", 200, 4.5), file(f"{STAMP}_sb300_xst.dat", 300, 0.5)]
    observation = opened(*paths, station="RS509")
    header = observation.header
    np.testing.assert_allclose(header.times - Time("2019-03-01T12:00:00").mjd * 86400, [2.5, 700, 900])
    assert header.samples[:, 1].tolist() == [195312.5, 200 * 195312.5, 200 * 195312.5]
    assert load(observation).weight.any(axis=(2, 3)).tolist() == [[True, True], [False, True], [False, True]]
    np.testing.assert_allclose(flux(observation), [1, 2], rtol=1e-3)


def test_an_acc_file_is_a_sweep_that_ends_at_its_name(tmp_path):
    path = tmp_path / f"{STAMP}_acc_512x96x96.dat"
    sweep = np.memmap(path, "<c16", "w+", shape=(512, 96, 96))
    sweep[[51, 256]] = [dual(LBA[:48], n * 195312.5, seconds=n - 511.5) for n in (51, 256)]
    sweep.flush()
    whole = opened(path, station="RS509")
    assert whole.header.samples.shape == (8, 511)
    assert whole.header.frequencies[255] == 50e6
    assert whole.loader(slice(0, 8), slice(255, 256))().weight.any(axis=(1, 2, 3)).tolist() == [
        n == 3 for n in range(8)
    ]
    np.testing.assert_allclose(flux(opened(path, station="RS509", subband=256)), [1, 2], rtol=1e-3)


def test_bad_entries_and_matrices_are_flagged_and_counted(tmp_path, inner):
    holed, negative = inner.copy(), inner - 10.5 * np.eye(96)
    holed[0, 2] = np.nan
    holed[5] = holed[:, 5] = 0
    good = write(tmp_path, f"{STAMP}_sb300_xst.dat", negative, holed)
    observation = opened(good, write(tmp_path, "20190301_130000_sb300_xst.dat", negative), station="RS509")
    piece = load(observation)
    assert (piece.weight == 0).sum(axis=-1).ravel().tolist() == [1128, 1128, 1, 47]
    assert piece.invalid == 2 * 1128 + 1
    assert np.isnan(piece.power[1, 0, 1, 2])
    assert any("130000_sb300_xst.dat is left out" in warning for warning in observation.header.warnings)


@pytest.mark.parametrize(
    ("name", "length", "options", "message"),
    [
        (f"{STAMP}_sb300_xst.dat", None, {"station": None}, "add --station"),
        (f"{STAMP}_sb300_xst.dat", None, {"station": "RS599"}, "unknown LOFAR station.*did you mean"),
        (f"{STAMP}_sb300_xst.dat", None, {"station": "LV614"}, "has 96 receivers, but LV614 has 192"),
        (f"{STAMP}_sb300_xst.dat", 100000, {}, "truncated"),
        (f"{STAMP}_sb300_xst.dat", 0, {}, "empty"),
        (f"{STAMP}_sb300_xst.dat", None, {"antenna_set": "MIDDLE"}, "unknown antenna set"),
        (f"{STAMP}_sb300_xst.dat", None, {"antenna_set": "outer", "rcu_mode": 5}, "does not go with"),
        (f"{STAMP}_sb300_xst.dat", None, {"rcu_mode": 5, "hba_dipoles": "12"}, "48 hexadecimal digits"),
        (f"{STAMP}_xst.dat", None, {}, "add --subband"),
        (f"{STAMP}_acc_512x96x96.dat", None, {}, "has 512 matrices"),
        ("renamed.bin", None, {"subband": 300}, "must hold the UTC time"),
    ],
)
def test_refusals(tmp_path, inner, name, length, options, message):
    (path := tmp_path / name).write_bytes(inner.tobytes()[:length])
    assert is_station_file(path)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        opened(path, **{"station": "RS509"} | options)


def test_other_files_are_not_taken_for_station_files(tmp_path):
    for raw in (b"", b"SIMPLE  =" * 30000, bytes(200000), caltable(np.ones(96))):
        (path := tmp_path / "file.dat").write_bytes(raw)
        assert not is_station_file(path)


@pytest.mark.parametrize("pattern", ["lofar-rs509/*xst.dat", "lofar-lv614/*072042_xst.dat"])
def test_real_files_show_cas_a_and_cyg_a(data, pattern):
    (path,) = data.glob(pattern)
    observation = opened(path, caltable=next(path.parent.glob("CalTable*")))
    for source in (CAS_A, CYG_A):
        true = observation.header.centre.to_lmn(source.ra.rad, source.dec.rad)
        l, m = true[:2, None] + np.mgrid[-0.06:0.06:31j, -0.06:0.06:31j].reshape(2, -1)
        directions = np.array([l, m, np.sqrt(1 - l**2 - m**2)])
        assert (
            np.degrees(np.arccos(true @ directions[:, image(observation, directions).sum(axis=0).argmax()]))
            < 1
        )


def test_real_files_need_only_their_station(data):
    for path in data.glob("lofar-*/*xst.dat"):
        if path.name.startswith("2025"):
            with pytest.raises(InputError, match=r"no covariance.*negative eigenvalues"):
                opened(path, station="LV614")
        else:
            assert (load(opened(path, station=path.parent.name[-5:])).weight > 0).mean() > 0.95


@given(
    damaged((np.eye(96) + 0.25 + 0j).tobytes(), within=3000),
    damaged(b"- beamctl --antennaset=LBA_INNER --band=10_90\n- rspctl --xcsubband=284 --integration=1\n"),
    damaged(caltable(np.ones(96)), within=200).map(lambda raw: raw if len(raw) > 1000 else None),
)
def test_damaged_files_give_a_result_or_a_message(tmp_path_factory, matrix, sidecar, gains):
    folder = tmp_path_factory.getbasetemp()
    (path := folder / f"{STAMP}_xst.dat").write_bytes(matrix)
    path.with_suffix(".h").write_bytes(sidecar)
    (table := folder / "cal.dat").write_bytes(gains or b"")
    try:
        assert np.isfinite(load(opened(path, station="RS509", caltable=gains and table)).data).all()
    except InputError as error:
        assert str(folder) in str(error)


@pytest.mark.parametrize(
    ("commands", "options", "cause"),
    [
        (
            "--band=10_90 --rcus=0:47\n--band=110_190 --rcus=48:95",
            {},
            "shares the receivers between the modes 3, 5",
        ),
        ("--mode=5 --select=0:47\n--mode=7 --select=48:95", {"rcu_mode": 5}, "the modes 5, 7"),
        ("--antennaset=LBA_INNER\n--antennaset=LBA_OUTER", {}, "the antenna sets LBA_INNER, LBA_OUTER"),
        ("--xcsubband=100\n--xcsubband=200", {}, "add --subband"),
        ("--band=10_90 --xcsubband=100", {"hba_dipoles": "all"}, "only to the high band"),
    ],
)
def test_set_ups_that_are_not_one(tmp_path, commands, options, cause):
    path = tmp_path / f"{STAMP}_xst.dat"
    (np.eye(96) + 0.1).astype("<c16").tofile(path)
    path.with_suffix(".h").write_text(commands)
    with pytest.raises(InputError, match=cause):
        opened(path, station="RS509", **options)


def test_a_worker_in_another_folder_finds_a_relative_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (np.eye(96) + 0.1).astype("<c16").tofile(f"{STAMP}_sb300_xst.dat")
    observation = opened(Path(f"{STAMP}_sb300_xst.dat"), station="RS509")
    monkeypatch.chdir(tmp_path.parent)
    np.testing.assert_allclose(np.abs(load(observation).data), 0.1)
