"""From what is stated about a file to a whole, consistent station set-up."""

from dataclasses import dataclass
from pathlib import Path

from distimg.core.errors import InputError
from distimg.io.lofar.caltable import Caltable
from distimg.io.lofar.settings import Settings
from distimg.io.lofar.station import HIGH_BAND_SETS, LOW_BAND_SETS, Station, is_high_band, subband_frequency


@dataclass(frozen=True)
class Setup:
    """What all the files of one observation must share."""

    station: Station
    antenna_set: str
    mode: int
    dipoles: str

    def __str__(self) -> str:
        dipoles = f", dipoles {self.dipoles}" if is_high_band(self.mode) else ""
        return f"{self.station.name} {self.antenna_set} in mode {self.mode}{dipoles}"


def resolve(path: Path, stated: Settings) -> tuple[Setup, list[str]]:
    """The set-up, and a warning for each default that could be wrong."""
    if stated.station is None:
        raise InputError(
            f"{path}: a station file does not say where it is from; add --station, such as RS509"
        )
    station, warnings = Station.named(stated.station, str(path)), []
    antenna_set, mode = stated.antenna_set and _antenna_set(stated.antenna_set, path), stated.mode
    if mode is None:
        high = antenna_set in HIGH_BAND_SETS if antenna_set else "HBA" in stated.station.upper()
        mode = 5 if high else 1 if antenna_set == "LBA_OUTER" and station.dutch else 3
        if high or not antenna_set:
            band = "110 to 190" if high else "10 to 90"
            warnings.append(f"Assumed receiver mode {mode} ({band} MHz); --rcu-mode sets another.")
    if not antenna_set:
        antenna_set = "HBA_JOINED" if is_high_band(mode) else "LBA_OUTER" if mode <= 2 else "LBA_INNER"
        if not is_high_band(mode) and station.dutch:
            warnings.append(
                f"Assumed antenna set {antenna_set}. With the wrong set the image is meaningless; "
                "--antenna-set or --caltable says which it is."
            )
    _check_mode(path, station, antenna_set, mode)
    dipoles = (stated.dipoles or "generic").lower() if is_high_band(mode) else "all"
    if is_high_band(mode) and stated.dipoles is None:
        warnings.append(
            "Assumed one dipole per tile, in the generic selection of December 2015; "
            "--hba-dipoles all is for whole tiles."
        )
    elif is_high_band(mode) and dipoles == "all":
        warnings.append("Whole tiles see only their beam, and an all-sky image repeats it in grating lobes.")
    return Setup(station, antenna_set, mode, dipoles), warnings


def _antenna_set(text: str, path: Path) -> str:
    name = text.strip().upper().replace("-", "_")
    name = {"HBA": "HBA_JOINED", "HBA0": "HBA_ZERO", "HBA1": "HBA_ONE", "LBA": "LBA_INNER"}.get(name, name)
    for candidate in (name, f"LBA_{name}"):
        if candidate in LOW_BAND_SETS + HIGH_BAND_SETS:
            return candidate
    known = ", ".join(LOW_BAND_SETS + HIGH_BAND_SETS)
    raise InputError(f"{path}: unknown antenna set {text[:40]!r}; the sets are {known}")


def _check_mode(path: Path, station: Station, antenna_set: str, mode: int) -> None:
    if not 1 <= mode <= 7:
        raise InputError(f"{path}: receiver mode {mode} is not 1 to 7; give --rcu-mode")
    inner_on_outer_input = station.dutch and antenna_set == "LBA_INNER" and mode <= 2
    if is_high_band(mode) != (antenna_set in HIGH_BAND_SETS) or inner_on_outer_input:
        raise InputError(
            f"{path}: receiver mode {mode} does not go with antenna set {antenna_set}; "
            "check --rcu-mode, --antenna-set and --caltable"
        )


def check_caltable(caltable: Caltable, setup: Setup) -> None:
    """Refuse a table for another station, band or choice of low-band antennas."""
    stated_set = caltable.antenna_set if caltable.antenna_set in LOW_BAND_SETS else None
    if caltable.station not in (None, setup.station.name):
        other = f"station {caltable.station}"
    elif caltable.gains.shape[1] != setup.station.receivers:
        other = f"{caltable.gains.shape[1]} receivers"
    elif caltable.mode and subband_frequency(caltable.mode, 1) != subband_frequency(setup.mode, 1):
        other = f"receiver mode {caltable.mode}"
    elif setup.station.dutch and stated_set not in (None, setup.antenna_set):
        other = f"antenna set {stated_set}"
    else:
        return
    raise InputError(f"{caltable.path}: this caltable is for {other}, but the data are from {setup}")
