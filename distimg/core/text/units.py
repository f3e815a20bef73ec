"""Angles, fluxes, frequencies and byte counts as users type them."""

import math
import re

DEGREE = math.radians(1)
ARCSEC = math.pi / 648000

_ANGLES = {
    1.0: "rad radian radians",
    1e-3: "mrad",
    1e-6: "urad",
    3600 * ARCSEC: "deg degree degrees d °",
    60 * ARCSEC: "arcmin amin arcminute arcminutes ' ′",
    ARCSEC: 'arcsec asec arcsecond arcseconds " ″',
    1e-3 * ARCSEC: "mas masec milliarcsec milliarcsecond milliarcseconds",
    1e-6 * ARCSEC: "uas µas microarcsec",
}
_FLUXES = {1.0: "jy", 1e-3: "mjy", 1e-6: "ujy µjy", 1e-9: "njy"}
_BYTES = {1.0: "b"} | {
    float(base**power): names.format(letter)
    for power, letter in enumerate("kmgt", start=1)
    for base, names in ((1000, "{0} {0}b"), (1024, "{0}ib"))
}
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*")


def _parse(text: str, units: dict[float, str], example: str) -> float:
    match = _QUANTITY.fullmatch(text.lower().replace("\N{GREEK SMALL LETTER MU}", "\N{MICRO SIGN}"))
    for factor, names in units.items():
        if match and match[2] in names.split() and math.isfinite(float(match[1]) * factor):
            return float(match[1]) * factor
    raise ValueError(f"{text!r} is not a number with a unit, such as {example}")


def parse_angle(text: str) -> float:
    """Radians, from text such as `2arcsec`."""
    return _parse(text, _ANGLES, "2arcsec, 1.5arcmin or 0.1deg")


def parse_flux(text: str) -> float:
    """Janskys, from a bare number or text such as `3mJy`."""
    try:
        return float(text)
    except ValueError:
        return _parse(text, _FLUXES, "0.003 or 3mJy")


def parse_frequency(text: str) -> float:
    """Hertz, from text such as `1.4GHz`."""
    return _parse(text, {1.0: "hz", 1e3: "khz", 1e6: "mhz", 1e9: "ghz"}, "195kHz or 1.4GHz")


def parse_bytes(text: str) -> int:
    """Bytes, from text such as `4GB` or `512MiB`."""
    return int(_parse(text, _BYTES, "4GB or 512MiB"))


def format_angle(radians: float) -> str:
    """A short form that `parse_angle` reads."""
    for unit, size in (("deg", 3600 * ARCSEC), ("arcmin", 60 * ARCSEC), ("arcsec", ARCSEC)):
        if abs(radians) >= size * (0.1 if unit == "arcsec" else 1):
            return f"{radians / size:.4g}{unit}"
    return f"{radians / ARCSEC * 1e3:.4g}mas"


def format_bytes(count: float) -> str:
    """A short form for messages."""
    for unit, size in (("TB", 1e12), ("GB", 1e9)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count / 1e6:.0f} MB" if count >= 999_500 else f"{count / 1e3:.3g} kB"
