"""The first thing that a reader is told: whether to trust the image, and what was done about RFI."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distimg.core.products import ROUGH, Products
from distimg.report.facts import Facts, counted, flux_text, position_text, transmitters_text


@dataclass(frozen=True)
class Verdict:
    grade: str  # good, bad or unsure
    headline: str
    facts: Facts


def verdict(products: Products) -> Verdict:
    """Good only if the noise is shown to be near thermal, and nothing was warned of."""
    summary, unit = products.summary, products.header.unit
    rms, thermal = summary["residual_rms"], summary.get("thermal_rms")
    noise = f"{flux_text(rms, unit, '/beam')}, where thermal noise alone would give "
    noise += flux_text(thermal, unit, "/beam") if thermal else "an unknown amount"
    facts = [("RFI", _rfi(products)), ("Noise", noise)]
    if (
        products.diagnostics is not None
        and "audit" in summary
        and summary["mean_rank"] + len(summary["audit"]["put_back"])
    ):
        facts.append(("Audit", _audit(summary["audit"])))
    return Verdict(*_judged(products, rms / thermal if thermal else math.nan), facts)


def _judged(products: Products, ratio: float) -> tuple[str, str]:
    warnings = products.summary.get("warnings") or []
    rough = any("as rough as noise" in warning for warning in warnings)
    amount = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.1f}"
    if ratio > ROUGH and products.sources is None and not rough:
        return "unsure", f"The image's rms is {amount} times the thermal noise, its sidelobes included."
    if ratio > ROUGH:
        return "bad", f"The image is rough: its noise is {amount} times the thermal noise. See the warnings."
    if rough:
        return "bad", "The image is rougher than noise alone would make it. See the warnings."
    headline = f"The image's noise is {amount} times the thermal noise."
    if math.isnan(ratio):
        headline = "The image's noise could not be compared with thermal noise."
    if warnings:
        return "unsure", f"{headline} See the {counted(len(warnings), 'warning').removeprefix('1 ')}."
    return "unsure" if math.isnan(ratio) else "good", headline


def _rfi(products: Products) -> str:
    if products.diagnostics is None:
        return "No filter was used, so any RFI is still in the image."
    ranks, summary = products.diagnostics.rank, products.summary
    if not (nulled := np.count_nonzero(ranks > 0)):
        return "None was removed."
    found = (
        f"Transmitters: {transmitters_text(summary['transmitters'])}. " if summary.get("transmitters") else ""
    )
    share = nulled / np.count_nonzero(ranks >= 0)
    return (
        f"{found}Removed from {100 * share:.3g}% of the matrices, at a cost of "
        f"{summary['mean_rank']:.2f} of the {len(products.header.antennas)} dimensions on average."
    )


def _audit(audit: dict[str, Any]) -> str:
    if audit["put_back"]:
        places = "; ".join(
            " ".join(position_text(math.radians(each["ra_deg"]), math.radians(each["dec_deg"]), 1))
            for each in audit["put_back"]
        )
        return f"Sky was found among what had been removed, and put back: {places}."
    if audit["matrices"]:
        return (
            f"Passed. What was removed on circumstantial evidence (matrices: {audit['matrices']:,}) was "
            "imaged, and forms no source."
        )
    return "Not needed: nothing was removed on circumstantial evidence."
