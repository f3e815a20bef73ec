"""Telling formats apart, and joining inputs."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from distimg.core.errors import InputError
from distimg.io.cube.dataset import to_dataset
from distimg.io.cube.store import write_cube
from distimg.io.inputs import detect_format
from tests.visibilities import InMemory, assert_same, load, make_ms, observation, read, rows_of

TRUTH = observation()
CUBE = to_dataset(TRUTH).compute()


def test_formats_are_told_by_content(tmp_path, data):
    write_cube(TRUTH, tmp_path / "a.ms")
    make_ms(tmp_path / "b.zarr", TRUTH.header, rows_of(TRUTH))
    others = [next(data.glob(pattern)) for pattern in ("*/*.uvfits", "*/*.uvh5", "lofar-rs509/*xst.dat")]
    kinds = [detect_format(path) for path in (tmp_path / "a.ms", tmp_path / "b.zarr", *others)]
    assert kinds == ["cube", "ms", "uvfits", "uvh5", "lofar"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "no such file"),
        (b"", "empty"),
        (b"hello", "not a Measurement Set"),
        (gzip.compress(b"x", mtime=0), "unpack"),
    ],
)
def test_what_is_no_input(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "a.ms").write_bytes(content)
    with pytest.raises(InputError, match=rf"a\.ms: .*{cause}"):
        read(tmp_path / "a.ms")
    with pytest.raises(InputError, match="neither"):
        read(tmp_path)


def test_options_apply_to_cubes():
    found = read(CUBE, epochs="1:3", channels="1", pol="yy", field="target")
    np.testing.assert_array_equal(load(found).data, TRUTH.whole.data[1:3, 1:2, 1:2])
    for options in ({"field": "other"}, {"spw": "1"}, {"data_column": "MODEL_DATA"}, {"pol": "RR"}):
        with pytest.raises(InputError, match="the cube: "):
            read(CUBE, **options)


def test_pieces_join_in_any_order(tmp_path):
    early = CUBE.isel(epoch=[0, 2])
    middle = read(CUBE.isel(epoch=[1, 3]))
    path = make_ms(tmp_path / "a.ms", TRUTH.header, rows_of(middle))
    backwards = early.isel(frequency=[1], antenna1=slice(None, None, -1))
    shifted = backwards.assign(uvw=backwards.uvw + 100).assign_coords(time=backwards.time + 0.001)
    assert_same(read(path, shifted, early.isel(frequency=[0, 2])), TRUTH)
    with pytest.raises(InputError, match="given twice"):
        read(path, path)


def test_antennas_join_by_name_and_gaps_have_no_weight():
    found = read(CUBE.isel(epoch=[0], antenna=[0, 1, 2]), CUBE.isel(epoch=[1], antenna=[2, 4], frequency=[1]))
    assert found.header.antennas == ("A0", "A1", "A2", "A4")
    piece = load(found)
    np.testing.assert_array_equal(piece.data[1, 1, :, 5], TRUTH.whole.data[1, 1, :, 8])
    assert np.count_nonzero(piece.weight) == 4 * (3 * 3 + 1)
    assert np.isnan(piece.power[0, :, :, 3]).all()


def test_overlaps_are_averaged():
    piece = load(read(CUBE, CUBE.assign(covariance=CUBE.covariance * 5, weight=CUBE.weight * 3)))
    np.testing.assert_allclose(piece.data, 4 * TRUTH.whole.data, rtol=1e-6)


def test_inputs_that_do_not_belong_together():
    with pytest.raises(InputError, match="different fields"):
        read(CUBE, CUBE.assign_attrs(phase_centre_ra=1.001))
    with pytest.raises(InputError, match="polarisations"):
        read(CUBE, to_dataset(InMemory(replace(TRUTH.header, pols=("RR", "LL", "RL", "LR")), TRUTH.whole)))
    with pytest.raises(InputError, match="contradict"):
        read(CUBE, CUBE.assign(uvw=-CUBE.uvw))
