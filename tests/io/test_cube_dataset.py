"""The cube as a dataset."""

import pickle
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.layout import Location
from distimg.core.observation import Selection
from distimg.io.cube.dataset import cube_from_covariances, from_dataset, to_dataset
from distimg.io.cube.schema import VARIABLES
from tests.visibilities import CENTRE, SOURCE, InMemory, assert_same, dirty, load, observation, without

TRUTH = without(observation(), np.s_[1, 2, 2, 3])
CUBE = to_dataset(TRUTH).compute()


def test_matrices_are_hermitian_with_exchanged_cross_hands():
    values = CUBE.covariance.values
    assert values.dtype == np.complex64
    np.testing.assert_array_equal(values, values[:, :, [0, 1, 3, 2]].swapaxes(3, 4).conj())
    np.testing.assert_array_equal(values[..., 0, 4], TRUTH.whole.data[..., 3].swapaxes(0, 1))
    np.testing.assert_array_equal(values[:, :, :2, 1, 1], TRUTH.whole.power[:, :, :2, 1].swapaxes(0, 1))
    assert CUBE.flag[2, 1, 2, 0, 4] and CUBE.flag[2, 1, 3, 4, 0] and not CUBE.flag[2, 1, 2, 4, 0]


def test_a_piece_reads_only_its_own_chunk_and_only_once():
    calls = []

    class Counting(InMemory):
        dtype = np.dtype(np.complex64)

        def loader(self, epochs, channels):
            return lambda: calls.append(epochs.start) or TRUTH.loader(epochs, channels)()

    dataset = to_dataset(Counting(TRUTH.header, TRUTH.whole), entries=30)
    assert dataset.covariance.chunks[:2] == ((3,), (1, 1, 1, 1))
    loader = from_dataset(dataset).loader(slice(2, 3), slice(0, 3))
    assert calls == []
    loader()
    assert calls == [2]


@pytest.mark.parametrize(
    "change",
    [
        lambda cube: cube,
        lambda cube: cube.chunk(frequency=2, epoch=3, antenna1=2, pol=1),
        lambda cube: cube.isel(frequency=[2, 0, 1], epoch=slice(None, None, -1), pol=[3, 1, 2, 0]),
        lambda cube: cube.isel(antenna2=[4, 3, 2, 1, 0]).transpose(),
    ],
)
def test_round_trip(change):
    assert_same(from_dataset(change(CUBE)), TRUTH)


@pytest.mark.parametrize("cube", [CUBE, CUBE.chunk(epoch=1)])
def test_indexed_cubes(cube):
    assert_same(from_dataset(cube.isel(epoch=1, frequency=2)), Selection(TRUTH, slice(1, 2), slice(2, 3)))
    found = from_dataset(cube.sel(antenna=["A0", "A4"], pol="YY"))
    assert (found.header.antennas, found.header.numbers) == (("A0", "A4"), (0, 4))
    np.testing.assert_array_equal(load(found).data, TRUTH.whole.data[:, :, 1:2, 3:4])


@pytest.mark.parametrize("chunks", [None, {"epoch": 1}])
def test_loaders_carry_only_their_piece(chunks):
    cube = to_dataset(observation(20, 40)).compute()
    loader = from_dataset(cube.chunk(chunks) if chunks else cube).loader(slice(3, 4), slice(0, 3))
    assert len(pickle.dumps(loader)) < cube.nbytes / 30


def test_loading_leaves_the_users_arrays_alone():
    cube = CUBE.copy(deep=True)
    cube.covariance[0, 0, 0, 0, 1] = np.nan
    before = cube.copy(deep=True)
    assert load(from_dataset(cube)).invalid == 1
    assert cube.identical(before)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda cube: cube.drop_attrs(), "not a distimg cube"),
        (lambda cube: cube.assign_attrs(distimg_cube_version=2), "version 2"),
        (lambda cube: cube.assign_attrs(phase_centre_dec=60), "radians"),
        (lambda cube: cube.drop_vars("uvw"), "no variable 'uvw'"),
        (lambda cube: cube.assign(covariance=cube.covariance.real), "must be complex"),
        (lambda cube: cube.assign(samples=cube.uvw), "'samples' has the axes"),
        (lambda cube: cube.assign(uvw=cube.uvw * np.nan), "'uvw' has missing"),
        (lambda cube: cube.isel(epoch=[0, 0]), "repeated"),
        (lambda cube: cube.isel(epoch=[]), "length 0"),
        (lambda cube: cube.isel(antenna=0), "fewer than two antennas"),
        (lambda cube: cube.sel(pol=["XY", "YX"]), "no parallel-hand correlations"),
    ],
)
def test_broken_cubes(change, cause):
    with pytest.raises(InputError, match=f"mine: .*{cause}"):
        from_dataset(change(CUBE), "mine")


def test_every_variable_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "cube.md").read_text(encoding="utf-8")
    for key, variable in VARIABLES.items():
        assert f"| `{key}` | {', '.join(variable.dims)} | {variable.kind} | {variable.description} |" in page


def own_arguments(phased=True):
    header = TRUTH.header
    paths = header.uvw @ (lmn_from(*SOURCE) - [0, 0, phased])
    steering = np.exp(-2j * np.pi * header.frequencies[:, None, None] * paths / LIGHT_SPEED)
    return {
        "covariances": 3 * steering[..., :, None] * steering[..., None, :].conj() + np.eye(5),
        "positions": header.positions,
        "frequencies": header.frequencies,
        "times": np.datetime64("1858-11-17") + header.times.astype("timedelta64[s]"),
        "centre": CENTRE,
        "samples": 1e4,
    }


@pytest.mark.parametrize("phased", [True, False])
def test_a_users_own_covariances(phased):
    flags = np.zeros((5, 5), bool)
    flags[3, 1] = True
    found = from_dataset(cube_from_covariances(**own_arguments(phased), phased=phased, flags=flags))
    assert dirty(found, [SOURCE]) == pytest.approx(3)
    assert (found.header.pols, load(found).flagged, load(found).data.dtype) == (("I",), 12, np.complex128)
    assert (found.header.samples == 1e4).all()
    np.testing.assert_allclose(load(found).power, 4)


def test_own_covariances_of_a_continental_array():
    positions = [Location(longitude, 20).to_itrf(np.zeros(3)) for longitude in range(-160, -60, 20)]
    cube = cube_from_covariances(**own_arguments() | {"positions": positions})
    np.testing.assert_array_equal(cube.position, positions)


def test_own_channels_may_descend_with_negative_widths():
    given = own_arguments() | {"frequencies": [152e6, 151e6, 150e6], "widths": -1e6}
    header = from_dataset(cube_from_covariances(**given)).header
    np.testing.assert_allclose(header.widths, 1e6)
    np.testing.assert_allclose(header.durations, 0.01)


def test_own_pols_may_be_an_array():
    given = own_arguments()
    given["covariances"] = np.stack(2 * [given["covariances"]], axis=2)
    assert list(cube_from_covariances(**given, pols=np.array(["RR", "LL"])).pol) == ["RR", "LL"]


@pytest.mark.parametrize(("first", "year"), [(60370, "1858"), (1.7e9, "1912")])
def test_own_times_in_days_or_unix_seconds_earn_a_warning(first, year):
    assert not cube_from_covariances(**own_arguments()).attrs["warnings"]
    (note,) = cube_from_covariances(**own_arguments() | {"times": first + np.arange(4)}).attrs["warnings"]
    assert f"start at {year}" in note


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"covariances": np.eye(5)}, "covariances must be"),
        ({"covariances": np.triu(np.ones((3, 4, 5, 5)))}, "not Hermitian"),
        ({"positions": np.ones((5, 3))}, "ITRF"),
        ({"times": [1, 2]}, "times must be"),
        ({"times": [datetime(2024, 3, day) for day in range(1, 5)]}, "times must be .* not object"),
        ({"samples": 0}, "positive"),
        ({"widths": 0}, "widths must not be zero"),
        ({"names": ["a"]}, "5 names"),
    ],
)
def test_wrong_covariances(wrong, cause):
    with pytest.raises(InputError, match=cause):
        cube_from_covariances(**own_arguments() | wrong)
