"""Options for reading, imaging and computing, declared once for the command line, workflows and Python."""

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
)

from distimg.core.errors import InputError, did_you_mean
from distimg.core.text.sexagesimal import parse_position
from distimg.core.text.units import parse_angle, parse_bytes, parse_flux, parse_frequency
from distimg.core.text.uvrange import UvRange

# Time and memory grow with the square of each.
MAX_TERMS, MAX_SCALES = 8, 16
# A thousandth of the pixels of space VLBI, which are the finest in use.
FINEST_SCALE = parse_angle("0.001uas")
# No count or quantity is this long, and Python cannot convert much longer ones.
_ENDLESS_NUMBER = re.compile(r"\d{100}")
_DIAMETER = re.compile(r"(?=.*[1-9])\d{1,4}\.?\d*\s*m")  # in metres, and not zero


def _range(text: str) -> str:
    if not re.fullmatch(r"\d*:\d*|\d+", text):
        raise ValueError(f"{text!r} is not a range such as 10:20 (counted from 0, end excluded)")
    return text


def _scale(text: str) -> str:
    if not FINEST_SCALE <= parse_angle(text) < 1:
        raise ValueError(f"{text!r} is not a usable pixel size, from 0.001uas to 1rad")
    return text


def _weight(text: str) -> str:
    if not re.fullmatch(r"natural|uniform|briggs:[-+]?(\d\.?\d*|\.\d+)", text):
        raise ValueError(f"{text!r} is not natural, uniform or briggs:R with a robustness R such as -0.5")
    return text


def _memory(text: str) -> str:
    if parse_bytes(text) <= 0:
        raise ValueError(f"{text!r} is not a positive amount")
    return text


def _rank(value: Any) -> Any:
    if value != "auto" and not str(value).isdecimal():
        raise ValueError(f"{value!r} is not auto or a number of transmitters")
    return value if value == "auto" else int(value)


def _terms(value: Any) -> Any:
    if value != "auto" and str(value) not in map(str, range(1, MAX_TERMS + 1)):
        raise ValueError(f"{value!r} is not auto or a number from 1 to {MAX_TERMS}")
    return value if value == "auto" else int(value)


def parse_scales(text: str) -> list[float] | None:
    """The widths in radians that --scales lists; None for auto."""
    if text in ("auto", "none"):
        return None if text == "auto" else [0.0]
    try:
        widths = sorted({0.0 if word.strip() == "0" else parse_angle(word) for word in text.split(",")})
    except ValueError:
        widths = []
    if not 0 < len(widths) <= MAX_SCALES or widths[0] < 0:
        raise ValueError(f"{text!r} is not auto, none or up to {MAX_SCALES} sizes such as 0,20arcsec,1arcmin")
    return widths


def parse_centre(text: str) -> tuple[float, float]:
    """Right ascension and declination in radians. Plain numbers are degrees."""
    words = [word.strip() for word in text.split(",")]
    words = [f"{word}deg" if re.fullmatch(r"[-+]?\d+\.?\d*", word) else word for word in words]
    if len(words) == 2:
        ra, dec = parse_position(words[0], hours=True), parse_position(words[1], hours=False)
        if abs(dec) <= math.pi / 2 and abs(ra) <= 2 * math.pi:
            return ra % (2 * math.pi), dec
    raise ValueError(f"{text!r} is not a position such as 12h30m49.4s,+12d23m28s or 187.706deg,12.391deg")


def stokes_of(pol: str) -> str:
    """The Stokes parameters that --pol names, in their order; empty for a correlation.

    A FITS axis has even steps, so three that have none become all four.
    """
    letters = set(pol.upper()) - {",", " "}
    stokes = "".join(each for each in "IQUV" if each in letters) if letters <= set("IQUV") else ""
    return "IQUV" if stokes in ("IQV", "IUV") else stokes


def _width(text: str) -> None:
    if not 0 < parse_angle(text) < 1:
        raise ValueError(f"{text!r} is not a usable width")


def _primary_beam(value: Any) -> Any:
    """Anything that does not name a kind of beam is a file."""
    kind, colon, size = str(value).partition(":")
    if isinstance(value, Path) or kind.lower() not in ("none", "auto", "meerkat", "airy", "gaussian"):
        return Path(value) if isinstance(value, str) else value
    kind = kind.lower()
    if bool(colon) != (kind in ("airy", "gaussian")) or (kind == "airy" and not _DIAMETER.fullmatch(size)):
        raise ValueError(
            f"{value!r} is not none, auto, meerkat, airy:13.5m, gaussian:50arcmin or a FITS file"
        )
    if kind == "gaussian":
        width, at, frequency = size.partition("@")
        _width(width)
        if at and not parse_frequency(frequency) > 0:
            raise ValueError(f"{frequency!r} is not a frequency such as 1.4GHz")
    return kind + colon + size


def _checked(parse: Callable[[str], Any]) -> AfterValidator:
    """For text that stays as it was typed."""
    return AfterValidator(lambda text: (parse(text), text)[1])


def _column(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", text):
        raise ValueError(f"{text!r} is not a column name such as CORRECTED_DATA")
    return text


def _listed(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


Range = Annotated[str, AfterValidator(_range)]
Names = Annotated[str, BeforeValidator(_listed)]
Flux = Annotated[float, BeforeValidator(lambda value: parse_flux(value) if isinstance(value, str) else value)]


class Options(BaseModel):
    """A group of options."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any], where: str = "") -> Self:
        """Validate users' values, with `where` (such as a file name) at the start of any message."""
        prefix = f"{where}: " if where else ""
        given = {name.replace("-", "_"): value for name, value in values.items()}
        for name in sorted(given.keys() - cls.model_fields.keys()):
            raise InputError(f"{prefix}unknown option '{name}'{did_you_mean(name.lower(), cls.model_fields)}")
        for name, value in given.items():
            if isinstance(value, str) and _ENDLESS_NUMBER.search(value):
                raise InputError(f"{prefix}option '{name}': the number has too many digits")
        try:
            return cls(**given)
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            if first["type"] != "value_error":
                cause += f", not {first['input']!r}"
            raise InputError(f"{prefix}option '{first['loc'][0]}': {cause}") from None


class ReadOptions(Options):
    """Which data to read."""

    epochs: Range | None = Field(None, description="integrations A:B, counted from 0, B excluded")
    channels: Range | None = Field(None, description="channels A:B, by rising frequency, B excluded")
    field: Names | None = Field(None, description="field name or number; or several that share a direction")
    spw: Names | None = Field(None, description="spectral window numbers, such as 0,2")
    pol: str = Field("I", description="I (the mean of XX and YY, or RR and LL), one of those, or any of IQUV")
    data_column: str | None = Field(None, description="column; CORRECTED_DATA if there is one, else DATA")
    station: str | None = Field(None, description="LOFAR station, such as RS509")
    antenna_set: str | None = Field(None, description="LOFAR antenna set, such as LBA_OUTER")
    subband: int | None = Field(None, ge=0, le=511, description="LOFAR subband number")
    rcu_mode: int | None = Field(None, ge=1, le=7, description="LOFAR receiver mode")
    caltable: Path | None = Field(None, description="LOFAR station calibration table")
    hba_dipoles: str | None = Field(
        None, description="LOFAR dipoles on in each tile: generic, all, or a hexadecimal digit per tile"
    )

    @property
    def stokes(self) -> str:
        """See `stokes_of`."""
        return stokes_of(self.pol)

    @property
    def polarised(self) -> bool:
        """Whether any of Q, U and V is wanted."""
        return self.stokes not in ("", "I")


class ImageOptions(ReadOptions):
    """How to filter and image."""

    size: int | None = Field(None, ge=8, le=10**9, description="pixels on a side; chosen from the array")
    scale: Annotated[str, AfterValidator(_scale)] | None = Field(
        None, description="pixel size, such as 2arcsec; chosen from the array"
    )
    all_sky: bool = Field(False, description="image from horizon to horizon about the zenith")
    method: Literal["clean", "dirty", "aml", "mvdr", "aar"] = Field("clean", description="the estimator")
    filter: Literal["project", "subtract", "whiten", "reference", "none"] = Field(
        "project", description="the spatial filter"
    )
    rank: Annotated[Literal["auto"] | int, BeforeValidator(_rank)] = Field(
        "auto", description="auto, or the number of transmitters"
    )
    reference_antennas: Names | None = Field(None, description="names or numbers, for --filter reference")
    weight: Annotated[str, AfterValidator(_weight)] = Field(
        "natural", description="natural, uniform or briggs:R"
    )
    taper: Annotated[str, _checked(_width)] | None = Field(
        None, description="smooth the image with a Gaussian of this FWHM, such as 30arcsec, by a uv taper"
    )
    uv_range: Annotated[str, _checked(UvRange.parse)] | None = Field(
        None, description="baselines to use, MIN:MAX in m, km, lambda or klambda"
    )
    centre: Annotated[Names, _checked(parse_centre)] | None = Field(
        None, description="the image's centre, RA,DEC; by default the phase centre"
    )
    niter: int = Field(100000, ge=0, description="maximum number of CLEAN iterations, or of AML sources")
    gain: float = Field(0.1, gt=0, le=1, description="fraction of the peak that a minor iteration removes")
    mgain: float | None = Field(
        None, gt=0, le=1, description="fraction of the peak that a major cycle removes; adapts to the PSF"
    )
    nmiter: int = Field(30, ge=1, description="maximum number of major cycles")
    threshold: Flux = Field(0.0, ge=0, description="stop at this residual flux, such as 3mJy")
    auto_threshold: float | None = Field(
        None, ge=0, description="stop at this many σ; by default 1, within the automatic mask"
    )
    auto_mask: float | None = Field(
        None,
        gt=0,
        description="clean deeper only where this many σ were found; 5 unless a threshold is given",
    )
    scales: Annotated[Names, _checked(parse_scales)] = Field(
        "auto", description="multi-scale CLEAN: auto, none, or FWHMs such as 0,20arcsec,1arcmin"
    )
    spectral_terms: Annotated[Literal["auto"] | int, BeforeValidator(_terms)] = Field(
        "auto", description="auto, or the number of terms in each component's spectrum; 1 is flat"
    )
    mask: Path | None = Field(None, description="FITS image; sources are sought where it is not zero")
    refine: Literal["joint", "sequential", "likelihood"] = Field(
        "joint", description="how CLEAN's sources are fitted: least squares, one at a time, or likelihood"
    )
    selfcal: Literal["none", "phase", "complex"] = Field("none", description="solve for antenna gains")
    solint: int = Field(1, ge=1, le=10**15, description="integrations per gain solution")
    sky_model: Path | None = Field(
        None, description="input sky model: the starting model, kept safe from the filter"
    )
    channels_out: int = Field(1, ge=1, le=10**9, description="image planes over frequency")
    join_channels: bool = Field(
        False, description="deconvolve the whole band first, and start each plane from that"
    )
    primary_beam: Annotated[str | Path, BeforeValidator(_primary_beam)] = Field(
        "none", description="none, auto, airy:13.5m, gaussian:50arcmin, meerkat or a FITS file"
    )
    report: bool = Field(True, description="write report.html")

    @property
    def deconvolves(self) -> bool:
        """Whether the method gives a model, a residual and a source list."""
        return self.method in ("clean", "aml")


ONLY_FOR_IMAGES = ("taper", "uv_range", "centre", "join_channels", "primary_beam")


class FilterOptions(ImageOptions):
    """Where the filtered data go."""

    output_column: Annotated[str, AfterValidator(_column)] | None = Field(
        None, description="column of the copied Measurement Set to write; by default the one that is read"
    )

    @field_validator(*ONLY_FOR_IMAGES)
    @classmethod
    def _only_for_images(cls, value: Any) -> Any:
        if value not in (None, False, "none"):
            raise ValueError("it shapes an image, and filter makes none")
        return value


class Resources(Options):
    """Where to compute."""

    threads: int | None = Field(
        None, ge=1, le=10**6, description="threads in all; the CPUs this process may use"
    )
    workers: int | None = Field(
        None, ge=1, le=10**4, description="worker processes; by default, threads in this one"
    )
    memory: Annotated[str, AfterValidator(_memory)] | None = Field(
        None, description="bound on the whole local run, such as 4GB"
    )
    scheduler: str | None = Field(None, description="address of a running Dask scheduler")


def flag_words(name: str, value: object) -> list[str]:
    """The words that give an option its value."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return [f"--{flag}" if value else f"--no-{flag}"]
    return [f"--{flag}={value}"] if str(value).startswith("-") else [f"--{flag}", str(value)]


def resolve_range(text: str | None, length: int, what: str, name: str) -> slice:
    """The slice that a range option selects from an axis of `length`, in the file `name`."""
    if text is None:
        return slice(0, length)
    first, colon, last = text.partition(":")
    start = int(first or 0)
    stop = min(int(last or length) if colon else start + 1, length)
    if start >= stop:
        raise InputError(f"{name}: --{what} {text} selects nothing; there are {length} {what}")
    return slice(start, stop)
