"""What an imaging run hands to the writers and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.observation import Header
from distimg.core.sky import Source

# An image is rough if its rms is over this many times the thermal noise. Nulling a quarter of the dimensions
# costs 1.35, the measure is good to 1.1, and an image's own rms scatters by up to 1.2 with few baselines.
ROUGH = 1.8
# What RFI leaves is not Gaussian. At this factor, even noise puts one flux in twenty 3σ from the truth.
ROUGH_AFTER_RFI = 1.5


@dataclass(frozen=True)
class Cycle:
    """The residual after one major cycle. Entry 0 is the state before deconvolution."""

    peak: float
    rms: float
    model_flux: float
    components: int
    mean_rank: float


@dataclass(eq=False)
class Gains:
    """Self-calibration solutions: measured[i, j] = g[i] · true[i, j] · conj(g[j])."""

    values: Array  # (interval, polarisation, antenna) complex; 1 where flagged
    flagged: Array  # (interval, polarisation, antenna) could not be solved
    reference: Array  # (interval, polarisation) index of the antenna with zero phase; −1 if none
    times: Array  # (interval,) centres in UTC MJD seconds
    solint: int  # integrations per interval

    def pols(self, header: Header) -> tuple[str, ...]:
        """The names along the polarisation axis. One solution for both hands is called I."""
        return header.pols[: header.polarisations] if self.values.shape[1] == header.polarisations else ("I",)


@dataclass(frozen=True)
class Track:
    """One transmitter over a stretch of time and frequency. NaN is what the data cannot tell."""

    kind: str  # fixed, moving, celestial or unknown
    azimuth: float  # radians east of north, from the antennas' mean place
    elevation: float
    distance: float  # metres
    start: float  # UTC MJD seconds
    end: float
    low: float  # Hz
    high: float
    inr: float  # its power in an antenna over the noise power; not in dB
    error: float = 0.0  # radians: the standard error of its direction, seen from above


def stokes_name(image: str, stokes: str) -> str:
    """The key of one Stokes parameter's image in a plane."""
    return image if stokes == "I" else f"{image}_{stokes}"


@dataclass(eq=False)
class Plane:
    """The images of one output channel, each (y, x) and NaN off the sky.

    `images` always has dirty, psf and image; model and residual after deconvolution; response after
    filtering; and `unfiltered`, the dirty image before it, for the report. A plane without data is NaN.
    There may be spectral_index, those of a primary beam, and those of Q, U and V; see `stokes_name`.
    """

    frequency: float
    bandwidth: float
    images: Mapping[str, Array]  # those of a finished plane may be on disk, so take one at a time
    beam: Beam | None  # None for a plane without data
    rms: float
    stop_reason: str
    cycles: list[Cycle] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    gains: Gains | None = None
    terms: int = 1  # in the model's spectra
    scales: list[float] = field(default_factory=list)  # the widths of its components, in radians


@dataclass(eq=False)
class Diagnostics:
    """What the filter saw and did, per covariance matrix."""

    rank: Array  # (integration, channel, pol) dimensions nulled; −1 where there are no data
    abandoned: Array  # (integration, channel, pol) flagged because it could not be saved
    eigenvalue: Array  # (integration, channel, pol) the largest of data less sky model, diagonal 1; or NaN


@dataclass(eq=False)
class Products:
    """The result of imaging one observation."""

    header: Header  # as imaged; its centre is the centre of the grid
    grid: Grid
    planes: list[Plane]
    sources: list[Source] | None  # brightest first; None unless deconvolved
    diagnostics: Diagnostics | None  # None without a filter
    summary: dict[str, Any]  # the content of summary.json
    transmitters: list[Track] = field(default_factory=list)  # one for each stretch of time
    stokes: str = "I"  # the parameters that were asked for
    continuum: Plane | None = None  # of the whole band, if the planes were joined
