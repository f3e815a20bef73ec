"""The known answers of real telescope files, by the direct sum."""

import subprocess

import numpy as np
import pytest
from astropy.coordinates import get_sun
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers

from distimg.core.errors import InputError
from distimg.core.geometry import DAY, LIGHT_SPEED
from distimg.core.grid import Grid
from distimg.io.matrices import to_matrices
from tests.visibilities import changed, dirty, load, read


@pytest.mark.parametrize("pattern", ["ms-wsrt/*", "ms-lofar/*generic*", "ms-vla/*", "ms-lwa/2018*"])
def test_dirty_image_equals_wscleans(real_ms, program, tmp_path, pattern):
    path = real_ms(pattern)
    found = read(path)
    assert found.header.warnings == ()
    longest = np.ptp(found.header.uvw, axis=1).max() * found.header.frequencies[-1] / LIGHT_SPEED
    grid = Grid(256, min(0.2 / longest, 0.004))
    options = f"-j 1 -size 256 256 -scale {np.degrees(grid.scale):.12f}deg -use-wgridder -no-small-inversion"
    command = [program("wsclean"), *options.split(), "-weight", "natural", "-temp-dir", ".", str(path)]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    image = fits.getdata(tmp_path / "wsclean-dirty.fits")[0, 0]
    y, x = np.random.default_rng(0).integers(0, 256, (2, 30))
    ours = dirty(found, zip(*grid.to_lm(y, x), strict=True))
    np.testing.assert_allclose(ours, image[y, x], atol=1e-3 * image.max())


def test_wsrt_calibrator(real_ms):
    assert dirty(read(real_ms("ms-wsrt/*")), [(0, 0)]) == pytest.approx(2.909, abs=5e-4)


def test_vlba_with_equal_weights(data):
    found = read(data / "uv-vlba/mojave.uvfits")
    piece = load(found)
    assert list(found.header.frequencies) == [8104458750, 8112458750]
    assert piece.data[:, :, :2][piece.weight[:, :, :2] > 0].real.mean() == pytest.approx(1.485, abs=5e-4)


def test_alma_fields_and_windows(real_ms):
    with pytest.raises(InputError, match=r"J1617-7717.*J1423-7829.*--field"):
        read(real_ms("ms-alma/*"))
    assert len(read(real_ms("ms-alma/*"), field="1", spw="2").header.frequencies) == 1


def test_refusals(real_ms, data):
    with pytest.raises(InputError, match="baseline-dependent averaging"):
        read(real_ms("ms-lofar/*bda*"))
    with pytest.raises(InputError, match="only cross-hands"):
        read(*data.glob("uv-paper/*"))


def test_wholly_flagged_files_have_no_weight(real_ms, data):
    for path in (real_ms("ms-meerkat/*"), *data.glob("uv-mwa/*.uvfits")):
        assert not load(read(path)).weight.any()


@pytest.mark.parametrize("pattern", ["uv-hera/*", "uv-ata/*", "uv-mwa/*.uvh5", "uv-aavs/*"])
def test_other_files_have_finite_data(data, pattern):
    for path in data.glob(pattern):
        assert np.isfinite(dirty(read(path), [(0, 0)])).all()


def test_ata_junk_is_gone(data):
    piece = load(read(*data.glob("uv-ata/*"), cross_hands=False))
    assert np.abs(piece.data).max() < 100 * np.median(np.abs(piece.data))
    assert 0.2 < piece.invalid / piece.data.size < 0.35


@pytest.mark.parametrize("pattern", ["uv-aavs/aavs3*", "uv-aavs/chan_204*"])
def test_the_sun_with_256_antennas(data, pattern):
    found = read(*data.glob(pattern), cross_hands=False)
    with iers.conf.set_temp("auto_download", False):
        sun = get_sun(Time(found.header.times[0] / DAY, format="mjd"))
    l, m, _ = found.header.centre.to_lmn(sun.ra.rad, sun.dec.rad)
    offsets = np.radians(np.mgrid[-1:1.1:0.25, -1:1.1:0.25].reshape(2, -1).T)
    image = dirty(changed(found), np.add(offsets, (l, m)))
    assert np.degrees(np.hypot(*offsets[image.argmax()])) <= 0.36
    assert image.max() > 0.5 * np.median(np.abs(load(found).data))


def test_hera_interference(data):
    found = read(*data.glob("uv-hera/*.uvfits"))
    matrices = to_matrices(load(found), found.header.pols)[0][[61, 25, 933, 382], 0, 0]
    scales = np.einsum("fii->fi", matrices).real ** -0.5
    largest = np.linalg.eigvalsh(matrices * scales[:, :, None] * scales[:, None, :])[:, -1]
    np.testing.assert_allclose(largest, [16.5, 16.3, 8.8, 8.4], atol=0.05)
