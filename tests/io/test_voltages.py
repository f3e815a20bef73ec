"""Voltages are made here from delayed waves, with astropy's geometry."""

import pickle
from datetime import datetime

import numpy as np
import pytest
import zarr
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from hypothesis import given
from hypothesis import strategies as st

import distimg
from distimg.core.errors import InputError
from distimg.core.layout import Layout, Location, numbered
from distimg.io.voltages import VoltageOptions, is_voltage_file, open_voltages

C = 299792458.0
RATE, CARRIER, LENGTH = 4e6, 100e6, 2**16
START = datetime(2019, 3, 1, 18)
SITE = Location(6.6, 52.9)
CENTRE, SOURCE = SkyCoord(60, 30, unit="deg"), SkyCoord(60.9, 30.5, unit="deg")
FLUX = 0.25
LOCAL = np.random.default_rng(1).uniform(-1, 1, (16, 3)) * [700, 700, 5]
LAYOUT = Layout(numbered(16), SITE.to_itrf(LOCAL))


def towards(azimuth, elevation):
    return np.array(
        [np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)]
    )


def seen(source):
    place = EarthLocation.from_geodetic(SITE.longitude * units.deg, SITE.latitude * units.deg)
    with iers.conf.set_temp("auto_download", False):
        local = source.transform_to(AltAz(obstime=Time(START), location=place))
    return towards(local.az.rad, local.alt.rad)


def record(waves, noise=1.0):
    """Complex baseband (sample, antenna) of plane waves, each a direction and a power."""
    generator = np.random.default_rng(2)

    def white(*shape):
        return generator.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)

    sky = CARRIER + np.fft.fftfreq(LENGTH, 1 / RATE)
    spectra = np.sqrt(noise) * white(LENGTH, len(LOCAL))
    for direction, power in waves:
        spectra += (
            np.sqrt(power) * white(LENGTH, 1) * np.exp(2j * np.pi * np.outer(sky, LOCAL @ direction / C))
        )
    return np.fft.ifft(spectra, axis=0, norm="ortho").astype(np.complex64)


def options(**changes):
    values = {"sample_rate": RATE, "frequency": "100MHz", "start": START.isoformat(), "fft_channels": 16}
    return VoltageOptions.parse(values | {"integration": "4ms", "ra": 60, "dec": 30} | changes)


def load(observation):
    header = observation.header
    return observation.loader(slice(0, len(header.times)), slice(0, len(header.frequencies)))()


def peak(observation):
    """The direct sum's peak near the source: its distance in arcseconds, and its height."""
    header, (rows, columns) = observation.header, np.triu_indices(len(LOCAL), 1)
    true = header.centre.to_lmn(SOURCE.ra.rad, SOURCE.dec.rad)
    steps = np.radians(np.arange(-60, 61, 6) / 3600)
    l, m = (axis.ravel() for axis in np.meshgrid(true[0] + steps, true[1] + steps))
    paths = (header.uvw[0, columns] - header.uvw[0, rows]) @ [l, m, np.sqrt(1 - l**2 - m**2) - 1]
    data = load(observation).data.mean(axis=(0, 2))
    image = np.mean(
        [
            (v @ np.exp(-2j * np.pi * f / C * paths)).real
            for f, v in zip(header.frequencies, data, strict=True)
        ],
        0,
    )
    best = image.argmax()
    return np.degrees(np.hypot(l[best] - true[0], m[best] - true[1])) * 3600, image[best] / len(rows)


@pytest.fixture(scope="module")
def voltages():
    return record([(seen(SOURCE), FLUX)])


def as_real(voltages):
    """The same band from 0 to RATE, sampled at twice that."""
    spectra = np.fft.fftshift(np.fft.fft(voltages, axis=0, norm="ortho"), axes=0)
    return np.fft.irfft(spectra, 2 * LENGTH, axis=0, norm="ortho")


FORMS = {
    "complex": lambda x: (x, {}),
    "inverted": lambda x: (x.conj(), {"inverted": True}),
    "real": lambda x: (as_real(x), {"sample_rate": 2 * RATE, "frequency": CARRIER - RATE / 2}),
    "second Nyquist zone": lambda x: (
        as_real(x.conj()),
        {"sample_rate": 2 * RATE, "frequency": CARRIER + RATE / 2, "inverted": True},
    ),
    "antennas first, two hands": lambda x: (np.stack([x.T, x.T], axis=1), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_source_has_its_position_and_flux(voltages, form):
    array, changes = FORMS[form](voltages)
    observation = open_voltages(array, options(**changes), LAYOUT)
    np.testing.assert_allclose(observation.header.frequencies, CARRIER + RATE * np.arange(-7.5, 8) / 16)
    distance, flux = peak(observation)
    assert distance <= 6  # of a beam of 450″
    assert flux == pytest.approx(FLUX, rel=0.02)


def test_the_imager_finds_the_source_under_an_interferer(tmp_path):
    np.save(tmp_path / "v.npy", record([(seen(SOURCE), 0.05), (towards(2.0, 0.0), 10.0)]))
    np.savetxt(tmp_path / "array.txt", LAYOUT.positions)
    given = options(layout=tmp_path / "array.txt", fft_channels=256, integration=1)
    cube = distimg.ingest(tmp_path / "v.npy", tmp_path / "cube.zarr", **given.model_dump())
    found = distimg.image(cube, size=128, scale="1.5arcmin", rank=1).isel(source=0)
    assert SkyCoord(float(found.ra_deg), float(found.dec_deg), unit="deg").separation(SOURCE).arcsec < 10
    assert float(found.flux) == pytest.approx(0.05, rel=0.05)


def test_files_and_chunking_do_not_matter(voltages, tmp_path):
    np.save(tmp_path / "v.npy", voltages)
    zarr.save_array(tmp_path / "v.zarr", voltages)
    zarr.save_group(tmp_path / "group.zarr", voltages=voltages)
    whole = load(open_voltages(voltages, options(), LAYOUT))
    for source in (voltages, tmp_path / "v.npy", tmp_path / "v.zarr", tmp_path / "group.zarr"):
        sent = pickle.dumps(open_voltages(source, options(), LAYOUT).loader(slice(2, 3), slice(3, 9)))
        assert len(sent) < voltages.nbytes / 3
        np.testing.assert_allclose(pickle.loads(sent)().data, whole.data[2:3, 3:9], atol=1e-6)
    assert is_voltage_file(tmp_path / "group.zarr")
    assert not is_voltage_file(tmp_path)


def test_dead_antennas_and_bad_samples_are_flagged(voltages):
    spoilt = voltages.copy()
    spoilt[:, 0], spoilt[1000, 1] = 0, np.nan
    piece = load(open_voltages(spoilt, options(), LAYOUT))
    assert np.isfinite(piece.data).all()
    assert (piece.weight == 0).sum(axis=-1)[:, 0, 0].tolist() == [29, 15, 15, 15]


def test_without_a_centre_it_is_all_sky(voltages, tmp_path):
    np.savetxt(tmp_path / "array.txt", LOCAL)
    given = options(ra=None, dec=None, layout=tmp_path / "array.txt", longitude=6.6, latitude=52.9)
    header = open_voltages(voltages, given).header
    assert header.all_sky
    assert np.abs(header.uvw[..., 2]).max() < 10


@pytest.mark.parametrize(
    ("change", "values", "message"),
    [
        (lambda x: x, {"start": None, "sample_rate": None}, "need --sample-rate, --start"),
        (lambda x: x, {"dec": None}, "both --ra and --dec"),
        (lambda x: x, {"frequency": 0}, "below 0 Hz"),
        (lambda x: x, {"integration": 1e-9}, "shorter than one frame"),
        (lambda x: x[:100], {}, "too few"),
        (lambda x: x[:, :5], {}, "layout's 16 antennas"),
        (lambda x: np.zeros(x.shape, np.uint8), {}, "signed"),
    ],
)
def test_refusals(voltages, change, values, message):
    with pytest.raises(InputError, match=message):
        open_voltages(change(voltages), options(**values), LAYOUT)


@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 140), st.binary(max_size=3), st.none() | st.integers(0, 40000))
def test_damaged_files_give_a_result_or_a_message(tmp_path_factory, place, patch, cut):
    path = tmp_path_factory.getbasetemp() / "damaged.npy"
    np.save(path, np.ones((300, 16), np.complex64))
    raw = path.read_bytes()
    path.write_bytes((raw[:place] + patch + raw[place + len(patch) :])[:cut])
    try:
        assert np.isfinite(load(open_voltages(path, options(), LAYOUT)).data).all()
    except InputError as error:
        assert "damaged.npy" in str(error)
