"""The makesourcedb format, which DP3, LSMTool, PyBDSF and WSClean use, and OSKAR's dialect of it."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.core.sky import Source
from distimg.core.text.sexagesimal import format_dec, format_ra
from distimg.core.text.units import ARCSEC
from distimg.io.skymodel.catalogues import MAKESOURCEDB, OSKAR_NAMED
from distimg.io.skymodel.listing import Listing
from distimg.io.table import Places, Row, Table, decimal_mark, is_comment, plain_lines, trimmed

Lines = list[tuple[int, str]]

_FORMAT = re.compile(r'[#"\s]*+(?:format\s*=(.*)|(.*)=\s*format[",;\s]*)', re.IGNORECASE)
_TOKEN = re.compile(r"""\[[^\[\]]*\]|"[^"]*"|'[^']*'|[^\s,;\["']+|.""")


def _format_fields(line: str) -> str | None:
    match = _FORMAT.fullmatch(line) if "=" in line and "format" in line.lower() else None
    fields = match and re.sub(r"^\s*\((.*)\)[\s,;\"]*$", r"\1", match[1] or match[2] or "")
    return fields if fields and re.search(r"\bra([dh]|_\w+)?\b", fields, re.IGNORECASE) else None


def has_format_line(text: str) -> bool:
    return any(_format_fields(line[:2000]) for line in text[:100_000].replace("\u00a0", " ").split("\n"))


def read_makesourcedb(text: str, path: Path) -> list[Listing]:
    """A listing for each format line, which holds for the lines after it."""
    sections: list[tuple[str, str, Lines]] = []
    for number, line in plain_lines(text, path):
        if "=" in line and (fields := _format_fields(line)):
            if not sections or fields != sections[-1][1]:  # joined files repeat it
                sections.append((f"{path}, line {number}", fields, []))
        elif is_comment(line):
            continue
        elif sections:
            sections[-1][2].append((number, line))
        elif re.search(r"\b(point|gaussian)\s*[,;\t]", line, re.IGNORECASE):
            raise InputError(f"{path}, line {number}: this source comes before the format line")
    return [_listing(place, fields, lines, path) for place, fields, lines in sections]


def _listing(place: str, fields: str, lines: Lines, path: Path) -> Listing:
    fields = re.sub(r" ?= ?", "=", re.sub(" +", " ", fields))
    mark = _mark(fields)
    parts = [cell.partition("=") for cell in _split(fields, mark)]
    # A fixed value has no cell on the lines.
    fixed = [value.lower().startswith("fixed") for _, _, value in parts]
    defaults = [re.sub(r"(?i)^fixed", "", value).strip(" \"'") for _, _, value in parts]
    heading = Row(place, tuple("" if name.lower() == "dummy" else name for name, _, _ in parts))
    lofar = bool({"type", "patch"} & {name.lower() for name in heading.cells})
    if lines and not lofar:  # OSKAR takes commas and blanks alike
        mark = _mark(lines[0][1].partition("#")[0].strip()) if mark in ", " else mark
    words = [] if mark == "," else [word for _, line in lines for word in re.split(r"[\s;\[\]]", line)]
    places = Places(path, [number for number, _ in lines], decimal_mark(words))
    table, count = Table(places, [_split(line, mark) for _, line in lines]), fixed.count(False)
    places.require(
        table.widths <= count,
        lambda n: f"there are {table.widths[n]} values, but the format line has {count}",
    )

    def cells(index: int) -> Sequence[str]:
        given = [""] * len(table) if fixed[index] else table.column(fixed[:index].count(False))
        return [cell or defaults[index] for cell in given] if defaults[index] else given

    listing = Listing.of(heading, cells, places, MAKESOURCEDB if lofar else OSKAR_NAMED)
    # As in DP3, a line with a patch and no name defines the patch, even if it states a flux.
    labels = listing.text("name" if "name" in listing else "flux")
    return listing.only(
        [bool(label) or not patch for label, patch in zip(labels, listing.text("patch"), strict=True)]
    )


def _mark(line: str) -> str:
    bare = re.sub(r"""'[^']*'|"[^"]*"|\[[^\[\]]*\]""", "", line)
    return next((mark for mark in ";,\t" if mark in bare), " ")


def _split(line: str, mark: str) -> Sequence[str]:
    """Cells, with lists in brackets and quoted text kept whole."""
    before, bracket, rest = line.partition("[")
    inside, closed, after = rest.partition("]")
    if mark == " " or (bracket and not closed) or "[" in rest or "#" in line or "'" in line or '"' in line:
        cells = _tokenised(line, mark)
    else:
        cells = before.split(mark)
        if bracket:
            first, *others = after.split(mark)
            cells[-1:] = f"{cells[-1]}[{inside}]{first}", *others
    return trimmed(cells)


def _tokenised(line: str, mark: str) -> list[str]:
    cells = [""]
    for token in _TOKEN.findall(line):
        if token == mark or (mark == " " and token.isspace()):
            cells += [""] if cells[-1] or mark != " " else []
        elif token == "#":
            break
        else:
            cells[-1] += token
    return [cell.strip().strip("\"'").strip() for cell in cells]


def write_makesourcedb(
    sources: Sequence[Source], path: str | Path, frequency: float, centre: Direction | None = None
) -> None:
    """Write WSClean's dialect. `frequency` in Hz is the reference for sources that have none.

    Further columns are written only where DP3 needs them, as WSClean 3.1 does not know them all. Given
    the phase `centre`, shapes need none.
    """
    sources = sources if centre is None else [source.in_plane(centre) for source in sources]
    more = ["OrientationIsAbsolute"] * any(source.absolute and source.major > 0 for source in sources)
    more += ["Q", "U", "V"] * any(any(source.polarisation) for source in sources)
    more += ["RotationMeasure"] * any(map(_follows_spectrum, sources))
    lines = [
        "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, "
        f"ReferenceFrequency='{float(frequency)!r}', MajorAxis, MinorAxis, Orientation"
        + "".join(f", {name}" for name in more)
    ]
    taken: set[str] = set()
    for number, source in enumerate(sources):
        # DP3 needs distinct names, and has no way to quote a separator.
        name = re.sub(r"[^A-Za-z0-9_.+-]", "_", source.name).lstrip("+-") or f"S{number}"
        while name in taken:
            name += f"_{number}"
        taken.add(name)
        further = _further_cells(source) if more else {}
        lines.append(",".join([name, *_cells(source, frequency), *(further[column] for column in more)]))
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


def _follows_spectrum(source: Source) -> bool:
    """DP3 scales Q and U with I only if there is a rotation measure, which may be zero."""
    return any(source.polarisation[:2]) and any(source.spectral_terms) and source.flux != 0


def _further_cells(source: Source) -> dict[str, str]:
    stokes = (repr(float(source.flux * fraction)) for fraction in source.polarisation)
    return dict(zip("QUV", stokes, strict=True)) | {
        "OrientationIsAbsolute": str(bool(source.absolute)).lower(),
        "RotationMeasure": "0" if _follows_spectrum(source) else "",
    }
