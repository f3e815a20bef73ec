"""`filter` from one Measurement Set to another."""

import numpy as np
import pytest
from casacore import tables

import distimg
from distimg.equation import filtered, tiling
from distimg.io.ms import write_ms
from distimg.io.selection import with_pols
from distimg.pipeline.convert import filtering
from tests.visibilities import columns_of, make_ms, pick, rows_of
from tests.with_rfi import with_rfi

RAW = with_rfi()
ROWS, HEADER = rows_of(RAW), RAW.header
CROSS = ROWS["ANTENNA1"] != ROWS["ANTENNA2"]
DYSCO = {"dataBitCount": 10, "weightBitCount": 12, "distribution": "TruncatedGaussian", "normalization": "AF"}
DYSCO |= {"studentTNu": 0.0, "distributionTruncation": 2.5}


@pytest.fixture
def raw(tmp_path):
    return make_ms(tmp_path / "raw.ms", HEADER, ROWS)


def run(source, name="out.ms", **options):
    """The output, and the summary."""
    output = source.parent / name
    return output, distimg.filter(source, output, rank=1, **options).attrs["summary"]


def column(path, key="DATA"):
    return columns_of(path, key)[key]


def is_clean(data):
    return np.abs(data[CROSS]).max() < 0.2


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "table.lock")
    return {path: path.read_bytes() for path in files}


def placed(rows, field, window):
    zeros = np.zeros(len(rows["TIME"]), int)
    return rows | {
        "FIELD_ID": zeros + field,
        "DATA_DESC_ID": zeros + window,
        "TIME": rows["TIME"] + 60 * field,
    }


@pytest.fixture
def several(tmp_path):
    """Two fields in window 0. The first also has the same channels again, flagged data and a radiometer."""
    other, centre = rows_of(with_rfi(seed=1)), (HEADER.centre.ra, HEADER.centre.dec)
    return make_ms(
        tmp_path / "several.ms",
        HEADER,
        placed(ROWS, 0, 0),
        placed(other, 0, 1),
        placed(ROWS, 1, 0),
        placed(ROWS | {"FLAG": ~ROWS["FLAG"]}, 0, 2),
        placed(pick(ROWS, ~CROSS), 0, 3),
        windows=[HEADER.frequencies + offset for offset in (0, 0, 1e8, 2e8)],
        fields={"target": centre, "calibrator": centre},
    )


def changed_parts(source, output):
    found = columns_of(output, "DATA", "FIELD_ID", "DATA_DESC_ID")
    rows = (found["DATA"] != column(source)).any(axis=(1, 2))
    return set(zip(found["FIELD_ID"][rows], found["DATA_DESC_ID"][rows], strict=True))


def test_every_field_and_window_is_filtered_on_its_own(several, raw):
    output, summary = run(several)
    assert changed_parts(several, output) == {(0, 0), (0, 1), (1, 0)}
    first, second, third = np.split(column(output)[: 3 * len(CROSS)], 3)
    assert np.array_equal(first, column(run(raw, "alone.ms")[0])) and is_clean(second) and is_clean(third)
    assert [(each["field"], each["spw"]) for each in summary["windows"]] == [(0, 0), (0, 1), (1, 0)]
    flagged, radiometer = (warning for warning in summary["warnings"] if warning.startswith("Not filtered"))
    assert "window 2: all the selected data are flagged" in flagged
    assert "window 3: there are only autocorrelations" in radiometer
    assert summary["mean_rank"] == pytest.approx(1)


def test_every_window_gets_its_own_sky_model(several, monkeypatch):
    monkeypatch.setattr(filtering, "needs_sky_model", lambda header, options: True)
    output, summary = run(several, size=32, scale="8arcsec", nmiter=1)
    assert changed_parts(several, output) == {(0, 0), (0, 1), (1, 0)}
    assert len({each["residual_rms"] for each in summary["windows"][:2]}) == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"field": "calibrator"}, {(1, 0)}), ({"spw": 1}, {(0, 1)}), ({"spw": 0}, {(0, 0), (1, 0)})],
)
def test_what_is_not_selected_is_copied(several, options, expected):
    assert changed_parts(several, run(several, **options)[0]) == expected


def test_channels_count_along_the_windows(tmp_path):
    windows = [HEADER.frequencies + offset for offset in (2e8, 0, 1e8)]
    source = make_ms(tmp_path / "a.ms", HEADER, *(placed(ROWS, 0, k) for k in range(3)), windows=windows)
    differs = column(run(source, channels="3:6")[0]) != column(source)
    assert differs.reshape(3, -1, 4, 4).any(axis=(1, 3)).tolist() == [
        [0, 0, 0, 0],
        [0, 0, 0, 1],
        [1, 1, 0, 0],
    ]


def test_a_cube_holds_one_field(several):
    with pytest.raises(distimg.InputError, match="choose one with --field"):
        run(several, "out.zarr")


def test_a_new_output_column(raw, cli, capsys):
    output = raw.parent / "out.ms"
    options = "--rank", 1, "--channels", "0:2", "--output-column", "corrected_data"
    assert cli("filter", raw, "-o", output, *options) == 0 and "CORRECTED_DATA" in capsys.readouterr().out
    written = column(output, "CORRECTED_DATA")
    assert is_clean(written[:, :2]) and np.array_equal(written[:, 2:], ROWS["DATA"][:, 2:])
    assert np.array_equal(column(output), ROWS["DATA"])


def test_an_output_column_that_exists(tmp_path):
    source = make_ms(tmp_path / "a.ms", HEADER, ROWS | {"CORRECTED_DATA": 2 * ROWS["DATA"]})
    cube = distimg.filter(source, tmp_path / "b.ms", rank=1, output_column="DATA", channels="0:2")
    written = column(tmp_path / "b.ms")
    assert is_clean(written[:, :2]) and np.array_equal(written[:, 2:], ROWS["DATA"][:, 2:])
    assert np.array_equal(column(tmp_path / "b.ms", "CORRECTED_DATA"), 2 * ROWS["DATA"])
    assert cube.covariance[0, 0, 0, 0, 1] == written[1, 0, 0]


@pytest.mark.parametrize(
    ("output", "name", "message"),
    [
        ("a.zarr", "CLEAN", "applies only"),
        ("a.ms", "flag", "not a column for visibilities"),
        ("a.ms", "SIGMA_SPECTRUM", "not a column for visibilities"),
        ("a.ms", "a b", "not a column name"),
    ],
)
def test_an_output_column_that_cannot_be(raw, output, name, message):
    with pytest.raises(distimg.InputError, match=message):
        run(raw, output, output_column=name)
    with pytest.raises(distimg.InputError, match="unknown option"):
        distimg.image(raw, output_column=name)


@pytest.mark.parametrize("has_spectrum", [False, True])
def test_lowered_weights_are_written(tmp_path, monkeypatch, has_spectrum):
    rows = ROWS | {"WEIGHT": 4 * ROWS["WEIGHT"], "SIGMA": ROWS["WEIGHT"] / 2}
    rows["WEIGHT_SPECTRUM"] = np.full(ROWS["DATA"].shape, 4, "f4")
    source = make_ms(
        tmp_path / "a.ms", HEADER, {k: v for k, v in rows.items() if has_spectrum or "SPEC" not in k}
    )
    monkeypatch.setattr(filtered, "refill", lambda residual, protected, *_: residual.search(protected))
    with tables.table(str(run(source, "same.ms")[0]), ack=False) as main:
        assert ("WEIGHT_SPECTRUM" in main.colnames()) == has_spectrum

    def lower(residual, protected, data, weight, power):
        residual.search(protected)
        weight[:, 0, 0] /= 2  # XX in the first channel of the block
        weight[:, :, 1, 0] = 0

    monkeypatch.setattr(tiling, "block_shape", lambda header: (2, 2))
    monkeypatch.setattr(filtered, "refill", lower)
    found = columns_of(run(source)[0], "WEIGHT_SPECTRUM", "WEIGHT", "SIGMA", "FLAG")
    rows["WEIGHT_SPECTRUM"][CROSS, ::2, 0] = 2
    assert np.array_equal(found["WEIGHT_SPECTRUM"], rows["WEIGHT_SPECTRUM"])
    assert found["WEIGHT"] == pytest.approx(rows["WEIGHT_SPECTRUM"].mean(axis=1))
    assert found["SIGMA"] == pytest.approx(found["WEIGHT"] ** -0.5)
    assert found["FLAG"].sum() == found["FLAG"][1 :: len(CROSS) // 4, :, 3].sum() == 16


def store(path, manager, spec):
    with tables.table(str(path), readonly=False, ack=False) as main:
        main.removecols("DATA")
        description = tables.makearrcoldesc("DATA", 0j, shape=[4, 4], valuetype="complex", options=5)
        main.addcols(description, {"TYPE": manager, "NAME": "special", "SPEC": spec})
        if "FORWARDTABLE" not in spec:
            main.putcol("DATA", ROWS["DATA"])
    return path


@pytest.fixture
def forwarded(raw):
    store(raw, "StandardStMan", {})  # with the fixed shape that forwarding needs
    return store(
        make_ms(raw.parent / "a.ms", HEADER, ROWS), "ForwardColumnEngine", {"FORWARDTABLE": str(raw)}
    )


def assert_only_the_selection_changes(source):
    before = column(source)
    selected = np.isin(ROWS["TIME"], HEADER.times[1:3])[:, None] & np.array([False, True, True, False])
    after = column(run(source, epochs="1:3", channels="1:3")[0])
    assert np.array_equal(after[~selected], before[~selected])
    # Dysco dithers at random, and no filter takes that error out.
    dither = np.abs(before - ROWS["DATA"])[CROSS].max()
    assert np.abs(after[selected & CROSS[:, None]]).max() < 0.2 + dither
    assert dither < np.abs(before[selected & CROSS[:, None]]).max() / 20


@pytest.mark.parametrize(
    ("manager", "spec"), [("DyscoStMan", DYSCO), ("SiscoStMan", {"deflate_level": 1, "predict_level": 2})]
)
def test_compressed_data_are_not_compressed_again(raw, manager, spec):
    assert_only_the_selection_changes(store(raw, manager, spec))


def test_a_forwarded_column_is_not_written_through(raw, forwarded):
    before = contents(raw)
    assert_only_the_selection_changes(forwarded)
    assert contents(raw) == before


def test_a_table_behind_the_input_is_never_replaced(raw, forwarded):
    with tables.table(str(raw), ack=False) as main:
        main.query("ANTENNA1 != 2", name=str(raw.parent / "selection.ms")).close()
    before = contents(raw)
    for source in (forwarded, raw.parent / "selection.ms"):
        for verb in (distimg.filter, distimg.ingest):
            with pytest.raises(distimg.InputError, match="the input"):
                verb(source, raw, overwrite=True)
    assert contents(raw) == before


@pytest.mark.parametrize("dead", [[4], range(14)])
def test_a_dead_feed_does_not_cost_the_other(tmp_path, dead):
    flags = ROWS["FLAG"].copy()
    flags[np.isin(ROWS["ANTENNA1"], dead) | np.isin(ROWS["ANTENNA2"], dead), :, 1:] = True
    source = make_ms(tmp_path / "a.ms", HEADER, ROWS | {"FLAG": flags})
    output = run(source)[0]
    assert np.array_equal(column(output, "FLAG"), flags) and is_clean(column(output) * ~flags)
    assert np.array_equal(column(output)[..., 0], column(run(source, "xx.ms", pol="XX")[0])[..., 0])


def test_a_list_of_fields_in_one_direction_is_filtered_as_one(several):
    output, summary = run(several, field="0,1", spw="0")
    assert changed_parts(several, output) == {(0, 0), (1, 0)} and len(summary["windows"]) == 1


def test_hands_that_sum_to_stokes_i_keep_their_scale(raw):
    expected = column(run(raw, "mean.ms")[0])
    with tables.table(str(raw), readonly=False, ack=False) as main:
        main.putkeyword("pyuvdata_polconv", "sum")
    np.testing.assert_allclose(column(run(raw)[0]), expected, atol=1e-4)


def test_a_repeated_hand_is_filtered_in_both_places(tmp_path):
    write_ms(with_pols(RAW, "XX", False), tmp_path / "raw.ms", repeat=True)
    data = column(run(tmp_path / "raw.ms")[0])
    assert is_clean(data) and np.array_equal(data[..., 0], data[..., 3])


def test_other_programs_are_told_which_column_is_clean(tmp_path):
    raw = make_ms(tmp_path / "raw.ms", HEADER, ROWS | {"CORRECTED_DATA": ROWS["DATA"]})
    assert "give it msin.datacolumn=CORRECTED_DATA." in run(raw)[1]["warnings"][-1]
    assert "give it -data-column DATA." in run(raw, "b.ms", data_column="DATA")[1]["warnings"][-2]
