"""What a reader is told first: whether to trust the image, what was done about RFI, and what next."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distimg.core.products import ROUGH, Products
from distimg.report import levels
from distimg.report.facts import Facts, counted, flux_text, transmitters_text
from distimg.report.numbers import position_text, times

# The words that mark the warning of a rough image, also in the summaries of subbands from earlier releases.
AS_ROUGH = "as rough as noise"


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
    facts = [("RFI", _rfi(products)), *_removed(products), ("Noise", f"{noise}.")]
    if (
        products.diagnostics is not None
        and "audit" in summary
        and summary["mean_rank"] + len(summary["audit"]["put_back"])
    ):
        facts.append(("Audit", _audit(summary["audit"], summary.get("options", {}).get("rank", "auto"))))
    grade, headline = judged(products)
    return Verdict(grade, headline, [*facts, ("Next", _next(products, grade))])


def survey_verdict(summary: dict[str, Any]) -> Verdict:
    """Good only if every subband was imaged near its thermal noise, and nothing was warned of."""
    rows = summary["subbands"]
    done = [row for row in rows if row["status"] == "done"]
    ratios = [row["residual_rms"] / row["thermal_rms"] for row in done if row.get("thermal_rms")]
    failed = len(rows) - len(done)
    warned = [_says_rough(row.get("warnings")) for row in done]
    above = sum(
        said or row["residual_rms"] > ROUGH * (row.get("thermal_rms") or math.inf)
        for row, said in zip(done, warned, strict=True)
    )
    # Without deconvolution the rms has the sidelobes too, so only a warning tells that a subband is rough.
    rough = sum(warned) if summary["sources"] is None else above
    headline = f"{len(done):,} of {counted(len(rows), 'subband')} imaged"
    if ratios:
        headline += f", typically at {times(float(np.median(ratios)))} the thermal noise"
    headline += f"; {rough:,} {'is' if rough == 1 else 'are'} rough." if rough else "."
    noise = f"{flux_text(summary['residual_rms'], summary['unit'], '/beam')} in the combined image."
    if ratios:
        noise += f" The roughest subband has {times(max(ratios))} its thermal noise."
    if unknown := len(done) - len(ratios):
        noise += f" The thermal noise of {counted(unknown, 'subband')} is unknown."
    rfi = f"Removed from {sum(bool(row['mean_rank']) for row in done):,} of the subbands."
    if summary["options"]["filter"] == "none":
        rfi = "No filter was used, so any RFI is still in the images."
    grade = "bad" if failed or rough else "unsure" if unknown or above or summary["warnings"] else "good"
    advice = "Use image.fits and cube.fits."
    if grade != "good":
        advice = "Sort the subbands by their noise or warnings, and read the pages of those that stand out."
    if failed:
        advice = "Mend what the warnings name. The same command then images only the subbands that failed."
    return Verdict(grade, headline, [("RFI", rfi), ("Noise", noise), ("Next", advice)])


def _says_rough(warnings: list[str] | None) -> bool:
    return any(AS_ROUGH in warning for warning in warnings or ())


def _next(products: Products, grade: str) -> str:
    if grade == "bad":
        return "Do not trust faint sources or the error bars. The first warning names the likely causes."
    if products.sources is None:
        return "For fluxes and a source list, deconvolve: leave out --method."
    if products.summary.get("warnings"):
        return "Read the warnings before you use image.fits and sources.csv."
    if grade == "unsure":
        return "Check that the residual looks like noise before you use image.fits and sources.csv."
    advice = "Use image.fits and sources.csv."
    if products.summary["mean_rank"]:
        advice += " For another imager, “distimg filter” writes the data without the RFI."
    return advice


def _removed(products: Products) -> Facts:
    """What the filter did to the dirty image, in the plane where it did most."""
    planes = [plane.images for plane in products.planes if plane.beam and "unfiltered" in plane.images]
    if not (planes and products.summary["mean_rank"]):
        return []
    images = max(planes, key=lambda each: levels.rms(each["unfiltered"]) - levels.rms(each["dirty"]))
    both = images["unfiltered"], images["dirty"]
    noise, peak = (
        " to ".join(flux_text(value, products.header.unit, "/beam") for value in pair)
        for pair in (map(levels.rms, both), (levels.extremes(image)[1] for image in both))
    )
    subject = "The dirty image" if len(products.planes) == 1 else "The most changed dirty plane"
    return [("Effect", f"{subject}'s rms, with sidelobes, went from {noise}, and its peak from {peak}.")]


def judged(products: Products) -> tuple[str, str]:
    """The verdict's grade and headline, which need no images."""
    thermal = products.summary.get("thermal_rms")
    ratio = products.summary["residual_rms"] / thermal if thermal else math.nan
    warnings = products.summary.get("warnings") or []
    rough = _says_rough(warnings)
    amount = times(ratio)
    if ratio > ROUGH and products.sources is None and not rough:
        return "unsure", f"The image's rms is {amount} the thermal noise, its sidelobes included."
    if ratio > ROUGH:
        return "bad", f"The image is rough: its noise is {amount} the thermal noise. See the warnings."
    if rough:
        return "bad", "The image is rougher than noise alone would make it. See the warnings."
    headline = f"The image's noise is {amount} the thermal noise."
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


def _audit(audit: dict[str, Any], rank: int | str) -> str:
    if rank != "auto":
        return "None: a fixed --rank removes the strongest dimensions, whether they hold RFI or sky."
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
