"""FITS headers as text. astropy writes the same, but takes longer to import than a small image to make."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

CARD, BLOCK = 80, 2880
# The columns of a value in the fixed format, and of the text of a HISTORY or COMMENT card.
_VALUE, _TEXT = 20, 72


def header_bytes(cards: Mapping[str, Any]) -> bytes:
    """For values that fit one card, each alone or as (value, comment). HISTORY and COMMENT take any text."""
    lines = []
    for key, entry in cards.items():
        if key in ("HISTORY", "COMMENT"):
            lines += [f"{key} {entry[start : start + _TEXT]}" for start in range(0, len(entry), _TEXT)]
        else:
            value, *comment = entry if isinstance(entry, tuple) else (entry,)
            lines.append(" / ".join([f"{key:8}= {_formatted(value)}", *comment]))
    text = "".join(line.ljust(CARD) for line in [*lines, "END"])
    return (text + " " * (-len(text) % BLOCK)).encode("ascii")


def _formatted(value: Any) -> str:
    if isinstance(value, str):
        return ("'" + value.replace("'", "''").ljust(8) + "'").ljust(_VALUE) if value else "''"
    if isinstance(value, Integral):
        return ("FT"[value] if isinstance(value, bool) else str(value)).rjust(_VALUE)
    if not math.isfinite(value):
        raise ValueError(f"a FITS header cannot hold {value}")
    digits, letter, exponent = str(value).upper().partition("E")
    return (digits[: _VALUE - len(letter + exponent)] + letter + exponent).rjust(_VALUE)
