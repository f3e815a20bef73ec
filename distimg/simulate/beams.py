"""Primary beams, the same for every antenna and feed. They share no code with the imager's, to check it."""

import math
from dataclasses import dataclass

import numpy as np
from pydantic import TypeAdapter, ValidationError

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.text.quantities import Degrees, Metres


@dataclass(frozen=True)
class GaussianBeam:
    fwhm: float  # radians, of the power
    frequency: float  # at which it has that width

    @property
    def diameter(self) -> float:
        """Metres across the dish that has this beam, with the usual taper: FWHM = 1.13 λ / D."""
        return 1.13 * LIGHT_SPEED / self.frequency / self.fwhm

    def power(self, angles: Array, frequencies: Array) -> Array:
        """(channel, angle) at radians from the pointing centre."""
        return np.exp2(-((2 * np.outer(frequencies / self.frequency, angles) / self.fwhm) ** 2))


@dataclass(frozen=True)
class AiryBeam:
    """An evenly lit dish, which sees nothing behind it."""

    diameter: float  # metres

    def power(self, angles: Array, frequencies: Array) -> Array:
        """(channel, angle) at radians from the pointing centre."""
        from scipy.special import j1

        x = np.maximum(np.pi * self.diameter / LIGHT_SPEED * np.outer(frequencies, np.sin(angles)), 1e-30)
        return (2 * j1(x) / x) ** 2 * (angles < np.pi / 2)


def parse_beam(text: str, frequency: float) -> GaussianBeam | AiryBeam | None:
    """The beam that a scene's `primary_beam` names, for a band whose middle is `frequency`."""
    kind, _, size = text.strip().lower().partition(":")
    try:
        if kind == "none" and not size:
            return None
        if kind == "gaussian" and 1e-6 <= (fwhm := TypeAdapter(Degrees).validate_python(size)) <= 360:
            return GaussianBeam(math.radians(fwhm), frequency)
        if kind == "airy" and 1e-3 <= (diameter := TypeAdapter(Metres).validate_python(size)) <= 1e4:
            return AiryBeam(diameter)
    except ValidationError:
        pass
    raise ValueError(
        f"{text[:60]!r} is not none, gaussian:FWHM up to 360deg or airy:DIAMETER up to 10km, "
        "such as gaussian:50arcmin or airy:13.5m"
    )
