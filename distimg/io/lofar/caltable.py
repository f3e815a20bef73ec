"""Station calibration tables: a text header, then one complex gain per subband and receiver."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.io.lofar.station import RECEIVERS, SUBBANDS

_STOP = b"HeaderStop\n"
_MAX_BYTES = 2_000_000


@dataclass(frozen=True, eq=False)
class Caltable:
    """The stored matrix R[i, j] is corrected by the factor g[i] · conj(g[j])."""

    path: Path
    gains: Array  # (subband, receiver); 0 where there is no solution
    station: str | None
    antenna_set: str | None
    mode: int | None


def read_caltable(path: Path) -> Caltable:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot read the caltable: {error.strerror}") from None
    # Old tables have no header.
    head, stop, body = raw.partition(_STOP) if raw.startswith(b"HeaderStart") else (b"", b"", raw)
    if head and not stop:
        raise InputError(f"{path}: the caltable's header has no HeaderStop line; the file is cut or damaged")
    receivers, spare = divmod(len(body), 16 * SUBBANDS)
    if receivers not in RECEIVERS or spare > 1:  # some tables end with a line break
        raise InputError(
            f"{path}: no whole caltable: {len(body)} bytes are not 512 subbands of 96 or 192 receivers"
        )
    gains = np.frombuffer(body, "<c16", SUBBANDS * receivers).reshape(SUBBANDS, receivers)
    with np.errstate(all="ignore"):
        gains = np.where((np.abs(gains) > 1e-6) & (np.abs(gains) < 1e6), gains, 0)
    stated = dict(re.findall(r"Observation\.(\w+) *= *(\S.*)", head.decode("latin-1")))
    # The mode may be a list such as "1, 3", for sets that use both low-band inputs.
    modes = re.findall(r"\b[1-7]\b", stated.get("Mode", ""))
    station, antenna_set = (stated.get(key, "").strip().upper() or None for key in ("Station", "AntennaSet"))
    return Caltable(path, gains, station, antenna_set, int(modes[-1]) if modes else None)
