"""An overview of an observation, from a sample of bounded size."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.observation import Header, Observation, Visibilities
from distimg.core.options import ImageOptions
from distimg.core.progress import step
from distimg.core.text.times import to_datetime
from distimg.core.text.units import ARCSEC, format_angle
from distimg.kernels.matrices import baseline_antennas
from distimg.pipeline.advice import advise
from distimg.pipeline.filterability import filterability
from distimg.pipeline.imaging.framing import choose_grid

LEADING = 6  # eigenvalues kept per matrix
_ENTRIES = 2**23  # of all sampled matrices of one polarisation
_MAX_MATRICES, _MAX_INTEGRATIONS = 2**15, 256
_INTEGRATION_RUNS, _CHANNEL_RUNS = 8, 4
_ODD_POWER = 10  # times the median power, or its inverse


@dataclass(frozen=True, eq=False)
class Inspection:
    """What a sample of an observation shows."""

    header: Header
    integrations: Array  # the indices sampled
    channels: Array
    eigenvalues: Array  # (integration, channel, pol, LEADING) descending, with a unit diagonal; or NaN
    summary: dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Statistics:
    """The statistics of one piece."""

    eigenvalues: Array
    power: Array  # (matrix, antenna)
    usable: Array  # (baseline,) counts
    negative: int
    invalid: int
    flagged: int


def inspect_observation(observation: Observation) -> Inspection:
    """Read a spread of integrations and channels, whose size does not grow with the observation's."""
    # The matrices are small, and on a busy login node BLAS's threads only wait for one another.
    with threadpool_limits(1):
        return _inspect(observation)


def _inspect(observation: Observation) -> Inspection:
    header = observation.header
    spans, windows = _sample(header)
    rows = []
    with step("Sampling", len(spans)) as advance:
        for span in spans:
            rows.append([_statistics(observation.loader(span, part)()) for part in windows])
            advance()
    eigenvalues = np.concatenate([np.concatenate([part.eigenvalues for part in row], axis=1) for row in rows])
    integrations, channels = np.r_[*spans], np.r_[*windows]
    warnings = list(header.warnings)
    try:
        grid = choose_grid(header, ImageOptions.parse({}))
    except InputError as error:
        grid = None
        warnings.append(f"No image size can be suggested: {error}")
    quality = _quality(header, [part for row in rows for part in row], eigenvalues[..., 0].size)
    summary = {
        **_contents(header),
        "sampled_fraction": len(integrations) * len(channels) / header.samples.size,
        **quality,
        "eigenvalues": _eigenvalue_summary(header, integrations, channels, eigenvalues),
        "filtering": filterability(header, len(header.antennas) - len(quality["dead_antennas"])),
        "suggested": grid and {"size": grid.size, "scale": format_angle(grid.scale), "all_sky": grid.all_sky},
        "warnings": warnings + _warnings(quality, eigenvalues),
    }
    summary["verdict"] = asdict(advise(observation, summary, eigenvalues[..., 0]))
    return Inspection(header, integrations, channels, eigenvalues, summary)


def _sample(header: Header) -> tuple[list[slice], list[slice]]:
    """Runs of integrations and of channels. Whole spectra come first, as transmitters are narrow."""
    integrations, channels = header.samples.shape
    matrices = int(np.clip(_ENTRIES // len(header.antennas) ** 2, 16, _MAX_MATRICES))
    wide = min(channels, matrices // min(integrations, 4))
    long = min(integrations, matrices // wide, _MAX_INTEGRATIONS)
    windows = 1 if wide == channels else _CHANNEL_RUNS
    return _runs(integrations, long, _INTEGRATION_RUNS), _runs(channels, wide, windows)


def _runs(length: int, wanted: int, maximum: int) -> list[slice]:
    """`wanted` indices in a few runs, from end to end: every read of a cube costs a whole chunk."""
    runs = np.array_split(np.arange(wanted), min(maximum, wanted))
    gaps = np.linspace(0, length - wanted, len(runs)).astype(int)
    return [slice(int(run[0] + gap), int(run[-1] + gap + 1)) for run, gap in zip(runs, gaps, strict=True)]


def _statistics(piece: Visibilities) -> _Statistics:
    antennas = piece.power.shape[-1]
    first, second = baseline_antennas(antennas)
    matrices = np.zeros((*piece.power.shape, antennas), complex)
    linked = np.zeros(matrices.shape, bool)
    matrices[..., first, second] = piece.data
    linked[..., first, second] = linked[..., second, first] = piece.weight > 0
    live = (piece.power > 0) & linked.any(axis=-1)
    scale = np.where(live, 1 / np.sqrt(np.where(live, piece.power, 1.0)), 0)
    matrices *= scale[..., :, None] * scale[..., None, :]
    matrices[..., range(antennas), range(antennas)] = live
    values = np.linalg.eigvalsh(matrices, UPLO="U")[..., ::-1]
    count = live.sum(axis=-1)
    values[count < 2] = np.nan
    # Zeros in place of flagged entries can make a true covariance look indefinite.
    complete = (linked & live[..., :, None] & live[..., None, :]).sum(axis=(-1, -2)) == count * (count - 1)
    return _Statistics(
        values[..., :LEADING].copy(),
        np.where(live, piece.power, np.nan).reshape(-1, antennas),
        (piece.weight > 0).sum(axis=(0, 1, 2)),
        int((complete & (values[..., -1] < -0.01)).sum()),
        piece.invalid,
        piece.flagged,
    )


def _contents(header: Header) -> dict[str, Any]:
    longest = max(np.linalg.norm(header.positions - position, axis=1).max() for position in header.positions)
    return {
        "name": header.name,
        "telescope": header.telescope,
        "field": header.field,
        "ra_deg": np.degrees(header.centre.ra) % 360,
        "dec_deg": np.degrees(header.centre.dec),
        "frame": header.centre.frame,
        "antennas": len(header.antennas),
        "antenna_names": header.antennas,
        "epochs": len(header.times),
        "start": str(to_datetime(header.times[0] - header.durations[0] / 2)),
        "end": str(to_datetime(header.times[-1] + header.durations[-1] / 2)),
        "channels": len(header.frequencies),
        "frequency_range_hz": header.frequencies[[0, -1]],
        "pols": header.pols,
        "unit": header.unit,
        "samples": np.median(header.samples),
        "longest_baseline_m": longest,
        "resolution_arcsec": LIGHT_SPEED / header.frequencies[-1] / longest / ARCSEC if longest else None,
    }


def _quality(header: Header, pieces: list[_Statistics], matrices: int) -> dict[str, Any]:
    names = np.array(header.antennas)
    usable = np.sum([part.usable for part in pieces], axis=0)
    invalid, flagged = sum(part.invalid for part in pieces), sum(part.flagged for part in pieces)
    present = int(usable.sum()) + invalid + flagged
    seen = sum(np.bincount(side, usable, len(names)) for side in baseline_antennas(len(names)))
    power = np.ma.masked_invalid(np.concatenate([part.power for part in pieces]))
    relative = np.ma.median(power / np.ma.median(power, axis=1)[:, None], axis=0).filled(1)
    return {
        "flagged_fraction": (flagged + invalid) / present if present else 1.0,
        "invalid_fraction": invalid / max(present, 1),
        "absent_fraction": max(1 - present / (matrices * header.baselines), 0.0),
        "autocorrelations": bool(power.count()),
        "dead_antennas": names[seen == 0].tolist(),
        "weak_antennas": names[relative < 1 / _ODD_POWER].tolist(),
        "hot_antennas": names[relative > _ODD_POWER].tolist(),
        "indefinite_matrices": sum(part.negative for part in pieces),
    }


def _eigenvalue_summary(
    header: Header, integrations: Array, channels: Array, values: Array
) -> dict[str, Any] | None:
    largest = values[..., 0]
    if np.isnan(largest).all():
        return None
    worst = np.unravel_index(np.nanargmax(largest), largest.shape)
    samples = max(float(np.median(header.samples)), 1)
    return {
        "noise_edge": (1 + np.sqrt(len(header.antennas) / samples)) ** 2,
        "median": np.nanmedian(values, axis=(0, 1, 2)),
        "strongest": {
            "epoch": integrations[worst[0]],
            "channel": channels[worst[1]],
            "values": values[worst],
        },
        "epochs": integrations,
        "largest_by_epoch": np.fmax.reduce(largest, axis=(1, 2)),
        "channels": channels,
        "largest_by_channel": np.fmax.reduce(largest, axis=(0, 2)),
    }


def _warnings(quality: dict[str, Any], eigenvalues: Array) -> list[str]:
    if quality["flagged_fraction"] == 1:
        return ["All the sampled data are flagged."]
    found = []
    if quality["invalid_fraction"]:
        found.append(f"{quality['invalid_fraction']:.2%} of the data are NaN, huge or zero without a flag.")
    if np.isnan(eigenvalues).all():
        found.append("No eigenvalues are shown, as they need autocorrelations. Filtering works without them.")
    if quality["indefinite_matrices"]:
        count = quality["indefinite_matrices"]
        found.append(f"Matrices with negative eigenvalues, which no covariance has: {count}.")
    return found
