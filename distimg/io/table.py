"""Tables of numbers in text, as people and spreadsheets write them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from distimg.core.errors import InputError

MAX_LINE = 20_000
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans("\u00a0\u202f\u2009−–“”‘’", "   --\"\"''", "\u200b")
_FAILED_CELL = re.compile(r"#(?:[A-Z/0]{3,7}[!?]|N/A|#{3,}[,;\t])")  # such as Excel's #DIV/0!
_UNIT = re.compile(r"[(\[]?(-?|k?m|deg|degrees|rad|arcsec|arcmin|[mu]?jy|[kmg]?hz)[)\]]?", re.IGNORECASE)
_BLANK_CELL = re.compile(r"""\s*("[^"]*"|[^\s,]+(?:\s*[(\[][^\s()\[\]]*[)\]])?)(?:\s*,)?""")


@dataclass(frozen=True)
class Row:
    """The cells of one line."""

    place: str  # the file and the line, for messages
    cells: tuple[str, ...]
    comment: bool = False
    decimal: str = "."

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def cell(self, column: int | None) -> str:
        """Empty if there is no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def number(self, text: str, what: str, default: float | None = None) -> float:
        """A finite number. An empty cell or NaN gives the default, if there is one."""
        if default is not None and is_absent(text):
            return default
        if not text:
            raise self.error(f"{what} is missing")
        if not is_number(text):
            raise self.error(f"{what} {text[:40]!r} is not a number")
        if "," in text and self.decimal != ",":
            raise self.error(f"{what} {text!r} is ambiguous; use decimal points and no thousands separators")
        value = float(text.lower().replace(",", ".").replace("d", "e"))
        if not math.isfinite(value):
            raise self.error(f"{what} {text[:40]!r} is too large")
        return value

    @property
    def is_data(self) -> bool:
        """False for titles and column names. A data row with one slip still counts as data."""
        filled = [cell for cell in self.cells if cell]
        numbers = sum(bool(re.match(r"[-+]?[.,]?\d", cell)) for cell in filled)
        return not self.comment and numbers > 0 and 3 * numbers >= min(len(filled), 6)


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def looks_numeric(text: str) -> bool:
    """True also for numbers with thousands separators, which must be refused and not taken for names."""
    return is_number(text) or re.fullmatch(r"[-+]?\d{1,3}([., ']\d{3})+([.,]\d+)?", text) is not None


def is_absent(text: str) -> bool:
    return text.lower() in ("", "nan", "-nan")


def plain_lines(text: str, path: Path) -> list[tuple[str, str]]:
    """The place and the text of each line that holds something, without typographic characters."""
    lines = []
    for number, line in enumerate(text.translate(_PLAIN).split("\n"), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path}, line {number}: the line is longer than {MAX_LINE} characters")
        # Excel reads a first line such as sep=; as the separator.
        if line.strip(' \t\f\v,;"') and not re.fullmatch(r'"?sep=.?"?[,;\s]*', line):
            lines.append((f"{path}, line {number}", line.strip(" ")))
    return lines


def is_comment(line: str) -> bool:
    start = line.lstrip('\t "')
    return start.startswith("#") and not _FAILED_CELL.match(start)


def separator(lines: Sequence[str]) -> str:
    """The mark between cells on most lines with numbers; a space stands for any blanks."""
    votes = Counter(_separator(line) for line in lines[:1000] if re.search(r"\d", line))
    return votes.most_common(1)[0][0] if votes else _separator(lines[-1] if lines else "")


def _separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line.partition(" #")[0])
    if mark := next((mark for mark in ";|" if mark in bare), None):
        return mark
    if re.search(r",\s", bare):
        return ","
    if "\t" in bare:  # mixed with blanks, tabs only align the columns
        ungrouped = re.sub(r"(?<![\d.,])\d{1,3}( \d{3})+\b", "0", bare.strip())
        return " " if re.search(r"\d +[-+\d]| \t|\t[ \t]", ungrouped) else "\t"
    words = bare.split()
    decimal_commas = len(words) > 1 and all(looks_numeric(word) for word in words if "," in word)
    return "," if "," in bare and not decimal_commas else " "


def decimal_mark(cells: Sequence[str]) -> str:
    """A comma if some number can only have a decimal comma and none has a point."""
    commas = [cell for cell in cells if "," in cell and is_number(cell)]
    if not commas or any("." in cell and is_number(cell) for cell in cells):
        return "."
    return "." if all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for cell in commas) else ","


def read_rows(text: str, path: Path) -> tuple[list[Row], list[Row]]:
    """The rows before the data (comments, titles, column names), and the data rows."""
    lines = plain_lines(text, path)
    mark = separator([line for _, line in lines if not is_comment(line)])
    rows = [Row(place, _split(line, mark, place), is_comment(line)) for place, line in lines]
    first = next((n for n, row in enumerate(rows) if row.is_data), len(rows))
    # Joined files repeat their column names.
    names = {row.cells for row in rows[:first]}
    body = [row for row in rows[first:] if not row.comment and row.cells not in names]
    decimal = decimal_mark([cell for row in body for cell in row.cells])
    return _with_units(rows[:first]), [replace(row, decimal=decimal) for row in body]


def _with_units(above: list[Row]) -> list[Row]:
    """Join a last row that holds only units to the column names above it."""
    if len(above) < 2 or not all(map(_UNIT.fullmatch, above[-1].cells)):
        return above
    *titles, names, units = above
    return [
        *titles,
        replace(names, cells=tuple(f"{name} {units.cell(n)}" for n, name in enumerate(names.cells))),
    ]


def _split(line: str, mark: str, place: str) -> tuple[str, ...]:
    if is_comment(line):
        line = line.replace("#", "", 1).strip()
        mark = mark if mark in line else " "
    elif line.count('"') % 2 and re.search(r'(^|[,;\t|]) *"[^"]*$', line):
        raise InputError(f"{place}: a quote is not closed on this line")
    elif '"' not in line:
        line = re.split(r"\s#(?:\s|$)|(?<=\d) +#", line)[0]
    if mark == " ":
        # A comma between digits is a decimal mark here; one before a blank is a stray separator.
        cells = _BLANK_CELL.findall(re.sub(r"(?<=\d),(?=\d)", "\0", line))
        return tuple(cell.replace("\0", ",").strip('"') for cell in cells)
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])]
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None
    while cells and not cells[-1]:
        cells.pop()
    return tuple(cells)


def find_columns(row: Row, aliases: dict[str, str], units: str) -> dict[str, tuple[int, str]]:
    """The position and the unit of each known column. `aliases` and `units` are lists of words.

    Case, punctuation and brackets do not count: `Flux (mJy)` and `flux_mjy` are the same.
    """
    known = {alias: column for column, words in aliases.items() for alias in words.split()}
    found: dict[str, tuple[int, int, str]] = {}
    for position, cell in enumerate(row.cells):
        words = re.findall(r"[^\W_]+", cell.lower())
        unit = words.pop() if len(words) > 1 and words[-1] in units.split() else ""
        words = words[:-1] if unit and words[-1] == unit and len(words) > 1 else words  # ra_deg over deg
        if column := known.get("".join(words)):
            # Of two columns with one meaning, such as id and name, the earlier alias wins.
            rank = aliases[column].split().index("".join(words))
            if column in found and found[column][::2] == (rank, unit) and not row.comment:
                raise row.error(f"there are two columns named {cell!r}")
            found[column] = min(found.get(column, (rank, position, unit)), (rank, position, unit))
    return {column: (position, unit) for column, (_, position, unit) in found.items()}
