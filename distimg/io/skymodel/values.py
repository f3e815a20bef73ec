"""What the source list formats share: positions, and the checks on a source."""

import math

from distimg.core.sky import Source
from distimg.core.text.sexagesimal import parse_position
from distimg.io.table import Row

# A source, or the place of one that is left out because its flux is NaN, as failed fits leave it.
Entry = Source | str


def position(row: Row, text: str, *, hours: bool) -> float:
    """Radians, from a sexagesimal position or a number with a unit."""
    try:
        return parse_position(text.replace(",", "."), hours=hours)
    except ValueError as error:
        raise row.error(f"{'right ascension' if hours else 'declination'} {error}") from None


def right_ascension(row: Row, radians: float) -> float:
    if abs(radians) > 2 * math.pi + 1e-9:
        raise row.error(f"right ascension {math.degrees(radians):.6g}° is beyond 360°")
    return radians % (2 * math.pi)


def checked(row: Row, source: Source) -> Source:
    if abs(source.dec) > math.pi / 2 + 1e-12:
        raise row.error(f"declination {math.degrees(source.dec):.6g}° is beyond 90°")
    if not (0 <= source.minor <= math.pi and 0 <= source.major <= math.pi):
        raise row.error("the axes of a Gaussian must be between 0 and 180°")
    if any(source.spectral_terms) and not 0 < source.reference_frequency < math.inf:
        raise row.error("a spectral index needs a positive reference frequency")
    return source
