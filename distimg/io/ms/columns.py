"""Adding columns to a copy of a Measurement Set, and keeping its columns of weights in step."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import CHUNK_ENTRIES
from distimg.io.ms.storage import tiled
from distimg.io.ms.tables import (
    CLIPPED,
    SPECTRUM,
    MainTable,
    casacore,
    column,
    in_every_channel,
    is_clipped,
    selected,
)
from distimg.io.rows.table import BLOCK_ROWS, Rows, numbered


def provide_data(main: Any, key: str, source: str) -> None:
    """Create a column of visibilities if it is absent, and fill its empty cells from `source`."""
    if key not in main.colnames():
        _add(main, key, main.coldatatype(source), main.getcolkeywords(source))
    if is_clipped(main, source):
        main.putcolkeyword(key, CLIPPED, True)
    _fill(main, key, source, lambda rows, start, count: rows.getcol(source, start, count))


def provide_weights(main: Any, anew: bool) -> None:
    """Create WEIGHT_SPECTRUM if it is absent, and fill its empty cells from WEIGHT; or `anew`, all."""

    def spread(rows: Any, start: int, count: int) -> Array:
        return in_every_channel(rows.getcol("WEIGHT", start, count), len(rows.getcell("FLAG", 0)))

    if SPECTRUM not in main.colnames():
        # casacore writes three times as fast to a column of fixed shape.
        _add(main, SPECTRUM, "float", {}, tuple(main.getcoldesc("FLAG").get("shape", ())))
        anew = True
    if anew and len(shape := main.getcoldesc("FLAG").get("shape", ())):
        step = max(CHUNK_ENTRIES // int(np.prod(shape)), 1)
        for start in range(0, main.nrows(), step):
            count = min(step, main.nrows() - start)
            main.putcol(SPECTRUM, spread(main, start, count), start, count)
    else:
        _fill(main, SPECTRUM, "FLAG", spread, anew)


def worth_writing(changed: Array) -> Array:
    """The rows that have changed, or all if most have: casacore is twice as slow on rows that it picks."""
    return changed | (changed.mean() > 0.5)


def _add(main: Any, key: str, kind: str, keywords: dict[str, Any], shape: tuple[int, ...] = ()) -> None:
    units = {name: value for name, value in keywords.items() if name in ("UNIT", "QuantumUnits")}
    description = casacore().makearrcoldesc(key, 0, ndim=2, shape=list(shape), valuetype=kind, keywords=units)
    main.addcols(description, tiled(key))


def _fill(
    main: Any, key: str, like: str, values: Callable[[Any, int, int], Array], anew: bool = False
) -> None:
    """Fill the cells that are empty in `key` and not in `like`. Each data description has its own shape."""
    for first in range(0, main.nrows(), BLOCK_ROWS):
        block = np.arange(first, min(first + BLOCK_ROWS, main.nrows()))
        descriptions = column(main, "DATA_DESC_ID", block)
        for description in np.unique(descriptions):
            # The backslash keeps TaQL from taking a column's name for a word of its own.
            with (
                main.selectrows(block[descriptions == description].tolist()) as own,
                own.query(f"({'T' if anew else 'F'} || !isdefined(\\{key})) && isdefined(\\{like})") as rows,
            ):
                step = max(CHUNK_ENTRIES // rows.getcell(like, 0).size, 1) if rows.nrows() else 1
                for start in range(0, rows.nrows(), step):
                    count = min(step, rows.nrows() - start)
                    rows.putcol(key, values(rows, start, count), start, count)


def follow_spectrum(main: Any, original: Any, table: MainTable, rows: Rows) -> None:
    """Scale WEIGHT, SIGMA and SIGMA_SPECTRUM as WEIGHT_SPECTRUM was scaled from the original's.

    Scaling keeps the file's own convention, be WEIGHT the sum of the spectrum or its mean.
    """
    channels = slice(0, table.shape[0])
    before = table.weights(original, rows, channels)
    after = replace(table, has_spectrum=True).weights(main, rows, channels)
    usable = ~column(main, "FLAG", rows) & (before > 0) & np.isfinite(before)
    if not usable.all():
        before, after = np.where(usable, before, 0), np.where(usable, after, 0)
    of_row = _ratio(*(np.einsum("rcp->rp", each, dtype=float) for each in (after, before)))
    factors = {"WEIGHT": of_row, "SIGMA": of_row**-0.5}
    if "SIGMA_SPECTRUM" in main.colnames():
        factors["SIGMA_SPECTRUM"] = _ratio(after, before) ** -0.5
    # casacore is slow to write cells that may differ in shape, so the others are left alone.
    if not (changed := (after != before).any(axis=(1, 2))).any():
        return
    rows = numbered(rows)[changed := worth_writing(changed)]
    with selected(main, rows) as (subset, start, count):
        for key, factor in factors.items():
            if key in main.colnames() and all(subset.iscelldefined(key, start + k) for k in (0, count - 1)):
                scaled = column(original, key, rows) * factor[changed]
                # `putcol` would set the shape of every cell anew, which takes longer than the writing.
                last = [length - 1 for length in scaled.shape[1:]]
                subset.putcolslice(key, scaled.astype(np.float32), [0] * len(last), last, [], start, count)


def _ratio(after: Array, before: Array) -> Array:
    return np.divide(after, before, out=np.ones_like(after), where=after > 0)
