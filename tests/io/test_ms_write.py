"""Writing and copying Measurement Sets."""

import shutil
import subprocess
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

from distimg.core.errors import InputError
from distimg.core.geometry import Direction, local_axes
from distimg.core.options import ReadOptions
from distimg.io.ms import copy_ms, open_windows, write, write_ms
from tests.visibilities import (
    SITE,
    SOURCE,
    InMemory,
    assert_same,
    changed,
    columns_of,
    dirty,
    load,
    make_ms,
    observation,
    pick,
    read,
    rows_of,
    without,
)

TRUTH = without(observation(), np.s_[1, 2, :, 3])


def test_columns_are_as_the_format_defines_them(tmp_path):
    write_ms(TRUTH, tmp_path / "a.ms")
    keys = ("TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "FLAG", "WEIGHT_SPECTRUM", "INTERVAL")
    expected = rows_of(TRUTH)
    for key, values in columns_of(tmp_path / "a.ms", *keys).items():
        np.testing.assert_array_equal(values, expected[key], key)
    assert_same(read(tmp_path / "a.ms"), TRUTH)


def test_spectra_too_long_for_one_piece(tmp_path, monkeypatch):
    monkeypatch.setattr(write, "CHUNK_ENTRIES", 2)
    write_ms(TRUTH, tmp_path / "a.ms")
    assert_same(read(tmp_path / "a.ms"), TRUTH)
    found = columns_of(tmp_path / "a.ms", "WEIGHT", "WEIGHT_SPECTRUM")
    np.testing.assert_allclose(found["WEIGHT"], found["WEIGHT_SPECTRUM"].mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("pols", "codes"),
    [
        (("RR", "LL"), [5, 6, 7, 8]),
        (("XX", "YY"), [9, 10, 11, 12]),
        (("YY",), [12]),
        (("I",), [1]),
    ],
)
def test_correlations(tmp_path, pols, codes):
    truth = observation(pols=pols)
    truth = InMemory(replace(truth.header, centre=Direction(1.0, 0.9, "ICRS"), unit="arbitrary"), truth.whole)
    write_ms(truth, tmp_path / "a.ms")
    assert list(columns_of(tmp_path / "a.ms/POLARIZATION", "CORR_TYPE")["CORR_TYPE"][0]) == codes
    assert not columns_of(tmp_path / "a.ms", "FLAG")["FLAG"].any()
    found = read(tmp_path / "a.ms", cross_hands=False)
    assert_same(found, truth)
    assert (found.header.centre.frame, found.header.unit) == ("ICRS", "arbitrary")


def test_wsclean_and_aoflagger_read_it(tmp_path, program):
    write_ms(observation(8, 20, 4, pols=("XX", "YY")), tmp_path / "a.ms")
    scale = f"{np.degrees(0.001)}deg"
    options = f"-j 1 -size 64 64 -scale {scale} -use-wgridder -no-small-inversion -weight natural a.ms"
    subprocess.run([program("wsclean"), *options.split()], cwd=tmp_path, check=True, capture_output=True)
    image = fits.getdata(tmp_path / "wsclean-dirty.fits")[0, 0]
    assert np.unravel_index(image.argmax(), image.shape) == (32 - 20, 32 - 10)
    assert image.max() == pytest.approx(dirty(read(tmp_path / "a.ms"), [SOURCE])[0], rel=1e-3)
    subprocess.run([program("aoflagger"), "-j", "1", "a.ms"], cwd=tmp_path, check=True, capture_output=True)


class Failing(InMemory):
    def loader(self, epochs, channels):
        def fail():
            raise OSError(28, "No space left on device")

        return fail


def test_a_failure_leaves_nothing_and_keeps_the_old_output(tmp_path):
    write_ms(TRUTH, tmp_path / "a.ms")
    with pytest.raises(InputError, match="--overwrite"):
        write_ms(TRUTH, tmp_path / "a.ms")
    with pytest.raises(InputError, match=r"a\.ms: cannot be written \(No space left"):
        write_ms(Failing(TRUTH.header, TRUTH.whole), tmp_path / "a.ms", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["a.ms"]
    assert_same(read(tmp_path / "a.ms"), TRUTH)


def test_a_disk_that_would_fill_is_refused_first(tmp_path, monkeypatch):
    write_ms(TRUTH, tmp_path / "a.ms")
    size = sum(path.stat().st_size for path in (tmp_path / "a.ms").rglob("*"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size - 1))
    with pytest.raises(InputError, match=r"b\.ms: cannot be written \(it needs"):
        write_ms(TRUTH, tmp_path / "b.ms")
    assert [path.name for path in tmp_path.iterdir()] == ["a.ms"]


def test_other_folders_are_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(InputError, match="is no Measurement Set"):
        write_ms(TRUTH, tmp_path, overwrite=True)


def doubled(observed):
    piece = load(observed)
    return changed(observed, data=2 * piece.data, power=2 * piece.power)


def copy_with(source, options, replacement, path, overwrite=False):
    with copy_ms(source, path, overwrite) as copy:
        ((_, window),) = open_windows(source, options)
        copy.replace(window, replacement)


def test_copy_changes_only_what_was_selected(tmp_path):
    rows = rows_of(TRUTH)
    rows["ANTENNA1"], rows["ANTENNA2"], rows["UVW"] = rows["ANTENNA2"], rows["ANTENNA1"], -rows["UVW"]
    rows = pick(rows | {"CORRECTED_DATA": 3 * rows["DATA"]}, np.random.default_rng(0).permutation(60))
    source = make_ms(tmp_path / "a.ms", TRUTH.header, rows, windows=[TRUTH.header.frequencies[::-1]])
    options = {"epochs": "1:3", "channels": "1:"}
    replacement = without(doubled(read(source, **options)), np.s_[1, 0, 2, 0])
    copy_with(source, ReadOptions(**options), replacement, tmp_path / "b.ms")

    assert_same(read(tmp_path / "b.ms", **options), replacement)
    before, after = (columns_of(path, *rows) for path in (source, tmp_path / "b.ms"))
    outside = ~np.isin(rows["TIME"], TRUTH.header.times[1:3])
    for key in rows:
        np.testing.assert_array_equal(before[key], rows[key])
        for part in (outside, np.s_[:, 2]) if key in ("FLAG", "CORRECTED_DATA") else (...,):
            np.testing.assert_array_equal(after[key][part], rows[key][part], key)
    assert after["FLAG"].sum() == rows["FLAG"].sum() + 1
    assert "CORRECTED_DATA" in columns_of(tmp_path / "b.ms/HISTORY", "MESSAGE")["MESSAGE"][-1]


def test_copy_of_several_windows(real_ms, tmp_path):
    source = real_ms("ms-alma/*")
    replacement = doubled(read(source, field="1"))
    with copy_ms(source, tmp_path / "b.ms") as copy:
        for _, window in open_windows(source, ReadOptions(field="1")):
            copy.replace(window, doubled(window.observation))
    assert_same(
        read(tmp_path / "b.ms", field="1"), replacement, atol=1e-6 * np.abs(replacement.whole.data).max()
    )
    assert {path.name for path in source.iterdir()} == {path.name for path in (tmp_path / "b.ms").iterdir()}


def test_copy_of_a_drift_scan_stays_a_drift_scan(tmp_path):
    fixed = (TRUTH.header.positions - SITE) @ local_axes(SITE).T
    rows = rows_of(InMemory(replace(TRUTH.header, uvw=np.stack([fixed] * 4)), TRUTH.whole))
    source = make_ms(tmp_path / "a.ms", TRUTH.header, rows, fields={"up": (0, np.pi / 2)}, frame="AZELGEO")
    assert np.abs(load(read(source)).data - TRUTH.whole.data).max() > 0.1
    copy_with(source, ReadOptions(), doubled(read(source)), tmp_path / "b.ms")
    np.testing.assert_allclose(columns_of(tmp_path / "b.ms", "DATA")["DATA"], 2 * rows["DATA"], atol=1e-5)


def test_copy_never_writes_into_its_input(tmp_path):
    source = make_ms(tmp_path / "a.ms", TRUTH.header, rows_of(TRUTH))
    for target in (source, source / "inside.ms"):
        with pytest.raises(InputError, match="would change the input"):
            copy_with(source, ReadOptions(), TRUTH, target, overwrite=True)
    with tables.table(str(source), ack=False) as main:
        main.query("TIME > 5100000005", name=str(tmp_path / "part.ms")).close()
    replacement = doubled(read(tmp_path / "part.ms"))
    copy_with(tmp_path / "part.ms", ReadOptions(), replacement, tmp_path / "b.ms")
    assert_same(read(tmp_path / "b.ms"), replacement)
    assert_same(read(source), TRUTH)
