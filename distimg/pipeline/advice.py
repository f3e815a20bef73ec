"""Whether an observation has RFI, in plain words, from its eigenvalues and a trial of the filter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import NoData
from distimg.core.observation import Observation, Selection
from distimg.core.options import ImageOptions
from distimg.core.progress import step
from distimg.kernels.evidence import BURST, QUIET
from distimg.pipeline.convert.filtering import without_sky_model
from distimg.pipeline.imaging.framing import FEWEST_IN_SCAN, field_of, scans_suffice
from distimg.report.facts import transmitters_text

# An eigenvalue's excess over 1 counts from this many times that of noise: files state their samples roughly.
ABOVE_NOISE = 2.0
# The trial takes so many channels, and matrix entries of each polarisation: seconds of work at most.
_TRIAL_CHANNELS, _TRIAL_ENTRIES = 2, 2**18


@dataclass(frozen=True)
class Advice:
    rfi: str  # found, likely, possible, not seen, unknown or no data
    text: str


def advise(observation: Observation, summary: dict[str, Any], largest: Array) -> Advice:
    """From the rest of the summary of `inspect`, and the largest eigenvalue of each sampled matrix."""
    if summary["flagged_fraction"] == 1:
        return Advice("no data", "All the sampled data are flagged, so there is probably nothing to image.")
    values, filtering = summary["eigenvalues"], summary["filtering"]
    tried = _trial(observation, values) if filtering["scans_suffice"] else None
    if tried and tried["transmitters"]:
        listed = transmitters_text(tried["transmitters"], one_scan=True)
        found = Advice("found", f"There is RFI. Transmitters in a trial on one scan: {listed}.")
    else:
        found = _from_eigenvalues(summary, largest[np.isfinite(largest)] - 1, tried is not None)
    return Advice(found.rfi, " ".join(filter(None, [found.text, _remedy(found.rfi, filtering)])))


def _trial(observation: Observation, values: dict[str, Any] | None) -> dict[str, Any] | None:
    """The filter's summary of the least data that it can judge, about the strongest matrix."""
    header = observation.header
    integrations, channels = header.samples.shape
    at = values["strongest"] if values else {"epoch": integrations // 2, "channel": channels // 2}
    scan = np.flatnonzero(header.scans == header.scans[at["epoch"]])
    band, length = _around(at["channel"], _TRIAL_CHANNELS, 0, channels), FEWEST_IN_SCAN
    while length * _TRIAL_CHANNELS * len(header.antennas) ** 2 <= _TRIAL_ENTRIES:
        piece = Selection(observation, _around(at["epoch"], length, scan[0], scan[-1] + 1), band)
        if scans_suffice(piece.header, field_of(piece.header, None)):
            filtering = without_sky_model(piece, ImageOptions.parse({}))
            with step("Trying the filter", 1):
                sums = filtering.observation.loader(*(slice(0, n) for n in piece.header.samples.shape))()
            try:
                return filtering.outcome(sums.statistics).summary
            except NoData:
                return None
        length *= 2
    return None


def _around(middle: int, length: int, start: int, stop: int) -> slice:
    first = max(min(middle - length // 2, stop - length), start)
    return slice(int(first), int(min(first + length, stop)))


def _from_eigenvalues(summary: dict[str, Any], excess: Array, tried: bool) -> Advice:
    if not excess.size:
        if tried:
            return Advice("not seen", "No RFI was found in a trial on one scan.")
        return Advice(
            "unknown", "Without autocorrelations, this quick look cannot tell whether there is RFI."
        )
    noise = ABOVE_NOISE * (summary["eigenvalues"]["noise_edge"] - 1)
    if outstanding := np.mean(excess > max(BURST * np.quantile(excess, QUIET), noise)):
        share = f"{100 * outstanding:.2g}% of the sample stands far above the rest"
        return Advice(
            "likely", f"There is probably RFI: {share}. A bright line or a flare would do the same."
        )
    if excess.max() <= noise:
        return Advice("not seen", "No RFI shows: nothing in the sample stands above the noise.")
    if tried and summary["filtering"]["possible"] == "yes":
        return Advice("not seen", "A trial on one scan found no RFI, so what is above the noise may be sky.")
    return Advice("possible", "Something steady stands above the noise. It is RFI, or a bright sky.")


def _remedy(rfi: str, filtering: dict[str, Any]) -> str:
    if filtering["possible"] == "no":
        return f"{next(iter(filtering['limits'].values()))} Flag any RFI before you image."
    if rfi == "not seen":
        return "Imaging searches all the data, and more deeply."
    if not filtering["turns_enough"]:
        return (
            "Imaging removes bursts and narrow-band RFI, but these data cannot tell a steady transmitter "
            "from a source. If the image shows one, add --rank 1, and raise that until it has gone."
        )
    if filtering["limits"]:
        return "Imaging removes what it can prove to be RFI, within the limits above."
    if rfi == "found":
        return "It can be filtered."
    return "Imaging tells RFI from sky by its fringes, and removes only the RFI."
