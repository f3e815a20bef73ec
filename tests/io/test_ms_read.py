"""Measurement Sets as users bring them."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from casacore import tables

from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from tests.visibilities import (
    CENTRE,
    SOURCE,
    InMemory,
    assert_same,
    changed,
    dirty,
    load,
    make_ms,
    observation,
    pick,
    read,
    rows_of,
    without,
)

TRUTH = observation()
PER_EPOCH = 15
# Rows 1 and 2 of an epoch are its first two pairs; row 0 is the first autocorrelation.


@pytest.fixture
def rows():
    return rows_of(TRUTH)


@pytest.fixture
def ms(tmp_path):
    return lambda *parts, header=TRUTH.header, **more: make_ms(tmp_path / "obs.ms", header, *parts, **more)


def reverse(rows, which):
    """Store some rows from their second antenna to their first."""
    rows["ANTENNA1"][which], rows["ANTENNA2"][which] = rows["ANTENNA2"][which], rows["ANTENNA1"][which]
    rows["UVW"][which] *= -1
    rows["DATA"][which] = rows["DATA"][which].conj()
    for key in ("DATA", "WEIGHT_SPECTRUM", "FLAG"):
        rows[key][which] = rows[key][which][..., [0, 2, 1, 3]]


def test_tidy_file(ms, rows):
    found = read(ms(rows))
    assert_same(found, TRUTH)
    assert found.header.warnings == ()
    assert (found.header.samples == 1e7).all()
    assert dirty(found, [SOURCE]) == pytest.approx(2, abs=0.02)
    assert read(found.header.name, cross_hands=False).header.pols == ("XX", "YY")


@pytest.mark.parametrize("order", ["shuffled", "by baseline", "backwards", "tidy"])
def test_any_order_and_direction_of_rows(ms, rows, order):
    rng = np.random.default_rng(1)
    reverse(rows, np.tile(rng.random(PER_EPOCH) < 0.5, 4))
    index = np.arange(len(rows["TIME"]))
    orders = {
        "shuffled": rng.permutation(index),
        "by baseline": np.argsort(index % PER_EPOCH),
        "backwards": index[::-1],
    }
    assert_same(read(ms(pick(rows, orders.get(order, index)))), TRUTH)


def test_nearly_equal_times_are_one_epoch(ms, rows):
    rows["TIME"] += np.random.default_rng(1).uniform(-0.005, 0.005, len(rows["TIME"]))
    assert_same(read(ms(rows)), TRUTH)


def test_fast_dumps_with_an_overstated_interval_stay_apart(ms, rows):
    rows["TIME"] = 5.1e9 + (rows["TIME"] - 5.1e9) / 1000
    np.testing.assert_array_equal(load(read(ms(rows))).data, TRUTH.whole.data)


def test_missing_baselines_are_not_counted_as_flagged(ms, rows):
    found = read(ms(pick(rows, ~np.isin(np.arange(60), [1, PER_EPOCH + 2]))))
    assert_same(found, without(without(TRUTH, np.s_[0, ..., 0]), np.s_[1, ..., 1]))
    assert (load(found).flagged, load(found).invalid) == (0, 0)


def test_an_epoch_that_falls_into_two_arrays(ms, rows):
    apart = (rows["ANTENNA1"] < 2) != (rows["ANTENNA2"] < 2)
    rows["UVW"] *= -1  # and baselines that run the other way
    found = read(ms(pick(rows, ~apart | (rows["TIME"] > 5.1e9))))
    np.testing.assert_allclose(found.header.uvw, -TRUTH.header.uvw, atol=1e-6)
    assert found.header.warnings == ()


def test_repeated_baselines_are_averaged_by_weight(ms, rows):
    again = pick(rows, [1])
    again["DATA"] *= 5
    again["WEIGHT_SPECTRUM"] *= 3
    reverse(again, np.array([True]))
    piece = load(read(ms(rows, again)))
    np.testing.assert_allclose(piece.data[0, ..., 0], 4 * TRUTH.whole.data[0, ..., 0], rtol=1e-6)
    np.testing.assert_allclose(piece.weight[0, ..., 0], 4 * TRUTH.whole.weight[0, ..., 0], rtol=1e-6)


@pytest.mark.parametrize("fault", ["absent", "zero", "flagged"])
def test_unusable_autocorrelations_are_unknown(ms, rows, fault):
    own = rows["ANTENNA1"] == rows["ANTENNA2"]
    if fault == "absent":
        rows = pick(rows, ~own)
    else:
        rows["DATA" if fault == "zero" else "FLAG"][own] = fault == "flagged"
    found = read(ms(rows))
    assert_same(found, changed(TRUTH, power=TRUTH.whole.power * np.nan))
    assert (load(found).flagged, load(found).invalid) == (0, 0)


def test_antennas_without_baselines_are_dropped(ms, rows):
    header = read(ms(pick(rows, (rows["ANTENNA1"] == 2) == (rows["ANTENNA2"] == 2)))).header
    assert (header.antennas, header.numbers) == (("A0", "A1", "A3", "A4"), (0, 1, 3, 4))


def test_antenna_names_are_made_distinct(ms, rows):
    path = ms(rows, header=replace(TRUTH.header, antennas=("a", "a", "", "<b>", "c")))
    assert read(path).header.antennas == ("a#0", "a#1", "2", "<b>", "c")


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e36, 1e12, 0])
@pytest.mark.parametrize("mark", [None, "FLAG", "FLAG_ROW", "WEIGHT_SPECTRUM"])
def test_junk_is_dropped_with_or_without_a_flag(ms, rows, junk, mark):
    rows["DATA"][1, :, ::3] = junk
    if mark:
        rows[mark][1] = -1 if mark == "WEIGHT_SPECTRUM" else True
    found = read(ms(rows), cross_hands=False)
    expected = without(TRUTH, np.s_[0, ..., 0]).whole
    piece = load(found)
    np.testing.assert_array_equal(piece.data, expected.data[:, :, :2])
    np.testing.assert_array_equal(piece.weight, expected.weight[:, :, :2])
    assert (piece.flagged, piece.invalid) == ((6, 0) if mark else (0, 6))


@pytest.mark.parametrize("junk", [np.nan, 0, 1e4, 1e30])
@pytest.mark.parametrize("mark", ["FLAG", "FLAG_ROW"])
def test_junk_coordinates_in_flagged_rows(ms, rows, junk, mark):
    rows["UVW"][1], rows[mark][1] = junk, True
    found = read(ms(rows))
    assert_same(found, without(TRUTH, np.s_[0, ..., 0]))
    assert found.header.warnings == ()


def test_coordinates_that_do_not_close_give_a_warning(ms, rows):
    rows["UVW"][1] += 1
    assert "UVW differ" in read(ms(rows)).header.warnings[0]


def test_absent_coordinates_are_computed(ms, rows):
    rows["UVW"][:] = 0
    found = read(ms(rows))
    assert_same(found, TRUTH)
    assert "antenna positions" in found.header.warnings[0]


@pytest.mark.parametrize("defined", [0, 20])
def test_weight_stands_in_for_the_spectrum(ms, rows, defined):
    rows["WEIGHT"] *= 7
    rest = pick(rows, slice(defined, None))
    del rest["WEIGHT_SPECTRUM"]
    weight = TRUTH.whole.weight.copy()
    weight.transpose(0, 3, 1, 2)[np.arange(40).reshape(4, 10) >= (14 if defined else 0)] = 7
    parts = [pick(rows, slice(defined)), rest] if defined else [rest]
    assert_same(read(ms(*parts)), changed(TRUTH, weight=weight))


def test_correlations_in_another_order(ms):
    order = ("XX", "YY", "XY", "YX")
    assert_same(read(ms(rows_of(TRUTH, order), correlations=order)), TRUTH)


@pytest.mark.parametrize(
    ("stored", "pol", "expected", "places"),
    [
        (("RR", "RL", "LR", "LL"), "I", ("RR", "LL", "RL", "LR"), [0, 3, 1, 2]),
        (("RR", "RL", "LR", "LL"), "ll", ("LL",), [3]),
        (("YY",), "I", ("YY",), [0]),
        (("XX", "XY"), "I", ("XX",), [0]),
        (("I", "Q"), "I", ("I",), [0]),
    ],
)
def test_declared_polarisations(ms, rows, stored, pol, expected, places):
    for key in ("DATA", "FLAG", "WEIGHT_SPECTRUM", "WEIGHT"):
        rows[key] = rows[key][..., : len(stored)]
    found = read(ms(rows, correlations=stored), pol=pol)
    assert found.header.pols == expected
    np.testing.assert_array_equal(load(found).data[0, :, :, 0], rows["DATA"][1][:, places])


def test_cross_hands_alone_are_refused(ms):
    with pytest.raises(InputError, match=r"obs\.ms: only cross-hands \(XY, YX\)"):
        read(ms(rows_of(TRUTH, ("XY", "YX")), correlations=("XY", "YX")))


def in_channels(rows, channels, window=0):
    cut = {key: rows[key][:, channels] for key in ("DATA", "FLAG", "WEIGHT_SPECTRUM")}
    return rows | cut | {"DATA_DESC_ID": rows["DATA_DESC_ID"] + window}


@pytest.mark.parametrize("channels", [[[2, 1, 0]], [[1, 2, 0]], [[2], [1, 0]], [[0, 2], [1]]])
def test_channels_are_matched_by_frequency(ms, rows, channels):
    parts = [in_channels(rows, part, k) for k, part in enumerate(channels)]
    path = ms(*parts, windows=[TRUTH.header.frequencies[part] for part in channels])
    assert_same(read(path), TRUTH)
    assert list(read(path, spw="0").header.frequencies) == sorted(TRUTH.header.frequencies[channels[0]])


def test_one_epoch_one_channel_one_baseline(ms):
    small = observation(2, 1, 1)
    assert_same(read(ms(rows_of(small), header=small.header)), small)


def test_ranges(ms, rows):
    piece = load(TRUTH).data[1:3, 2:]
    np.testing.assert_array_equal(load(read(ms(rows), epochs="1:3", channels="2")).data, piece)


def test_fields_are_never_mixed(ms, rows):
    rows["FIELD_ID"][30:] = 2
    path = ms(rows, fields={"first": (1, 0.9), "unused": (0, 0), "3C 286": (2, 0.5)})
    with pytest.raises(InputError, match=r"0 \(first\), 2 \(3C 286\); choose one with --field"):
        read(path)
    for wanted in ("2", "3C 286", "3c 286"):
        found = read(path, field=wanted)
        assert found.header.centre == Direction(2, 0.5)
        np.testing.assert_array_equal(load(found).data, TRUTH.whole.data[2:])


def test_corrected_data_come_first(ms, rows):
    path = ms(rows | {"CORRECTED_DATA": 2 * rows["DATA"]})
    np.testing.assert_array_equal(load(read(path)).data, 2 * TRUTH.whole.data)
    assert_same(read(path, data_column="data"), TRUTH)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "other"}, "--field other is not in the file"),
        ({"spw": "3"}, "--spw 3 has no data"),
        ({"pol": "XY"}, "--pol XY is not one of I, XX, YY"),
        ({"data_column": "MODEL_DATA"}, "no column MODEL_DATA; the columns of visibilities are DATA"),
        ({"epochs": "9:"}, "there are 4 epochs"),
    ],
)
def test_selections_of_nothing(ms, rows, options, message):
    with pytest.raises(InputError, match=rf"obs\.ms: .*{message}"):
        read(ms(rows), **options)


@pytest.mark.parametrize(("frame", "system"), [("B1950", FK4()), ("GALACTIC", "galactic")])
def test_other_frames_put_a_source_where_astropy_does(ms, rows, frame, system):
    found = read(ms(rows, frame=frame))
    true = SkyCoord(*CENTRE.to_radec(*SOURCE), unit="rad", frame=system).transform_to(FK5())
    l, m, _ = found.header.centre.to_lmn(true.ra.rad, true.dec.rad)
    # The source's delays, per metre of baseline, to 0.05″.
    delays = found.header.uvw @ [l, m, np.sqrt(1 - l * l - m * m) - 1]
    expected = TRUTH.header.uvw @ [*SOURCE, np.sqrt(1 - np.dot(SOURCE, SOURCE)) - 1]
    np.testing.assert_allclose(delays, expected, atol=2.4e-7 * np.abs(TRUTH.header.uvw).max())


def test_baseline_dependent_averaging_is_refused(ms):
    long = observation(epochs=8)
    rows = rows_of(long)
    slow = rows["ANTENNA2"] == 1
    rows["INTERVAL"][slow] = 20
    rows["TIME"][slow] += 5
    with pytest.raises(InputError, match="baseline-dependent averaging"):
        read(ms(pick(rows, ~slow | (np.arange(120) // PER_EPOCH % 2 == 0)), header=long.header))


def test_a_change_of_integration_time_is_no_such_averaging(ms):
    long = observation(epochs=6)
    long = InMemory(replace(long.header, times=5.1e9 + np.array([0, 10, 20, 40, 70, 100])), long.whole)
    rows = rows_of(long)
    rows["INTERVAL"][45:] = 30
    found = read(ms(pick(rows, slice(1, None)), header=long.header))
    assert list(found.header.durations) == [10, 10, 10, 30, 30, 30]


def test_rows_without_baselines_are_refused(ms, rows):
    with pytest.raises(InputError, match="only autocorrelations"):
        read(ms(pick(rows, rows["ANTENNA1"] == rows["ANTENNA2"])))


def test_a_selection_of_another_measurement_set(ms, rows, tmp_path):
    with tables.table(str(ms(rows)), ack=False) as main:
        main.query("TIME > 5100000005", name=str(tmp_path / "part.ms")).close()
    np.testing.assert_array_equal(load(read(tmp_path / "part.ms")).data, TRUTH.whole.data[1:])


def test_input_is_left_untouched_in_any_folder(tmp_path, rows):
    (tmp_path / "données d'été").mkdir()
    path = make_ms(tmp_path / "données d'été" / "a b.ms", TRUTH.header, rows)
    files = [file for file in path.rglob("*") if file.is_file()]
    for file in files:
        file.chmod(0o444)
    before = [(file.stat().st_mtime_ns, file.read_bytes()) for file in files]
    assert_same(read(path), TRUTH)
    assert [(file.stat().st_mtime_ns, file.read_bytes()) for file in files] == before
    assert len(files) == sum(file.is_file() for file in path.rglob("*"))


def test_loaders_are_small_and_run_in_threads(ms):
    long = observation(epochs=100)
    found = read(ms(rows_of(long), header=long.header))
    loaders = [found.loader(slice(k, k + 1), slice(0, 3)) for k in range(100)]
    assert len(pickle.dumps(loaders[0])) < 2000
    with ThreadPoolExecutor(4) as pool:
        pieces = list(pool.map(lambda call: call().data, loaders))
    np.testing.assert_array_equal(np.concatenate(pieces), long.whole.data)


def test_a_window_of_autocorrelations_is_left_out(tmp_path):
    truth = observation()
    rows = rows_of(truth)
    radiometer = pick(rows | {"DATA_DESC_ID": rows["DATA_DESC_ID"] + 1}, rows["ANTENNA1"] == rows["ANTENNA2"])
    windows = [truth.header.frequencies, truth.header.frequencies + 1e11]
    found = read(make_ms(tmp_path / "a.ms", truth.header, rows, radiometer, windows=windows))
    assert_same(found, truth)
    assert found.header.warnings == ("window 1 has only autocorrelations, and is left out",)
