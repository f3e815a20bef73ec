"""Whether an observation can be filtered, and at what cost in noise, from its header alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import EARTH_RATE, LIGHT_SPEED, Direction, local_axes
from distimg.core.observation import Header
from distimg.equation.filters.scans import FEWEST_ANTENNAS, SLOW_CYCLES
from distimg.kernels.matrices import baseline_vectors
from distimg.pipeline.imaging.framing import (
    cycles_per_step,
    field_of,
    scan_length,
    scans_suffice,
    turns_enough,
)
from distimg.pipeline.imaging.noise import noise_factor

# So many turns lower a visibility by 2%, which a transmitter at −10 dB shows above the noise of 10⁶ samples.
SMEARED_TURNS = 0.1
_KEPT = "Steady RFI is kept, as it could be sky; bursts and narrow-band RFI can still go."
LIMITS = {
    "antennas": f"With fewer than {FEWEST_ANTENNAS} antennas, RFI cannot be told from noise.",
    "baselines": "Every baseline has zero length, so RFI cannot be told from sky.",
    "snapshot": f"The observation is too short for the ground's fringes to part from the sky's. {_KEPT}",
    "pole": f"The field is so near the pole, or so wide, that its fringes turn as the ground's do. {_KEPT}",
    "short_scans": "No integrations follow one another, so a smeared transmitter takes several dimensions.",
    "averaging": (
        "The integrations are so long that the sky itself changes between them, so a smeared transmitter is "
        "modelled only for a small image, and else takes several dimensions. Filter before averaging."
    ),
}


def filterability(header: Header, antennas: int) -> dict[str, Any]:
    """The `filtering` entry of `inspect`, where so many `antennas` have data."""
    field, length = field_of(header, None), scan_length(header)
    in_time, in_frequency = _ground_turns(header)
    extended = bool(np.ptp(header.uvw, axis=1).any())
    turns = extended and turns_enough(header, field)
    limits = ["antennas"] * (antennas < FEWEST_ANTENNAS) + ["baselines"] * (not extended)
    possible = not limits
    if possible and not turns:
        # A narrow field on the equator has the widest gap in fringe rate.
        best = replace(header, centre=Direction(header.centre.ra, 0.0)), replace(field, radius=0.0)
        limits.append("pole" if turns_enough(*best) else "snapshot")
    if possible and max(in_time.max(), in_frequency.max()) > SMEARED_TURNS:
        limits += _smearing_limits(header, length, field.radius)
    return {
        "possible": "no" if not possible else "limited" if limits else "yes",
        "noise_factor": noise_factor(antennas) if possible else None,
        "antennas": antennas,
        "scans": int(header.scans[-1]) + 1,
        "integrations_per_scan": length,
        "turns_per_integration": _spread(in_time),
        "turns_per_channel": _spread(in_frequency),
        "degrees_from_pole": 90 - abs(float(np.degrees(header.centre.dec))),
        "turns_enough": turns,
        "scans_suffice": possible and scans_suffice(header, field),
        "limits": {name: LIMITS[name] for name in limits},
    }


def _smearing_limits(header: Header, length: int, radius: float) -> list[str]:
    """What keeps a smeared transmitter from being modelled."""
    if cycles_per_step(header, radius, None if length > 1 else header.durations) >= SLOW_CYCLES:
        return ["averaging"]
    return ["short_scans"] * (length < 2)


def _ground_turns(header: Header) -> tuple[Array, Array]:
    """The most turns (baseline,) of a mast's phase within an integration, and across a channel.

    Fringe stopping turns it at ω u cos δ. Its delay is at most the baseline's level length plus w.
    """
    uvw = header.uvw[np.linspace(0, len(header.uvw) - 1, 16).astype(int)]
    u, _, w = np.abs(baseline_vectors(uvw)).max(axis=0).T / LIGHT_SPEED
    east_and_north = local_axes(header.positions.mean(axis=0))[:2]
    level = baseline_vectors(header.positions) @ east_and_north.T
    rate = EARTH_RATE * u * np.cos(header.centre.dec) * header.frequencies[-1]
    delay = np.linalg.norm(level, axis=1) / LIGHT_SPEED + w
    return rate * np.median(header.durations), delay * np.median(header.widths)


def _spread(turns: Array) -> dict[str, float]:
    return {"median": float(np.median(turns)), "longest": float(turns.max())}
