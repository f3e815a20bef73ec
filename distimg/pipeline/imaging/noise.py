"""An image's noise against thermal noise, and what to say when it is well above."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from distimg.core.products import ROUGH, ROUGH_AFTER_RFI, Plane, Track, stokes_name
from distimg.equation.data import Data
from distimg.equation.solution import UNDECIDED
from distimg.kernels.restoring import robust_rms
from distimg.pipeline.imaging.framing import BEAMFORMERS
from distimg.report.numbers import times
from distimg.report.verdict import AS_ROUGH
from distimg.solvers.solve import Outcome

# An image of noise has the rms that its visibilities' scatter gives, to 20% with few baselines.
ROUGHER_THAN_SCATTER = 2.0
# What a removed transmitter costs is named from this factor on the noise: half way to `ROUGH`.
COSTLY = sqrt(ROUGH)
# The visibilities of 25 equal sources have this rms over the image's peak. RFI, being outside it, gives more.
CROWDED_SKY = 5.0


@dataclass(frozen=True)
class Noise:
    """Of one plane, in flux per beam."""

    rms: float
    thermal: float  # NaN if it is not known
    scatter: float  # the rms if the residual visibilities were incoherent
    cleaned: bool
    shallow: bool  # deconvolution stopped on a limit that the user can lift
    explained: bool  # the sources in the image could account for the visibilities' scatter
    comparable: bool = True  # its method weights the data as `thermal` does
    filtered: bool = False  # RFI was removed
    all_sky: bool = False  # no image could be wider
    counted: bool = True  # the rank was not given

    @property
    def excess(self) -> float:
        """The rms over that of noise, if that is enough for a warning; otherwise 0."""
        loud = self.scatter > ROUGH * self.thermal and not self.explained
        if self.rms > (ROUGH_AFTER_RFI if self.filtered else ROUGH) * self.thermal and (self.cleaned or loud):
            return self.rms / self.thermal
        rough = self.cleaned and self.rms > ROUGHER_THAN_SCATTER * self.scatter > 0
        return self.rms / self.scatter if rough else 0.0

    @property
    def cancels(self) -> bool:
        """Whether the residual visibilities hold more than noise, which averages out of the image."""
        return self.cleaned and self.scatter > COSTLY * self.rms


def measure_noise(data: Data, outcome: Outcome, rms: float) -> Noise:
    """Of a plane whose residual image has this `rms`."""
    options, residual = outcome.cycles.options, outcome.residual
    limited = outcome.stop_reason in ("niter", "nmiter") or options.threshold > residual.rms
    comparable = options.method not in BEAMFORMERS
    thermal = outcome.thermal if comparable else np.nan
    nulling = noise_factor(len(data.header.antennas), outcome.state.counts.mean_rank)
    if thermal > ROUGH * nulling * residual.gridded.noise > 0:
        # Noise cannot exceed the visibilities' whole scatter, so RFI spoilt the measurement.
        thermal = np.nan
    cleaned = options.deconvolves
    scatter, count = residual.gridded.noise, data.header.samples.size * data.header.baselines
    explained = scatter * sqrt(2 * count) < CROWDED_SKY * residual.peak
    shallow, filtered = limited or options.mask is not None, outcome.state.counts.mean_rank > UNDECIDED
    return Noise(
        rms,
        thermal,
        scatter,
        cleaned,
        shallow,
        explained,
        comparable,
        filtered,
        data.setup.grid.all_sky,
        options.rank == "auto",
    )


LINE_WARNING = (
    "Beside the RFI, the data hold something that changes with frequency or time, such as an extended line. "
    "The sky model lacks it, so the filters can bias its flux by a tenth. For a line, use --channels-out."
)
UNKNOWN_NOISE_WARNING = (
    "A transmitter is as strong as the noise, and there are no autocorrelations. The thermal noise then "
    "includes any that the RFI adds, so the image can be far noisier than one of a quiet band."
)


def noise_factor(antennas: int, rank: float = 1) -> float:
    """By which nulling so many dimensions raises the noise; infinite if it leaves nothing."""
    left = max(antennas - rank, 0) ** 2 - antennas
    return sqrt((antennas**2 - antennas) / left) if left > 0 else np.inf


def noise_rise(antennas: int, rank: float) -> str:
    """`noise_factor` in words. Whitening counts more dimensions than nulls could take."""
    factor = noise_factor(antennas, rank)
    return f"{factor:.2f} times" if np.isfinite(factor) else "several times"


def noise_warning(
    planes: list[Noise], transmitters: list[Track] | None, antennas: int, mean_rank: float
) -> str | None:
    """About the roughest plane, or else those that cannot be judged. No filter gives no `transmitters`."""
    if not (rough := [plane for plane in planes if plane.excess]):
        return _unjudged(planes)
    worst = max(rough, key=lambda plane: plane.excess)
    subject = "The residual image" if worst.cleaned else "The image"
    where = f" in the worst plane ({len(rough)} of {len(planes)} are rough)" if len(planes) > 1 else ""
    opening = f"{subject} is {times(worst.excess)} {AS_ROUGH} alone would make it{where}."
    return " ".join([opening, *_causes(worst, transmitters, antennas, mean_rank)])


def polarised_noise_warning(plane: Plane, stokes: str) -> str | None:
    """About the parameters whose residuals are rough beside that of Stokes I, which has the same noise."""
    rough = [
        each
        for each in stokes.removeprefix("I")
        if (name := stokes_name("residual", each)) in plane.images
        and robust_rms(plane.images[name]) > ROUGH * plane.rms > 0
    ]
    if not rough:
        return None
    return (
        f"The residual in Stokes {' and '.join(rough)} is over {ROUGH:g} times as rough as that in Stokes I. "
        "Polarised RFI, leakage between the feeds or Faraday rotation may remain."
    )


def _unjudged(planes: list[Noise]) -> str | None:
    if not (count := sum(plane.comparable and not plane.thermal > 0 for plane in planes)):
        return None
    where = f" in {count} of {len(planes)} planes" if len(planes) > 1 else ""
    return (
        f"The thermal noise could not be measured{where}, so RFI or calibration errors may have raised the "
        "image's noise unnoticed. That takes autocorrelations, or adjacent integrations, channels or "
        "polarisations that differ by noise alone. Compare residual_rms with the noise that you expect."
    )


def _causes(noise: Noise, transmitters: list[Track] | None, antennas: int, mean_rank: float) -> list[str]:
    """The likeliest first."""
    causes = []
    inr = max((each.inr for each in transmitters or () if each.inr > 0), default=0.0)
    nulling = noise_factor(antennas, mean_rank)
    if mean_rank and (cost := (1 + inr * min(mean_rank, 1)) * nulling) > COSTLY:
        adds = f", and the strongest ({10 * np.log10(inr):+.0f} dB) adds noise of its own" if inr else ""
        causes.append(
            f"The transmitters that were removed took {mean_rank:.1f} of {antennas} dimensions, which raises "
            f"the noise {noise_rise(antennas, mean_rank)}{adds}. Only more data, or quieter channels, "
            "win that back."
        )
        if noise.excess < min(cost, COSTLY * nulling):
            return causes
    if not noise.cleaned:
        causes.append("It is not deconvolved, so the sources' sidelobes count too.")
    elif noise.shallow:
        causes.append(
            "Cleaning may be too shallow: lower --threshold, raise --niter or --nmiter, or widen --mask."
        )
    if noise.scatter > COSTLY * noise.thermal:
        advice = (
            "leave out --filter none"
            if transmitters is None
            else "find it with `distimg inspect` and leave it out with --channels or --epochs, or "
            + ("set --rank" if noise.counted else "raise --rank if it takes no source")
        )
        return [
            *causes,
            f"The visibilities scatter {noise.scatter / noise.thermal:.1f} times as much as thermal noise, "
            f"so RFI is probably left in them: {advice}. A bright sky that is uncalibrated or outside the "
            f"image does the same: try --selfcal{'' if noise.all_sky else ', or a larger --size'}.",
        ]
    return [
        *causes,
        "Calibration errors (try --selfcal), sources outside the image or too crowded to clean (try "
        f"{'' if noise.all_sky else 'a larger --size, or '}--weight briggs:0) or faint RFI may remain, so "
        "the sources' errors are too small.",
    ]
