"""The makesourcedb format, which DP3, LSMTool, PyBDSF and WSClean use."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from distimg.core.sky import Source
from distimg.core.text.sexagesimal import format_dec, format_ra
from distimg.core.text.units import ARCSEC
from distimg.io.skymodel.values import Entry, checked, position, right_ascension
from distimg.io.table import Row, decimal_mark, is_absent, is_comment, is_number, plain_lines

_FORMAT = re.compile(r'[#"\s]*(?:format\s*=(.*)|\((.*)\)\s*=\s*format[",;\s]*)', re.IGNORECASE)
_TRUTH = {"true": True, "t": True, "1": True, "": True, "false": False, "f": False, "0": False}


def _format_fields(line: str) -> str | None:
    match = _FORMAT.fullmatch(line) if "format" in line.lower() else None
    fields = match and (match[1] or match[2])
    return fields if fields and re.search(r"\bra\b", fields, re.IGNORECASE) else None


def has_format_line(text: str) -> bool:
    return any(_format_fields(line[:2000]) for line in text[:100_000].replace("\u00a0", " ").split("\n"))


def read_makesourcedb(text: str, path: Path) -> list[Entry]:
    """The sources. A format line holds for the lines after it."""
    entries: list[Entry] = []
    defaults: dict[str, str] = {}
    mark = ","
    for place, line in plain_lines(text, path):
        if fields := _format_fields(line):
            mark = next((mark for mark in ";,\t" if mark in re.sub(r"'[^']*'", "", fields)), " ")
            defaults = _columns(Row(place, _split(fields, mark)))
        elif defaults and not is_comment(line):
            cells = _split(line, mark)
            row = Row(
                place, cells, decimal="." if mark == "," else decimal_mark(re.split(r"[\s;\[\]]", line))
            )
            if len(cells) > len(defaults):
                raise row.error(f"there are {len(cells)} values, but the format line has {len(defaults)}")
            values = defaults | {name: cell for name, cell in zip(defaults, cells, strict=False) if cell}
            if values.get("name") or values["i"] or not values.get("patch"):  # else it defines a patch
                entries.append(_source(row, values, len(entries)))
        elif not defaults and re.search(r"\b(point|gaussian)\s*[,;\t]", line, re.I) and not is_comment(line):
            raise Row(place, ()).error("this source comes before the format line")
    return entries


def _split(line: str, mark: str) -> tuple[str, ...]:
    """Cells, with lists in brackets and quoted text kept whole."""
    cells = [""]
    for token in re.findall(r"""\[[^\[\]]*\]|"[^"]*"|'[^']*'|[^\s,;\["']+|.""", line):
        if token == mark or (mark == " " and token.isspace()):
            cells += [""] if cells[-1] or mark != " " else []
        elif token == "#":
            break
        else:
            cells[-1] += token
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def _columns(row: Row) -> dict[str, str]:
    """Each column's name in lower case, and its default."""
    columns: dict[str, str] = {}
    for number, cell in enumerate(row.cells):
        name, _, default = cell.partition("=")
        name = name.strip().lower()
        if name in columns:
            raise row.error(f"the format line has two columns named {name!r}")
        columns[f"unused {number}" if name in ("", "dummy") else name] = default.strip(" \"'")
    if missing := [name for name in ("Ra", "Dec", "I") if name.lower() not in columns]:
        raise row.error(f"the format line has no {missing[0]} column")
    return columns


def _source(row: Row, values: dict[str, str], number: int) -> Entry:
    kind = values.get("type", "").upper() or "POINT"
    if kind not in ("POINT", "GAUSSIAN"):
        raise row.error(f"source type {kind[:40]!r} is not POINT or GAUSSIAN")
    if values["i"] and is_absent(values["i"]):
        return row.place
    for name in ("ra", "dec"):
        if is_number(values[name]):
            raise row.error(
                f"{name} {values[name]} has no unit; write {values[name]}deg or {values[name]}rad"
            )
    logarithmic = _TRUTH.get(values.get("logarithmicsi", "").lower())
    if logarithmic is None:
        raise row.error(f"LogarithmicSI {values['logarithmicsi'][:40]!r} is not true or false")

    def optional(column: str) -> float:
        return row.number(values.get(column.lower(), ""), column, 0.0)

    extent = ARCSEC * (kind == "GAUSSIAN")
    source = Source(
        name=values.get("name") or f"S{number}",
        ra=right_ascension(row, position(row, values["ra"], hours=True)),
        dec=position(row, values["dec"], hours=False),
        flux=row.number(values["i"], "the flux I"),
        reference_frequency=optional("ReferenceFrequency"),
        spectral_terms=_terms(row, values.get("spectralindex", "")),
        logarithmic=logarithmic,
        major=extent * optional("MajorAxis"),
        minor=extent * optional("MinorAxis"),
        angle=math.radians(optional("Orientation")) if extent else 0.0,
    )
    return checked(row, source)


def _terms(row: Row, text: str) -> tuple[float, ...]:
    if text.startswith("[") != text.endswith("]"):
        raise row.error(f"SpectralIndex {text[:40]!r} has an unmatched bracket")
    terms = re.findall(r"[^\s;\[\]\"]+" if row.decimal == "," else r"[^\s,;\[\]\"]+", text)
    return tuple(row.number(term.rstrip(","), "SpectralIndex") for term in terms)


def write_makesourcedb(sources: Sequence[Source], path: str | Path, frequency: float) -> None:
    """Write WSClean's dialect. `frequency` in Hz is the reference for sources that have none."""
    lines = [
        "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, "
        f"ReferenceFrequency='{float(frequency)!r}', MajorAxis, MinorAxis, Orientation"
    ]
    taken: set[str] = set()
    for number, source in enumerate(sources):
        # DP3 needs distinct names, and has no way to quote a separator.
        name = re.sub(r"[^A-Za-z0-9_.+-]", "_", source.name).lstrip("+-") or f"S{number}"
        while name in taken:
            name += f"_{number}"
        taken.add(name)
        lines.append(",".join([name, *_cells(source, frequency)]))
    Path(path).write_text("\n".join(lines) + "\n", encoding="utf-8")


def _cells(source: Source, frequency: float) -> list[str]:
    gaussian = source.major > 0 or source.minor > 0
    shape = (source.major / ARCSEC, source.minor / ARCSEC, math.degrees(source.angle))
    return [
        "GAUSSIAN" if gaussian else "POINT",
        format_ra(source.ra),
        format_dec(source.dec),
        repr(float(source.flux)),
        "[" + ",".join(repr(float(term)) for term in source.spectral_terms) + "]",
        str(bool(source.logarithmic)).lower(),
        repr(float(source.reference_frequency or frequency)),
        *(f"{value:.12g}" if gaussian else "" for value in shape),
    ]
