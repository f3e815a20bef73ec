"""A run in words, for the terminal and the page."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from distimg.core.grid import Beam, Grid
from distimg.core.observation import Header
from distimg.core.products import Products
from distimg.core.sky import Source
from distimg.core.text.times import format_time
from distimg.core.text.units import ARCSEC
from distimg.report.numbers import number, position_text

Facts = list[tuple[str, str]]


def observation_facts(header: Header) -> Facts:
    """What was observed."""
    span = header.times[-1] - header.times[0] + (header.durations[0] + header.durations[-1]) / 2
    low, high = header.frequencies[[0, -1]] / 1e6
    band = f"at {low:.7g} MHz" if low == high else f"from {low:.7g} to {high:.7g} MHz"
    start = format_time(header.times[0] - header.durations[0] / 2)
    position = " ".join(position_text(header.centre.ra, header.centre.dec))
    return [
        ("Telescope", ", ".join(filter(None, [header.telescope, counted(len(header.antennas), "antenna")]))),
        ("Field", ", ".join(filter(None, [header.field, f"{position} ({header.centre.frame})"]))),
        ("Time", f"{counted(len(header.times), 'integration')} over {_duration(span)}, from {start} UTC"),
        ("Frequency", f"{counted(len(header.frequencies), 'channel')} {band}"),
        ("Correlations", ", ".join(header.pols)),
    ]


def result_facts(products: Products) -> Facts:
    """What came out."""
    summary, header = products.summary, products.header
    facts = [("Image", grid_text(products.grid, len(products.planes)))]
    beams = [plane.beam for plane in products.planes if plane.beam is not None]
    if beams:
        facts.append(
            ("Restoring beam", beam_text(beams[0]) + (" in the first plane" if len(beams) > 1 else ""))
        )
    noise = "Image rms" if products.sources is None else "Residual rms"
    facts.append((noise, flux_text(summary["residual_rms"], header.unit, "/beam")))
    if summary.get("thermal_rms"):
        facts.append(("Thermal noise", flux_text(summary["thermal_rms"], header.unit, "/beam")))
    facts.append(("Flagged", f"{summary['flagged_fraction']:.1%} of the data"))
    if products.diagnostics is not None:
        facts += rfi_facts(summary)
    if products.sources is not None:
        cycles = counted(summary["major_cycles"], "major cycle")
        facts.append(("Deconvolution", f"{cycles}; stopped by: {summary['stop_reason']}"))
        facts.append(("Sources", _sources_text(products.sources, header.unit)))
    return facts


def rfi_facts(summary: dict[str, Any]) -> Facts:
    """What a filter found, from the summary of `image` or of `filter`."""
    facts = [("RFI", f"{summary['mean_rank']:.2f} dimensions nulled per matrix, on average")]
    if summary.get("transmitters"):
        facts.append(("Transmitters", transmitters_text(summary["transmitters"])))
    if summary.get("audit", {}).get("matrices") or summary.get("audit", {}).get("put_back"):
        facts.append(("Audit", summary["audit"]["outcome"]))
    return facts


def transmitters_text(rows: Sequence[dict[str, Any]], *, one_scan: bool = False) -> str:
    """Such as: 1 fixed; at an INR of −10 dB, azimuth 130° and elevation 2°."""
    kinds = Counter(row["kind"] for row in rows)
    text = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
    text += ", counting each stretch of time" if len(rows) > 1 and not one_scan else ""
    if known := [row for row in rows if math.isfinite(row["inr_db"])]:
        top = max(known, key=lambda row: row["inr_db"])
        text += f"; {'the strongest ' if len(rows) > 1 else ''}at an INR of {number(round(top['inr_db']))} dB"
        if math.isfinite(top["azimuth_deg"]):
            text += (
                f", azimuth {top['azimuth_deg']:.0f}° and elevation {number(round(top['elevation_deg']))}°"
            )
    return text


def grid_text(grid: Grid, planes: int = 1) -> str:
    """Such as 256 × 256 pixels of 4″."""
    text = f"{grid.size} × {grid.size} pixels of {angle_text(grid.scale)}"
    return (
        text + (", horizon to horizon" if grid.all_sky else "") + (f", {planes} planes" if planes > 1 else "")
    )


def beam_text(beam: Beam) -> str:
    """Such as 14″ × 12″ at 30°."""
    return (
        f"{angle_text(beam.major)} × {angle_text(beam.minor)} at {number(round(math.degrees(beam.angle)))}°"
    )


def angle_unit(radians: float) -> tuple[float, str]:
    """The size in radians and the mark of the unit in which an angle reads best."""
    units = ((3600, 3600, "°"), (120, 60, "′"), (0.1, 1, "″"))
    size, mark = next((unit[1:] for unit in units if radians / ARCSEC >= unit[0]), (1e-3, " mas"))
    return size * ARCSEC, mark


def angle_text(radians: float) -> str:
    """An angle in the unit that suits it."""
    size, mark = angle_unit(radians)
    return number(radians / size) + mark


def flux_unit(flux: float, unit: str, per: str = "") -> tuple[float, str]:
    """The size and name of the unit in which a flux reads best."""
    if unit != "Jy":
        return 1.0, "arbitrary units"
    for size, prefix in ((1e-6, "µ"), (1e-3, "m")):
        if 0 < abs(flux) < 1e3 * size:
            return size, f"{prefix}Jy{per}"
    return 1.0, f"Jy{per}"


def flux_text(flux: float | None, unit: str, per: str = "") -> str:
    """Such as 3.2 mJy/beam."""
    if flux is None or not math.isfinite(flux):
        return "unknown"
    size, name = flux_unit(flux, unit, per)
    return f"{number(flux / size)} {name}"


def counted(count: int, noun: str) -> str:
    """Such as 1 channel, or 16 channels."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _sources_text(sources: Sequence[Source], unit: str) -> str:
    return (
        f"{len(sources):,}; the brightest has {flux_text(sources[0].flux, unit)}" if sources else "none found"
    )


def _duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 5400 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{number(seconds / size)} {unit}"
