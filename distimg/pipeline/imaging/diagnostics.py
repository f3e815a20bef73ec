"""What a run has to say about its data: counts for the summary, and warnings."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Model
from distimg.core.observation import Header
from distimg.core.products import Diagnostics, Gains
from distimg.graph.measurement import Measurement
from distimg.graph.sums import Sums, add
from distimg.kernels.matrices import unpack
from distimg.solvers.allowance import is_short
from distimg.solvers.solve import Solution

HOT = 5.0
BRIGHTEST = 8
KEPT = (
    "so both were kept. If the image shows interference, set --rank, with the bright sources in --sky-model."
)
STOP_WARNINGS = {
    "diverged": "Deconvolution diverged, and stopped at its best model. The data may need calibration.",
    "stalled": "Deconvolution stopped making progress above the threshold.",
    "niter": "Deconvolution reached --niter before the threshold.",
    "nmiter": "Deconvolution reached --nmiter before the threshold.",
}


@dataclass(eq=False)
class Findings:
    """Gathered over the planes of a run."""

    header: Header
    references: Array
    warnings: list[str]
    sums: Sums = field(default_factory=dict)
    diagnostics: Diagnostics | None = None

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def note_data(self, data: Measurement) -> None:
        """Count what was read, and the time spent."""
        census = {name: value for name, value in data.census.items() if name != "channel_weight"}
        empty = int((data.census["channel_weight"] == 0).sum())
        self.sums = add(self.sums, census | {"empty_channels": empty, "seconds": dict(data.seconds)})

    def note_solution(self, data: Measurement, solution: Solution, channels: slice) -> None:
        """Record the filters and the gains of one plane."""
        state = solution.state
        if message := STOP_WARNINGS.get(solution.stop_reason):
            self.warn(message)
        if state.known_scale != 1:
            self.warn(f"The sky model's fluxes were multiplied by {state.known_scale:.4g} to match the data.")
        if state.gains is None and solution.cycles.options.selfcal != "none":
            self.warn("No source was found to calibrate on, so no gains were solved. Try --sky-model.")
        if state.gains is not None:
            self._note_gains(state.gains, unpack(data.census["pair_weight"]).any(axis=-1) & ~self.references)
        self._note_residual(solution)
        if data.setup.filter != "none":
            self._note_filters(data, state.model, channels)
            self._note_rank(data)
            if is_short(self.header) and state.doubted:
                self.warn(f"The observation is too short to tell steady interference from the sky, {KEPT}")
            elif solution.cycles.undecided():
                share = data.tally.undecided / data.tally.matrices
                self.warn(
                    f"In {share:.0%} of the matrices, weak interference could not be told from sky, {KEPT}"
                )

    def _note_residual(self, solution: Solution) -> None:
        method, residual = solution.cycles.options.method, solution.residual
        cycles = solution.state.cycles
        if solution.cycles.options.sky_model and cycles[-1].model_flux < cycles[0].model_flux / 3:
            self.warn("The data show under a third of the sky model's flux. Check its units and positions.")
        if method == "aml" and any(source.major for source in solution.state.model.known):
            self.warn(
                "--method aml fits points only: the sky model's Gaussians are listed as they were given."
            )
        if method in ("clean", "aml") and residual.rms > 2 * residual.gridded.noise > 0:
            self.warn(
                "The residual image is over twice as rough as noise would make it, so the sources' errors "
                "are too small. Calibration errors or emission that is not in the model remain."
            )

    def _note_rank(self, data: Measurement) -> None:
        rank = data.setup.rank
        if rank is None and data.setup.filter != "reference" and len(self.header.antennas) < 4:
            self.warn("--rank auto needs four antennas to find interference, so none was removed.")
        if rank and data.tally.mean_rank < 0.9 * rank and data.setup.filter == "reference":
            self.warn("The reference antennas lack data in many matrices, which keep their interference.")

    def _note_filters(self, data: Measurement, model: Model, channels: slice) -> None:
        components = model.pixels + model.points
        sums = data.diagnostics(components[np.argsort(-components.flux)[:BRIGHTEST]])
        taken = sums.pop("taken").max(initial=0) / max(data.tally.matrices, 1)
        if taken > max(0.3, 3 * data.tally.mean_rank / len(self.header.antennas)):
            self.warn(
                f"The nulled dimensions hold {taken:.0%} of a bright source, far more than chance gives. If "
                "the gains are off, it is being taken for interference: try --selfcal, or --filter none."
            )
        if self.diagnostics is None:
            shape = (len(self.header.times), len(self.header.frequencies), self.header.polarisations)
            self.diagnostics = Diagnostics(
                np.full(shape, -1, np.int16), np.zeros(shape, bool), np.full(shape, np.nan)
            )
        maps = self.diagnostics.rank, self.diagnostics.abandoned, self.diagnostics.eigenvalue
        for integrations, within, *values in sums.pop("maps"):
            for whole, part in zip(maps, values, strict=True):
                whole[:, channels][integrations, within] = part
        signatures = sums.pop("signatures")
        steady = (
            signatures.get("count", 0) > 10
            and np.linalg.eigvalsh(signatures["outer"])[-1] > 0.7 * signatures["count"]
        )
        if steady and not is_short(self.header):
            self.warn(
                "What was nulled keeps the same signature as the Earth turns. It may be cross-talk, or an "
                "uncalibrated source near the phase centre: compare with --filter none."
            )
        self.sums = add(self.sums, sums)

    def _note_gains(self, gains: Gains, alive: Array) -> None:
        flagged = gains.flagged[:, :, alive]
        self.sums = add(self.sums, {"gains": flagged.size, "unsolved": int(flagged.sum())})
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
        self.sums = add(self.sums, {"phase_references": names})
        if len(names) > 1:
            self.warn(f"Phases refer to {names[0]}, and to {', '.join(names[1:])} where it has no solution.")

    def summary(self) -> dict[str, Any]:
        """The entries of summary.json that describe the data."""
        sums, names = self.sums, np.array(self.header.antennas)
        dead = names[~unpack(sums["pair_weight"]).any(axis=-1) & ~self.references].tolist()
        hot = names[sums["noise"] > np.log(HOT) * sums["alive"]].tolist() if "noise" in sums else []
        rank = np.zeros(1) if self.diagnostics is None else self.diagnostics.rank
        abandoned = np.zeros(1, bool) if self.diagnostics is None else self.diagnostics.abandoned
        kept = rank[(rank >= 0) & ~abandoned]
        lost = sums["flagged"] + sums["invalid"]
        for message, found in (
            (
                "Unflagged visibilities that were NaN, infinite, absurdly large or zero, and are left out",
                sums["invalid"],
            ),
            (
                "Matrices whose autocorrelations are too small for a covariance, and are not used",
                sums["impossible"],
            ),
            (f"Channels without unflagged data, of {len(self.header.frequencies)}", sums["empty_channels"]),
            ("Matrices flagged for more interferers than can be nulled", abandoned.sum()),
            ("Antennas without usable data", ", ".join(dead)),
            (f"Antennas with over {HOT:g} times the usual noise", ", ".join(hot)),
        ):
            if found:
                self.warn(f"{message}: {found}.")
        mean_rank = float(kept.mean()) if kept.size else 0.0
        if mean_rank > max(len(names) / 5, 3):
            self.warn(
                f"The filters null {mean_rank:.1f} of {len(names)} dimensions. Bright sources that are "
                "uncalibrated or outside the image can be among them: try --sky-model with --selfcal, or a "
                "larger --size."
            )
        summary = {
            "mean_rank": mean_rank,
            "flagged_fraction": (lost + sums.get("dropped", 0)) / max(lost + sums["usable"], 1),
            "abandoned_matrices": int(abandoned.sum()),
            "invalid_visibilities": int(sums["invalid"]),
            "dead_antennas": dead,
            "hot_antennas": hot,
            "warnings": self.warnings,
            "stage_seconds": {stage: round(seconds, 3) for stage, seconds in sorted(sums["seconds"].items())},
        }
        if "gains" in sums:
            summary["unsolved_gain_fraction"] = sums["unsolved"] / sums["gains"]
            summary["phase_references"] = list(dict.fromkeys(sums["phase_references"]))
        return summary
