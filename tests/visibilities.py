"""Small observations for the tests of the visibility formats, made without the readers and writers."""

import pickle
from dataclasses import dataclass, replace

import numpy as np

from distimg.core.geometry import LIGHT_SPEED, Direction, antenna_uvw, local_axes
from distimg.core.observation import Header, Visibilities
from distimg.core.options import ReadOptions
from distimg.io.inputs import open_observation

SITE = np.array([3828763.0, 442449.0, 5064923.0])
CENTRE = Direction(1.0, 0.9)
SOURCE = (0.01, -0.02)
CODES = {"I": 1, "Q": 2, "RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}
POLS = ("XX", "YY", "XY", "YX")


@dataclass(frozen=True, eq=False)
class InMemory:
    header: Header
    whole: Visibilities

    def loader(self, epochs, channels):
        parts = (
            array[epochs, channels].copy() for array in (self.whole.data, self.whole.weight, self.whole.power)
        )
        piece = Visibilities(*parts)
        return lambda: piece


def observation(antennas=5, epochs=4, channels=3, pols=POLS, dtype=np.complex64, noise=0.1):
    """A 2 Jy source at SOURCE, with noise and unequal weights."""
    rng = np.random.default_rng(0)
    positions = SITE + rng.normal(size=(antennas, 3)) * [100, 100, 5] @ local_axes(SITE)
    times, frequencies = 5.1e9 + 10.0 * np.arange(epochs), 1.5e8 + 1e6 * np.arange(channels)
    header = Header(
        name="made up",
        frequencies=frequencies,
        widths=np.full(channels, 1e6),
        times=times,
        durations=np.full(epochs, 10.0),
        samples=np.full((epochs, channels), 1e7),
        pols=pols,
        antennas=tuple(f"A{k}" for k in range(antennas)),
        numbers=tuple(range(antennas)),
        positions=positions,
        uvw=antenna_uvw(positions, times, CENTRE),
        centre=CENTRE,
        telescope="WSRT",
        field="target",
    )
    shape = (epochs, channels, len(pols), header.baselines)
    data = noise * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    data[:, :, : header.polarisations] += 2 * fringes(header, *SOURCE)
    power = rng.uniform(5, 6, (*shape[:3], antennas)).astype(np.finfo(dtype).dtype)
    power[:, :, header.polarisations :] = np.nan
    return InMemory(header, Visibilities(data.astype(dtype), rng.uniform(1, 2, shape).astype("f4"), power))


def fringes(header, l, m):
    """The visibilities (epoch, channel, 1, pair) of a unit source, as a Measurement Set has them."""
    i, j = np.triu_indices(len(header.antennas), 1)
    paths = (header.uvw[:, j] - header.uvw[:, i]) @ [l, m, np.sqrt(1 - l * l - m * m) - 1]
    return np.exp(2j * np.pi * paths[:, None, None] * header.frequencies[:, None, None] / LIGHT_SPEED)


def dirty(observed, directions):
    """The dirty image at some (l, m), by the direct sum."""
    header, piece = observed.header, load(observed)
    data = piece.data[:, :, : header.polarisations].mean(axis=2, keepdims=True)
    weight = piece.weight[:, :, : header.polarisations].min(axis=2, keepdims=True).astype(float)
    return np.array([np.vdot(fringes(header, *lm), data * weight).real for lm in directions]) / weight.sum()


def read(*inputs, cross_hands=True, **options):
    return open_observation(inputs, ReadOptions(**options), cross_hands)


def load(observed):
    """Everything, in one piece."""
    return observed.loader(slice(0, len(observed.header.times)), slice(0, len(observed.header.frequencies)))()


def assert_same(found, expected, atol=0.0, metres=1e-6):
    """Equal headers and visibilities, when loaded whole and in pickled pieces."""
    a, b = found.header, expected.header
    assert (a.pols, a.antennas) == (b.pols, b.antennas)
    np.testing.assert_allclose(a.frequencies, b.frequencies, rtol=1e-12)
    np.testing.assert_allclose(a.times, b.times, rtol=0, atol=0.01)
    np.testing.assert_allclose(a.uvw - a.uvw[:, :1], b.uvw - b.uvw[:, :1], rtol=0, atol=metres)
    assert a.centre.separation(b.centre) < 1e-9
    truth = load(expected)
    for epochs, channels in a.chunks() + a.chunks(2 * a.baselines)[-3:]:
        piece = pickle.loads(pickle.dumps(found.loader(epochs, channels)))()
        for key in ("data", "weight", "power"):
            np.testing.assert_allclose(
                getattr(piece, key), getattr(truth, key)[epochs, channels], rtol=0, atol=atol
            )


def changed(observed, **arrays):
    return InMemory(observed.header, replace(load(observed), **arrays))


def without(observed, where):
    """The observation with some (epoch, channel, pol, pair) entries flagged."""
    piece = load(observed)
    piece.data[where] = piece.weight[where] = 0
    return InMemory(observed.header, piece)


def rows_of(observed, correlations=("XX", "XY", "YX", "YY")):
    """The columns of a tidy Measurement Set, with autocorrelations."""
    header, piece = observed.header, load(observed)
    count, at = len(header.antennas), [header.pols.index(pol) for pol in correlations]
    pairs = list(zip(*np.triu_indices(count, 1), strict=True))
    rows = []
    for k, time in enumerate(header.times):
        for i, j in zip(*np.triu_indices(count), strict=True):
            if i == j:
                data = np.nan_to_num(piece.power[k][:, at, i]).astype(piece.data.dtype)
                weight = np.ones(data.shape, "f4")
            else:
                data, weight = (array[k][:, at, pairs.index((i, j))] for array in (piece.data, piece.weight))
            rows.append((time, i, j, header.uvw[k, j] - header.uvw[k, i], data, weight, weight == 0))
    keys = ("TIME", "ANTENNA1", "ANTENNA2", "UVW", "DATA", "WEIGHT_SPECTRUM", "FLAG")
    columns = {key: np.array(values) for key, values in zip(keys, zip(*rows, strict=True), strict=True)}
    zeros = np.zeros(len(rows), int)
    return columns | {
        "WEIGHT": np.ones((len(rows), len(at)), "f4"),
        "INTERVAL": zeros + 10.0,
        "FLAG_ROW": zeros > 0,
        "FIELD_ID": zeros.copy(),
        "DATA_DESC_ID": zeros.copy(),
    }


def pick(rows, which):
    return {key: values[which] for key, values in rows.items()}


def make_ms(
    path, header, *parts, windows=None, correlations=("XX", "XY", "YX", "YY"), fields=None, frame="J2000"
):
    """Write sets of rows one after another, with casacore alone."""
    from casacore import tables

    kinds = {"DATA": 0j, "CORRECTED_DATA": 0j, "WEIGHT_SPECTRUM": 0.0}
    extra = [
        tables.makearrcoldesc(key, value, ndim=2, valuetype="complex" if "DATA" in key else "float")
        for key, value in kinds.items()
        if any(key in rows for rows in parts)
    ]
    with tables.default_ms(str(path), tables.maketabdesc(extra)) as main:
        for rows in parts:
            start, count = main.nrows(), len(rows["TIME"])
            main.addrows(count)
            for key, values in rows.items():
                main.putcol(key, np.ascontiguousarray(values), start, count)
    windows = [header.frequencies] if windows is None else windows
    fields = fields or {header.field: (header.centre.ra, header.centre.dec)}
    contents = {
        "ANTENNA": [
            {"NAME": n, "POSITION": p} for n, p in zip(header.antennas, header.positions, strict=True)
        ],
        "FIELD": [{"NAME": name, "PHASE_DIR": np.array([at])} for name, at in fields.items()],
        "SPECTRAL_WINDOW": [{"CHAN_FREQ": f.copy(), "CHAN_WIDTH": np.full(len(f), 1e6)} for f in windows],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": k} for k in range(len(windows))],
        "POLARIZATION": [{"CORR_TYPE": np.array([CODES[pol] for pol in correlations], "i4")}],
    }
    for name, entries in contents.items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            table.addrows(len(entries))
            for number, entry in enumerate(entries):
                for key, value in entry.items():
                    table.putcell(key, number, value)
            if name == "FIELD":
                table.putcolkeyword("PHASE_DIR", "MEASINFO.Ref", frame)
    return path


def columns_of(path, *keys):
    from casacore import tables

    with tables.table(str(path), ack=False, lockoptions="usernoread") as table:
        return {key: table.getcol(key) for key in keys}
