"""Which antenna feeds which receiver, where it stands, and at what frequency."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, did_you_mean, require

SUBBANDS = 512
RECEIVERS = (96, 192)  # of a Dutch station, and of an international one
LOW_BAND_SETS = ("LBA_INNER", "LBA_OUTER", "LBA_SPARSE_EVEN", "LBA_SPARSE_ODD", "LBA_X", "LBA_Y")
HIGH_BAND_SETS = tuple(
    f"HBA_{ears}{part}" for ears in ("JOINED", "DUAL", "ZERO", "ONE") for part in ("", "_INNER")
)

# The dipole that is left on in each tile for all-sky work: the selections named Generic_*_201512.
_GENERIC_DIPOLES = {
    "core": "0a43e0553da3c27f6e75790f0a43e0553da3c27f6e75790f",
    "remote": "0dc4bb7827b2a26383171fd1b1c7af82cd9d455c559bfc2f",
    "international": (
        "053183cfadb5cc52a8035140b6249ef375df565cf711e949"  # tiles 0 to 47
        "393d7e7e28801422cf576ac33c7460591aab5b797644f41f"
    ),
}
_INNER_TILES = np.r_[5:7, 10:14, 17:23, 25:31, 34:38, 41:43]


def is_high_band(mode: int) -> bool:
    return mode >= 5


def subband_width(mode: int) -> float:
    """Hz. The sample clock runs at 160 MHz in mode 6, and otherwise at 200 MHz."""
    return (160e6 if mode == 6 else 200e6) / (2 * SUBBANDS)


def subband_frequency(mode: int, subband: int) -> float:
    """The centre in Hz. The high band is sampled in the second or third Nyquist zone."""
    zone = {5: 1, 6: 2, 7: 2}.get(mode, 0)
    return (zone * SUBBANDS + subband) * subband_width(mode)


@dataclass(frozen=True, eq=False)
class Antennas:
    """The antennas of one antenna set."""

    numbers: Array  # (antenna,) within the station's low-band or high-band field
    positions: Array  # (antenna, 3) ETRS89 metres, which is ITRF to within a shift of 1 m
    receivers: Array  # (polarisation, antenna) rows of the station's matrix
    pols: tuple[str, ...]


@cache
def _database() -> Any:
    return require("lofarantpos.db", "lofar", "Reading LOFAR station files").LofarAntennaDatabase()


def station_names() -> list[str]:
    return sorted({field[:5] for field in _database().phase_centres})


@dataclass(frozen=True)
class Station:
    """A station in lofarantpos."""

    name: str

    @classmethod
    def named(cls, text: str, where: str) -> "Station":
        name = re.sub(r"[LH]BA[01]?$", "", text.strip().upper())
        if name not in station_names():
            hint = did_you_mean(name, station_names(), f"the stations are {', '.join(station_names())}")
            raise InputError(f"{where}: unknown LOFAR station {text!r}{hint}")
        return cls(name)

    @property
    def kind(self) -> str:
        return {"CS": "core", "RS": "remote"}.get(self.name[:2], "international")

    @property
    def dutch(self) -> bool:
        return self.kind != "international"

    @property
    def receivers(self) -> int:
        return RECEIVERS[0] if self.dutch else RECEIVERS[1]

    def antennas(self, antenna_set: str, dipoles: str, where: str) -> Antennas:
        """`dipoles` is `all`, `generic` or one hexadecimal digit per tile; the low band ignores it."""
        band = antenna_set[:3]
        field = sorted(
            (each for each in _database().antennas if (each.station, each.antenna_type) == (self.name, band)),
            key=lambda each: each.antenna_id,
        )
        positions = np.array([each.etrs for each in field])
        if band == "HBA" and dipoles != "all":
            positions = self._dipole_positions(dipoles, where)
        numbers = self._members(antenna_set, len(field))
        # The table has the outer antennas' X dipoles on odd receivers, which undoes their swap.
        feeds = {"XX": [each.rcu_x for each in field], "YY": [each.rcu_y for each in field]}
        pols = {"LBA_X": ("XX",), "LBA_Y": ("YY",)}.get(antenna_set, ("XX", "YY"))
        return Antennas(numbers, positions[numbers], np.array([feeds[pol] for pol in pols])[:, numbers], pols)

    def _members(self, antenna_set: str, count: int) -> Array:
        pair = np.arange(48)  # a pair of receivers has inner antenna k and outer antenna 48 + k
        outer = {
            "LBA_INNER": 0,
            "LBA_OUTER": 1,
            "LBA_SPARSE_EVEN": pair % 2,
            "LBA_SPARSE_ODD": 1 - pair % 2,
        }
        if self.dutch and antenna_set in outer:
            return pair + 48 * np.asarray(outer[antenna_set])
        if self.kind == "core" and antenna_set.startswith(("HBA_ZERO", "HBA_ONE")):
            return pair[:24] if "ZERO" in antenna_set else pair[24:]
        if self.kind == "remote" and antenna_set.startswith("HBA") and antenna_set.endswith("_INNER"):
            return _INNER_TILES
        return np.arange(count)

    def _dipole_positions(self, dipoles: str, where: str) -> Array:
        digits, tiles = _GENERIC_DIPOLES[self.kind] if dipoles == "generic" else dipoles, self.receivers // 2
        if not re.fullmatch(f"[0-9a-f]{{{tiles}}}", digits):
            raise InputError(
                f"{where}: the high-band dipoles must be all, generic or {tiles} hexadecimal digits, "
                f"one for each tile of {self.name}"
            )
        chosen = 16 * np.arange(tiles) + [int(digit, 16) for digit in digits]
        return _database().hba_dipole_etrs(self.name + "HBA")[chosen]
