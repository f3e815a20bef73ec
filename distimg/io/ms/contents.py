"""Which columns of a Measurement Set hold its visibilities and weights, and how far they can be trusted."""

from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError, NoData
from distimg.io.feeds import Feeds, first_feeds
from distimg.io.ms.tables import ONLY_POLARISATION, SPECTRUM, column, subtable

_PROBES = 64  # rows
_UNFLAGGED = "!FLAG_ROW && isdefined(FLAG) && !all(FLAG)"


def data_column(main: Any, wanted: str | None, name: str, row: int) -> tuple[str, list[str]]:
    """The column to read for the field of a row, and any warning."""
    filled = [
        key
        for key in main.colnames()
        if main.coldatatype(key) in ("complex", "dcomplex") and main.iscelldefined(key, row)
    ]
    keys = [
        key for key in ([wanted, wanted.upper()] if wanted else ["CORRECTED_DATA", "DATA"]) if key in filled
    ]
    if not keys:
        others = f"; the columns of visibilities are {', '.join(filled)}" if filled else ""
        raise InputError(f"{name}: there is no column {wanted or 'DATA'}{others}")
    field = f"FIELD_ID == {main.getcell('FIELD_ID', row)}"
    if len(filled) > 1 and not _has_values(main, keys[0], row, field):
        usable = [key for key in filled if _has_values(main, key, row, field)]
        if not wanted and "DATA" in usable:
            return "DATA", ["CORRECTED_DATA holds only zeros, so DATA is read, which may be uncalibrated"]
        if others := ", ".join(usable):
            raise NoData(f"{name}: {keys[0]} holds only zeros; --data-column can choose from {others}")
    return keys[0], []


def has_spectrum(main: Any, name: str, row: int) -> tuple[bool, list[str]]:
    """Whether to read WEIGHT_SPECTRUM where it is defined, and any warning. Some writers leave it zero."""
    defined = SPECTRUM in main.colnames() and main.iscelldefined(SPECTRUM, row)
    if defined and _has_values(main, SPECTRUM, row):
        return True, []
    if _has_values(main, "WEIGHT", row):
        return not defined, [f"{SPECTRUM} holds only zeros, so WEIGHT is used"] * defined
    if _any_row(main, _UNFLAGGED) and not (SPECTRUM in main.colnames() and _has_values(main, SPECTRUM, row)):
        raise NoData(
            f"{name}: the data are not flagged, but every weight is zero; "
            "set the weights first, as with CASA's initweights"
        )
    return True, []


def exposed_fraction(main: Any, starts: Array, interval_column: str) -> float:
    """EXPOSURE over the integration time, from some of the given rows. Writers may leave it zero."""
    rows = starts[:: -(-len(starts) // _PROBES)]
    if "EXPOSURE" not in main.colnames():
        return 1.0
    exposure, interval = (column(main, key, rows) for key in ("EXPOSURE", interval_column))
    known = (exposure > 0) & (exposure <= interval) & np.isfinite(interval)
    return float(np.median(exposure[known] / interval[known])) if 2 * known.sum() > len(rows) else 1.0


def only_polarisation(main: Any, key: str, rows: slice) -> str | None:
    """The one that we wrote as both parallel hands, unless another program has since told them apart."""
    if ONLY_POLARISATION not in main.keywordnames():
        return None
    data = column(main, key, rows)
    same = np.array_equal(data[..., 0], data[..., -1]) and not data[..., 1:-1].any()
    return str(main.getkeyword(ONLY_POLARISATION)) if same else None


def unapplied_flags(main: Any, name: str) -> list[str]:
    """A warning of flags that the file only lists."""
    try:
        with subtable(main, "FLAG_CMD", name) as table:
            waiting = int(np.count_nonzero(~table.getcol("APPLIED"))) if table.nrows() else 0
    except InputError:  # imaging needs no such table
        return []
    note = f"{waiting:,} commands in FLAG_CMD are not marked as applied, and are not read; see CASA's flagcmd"
    return [note] if waiting else []


def check_one_beam(main: Any, name: str, where: str) -> None:
    """Refuse rows in which one baseline has several feeds: they look in different directions."""
    try:
        with subtable(main, "FEED", name) as table:
            if table.nrows() == 0 or np.ptp(table.getcol("FEED_ID")) == 0:
                return
    except InputError:
        return
    with main.query(where, columns="distinct ANTENNA1, ANTENNA2, FEED1, FEED2") as rows:
        baselines = np.stack([rows.getcol("ANTENNA1"), rows.getcol("ANTENNA2")], axis=-1)
    if len(np.unique(baselines, axis=0)) < len(baselines):
        raise InputError(f"{name}: the field has several beams (FEED1, FEED2); split them into one file each")


def feeds(main: Any, name: str, window: int) -> Feeds | None:
    """Those of a spectral window, if the file states their angles."""
    wanted = (
        f"SPECTRAL_WINDOW_ID IN [-1, {window}] && isdefined(RECEPTOR_ANGLE) && isdefined(POLARIZATION_TYPE)"
    )
    try:
        with (
            subtable(main, "FEED", name) as table,
            table.query(f"{wanted} && nelements(RECEPTOR_ANGLE) > 0") as rows,
        ):
            if not (count := rows.nrows()):
                return None
            # Row by row, as antennas may differ in their number of receptors.
            angles = np.array([rows.getcell("RECEPTOR_ANGLE", k)[[0, -1]] for k in range(count)])
            kinds = ["".join(rows.getcell("POLARIZATION_TYPE", k)[:1]) for k in range(count)]
            return first_feeds(rows.getcol("ANTENNA_ID"), kinds, angles)
    except (InputError, RuntimeError):  # imaging needs no such table
        return None


def _has_values(main: Any, key: str, row: int, where: str = "T") -> bool:
    """Whether any value is not zero. One row settles that for nearly every file."""
    if main.iscelldefined(key, row) and main.getcell(key, row).any():
        return True
    # The backslash keeps TaQL from taking a column's name for a word of its own.
    return _any_row(main, f"{where} && isdefined(\\{key}) && any(\\{key} != 0)")


def _any_row(main: Any, condition: str) -> bool:
    with main.query(condition, limit=1) as rows:
        return bool(rows.nrows())
