"""A scene: everything that decides a simulated observation. docs/simulate.md lists the keys."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, Self, get_args

from pydantic import Field, ValidationError, field_validator, model_validator

from distimg.core.errors import InputError, did_you_mean
from distimg.core.options import Options
from distimg.core.text.quantities import Declination, Hertz, RightAscension, Seconds, Time
from distimg.core.text.units import format_bytes
from distimg.simulate.arrays import WSRT
from distimg.simulate.beams import parse_beam
from distimg.simulate.tables import (
    MAX_SOURCES,
    ArrayTable,
    Bandpass,
    GainErrors,
    Interferer,
    Noise,
    Population,
    Reference,
    SourceTable,
)

MAX_HEADER_BYTES = 1e9
MAX_CUBE_BYTES = 1e13
MAX_SAMPLES = 10**15
_DEFAULT_SAMPLES = 1000
# Keys that io.scene.read_scene replaces with the content of a file.
_FILE_KEYS = {"Scene": ("sky_model",), "ArrayTable": ("file",)}


class Scene(Options):
    """An array, a sky, interferers and a way of observing them."""

    name: str = "simulation"
    seed: int = Field(0, ge=0)
    ra: RightAscension = Field(32.0, ge=-360, le=360)
    dec: Declination = Field(60.0, ge=-90, le=90)
    all_sky: bool = False
    start: Time | None = None
    duration: Seconds = Field(43200.0, ge=1e-3, le=1e8)
    epochs: int = Field(100, ge=1, le=10**9)
    frequency: Hertz = Field(1.4e9, ge=1e5, le=1e13)
    channels: int = Field(1, ge=1, le=10**9)
    channel_width: Hertz = Field(1e6, ge=1e-3)
    samples: int = Field(_DEFAULT_SAMPLES, ge=1, le=MAX_SAMPLES)
    integration_time: Seconds | None = Field(None, ge=1e-4, le=1e8)
    scans: int | None = Field(None, ge=1)
    smearing: bool | None = None
    hands: int = 1
    primary_beam: str = "none"
    exact: bool = False
    precision: Literal["single", "double"] = "single"
    autocorrelations: bool = True
    flagged: float = Field(0.0, ge=0, le=1)
    array: ArrayTable = Field(default_factory=lambda: ArrayTable.parse({}))
    noise: Noise = Field(default_factory=lambda: Noise.parse({}))
    gains: GainErrors = Field(default_factory=lambda: GainErrors.parse({}))
    bandpass: Bandpass | None = None
    reference: Reference = Field(default_factory=lambda: Reference.parse({}))
    population: Population | None = None
    sources: tuple[SourceTable, ...] = Field((), max_length=MAX_SOURCES)
    interferers: tuple[Interferer, ...] = Field((), max_length=64)

    @property
    def feeds(self) -> int:
        """Receivers per antenna: X, or X and Y."""
        return min(self.hands, 2)

    @property
    def exposure(self) -> float:
        """Seconds per integration, however they were given."""
        return self.integration_time or self.samples / self.channel_width

    @property
    def sample_count(self) -> int:
        """Samples per covariance, however they were given."""
        return round(self.integration_time * self.channel_width) if self.integration_time else self.samples

    @property
    def smeared(self) -> bool:
        """Whether transmitters are averaged over each integration and channel."""
        return self.integration_time is not None if self.smearing is None else self.smearing

    @field_validator("hands")
    @classmethod
    def _correlations(cls, hands: int) -> int:
        if hands not in (1, 2, 4):
            raise ValueError("must be 1 (XX), 2 (XX and YY) or 4 (with XY and YX)")
        return hands

    @field_validator("primary_beam")
    @classmethod
    def _beam(cls, text: str) -> str:
        parse_beam(text, 1.0)
        return text

    @model_validator(mode="after")
    def _feasible(self) -> Self:
        antennas = (self.array.antennas or len(self.array.positions or WSRT)) + self.reference.count
        header = self.epochs * (56 * antennas + 8 * self.channels)
        header += 32 * antennas * self.channels * (self.bandpass is not None)
        cube = 8 * self.epochs * self.channels * self.hands * antennas**2
        if header > MAX_HEADER_BYTES or cube > MAX_CUBE_BYTES:
            raise ValueError(
                f"{antennas} antennas, {self.epochs} epochs and {self.channels} channels need "
                f"{format_bytes(header)} of memory and {format_bytes(cube)} of storage; the limits are "
                f"{format_bytes(MAX_HEADER_BYTES)} and {format_bytes(MAX_CUBE_BYTES)}"
            )
        if self.channels * self.channel_width > 2 * self.frequency:
            raise ValueError("the band reaches below 0 Hz; lower channels or channel_width")
        return self

    @model_validator(mode="after")
    def _timing(self) -> Self:
        if not 1 <= self.sample_count <= MAX_SAMPLES:
            raise ValueError(f"integration_time × channel_width must give 1 to {MAX_SAMPLES:.0e} samples")
        if self.samples not in (_DEFAULT_SAMPLES, self.sample_count):
            raise ValueError("give only one of samples and integration_time")
        if self.scans and self.scans > self.epochs:
            raise ValueError(f"{self.scans} scans need at least as many epochs, not {self.epochs}")
        if self.scans and self.exposure < 1e-4:  # times are held to a microsecond
            raise ValueError("scans need integrations of at least 0.1ms; give integration_time")
        if self.scans or self.integration_time:
            scans = self.scans or self.epochs
            needed = scans * math.ceil(self.epochs / scans) * self.exposure
            if needed > self.duration * (1 + 1e-12):
                raise ValueError(f"the integrations need a duration of {needed:g}s, not {self.duration:g}s")
        for number, table in enumerate(self.interferers, 1):
            if self.smeared and table.sweep is not None:
                raise ValueError(f"key 'interferers[{number}].sweep': with smearing, give speed instead")
            if table.at is not None and table.at >= self.epochs:
                raise ValueError(f"key 'interferers[{number}].at': the last epoch is {self.epochs - 1}")
        return self

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> Self:
        """Validate a plain dict. Messages start with `where` and name the key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            # A misspelt key also leaves the right one missing; the spelling is the cause.
            first = min(error.errors(), key=lambda entry: entry["type"] != "extra_forbidden")
            raise InputError((f"{where}: " if where else "") + _explain(first)) from None

    def changed(self, **values: Any) -> Self:
        """A copy with some top-level keys replaced."""
        return self.parse(self.model_dump() | values)

    def twin(self) -> Self:
        """The same scene, down to the noise voltages, without the interferers."""
        return self.changed(interferers=())


def _explain(error: Mapping[str, Any]) -> str:
    place = error["loc"]
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in place)[1:]
    if error["type"] == "extra_forbidden":
        return f"unknown key '{key}'{_hint(place)}"
    if error["type"] == "missing":
        return f"key '{key}' is missing"
    cause = error["msg"].removeprefix("Value error, ")
    if error["type"] == "tuple_type":
        cause = f"must be a list; start each table of a list with [[{'.'.join(_names(place))}]]"
    elif error["type"] == "model_type":
        cause = "must be a table"
    elif error["type"] != "value_error":
        cause += f", not {repr(error['input'])[:60]}"
    return f"key '{key}': {cause}" if key else cause


def _names(place: Sequence[Any]) -> list[str]:
    return [part for part in place if isinstance(part, str)]


def _hint(place: Sequence[Any]) -> str:
    table: type[Options] = Scene
    for name in _names(place[:-1]):
        table = next(_tables(table.model_fields[name].annotation))
    # TOML gives every key after a [table] line to that table.
    if table is not Scene and place[-1] in (*Scene.model_fields, *_FILE_KEYS["Scene"]):
        return "; it belongs at the top, before the first [table]"
    known = [*table.model_fields, *_FILE_KEYS.get(table.__name__, ())]
    if place[-1] in known:
        return "; files are read only for scenes that come from a file"
    return did_you_mean(str(place[-1]).lower(), known, f"the keys are {', '.join(known)}")


def _tables(annotation: Any) -> Iterator[type[Options]]:
    for kind in get_args(annotation) or (annotation,):
        if isinstance(kind, type) and issubclass(kind, Options):
            yield kind
