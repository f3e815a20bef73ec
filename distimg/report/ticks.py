"""Where the ticks of an axis go, and what they say."""

import math
from collections.abc import Sequence

import numpy as np

from distimg.report.raster import Scale

Ticks = Sequence[tuple[float, str]]

# In seconds of arc or time, and below one second in powers of ten.
_SEXAGESIMAL_STEPS = (
    *(digit * 10.0**power for power in range(-7, 0) for digit in (1, 2, 5)),
    *(count * unit for unit in (1, 60) for count in (1, 2, 5, 10, 15, 30)),
    *(count * 3600 for count in (1, 2, 3, 6, 10, 15, 30)),
)


def number(value: float, digits: int = 3) -> str:
    """A short form, with a true minus sign; a dash if unknown."""
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.{digits}g}") + 0.0  # which also clears the sign of zero
    text = f"{rounded:.0f}" if 10**digits <= abs(rounded) < 1e5 else f"{rounded:.{digits}g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def linear_ticks(low: float, high: float, *, maximum: int = 6, whole: bool = False) -> Ticks:
    """Round values in a range."""
    span = high - low or abs(high) or 1
    power = 10.0 ** math.floor(math.log10(span / maximum))
    step = next(power * digit for digit in (1, 2, 5, 10) if span / (power * digit) <= maximum)
    step = max(step, 1) if whole else step
    counts = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [(count * step, number(count * step, 9 if 1e-4 <= step < 1e4 else 3)) for count in counts]


def log_ticks(low: float, high: float) -> Ticks:
    """Round values on an axis of log₁₀, between two logarithms."""
    if high - low < 0.7:
        return [(math.log10(value), text) for value, text in linear_ticks(10**low, 10**high, maximum=5)]
    digits = (1, 2, 5) if high - low < 2.5 else (1,)
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / 8))
    values = [digit * 10.0**power for power in powers for digit in digits]
    return [(math.log10(value), number(value)) for value in values if low <= math.log10(value) <= high]


def scale_ticks(scale: Scale) -> Ticks:
    """Round values for a colour bar, far enough apart to read."""
    if not scale.knee or scale.high < 8 * scale.knee:
        return linear_ticks(scale.low, scale.high)
    powers = range(math.floor(math.log10(scale.knee)), math.ceil(math.log10(scale.high)) + 1)
    ticks: list[float] = []
    for value in (0.0, *(digit * 10.0**power for digit in (1, 3, 2, 5) for power in powers)):
        apart = np.abs(scale.fraction(ticks) - scale.fraction(value)) > 0.1
        if scale.low <= value <= scale.high and apart.all():
            ticks.append(value)
    return [(value, number(value)) for value in ticks]


def sexagesimal_step(span: float, maximum: int) -> float:
    """A round step that cuts a span into at most `maximum` parts; both in seconds."""
    return next((step for step in _SEXAGESIMAL_STEPS if span / step <= maximum), _SEXAGESIMAL_STEPS[-1])


def hours(seconds: float, step: float) -> str:
    """A right ascension in seconds of time, as precise as `step`."""
    return _sexagesimal(seconds, step, "hms", 86400)


def degrees(seconds: float, step: float) -> str:
    """A declination in seconds of arc, as precise as `step`."""
    return ("−" if seconds < -step / 2 else "+") + _sexagesimal(abs(seconds), step, "°′″", 1296000)


def _sexagesimal(seconds: float, step: float, marks: str, turn: int) -> str:
    digits = max(0, math.ceil(-math.log10(step) - 1e-9))
    minutes, rest = divmod(round(seconds * 10**digits) % (turn * 10**digits), 60 * 10**digits)
    last = f"{rest / 10**digits:0{digits + 3 if digits else 2}.{digits}f}"
    parts = (f"{minutes // 60:02d}", f"{minutes % 60:02d}", last)
    shown = 1 if step >= 3600 else 2 if step >= 60 else 3
    return "".join(part + mark for part, mark in zip(parts[:shown], marks, strict=False))
