"""Tables of numbers in text, as people and spreadsheets write them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress, islice, zip_longest
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.progress import log

MAX_LINE = 20_000
_SEARCHED = 100  # rows at each end of a long preamble
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
_PLAIN = str.maketrans("\u00a0\u202f\u2009−–“”‘’", "   --\"\"''", "\u200b")
_FAILED_CELL = re.compile(r"#(?:[A-Z/0]{3,7}[!?]|N/A|#{3,}[,;\t])")  # such as Excel's #DIV/0!
_UNIT = re.compile(
    r"""[(\["]?(-*|[kcm]?m|ft|deg|degrees?|°|rad|arcsec|arcmin|mas|hours?|min|[hs]|[hd]:m:s|"""
    r"""[mµμu]?jy(/beam)?|[kmg]?hz)[)\]"]?""",
    re.IGNORECASE,
)
_RULER = re.compile(r"""(?=[-=\s,;|+"]+$).*(--|==).*""")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average|median|summe|gesamt|totaal|somme):?", re.I)
_ABSENT = frozenset(("", "nan", "-nan", "-", "--", "---", "na", "n/a", "null", "none"))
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

    def cell(self, column: int) -> str:
        """Empty if there is no such column."""
        return self.cells[column] if column < len(self.cells) else ""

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


@dataclass(frozen=True)
class Places:
    """Where the data rows are. This converts and checks whole columns, as lists can be long."""

    path: Path
    lines: Sequence[int]
    decimal: str = "."
    counted: str = "line"

    def row(self, n: int, cells: Sequence[str] = ()) -> Row:
        return Row(f"{self.path}, {self.counted} {self.lines[n]}", tuple(cells), decimal=self.decimal)

    def only(self, kept: Sequence[bool]) -> "Places":
        return replace(self, lines=list(compress(self.lines, kept)))

    def require(self, sound: Array | Sequence[bool], cause: str | Callable[[int], str]) -> None:
        """Refuse the first row that is not sound."""
        if not np.all(sound):
            n = int(np.argmin(sound))
            raise self.row(n).error(cause if isinstance(cause, str) else cause(n))

    def numbers(self, cells: Sequence[str], what: str, default: float | None = None) -> Array:
        """As `Row.number`, for a column."""
        plain = [cell.replace(",", ".") for cell in cells] if self.decimal == "," else cells
        if default is not None and not all(plain):
            plain = [cell or "nan" for cell in plain]
        with suppress(ValueError):
            if not "".join(plain).replace("nan", "").encode().translate(None, b"-+.0123456789eE"):
                values = np.fromiter(map(float, plain), float, len(plain))
                if np.isfinite(values).all():
                    return values
                if default is not None and not np.isinf(values).any():
                    return np.where(np.isnan(values), default, values)
        return np.array([self.row(n).number(cell, what, default) for n, cell in enumerate(cells)])


@dataclass(frozen=True)
class Table:
    """The cells of the data rows."""

    places: Places
    rows: Sequence[Sequence[str]]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Row]:
        return (self.places.row(n, cells) for n, cells in enumerate(self.rows))

    @cached_property
    def widths(self) -> Array:
        return np.array([len(cells) for cells in self.rows], int)

    def column(self, index: int) -> Sequence[str]:
        """Empty where a row is too short."""
        if index < len(self._columns):
            return self._columns[index]
        return [cells[index] if index < len(cells) else "" for cells in self.rows]

    @cached_property
    def _columns(self) -> list[tuple[str, ...]]:
        """The first ones, turned at once for speed. One stray line could make thousands more."""
        return list(islice(zip_longest(*self.rows, fillvalue=""), 24))

    def require_within(self, heading: Row) -> None:
        count = len(heading.cells)
        self.places.require(
            self.widths <= count, lambda n: f"there are {self.widths[n]} values under {count} column names"
        )


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def looks_numeric(text: str) -> bool:
    """True also for numbers with thousands separators, which must be refused and not taken for names."""
    return is_number(text) or re.fullmatch(r"[-+]?\d{1,3}([., ']\d{3})+([.,]\d+)?", text) is not None


def is_absent(text: str) -> bool:
    return text.lower() in _ABSENT


def plain_lines(text: str, path: Path) -> list[tuple[int, str]]:
    """The number and the text of each line that holds something, without typographic characters."""
    lines = []
    for number, line in enumerate((text if text.isascii() else text.translate(_PLAIN)).split("\n"), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{path}, line {number}: the line is longer than {MAX_LINE} characters")
        # Excel reads a first line such as sep=; as the separator, and pasted text may keep its fences.
        if (
            line.strip(' \t\f\v,;"')
            and line[:3] != "```"
            and not ("sep=" in line and re.fullmatch(r'"?sep=.?"?[,;\s]*', line))
        ):
            lines.append((number, line.rstrip(" ")))
    return lines


def is_comment(line: str) -> bool:
    return "#" in line and (start := line.lstrip('\t "')).startswith("#") and not _FAILED_CELL.match(start)


def separator(lines: Sequence[str]) -> str:
    """The mark between cells on most lines with numbers; a space stands for any blanks."""
    # Under column names that only tabs separate, blanks are within cells, as in "02 08 05.3".
    if len(lines) > 1 and re.fullmatch(r"[^\d\s,;][^\s,;]*(\t[^\s,;]+){2,}", lines[0]):
        tabs = {line.count("\t") for line in lines[:1000]}
        if len(tabs) == 1:
            return "\t"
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


def read_rows(text: str, path: Path) -> tuple[list[Row], Table]:
    """The rows before the data (comments, titles, column names), and the data."""
    lines = plain_lines(text, path)
    ruler = next((line for _, line in lines[:2000] if _RULER.fullmatch(line)), "")
    if ruler:
        lines = [(number, line) for number, line in lines if not _RULER.fullmatch(line)]
    split = _splitter([line for _, line in lines if not is_comment(line)], ruler)
    above: list[Row] = []
    names: set[tuple[str, ...]] = set()
    numbers: list[int] = []
    rows: list[Sequence[str]] = []
    for number, line in lines:
        try:
            cells = split(line)
        except (ValueError, csv.Error) as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        if not rows and not (row := Row(f"{path}, line {number}", cells, is_comment(line))).is_data:
            above.append(row)
            names.add(cells)
        elif not is_comment(line) and cells not in names:  # joined files repeat their column names
            numbers.append(number)
            rows.append(cells)
    while len(rows) > 1 and _SUMMARY.fullmatch(label := next(filter(None, rows[-1]), "")):
        log.warning("%s, line %d: left out the row %r, which sums up the others", path, numbers.pop(), label)
        rows.pop()
    # Between commas, only a quoted cell can hold one.
    commas = "," in text and ('"' in text or split("1,2") != ("1", "2"))
    decimal = decimal_mark([*chain(*rows)]) if commas else "."
    return _with_units(_candidates(above)), Table(Places(path, numbers, decimal), rows)


def _candidates(above: list[Row]) -> list[Row]:
    """Column names are near the top or near the data, not counting rows that are commented out."""
    if len(above) > 2 * _SEARCHED:
        above = [row for row in above if not replace(row, comment=False).is_data]
    return above[:_SEARCHED] + above[_SEARCHED:][-_SEARCHED:]


def _with_units(above: list[Row]) -> list[Row]:
    """Join a last row of units to the column names above it."""
    above = [row for row in above if row.comment or 2 * sum("--" in c for c in row.cells) <= len(row.cells)]
    if len(above) < 2:
        return above
    *titles, names, units = above
    filled = [cell for cell in units.cells if cell]
    if 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) <= len(filled):
        return above
    stated = [units.cell(n).strip('()[]"-') for n in range(len(names.cells))]
    cells = (f"{name} ({unit})" if unit else name for name, unit in zip(names.cells, stated, strict=True))
    return [*titles, replace(names, cells=tuple(cells))]


def _splitter(lines: Sequence[str], ruler: str) -> Callable[[str], tuple[str, ...]]:
    """A row of dashes under the column names, such as VizieR's, shows how the cells are separated."""
    mark = next((mark for mark in ";|,\t" if mark in ruler), None) or separator(
        [line.lstrip(" ") for line in lines[:1000]]
    )
    gaps = [gap.start() for gap in re.finditer(r"(?<=\S) ", ruler)] if mark == " " else []
    if gaps and all(line[gap : gap + 1] in " " for line in lines[-1000:] for gap in gaps):
        spans = [slice(start, stop) for start, stop in zip([0, *gaps], [*gaps, None], strict=True)]
        return lambda line: _split(line, " ") if is_comment(line) else trimmed([line[s] for s in spans])
    return lambda line: _split(line, mark)


def trimmed(cells: Sequence[str]) -> tuple[str, ...]:
    """Without the spaces around each, and the empty ones at the end."""
    stripped = list(map(str.strip, cells))
    while stripped and not stripped[-1]:
        stripped.pop()
    return tuple(stripped)


def _split(line: str, mark: str) -> tuple[str, ...]:
    if "#" not in line and '"' not in line:
        if mark != " ":
            return trimmed(line.split(mark))
        if "," not in line and "(" not in line and "[" not in line:
            return tuple(line.split())
    line = line.lstrip(" ")
    if is_comment(line):
        line = line.replace("#", "", 1).strip()
        mark = mark if mark in line else " "
    elif line.count('"') % 2 and re.search(r'(^|[,;\t|]) *"[^"]*$', line):
        raise ValueError("a quote is not closed on this line")
    elif '"' not in line:
        line = re.split(r"\s#(?:\s|$)|(?<=\d) +#", line)[0]
    if mark == " ":
        # A comma between digits is a decimal mark here; one before a blank is a stray separator.
        cells = _BLANK_CELL.findall(re.sub(r"(?<=\d),(?=\d)", "\0", line))
        return tuple(cell.replace("\0", ",").strip('"') for cell in cells)
    return trimmed(next(csv.reader([line], delimiter=mark, skipinitialspace=True), []))
