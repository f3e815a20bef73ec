"""One summary for the windows of a Measurement Set, which are filtered one by one."""

from typing import Any

import numpy as np

from distimg.equation.sums import total
from distimg.io.ms.windows import Label
from distimg.io.transmitters import transmitter_rows
from distimg.pipeline.convert.filtering import Outcome
from distimg.pipeline.imaging.diagnostics import audit_entry
from distimg.pipeline.imaging.transmitters import merge_tracks


def combined(outcomes: dict[Label, Outcome]) -> dict[str, Any]:
    """The keys of one window's summary for all of them together, and each one's own under `windows`."""
    summaries = [outcome.summary for outcome in outcomes.values()]

    def values(key: str) -> list[Any]:
        return [summary[key] for summary in summaries if summary.get(key) is not None]

    def mean(key: str, weights: list[int]) -> float:
        return float(np.dot(values(key), np.divide(weights, max(sum(weights), 1))))

    def names(key: str) -> list[str]:
        return list(dict.fromkeys(name for listed in values(key) for name in listed))

    reasons = sorted(values("stop_reason"), key=lambda reason: reason == "threshold")
    tracks = [track for outcome in outcomes.values() for track in outcome.tracks]
    times = np.unique(np.concatenate([outcome.times for outcome in outcomes.values()]))
    put_back = [[each["ra_deg"], each["dec_deg"]] for audit in values("audit") for each in audit["put_back"]]
    whole = {
        "residual_rms": float(np.median(values("residual_rms"))) if values("residual_rms") else None,
        "thermal_rms": float(np.median(values("thermal_rms"))) if values("thermal_rms") else None,
        "major_cycles": max(values("major_cycles")),
        "stop_reason": reasons[0] if reasons else None,
        "model_flux": float(np.median(values("model_flux"))),
        "mean_rank": mean("mean_rank", [outcome.matrices for outcome in outcomes.values()]),
        "flagged_fraction": mean("flagged_fraction", [outcome.visibilities for outcome in outcomes.values()]),
        "abandoned_matrices": sum(values("abandoned_matrices")),
        "invalid_visibilities": sum(values("invalid_visibilities")),
        "dead_antennas": names("dead_antennas"),
        "hot_antennas": names("hot_antennas"),
        "audit": audit_entry(sum(audit["matrices"] for audit in values("audit")), put_back),
        "transmitters": transmitter_rows(merge_tracks(tracks, times)),
        "warnings": [line for warning in names("warnings") for line in _placed(warning, outcomes)],
        "stage_seconds": total(values("stage_seconds")),
    }
    if unsolved := values("unsolved_gain_fraction"):
        whole["unsolved_gain_fraction"] = float(np.mean(unsolved))
        whole["phase_references"] = names("phase_references")
    whole["windows"] = [
        {"field": label.field, "field_name": label.name, "spw": label.window, **outcome.summary}
        for label, outcome in outcomes.items()
    ]
    return whole


def _placed(warning: str, outcomes: dict[Label, Outcome]) -> list[str]:
    """A warning with the windows that it is about, unless it is about all."""
    labels = [label for label, outcome in outcomes.items() if warning in outcome.summary["warnings"]]
    return [warning] if len(labels) == len(outcomes) else [f"In {label}: {warning}" for label in labels]
