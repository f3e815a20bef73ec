"""Cut and altered files give a result that keeps the readers' promises, or an InputError."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distimg.core.errors import InputError
from distimg.io.cube.store import write_cube
from distimg.io.ms import write_ms
from tests.visibilities import assert_same, load, observation, read

TRUTH = observation()
SHARES = st.floats(0, 1, exclude_max=True)


@pytest.fixture(scope="module")
def originals(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("originals")
    write_ms(TRUTH, folder / "ms")
    write_cube(TRUTH, folder / "cube", entries=60)
    shutil.copyfile(data / "uv-vlba/mojave.uvfits", folder / "uvfits")
    shutil.copyfile(data / "uv-hera/zen.2458432.34569.uvh5", folder / "uvh5")
    return folder


def damaged(originals, folder, kind, which, change):
    path = folder / kind
    if (originals / kind).is_dir():
        shutil.copytree(originals / kind, path)
        files = sorted(file for file in path.rglob("*") if file.is_file() and file.stat().st_size)
        victim = files[int(which * len(files))]
    else:
        victim = shutil.copyfile(originals / kind, path)
    victim.write_bytes(change(victim.read_bytes()))
    return path


def outcome(path):
    try:
        found = read(path)
        piece = load(found)
    except InputError as error:
        assert str(path) in str(error)
        return None
    assert np.isfinite(piece.data).all() and np.isfinite(found.header.uvw).all()
    assert (piece.weight >= 0).all() and not piece.data[piece.weight == 0].any()
    return found


@pytest.mark.parametrize("kind", ["ms", "cube", "uvfits", "uvh5"])
@settings(max_examples=25)
@given(which=SHARES, share=SHARES)
def test_cut_files_are_never_misread(originals, tmp_path_factory, kind, which, share):
    folder = tmp_path_factory.mktemp("cut")
    found = outcome(
        damaged(originals, folder, kind, which, lambda content: content[: int(share * len(content))])
    )
    if found is not None:
        assert_same(found, read(originals / kind))


@pytest.mark.parametrize("kind", ["cube", "uvfits"])
@settings(max_examples=25)
@given(which=SHARES, share=SHARES, head=st.booleans(), new=st.binary(min_size=1, max_size=8))
def test_altered_files(originals, tmp_path_factory, kind, which, share, head, new):
    def alter(content):
        at = int(share * (min(len(content), 6000) if head else len(content)))
        return content[:at] + new + content[at + len(new) :]

    outcome(damaged(originals, tmp_path_factory.mktemp("altered"), kind, which, alter))


def test_data_cut_short_are_found_by_the_loader(originals, tmp_path):
    path = shutil.copytree(originals / "ms", tmp_path / "a.ms")
    found = read(path)
    for file in path.glob("table.f*_TSM*"):
        file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(InputError, match=r"a\.ms: the Measurement Set is truncated"):
        load(found)
