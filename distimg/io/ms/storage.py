"""Where a Measurement Set's values are really stored, and a copy that shares none of them."""

import shutil
import stat
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.errors import InputError
from distimg.io.ms.tables import CLIPPED, casacore, is_clipped, reading
from distimg.io.ms.write import writing
from distimg.io.streaming import check_room

# These store exactly what they are given, in the table's own folder, and can rewrite any cell. Others
# round (Dysco), can only be written whole (Sisco), or pass the values on to another column or table.
_PLAIN = {
    "StandardStMan",
    "IncrementalStMan",
    "StManAipsIO",
    "TiledCellStMan",
    "TiledColumnStMan",
    "TiledShapeStMan",
}
_TILE = (4, 64, 128)  # correlations, channels, rows


def stored_in(path: Path) -> set[Path]:
    """Every table and linked file that a table needs, with itself."""
    found, waiting = set(), [path.resolve()]
    while waiting:
        if (place := waiting.pop()) in found:
            continue
        found.add(place)
        if (place / "table.dat").exists():
            waiting += [link.resolve() for link in place.iterdir() if link.is_symlink()]
            # Damage is for the reader to report, and only if it needs that table.
            with suppress(InputError), reading(place, str(place)) as table:
                specs = [manager.get("SPEC", {}) for manager in table.getdminfo().values()]
                forwarded = [spec["FORWARDTABLE"] for spec in specs if "FORWARDTABLE" in spec]
                names = [*table.partnames(), *table.getsubtables(), *forwarded]
                waiting += [Path(name).resolve() for name in names]
    return found


def size_of(table: Path) -> int:
    """The bytes in a table's own folder."""
    return sum(path.stat().st_size for path in table.rglob("*") if path.is_file())


def duplicate(source: Path, folder: Path, name: str) -> None:
    """Make a copy that stands alone, in which any cell can be written exactly."""
    alone = all(place.is_relative_to(source.resolve()) for place in stored_in(source))
    # At least this much is copied, and casacore aborts the process if the disk fills.
    check_room(name, folder.parent, size_of(source))
    with reading(source, str(source)) as table:
        if not alone or any(manager["TYPE"] not in _PLAIN for manager in table.getdminfo().values()):
            _copy_values(table, folder)
            return
    shutil.copytree(source, folder, copy_function=shutil.copyfile)
    for path in (folder, *folder.rglob("*")):
        path.chmod(path.stat().st_mode | stat.S_IWUSR)


def tiled(key: str) -> dict[str, Any]:
    """A plain storage manager for one column of spectra."""
    shape = {"DEFAULTTILESHAPE": np.array(_TILE, np.int32)}
    return {"TYPE": "TiledShapeStMan", "NAME": f"distimg_{key}", "SPEC": shape, "COLUMNS": [key]}


def _copy_values(table: Any, folder: Path) -> None:
    managers = []
    for manager in table.getdminfo().values():
        if manager["TYPE"] in _PLAIN:
            managers.append(manager)
            continue
        for key in manager["COLUMNS"]:
            spectra = table.getcoldesc(key).get("ndim") == 2 and table.coldatatype(key) != "string"
            managers.append(tiled(key) if spectra else tiled(key) | {"TYPE": "StandardStMan", "SPEC": {}})
    numbered = {f"*{number}": manager for number, manager in enumerate(managers, 1)}
    with writing(str(folder)):
        table.copy(str(folder), deep=True, valuecopy=True, dminfo=numbered).close()
        with casacore().table(str(folder), readonly=False, ack=False) as copy:
            for key in table.colnames():
                if "complex" in table.coldatatype(key) and is_clipped(table, key):
                    copy.putcolkeyword(key, CLIPPED, True)
