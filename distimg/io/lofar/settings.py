"""How a file was observed. The file itself has no header, so this comes from around it."""

import re
from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path

from distimg.core.errors import InputError
from distimg.core.options import ReadOptions
from distimg.core.text.times import mjd_seconds
from distimg.io.lofar.caltable import Caltable
from distimg.io.lofar.station import (
    HIGH_BAND_SETS,
    LOW_BAND_SETS,
    is_high_band,
    station_names,
    subband_frequency,
)
from distimg.io.text import read_text

_BANDS = {"10_90": 3, "30_90": 4, "110_190": 5, "170_230": 6, "210_250": 7}
_STAMP = re.compile(r"(?<!\d)(\d{8})[_T-]?(\d{6})(?!\d)")
_SIDECAR_BYTES = 1_000_000


@dataclass(frozen=True)
class Settings:
    """What is stated about a file; None where nothing is."""

    station: str | None = None
    antenna_set: str | None = None
    mode: int | None = None
    subband: int | None = None
    integration: float | None = None
    dipoles: str | None = None

    def over(self, other: "Settings") -> "Settings":
        """These settings, with the gaps filled from `other`."""
        names = [field.name for field in fields(self)]
        return Settings(
            **{name: getattr(other if getattr(self, name) is None else self, name) for name in names}
        )


def stated_settings(path: Path, options: ReadOptions, caltable: Caltable | None) -> Settings:
    """In falling priority: the options, the sidecar, the file's name, the caltable, the folder's name."""
    given = Settings(
        options.station, options.antenna_set, options.rcu_mode, options.subband, dipoles=options.hba_dipoles
    )
    found = given.over(_from_sidecar(path)).over(_from_name(path.stem))
    if caltable:
        found = found.over(Settings(caltable.station, caltable.antenna_set, caltable.mode))
    # Only a scan folder, which has a time in its name, describes the files in it.
    folder = path.absolute().parent.name
    return found.over(_from_name(folder)) if _STAMP.search(folder) else found


def stamp(path: Path) -> float:
    """The time in the file's name, in UTC MJD seconds."""
    match = _STAMP.search(path.name)
    try:
        time = datetime.strptime(match[1] + match[2] if match else "", "%Y%m%d%H%M%S")
    except ValueError:
        time = datetime.min
    if not 2000 <= time.year <= 2200:
        raise InputError(f"{path}: the name must hold the UTC time, as in 20170621_072634_xst.dat")
    return mjd_seconds(time)


def _first(pattern: str, text: str) -> str | None:
    match = re.search(pattern, text, re.IGNORECASE | re.ASCII)
    return match[1] if match else None


def _integer(pattern: str, text: str) -> int | None:
    found = _first(pattern, text)
    return None if found is None else int(found)


def _from_name(name: str) -> Settings:
    word = r"(?<![a-z0-9])(?:{})(?![a-z0-9])".format
    sets = "|".join(sorted(LOW_BAND_SETS + HIGH_BAND_SETS, key=len, reverse=True))
    mode = _integer(word(r"(?:mode|rcu|rcumode|spw)_?(\d)"), name)
    short = None if is_high_band(mode or 0) else _first(word("(inner|outer|sparse_even|sparse_odd)"), name)
    integration = _first(word(r"int(\d{1,6}(?:\.\d{1,6})?)"), name)
    return Settings(
        station=_first(word(f"((?:{'|'.join(station_names())})(?:[LH]BA)?)"), name),
        antenna_set=_first(word(f"({sets})"), name) or short,
        mode=mode,
        subband=_integer(word(r"(?:sb|subband)_?(\d{1,4})"), name),
        integration=None if integration is None else float(integration),
        dipoles=_first(r"_(?:[a-z]{2})?([0-9a-f]{96}|[0-9a-f]{48})(?:_|$)", name),
    )


def _check_one_band(path: Path, sidecar: Path, text: str) -> None:
    """A station can give each receiver its own band, and one subband number is then several frequencies."""
    modes = {int(mode) for mode in re.findall(r"--(?:rcu)?mode[= ]([1-7])\b", text)}
    modes |= {_BANDS[band] for band in re.findall(r"--band[= ](\w+)", text) if band in _BANDS}
    sets = set(re.findall(r"--antennaset[= ](LBA_\w+)", text))
    if len({subband_frequency(mode, 1) for mode in modes}) > 1:
        mixed = f"the modes {', '.join(map(str, sorted(modes)))}"
    elif len(sets) > 1:
        mixed = f"the antenna sets {', '.join(sorted(sets))}"
    else:
        return
    raise InputError(
        f"{path}: {sidecar.name} shares the receivers between {mixed}; "
        "only a file with all its receivers in one band and antenna set can be read"
    )


def sidecars(path: Path) -> list[Path]:
    """The header files beside a station file that are named after it, or else after its start time."""
    match = _STAMP.search(path.name)
    candidates = [path.with_suffix(".h"), *([path.with_name(f"{match[0]}_xst.h")] if match else [])]
    return [each for each in dict.fromkeys(candidates) if each.is_file()]


def _from_sidecar(path: Path) -> Settings:
    """From the station commands that iLiSA records in a .h file."""
    sidecar = next(iter(sidecars(path)), None)
    if sidecar is None:
        return Settings()
    text = read_text(sidecar, _SIDECAR_BYTES)
    dipoles = _first(r"septonconf\W+([0-9a-f]{48,})", text)
    integration = _first(r"--integration[= ](\d{1,6}(?:\.\d{1,6})?)\b", text)
    _check_one_band(path, sidecar, text)
    subbands = set(re.findall(r"--xcsubband[= ](\d{1,4})\b", text, re.ASCII))
    mode = _integer(r"--(?:rcu)?mode[= ]([1-9])\b", text) or _BANDS.get(
        _first(r"--band[= ](\w+)", text) or ""
    )
    return Settings(
        station=_first(r"station_?id\W+([a-z]{2}\d{3})", text),
        antenna_set=_first(r"--antennaset[= ](\w+)", text),
        mode=mode or (5 if dipoles else None),
        subband=int(min(subbands)) if len(subbands) == 1 else None,
        integration=None if integration is None else float(integration),
        # A beam that is steered uses whole tiles.
        dipoles=dipoles or ("all" if "--anadir" in text else None),
    )
