"""What a run has to say about its data: counts for the summary, and warnings."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.observation import Header
from distimg.core.products import ROUGH, Diagnostics, Gains, Track
from distimg.equation.data import Data
from distimg.equation.filters.scans import FEWEST_ANTENNAS
from distimg.equation.solution import UNDECIDED
from distimg.equation.statistics.diagnostics import FilterStatistics
from distimg.equation.sums import Sum
from distimg.io.transmitters import transmitter_rows
from distimg.kernels.matrices import unpack
from distimg.kernels.peaks import first_of_each
from distimg.pipeline.imaging.models import model_warnings
from distimg.pipeline.imaging.noise import (
    COSTLY,
    LINE_WARNING,
    UNKNOWN_NOISE_WARNING,
    Noise,
    measure_noise,
    noise_rise,
    noise_warning,
)
from distimg.pipeline.imaging.transmitters import merge_tracks
from distimg.solvers.calibrated import antennas_of
from distimg.solvers.images import without_sky
from distimg.solvers.solve import Outcome
from distimg.solvers.state import State

# With less of the weight, the noise is half way to rough.
WEIGHT_KEPT = 1 / ROUGH
HOT = 5.0
# Doubts in under this fraction of the matrices need no warning, if the image shows that they did no harm.
# Nor do so many integrations that are missing from the PSF.
FEW = 0.1
BRIGHTEST = 8
# With under this fraction of the given rank nulled, the reference antennas miss a tenth of the matrices.
REFERENCED = 0.9
# Chance puts q / p of a source into q nulls. So many times that, and this fraction at least, is no chance.
OVER_CHANCE, MUCH_TAKEN = 3, 0.3
# Nulls are costly from this share of the dimensions, which raises the noise by a quarter, and from so many.
COSTLY_SHARE, COSTLY_RANK = 0.2, 3
# With fewer, nearly half of the random scenes with RFI get a flux wrong; see docs/trials.md.
ENOUGH_ANTENNAS = 10
KEPT = "so both were kept. If the image shows RFI, set --rank, with the bright sources in --sky-model."


def audit_entry(matrices: int, put_back: list[list[float]]) -> dict[str, Any]:
    """The summary's `audit`, from the matrices that needed one and the positions of the sky that it found."""
    return {
        "outcome": "sky put back" if put_back else "passed" if matrices else "not needed",
        "matrices": matrices,
        "put_back": [{"ra_deg": ra, "dec_deg": dec} for ra, dec in put_back],
    }


def _put_back(data: Data, state: State) -> Array:
    """The places (source, 2) of the sources that the audits found, each once."""
    # After a restart, only the model that made the filters may hold the flares.
    flares = [sky.flares.places for sky in (state.sky, state.settled) if sky is not None and sky.flares]
    places = np.vstack([state.solution.protected.table[:, 1:], *flares])
    return places[first_of_each(places, 2 * data.setup.grid.scale)]


def _why_taken(data: Data) -> str:
    assert data.setup.filter is not None
    if data.setup.filter.uses_references:
        return "The reference antennas probably see it: use ones that do not, or --filter project."
    if data.setup.filter.rank is None:
        return "A transmitter lies in nearly its direction, so its flux is less certain; see response.fits."
    return "A fixed --rank takes the brightest sky for RFI: try --rank auto, or --sky-model."


@dataclass(frozen=True, eq=False)
class Counts(Sum):
    """Sums over the planes. The first five are those of `Contents`, and the next four of `FilterSums`."""

    usable: int = 0
    flagged: int = 0
    invalid: int = 0
    impossible: int = 0
    baseline_weight: Array | int = 0
    dropped: int = 0
    noise: Array | int = 0
    alive: Array | int = 0
    weights: Array | int = 0
    empty_channels: int = 0
    audited: int = 0
    gains: int = 0
    unsolved: int = 0
    phase_references: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Findings:
    """What the `RunDiagnostics` of one band gathered."""

    warnings: list[str]
    counts: Counts
    matrices: Diagnostics | None
    tracks: list[Track]
    put_back: list[list[float]]
    noise: list[Noise]


@dataclass(eq=False)
class RunDiagnostics:
    """Gathered over the planes of a run."""

    header: Header
    references: Array
    warnings: list[str]
    counts: Counts = field(default_factory=Counts)
    seconds: dict[str, float] = field(default_factory=dict)
    matrices: Diagnostics | None = None
    tracks: list[Track] = field(default_factory=list)  # of each block
    put_back: list[list[float]] = field(default_factory=list)  # right ascension and declination in degrees
    noise: list[Noise] = field(default_factory=list)  # of each plane

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def findings(self) -> Findings:
        return Findings(self.warnings, self.counts, self.matrices, self.tracks, self.put_back, self.noise)

    def add(self, found: Findings, channels: slice) -> None:
        """Take in the findings of the band that has these channels."""
        for message in found.warnings:
            self.warn(message)
        self.counts += found.counts
        self.tracks += found.tracks
        self.put_back += found.put_back
        self.noise += found.noise
        if found.matrices is not None:
            for whole, part in zip(self._maps(), vars(found.matrices).values(), strict=True):
                whole[:, channels] = part

    def _maps(self) -> tuple[Array, Array, Array]:
        if self.matrices is None:
            shape = (len(self.header.times), len(self.header.frequencies), self.header.polarisations)
            self.matrices = Diagnostics(
                np.full(shape, -1, np.int16), np.zeros(shape, bool), np.full(shape, np.nan)
            )
        return self.matrices.rank, self.matrices.abandoned, self.matrices.eigenvalue

    def note_maps(self, parts: Iterable[tuple[Any, ...]]) -> Diagnostics:
        """Fill in each block's integrations and channels, with its values of the three maps."""
        maps = self._maps()
        for integrations, channels, *values in parts:
            for whole, part in zip(maps, values, strict=True):
                whole[integrations, channels] = part
        return Diagnostics(*maps)

    def note_data(self, data: Data) -> None:
        """Count what was read, and the time spent."""
        read, self.seconds = data.contents, data.stopwatch.seconds
        lost, empty = (read.flagged, read.invalid, read.impossible), int((read.channel_weight == 0).sum())
        self.counts += Counts(read.usable, *lost, read.baseline_weight, empty_channels=empty)

    def note_outcome(self, data: Data, outcome: Outcome, rms: float) -> None:
        """Record the filters, gains and noise of the whole band, whose residual image has this `rms`."""
        state = outcome.state
        for message in model_warnings(outcome):
            self.warn(message)
        if state.gains is not None:
            self._note_gains(
                state.gains, unpack(data.contents.baseline_weight).any(axis=-1) & ~self.references
            )
        self.noise.append(measure_noise(data, outcome, rms))
        if self.noise[-1].filtered and self.noise[-1].cancels and data.contents.matrices > 1:
            self.warn(LINE_WARNING)
        if data.setup.filter is not None:
            self._note_filters(data, state)
            self._note_rank(data, state)
            if self.noise[-1].filtered and self.noise[-1].cleaned:
                self.note_removal(antennas_of(data))
            self._note_doubts(data, outcome)

    def _note_doubts(self, data: Data, outcome: Outcome) -> None:
        state, header = outcome.state, data.header
        self.counts += Counts(audited=state.audited)
        self.put_back += np.degrees(header.centre.to_radec(*_put_back(data, state).T)).T.tolist()
        snapshot = not data.setup.field.turning
        # Files seldom say that they are raw, so a sky that cleans to the noise is the sign of calibration.
        calibrated = (header.unit == "Jy" or state.gains is not None) and not self.noise[-1].excess
        # An empty image is as quiet behind any gains.
        if state.audited and snapshot and not (calibrated and len(state.solution.sky)):
            self.warn(
                f"In {state.audited:,} matrices, something was removed as RFI on circumstantial evidence. In "
                "a snapshot that does not look calibrated, a spectral line or a flare would look the same. "
                "If you seek those, calibrate first, or compare with --filter none."
            )
        # Without a thermal noise, nothing would show that a crowd of transmitters is not noise.
        blind = self.noise[-1].cleaned and not self.noise[-1].thermal > 0
        if snapshot and (state.doubted or blind) and not state.solution.calibrated:
            self.warn(
                f"The observation is too short, or too near the pole, to tell steady RFI from the sky, {KEPT}"
            )
        else:
            fraction, noise = state.counts.undecided / max(state.counts.matrices, 1), self.noise[-1]
            self.note_undecided(0 if fraction < FEW and noise.rms < COSTLY * noise.thermal else fraction)

    def note_undecided(self, fraction: float) -> None:
        """Of the matrices, in which something was kept that might be RFI."""
        if fraction > UNDECIDED:
            self.warn(f"In {fraction:.0%} of the matrices, RFI could not be told from sky, {KEPT}")

    def note_antennas(self) -> None:
        """Of a run that counts its transmitters."""
        if len(self.header.antennas) < FEWEST_ANTENNAS:
            self.warn("--rank auto needs four antennas to find RFI, so none was removed.")

    def _note_rank(self, data: Data, state: State) -> None:
        assert data.setup.filter is not None
        rank, referenced = data.setup.filter.rank, data.setup.filter.uses_references
        if rank is None and not referenced:
            self.note_antennas()
        if rank and state.counts.mean_rank < REFERENCED * rank and referenced:
            self.warn("The reference antennas lack data in many matrices, which keep their RFI.")

    def note_removal(self, antennas: int) -> None:
        """Of a run that removed RFI from so many antennas, and whose fluxes may be used."""
        if antennas < ENOUGH_ANTENNAS:
            self.warn(
                f"RFI was removed, but the array has only {antennas} antennas. A weaker transmitter can then "
                "go unnoticed, and fluxes can be off by several per cent, which is beyond their errors."
            )

    def _note_filters(self, data: Data, state: State) -> None:
        components = state.sky.components
        probes = components[np.argsort(-components.flux)[:BRIGHTEST]]
        sums = data.reduce(FilterStatistics(lmn_from(probes.l, probes.m)), without_sky(state.solution))
        taken = sums.taken.max(initial=0) / max(state.counts.matrices, 1)
        if taken > max(MUCH_TAKEN, OVER_CHANCE * state.counts.mean_rank / len(self.header.antennas)):
            held = f"The nulled dimensions hold {taken:.0%} of a bright source, far more than by chance."
            self.warn(f"{held} {_why_taken(data)}")
        self.note_maps(sums.maps)
        self.tracks += sums.tracks
        self.counts += Counts(dropped=sums.dropped, noise=sums.noise, alive=sums.alive, weights=sums.weights)

    def _note_gains(self, gains: Gains, alive: Array) -> None:
        flagged = gains.flagged[:, :, alive]
        self.counts += Counts(gains=flagged.size, unsolved=int(flagged.sum()))
        if flagged.all():
            self.warn("The sky is too faint to solve for gains, so none were applied. Try a longer --solint.")
        elif flagged.any():
            lost = int(flagged.all(axis=-1).any(axis=-1).sum())
            self.warn(
                f"{flagged.mean():.1%} of the gains, with {lost} of {len(flagged)} intervals whole, "
                "could not be solved, and their data are left out. A longer --solint may help."
            )
        used, counts = np.unique(gains.reference[gains.reference >= 0], return_counts=True)
        names = [self.header.antennas[index] for index in used[np.argsort(-counts)]]
        self.counts += Counts(phase_references=names)
        if len(names) > 1:
            self.warn(f"Phases refer to {names[0]}, and to {', '.join(names[1:])} where it has no solution.")

    def _noise_is_unknown(self) -> bool:
        """Whether an image was made with no autocorrelations, which alone tell noise from that of RFI."""
        return (
            bool(self.noise) and self.matrices is not None and bool(np.isnan(self.matrices.eigenvalue).all())
        )

    def transmitters(self) -> list[Track]:
        """One track for each transmitter and stretch of time."""
        return merge_tracks(self.tracks, self.header.times)

    def summary(self) -> dict[str, Any]:
        """The entries of summary.json that describe the data."""
        sums, names = self.counts, np.array(self.header.antennas)
        dead = names[~unpack(np.asarray(sums.baseline_weight)).any(axis=-1) & ~self.references].tolist()
        hot = names[sums.noise > np.log(HOT) * sums.alive].tolist() if np.any(sums.alive) else []
        rank = np.zeros(1) if self.matrices is None else self.matrices.rank
        abandoned = np.zeros(1, bool) if self.matrices is None else self.matrices.abandoned
        kept = rank[(rank >= 0) & ~abandoned]
        lost = sums.flagged + sums.invalid
        for message, found in (
            (
                "Unflagged visibilities that were NaN, infinite, absurdly large or zero, and are left out",
                sums.invalid,
            ),
            (
                "Matrices whose autocorrelations are too small for a covariance, and are not used",
                sums.impossible,
            ),
            (f"Channels without unflagged data, of {len(self.header.frequencies)}", sums.empty_channels),
            ("Matrices flagged for more transmitters than can be nulled", abandoned.sum()),
            ("Antennas without usable data", ", ".join(dead)),
            (f"Antennas with over {HOT:g} times the usual noise", ", ".join(hot)),
        ):
            if found:
                self.warn(f"{message}: {found}.")
        before, after, missing = np.broadcast_to(sums.weights, 3)
        if after < WEIGHT_KEPT * before or missing > FEW * before:
            self.warn(
                f"Data with RFI were weighted down or flagged, which cost {1 - after / before:.0%} of the "
                "weight. The noise is higher and the uv coverage poorer than without RFI."
            )
        mean_rank = float(kept.mean()) if kept.size else 0.0
        if mean_rank > max(COSTLY_SHARE * len(names), COSTLY_RANK):
            self.warn(
                f"The transmitters are strong or many: the filters null {mean_rank:.1f} of {len(names)} "
                f"dimensions, which raises the noise {noise_rise(len(names), mean_rank)}. "
                "transmitters.csv has their times and frequencies."
            )
        transmitters = None if self.matrices is None else self.transmitters()
        if self._noise_is_unknown() and any(not each.inr < 1 for each in transmitters or ()):
            self.warn(UNKNOWN_NOISE_WARNING)
        rough = noise_warning(self.noise, transmitters, len(names), mean_rank)
        thermal = [plane.thermal for plane in self.noise if plane.thermal > 0]
        # Scripts may read `eigenvalues`, which are found within the stage `filter`.
        stages = ({"eigenvalues": 0.0} if "filter" in self.seconds else {}) | self.seconds
        summary = {
            "thermal_rms": float(np.median(thermal)) if thermal else None,
            "mean_rank": mean_rank,
            "flagged_fraction": (lost + sums.dropped) / max(lost + sums.usable, 1),
            "abandoned_matrices": int(abandoned.sum()),
            "invalid_visibilities": int(sums.invalid),
            "dead_antennas": dead,
            "hot_antennas": hot,
            "audit": audit_entry(sums.audited, self.put_back),
            "transmitters": None if transmitters is None else transmitter_rows(transmitters),
            "warnings": [rough, *self.warnings] if rough else self.warnings,
            "stage_seconds": {stage: round(seconds, 3) for stage, seconds in sorted(stages.items())},
        }
        if sums.gains:
            summary["unsolved_gain_fraction"] = sums.unsolved / sums.gains
            summary["phase_references"] = list(dict.fromkeys(sums.phase_references))
        return summary
