"""The subtables of a new Measurement Set."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.geometry import DAY
from distimg.core.observation import FREQUENCY_FRAMES, Header
from distimg.core.version import __version__
from distimg.io.ms.tables import STOKES, casacore

_UNIX_EPOCH = 40587 * DAY
# Other programs need a dish size even where none is known. The keyword tells ours not to believe it.
NOMINAL_DIAMETER, UNKNOWN_DIAMETER = 25.0, "DISH_DIAMETER_IS_NOMINAL"


def fill_subtables(folder: Path, header: Header, correlations: tuple[str, ...]) -> None:
    """Describe the antennas, the field, the spectral window and the polarisations."""
    feeds = "RL" if correlations[0][0] in "RL" else "XY"
    span = np.array([header.times[0] - header.durations[0] / 2, header.times[-1] + header.durations[-1] / 2])
    codes = {pol: code for code, pol in STOKES.items()}
    products = [[max(feeds.find(feed), 0) for feed in (pol[0], pol[-1])] for pol in correlations]
    setup = {
        "NUM_CORR": len(correlations),
        "CORR_TYPE": np.array([codes[pol] for pol in correlations], np.int32),
        "CORR_PRODUCT": np.array(products, np.int32),
    }
    about = {"TELESCOPE_NAME": header.telescope or "unknown", "TIME_RANGE": span, "OBSERVER": "distimg"}
    _write_antennas(folder / "ANTENNA", header)
    angle = header.feed_angles[0] if len(header.feed_angles) == 1 else 0.0
    _append(folder / "FEED", [_feed(number, feeds, span, angle) for number in range(len(header.antennas))])
    _append(folder / "SPECTRAL_WINDOW", [_window(header)])
    _append(folder / "POLARIZATION", [setup])
    _append(folder / "DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": 0, "POLARIZATION_ID": 0}])
    _append(folder / "OBSERVATION", [about])
    _write_location(folder / "OBSERVATION", header)
    _write_field(folder / "FIELD", header)
    add_history(folder, f"Written from {header.name}")


def add_history(folder: Path, message: str) -> None:
    """Add a row to the HISTORY table, which a few writers leave out."""
    row = {
        "TIME": time.time() + _UNIX_EPOCH,
        "MESSAGE": message,
        "PRIORITY": "NORMAL",
        "ORIGIN": f"distimg {__version__}",
        "APPLICATION": "distimg",
        "CLI_COMMAND": [""],
        "APP_PARAMS": [""],
    }
    if (folder / "HISTORY").is_dir():
        _append(folder / "HISTORY", [row])


def _append(path: Path, rows: list[dict[str, Any]]) -> None:
    with casacore().table(str(path), readonly=False, ack=False) as table:
        start = table.nrows()
        table.addrows(len(rows))
        for number, row in enumerate(rows, start):
            for key, value in row.items():
                table.putcell(key, number, value)


def _write_antennas(path: Path, header: Header) -> None:
    diameter = header.diameter or NOMINAL_DIAMETER
    antennas = zip(header.antennas, header.positions, strict=True)
    _append(path, [_antenna(name, position, diameter) for name, position in antennas])
    if header.diameter is None:
        with casacore().table(str(path), readonly=False, ack=False) as table:
            table.putkeyword(UNKNOWN_DIAMETER, True)


def _antenna(name: str, position: Any, diameter: float) -> dict[str, Any]:
    return {
        "NAME": name,
        "STATION": name,
        "TYPE": "GROUND-BASED",
        "MOUNT": "ALT-AZ",
        "POSITION": np.array(position, float),
        "OFFSET": np.zeros(3),
        "DISH_DIAMETER": diameter,
    }


def _feed(antenna: int, feeds: str, span: Any, angle: float) -> dict[str, Any]:
    return {
        "ANTENNA_ID": antenna,
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "TIME": span.mean(),
        "INTERVAL": span[1] - span[0],
        "NUM_RECEPTORS": 2,
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POLARIZATION_TYPE": list(feeds),
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "POSITION": np.zeros(3),
        "RECEPTOR_ANGLE": angle + np.array([0, np.pi / 2 if feeds == "XY" else 0]),
    }


def _window(header: Header) -> dict[str, Any]:
    frequencies, widths = np.array(header.frequencies, float), np.array(header.widths, float)
    return {
        "NAME": "window",
        "NUM_CHAN": len(frequencies),
        "CHAN_FREQ": frequencies,
        "CHAN_WIDTH": widths,
        "EFFECTIVE_BW": widths,
        "RESOLUTION": widths,
        "REF_FREQUENCY": frequencies.mean(),
        "TOTAL_BANDWIDTH": widths.sum(),
        "MEAS_FREQ_REF": FREQUENCY_FRAMES.index(header.frequency_frame),
        "NET_SIDEBAND": 1,
    }


def _write_location(path: Path, header: Header) -> None:
    """Without this extra column pyuvdata downloads a list of sites, and so fails offline."""
    tables, key = casacore(), "TELESCOPE_LOCATION"
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.addcols(tables.makearrcoldesc(key, 0.0, shape=[3]))
        table.putcell(key, 0, header.positions.mean(axis=0))


def _write_field(path: Path, header: Header) -> None:
    keys = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    direction = np.array([[header.centre.ra, header.centre.dec]])
    row = {"NAME": header.field or "field", "TIME": header.times[0], "SOURCE_ID": -1}
    _append(path, [row | dict.fromkeys(keys, direction)])
    if header.centre.frame == "ICRS":
        with casacore().table(str(path), readonly=False, ack=False) as table:
            for key in keys:
                table.putcolkeyword(key, "MEASINFO.Ref", "ICRS")
