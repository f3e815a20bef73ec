"""Option types for angles, times, frequencies and lengths: a bare number, or text with a unit."""

import math
import re
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from distimg.core.text.sexagesimal import parse_position
from distimg.core.text.units import parse_angle, parse_frequency


def _from_text(parse: Callable[[str], float]) -> BeforeValidator:
    def convert(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        try:
            return float(value)
        except ValueError:
            return parse(value)

    return BeforeValidator(convert)


def _with_units(example: str, **units: float) -> BeforeValidator:
    def parse(text: str) -> float:
        match = re.fullmatch(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]+)", text.strip().lower())
        if not match or match[2] not in units:
            raise ValueError(f"{text!r} is not a number with a unit, such as {example}")
        return float(match[1]) * units[match[2]]

    return _from_text(parse)


def _plausible(time: datetime) -> datetime:
    if not 1950 <= time.year <= 2200:
        raise ValueError(f"{time.isoformat()} is not between 1950 and 2200")
    return time


# Angles are held in degrees, so that a validated model can be dumped and validated again.
Degrees = Annotated[float, _from_text(lambda text: math.degrees(parse_angle(text)))]
RightAscension = Annotated[float, _from_text(lambda text: math.degrees(parse_position(text, hours=True)))]
Declination = Annotated[float, _from_text(lambda text: math.degrees(parse_position(text, hours=False)))]
Seconds = Annotated[float, _with_units("10ms, 30s or 12h", us=1e-6, ms=1e-3, s=1, min=60, h=3600)]
Hertz = Annotated[float, _from_text(parse_frequency)]
Metres = Annotated[float, _with_units("30m or 2.5km", m=1, km=1e3)]
Time = Annotated[datetime, AfterValidator(_plausible)]
