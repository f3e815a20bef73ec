"""`filter` fits each block once, in the pass that writes it."""

import numpy as np
import pytest
import xarray as xr

import distimg
from distimg.core.options import ImageOptions
from distimg.equation import filtered, tiling
from distimg.equation.filtered import Filtered
from distimg.equation.solution import Solution
from distimg.io.cube.store import write_cube
from distimg.io.ms import write_ms
from distimg.io.pieces import Blocked, tiles_of
from distimg.pipeline.convert import filtering
from tests.visibilities import assert_same, changed, load, read, without
from tests.with_rfi import with_rfi

RAW = without(with_rfi(epochs=11, channels=5), np.s_[:2, :, :, :7])


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("raw")
    write_ms(RAW, folder / "raw.ms")
    write_cube(RAW, folder / "raw.zarr")
    return folder


@pytest.fixture
def fits(monkeypatch):
    """Cuts the observation into eight unequal blocks, and lists those that are fitted."""
    seen, replace = [], filtered.refill

    def counted(residual, *rest):
        seen.append((residual.block.integrations.start, residual.block.channels.start))
        replace(residual, *rest)

    monkeypatch.setattr(tiling, "block_shape", lambda header: (4, 3))
    monkeypatch.setattr(filtered, "refill", counted)
    return seen


def in_one_piece(raw):
    setup = filtering.make_setup(raw.header, filtering._UNUSED_GRID, ImageOptions(rank=1))
    return changed(Filtered(raw, setup, Solution()))


@pytest.mark.parametrize(("source", "output"), [("ms", "a.ms"), ("zarr", "a.ms"), ("ms", "a.zarr")])
def test_each_block_is_fitted_once(inputs, tmp_path, fits, monkeypatch, source, output):
    monkeypatch.delattr(filtering, "prepare")
    summary = distimg.filter(inputs / f"raw.{source}", tmp_path / output, rank=1).attrs["summary"]
    assert len(fits) == len(set(fits)) == 8
    assert summary["mean_rank"] == 1 and summary["flagged_fraction"] == pytest.approx(2 * 7 / (11 * 91))
    assert (summary["residual_rms"], summary["major_cycles"]) == (None, 0)
    written = read(tmp_path / output)
    assert_same(written, in_one_piece(read(inputs / f"raw.{source}")))
    assert np.abs(load(written).data).max() < 0.2 < np.abs(RAW.whole.data).mean()


def test_the_lazy_cube_is_fitted_once_for_each_use(inputs, tmp_path, fits):
    cube = distimg.filter(inputs / "raw.ms", rank=1)
    assert len(fits) == 8 and cube.attrs["summary"]["mean_rank"] == 1
    computed = cube.compute(scheduler="synchronous")
    assert len(fits) == 16
    assert_same(read(computed), in_one_piece(read(inputs / "raw.ms")))
    cube.covariance.drop_vars(list(cube.covariance.coords)).to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert np.array_equal(
        xr.open_zarr(tmp_path / "a.zarr", consolidated=False).covariance, computed.covariance
    )


@pytest.mark.parametrize("output", ["a.ms", "a.zarr"])
def test_flagged_data_leave_no_output(tmp_path, output):
    write_ms(without(RAW, np.s_[:]), tmp_path / "raw.ms")
    for source in (tmp_path / "raw.ms", distimg.ingest(tmp_path / "raw.ms")):
        with pytest.raises(distimg.InputError, match="flagged"):
            distimg.filter(source, tmp_path / output, rank=1)
    assert [path.name for path in tmp_path.iterdir()] == ["raw.ms"]


def test_channels_out_earns_a_warning(inputs):
    summary = distimg.filter(inputs / "raw.ms", rank=1, channels_out=2).attrs["summary"]
    assert any("--channels-out has no effect" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("matrices", [1, 2, 4, 6])
def test_pieces_are_whole_blocks_within_a_bound(matrices):
    runs, spans = tiling.even_parts(slice(0, 11), 9), tiling.even_parts(slice(0, 5), 5)
    covered = np.zeros((11, 5), int)
    for run, span in tiles_of(Blocked(RAW, runs, spans, np.dtype("c8")), matrices * RAW.header.baselines):
        covered[run, span] += 1
        assert run.start in [each.start for each in runs] and covered[run, span].size <= max(matrices, 2)
    assert (covered == 1).all()
