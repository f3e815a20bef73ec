"""Which of the transmitters that are fitted to a scan sky cannot be, given the slow part that they leave."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio
from distimg.kernels.smeared.bursts import brief_series, could_be_that_flare, is_burst, is_smeared
from distimg.kernels.smeared.identify import FALSE_ALARM, Verdict, could_be_sky, held_power, identify, strays
from distimg.kernels.smeared.model import Proof, Transmitter
from distimg.kernels.smeared.remainder import Remainder
from distimg.kernels.smeared.start import Starter
from distimg.kernels.steering import chance_overlap

# Sky has up to a tenth of this fraction of its power in the fast part.
MOSTLY_SLOW = 0.01
# A transmitter's own slow part is no brighter than it is. A fit is sky if the slow part in its direction is
# OUTSHONE times brighter, and if its signature holds more of that sky than by chance, and at least LIKE_SKY.
OUTSHONE, LIKE_SKY = 4.0, 0.3


def verdicts_of(rest: Remainder, starter: Starter) -> list[tuple[Transmitter, Verdict]]:
    """A fit can turn a bright source onto any slow track, by leaving the opposite turn in the slow sky.

    The phases of a model that is mostly slow are therefore only as sure as that sky is faint beside it.
    """

    def power(values: Array) -> float:
        return float(rest.scan.power(values).sum())

    sky, result = power(rest.sky()) if rest.transmitters else 0, []
    for each in rest.transmitters:
        model = each.visibilities(rest.scan)
        slow = power(rest.slow.fast(model)) < MOSTLY_SLOW * power(model)
        each, verdict = identify(each, rest.scan, starter, 2 * sky / power(model) if slow else 0)
        if verdict == Verdict.RFI and (_points_at_sky(each, rest) or could_be_that_flare(each, rest.scan)):
            verdict = Verdict.SKY
        elif verdict != Verdict.RFI and is_burst(each, rest, starter):
            each, verdict = replace(each, evidence=Proof.BURST), Verdict.RFI
        result.append((each, verdict))
    return result


def those(identified: list[tuple[Transmitter, Verdict]], wanted: Verdict) -> list[Transmitter]:
    return [each for each, verdict in identified if verdict == wanted]


def untraced(identified: list[tuple[Transmitter, Verdict]], rest: Remainder) -> list[Transmitter]:
    """The proven transmitters and those that follow no track, if sky cannot be those either; else none.

    Weak transmitters mix with each other, and a signature can wander too fast to be followed.
    """
    proven, others = those(identified, Verdict.RFI), those(identified, Verdict.NOISE)
    if (
        not (rest.scan.only_field and proven and others)
        or could_be_sky(others, proven, rest.scan, rest.sky()).all()
    ):
        return []
    return [*proven, *(replace(each, evidence=Proof.FAST) for each in others)]


def stray_series(transmitters: list[Transmitter], rest: Remainder) -> Array:
    """(transmitter, channel, polarisation) where each may have taken sky."""
    traced, fast = (
        [each for each in transmitters if each.evidence is kind] for kind in (Proof.TRACK, Proof.FAST)
    )
    where = dict.fromkeys((Proof.LOUD, Proof.BURST), np.zeros(rest.left.shape[1:3], bool))
    if fast:
        # Without one that follows a track, nothing shows how steady the gains are.
        where[Proof.FAST] = (
            could_be_sky(fast, traced, rest.scan, rest.sky())
            if traced
            else np.ones(rest.left.shape[1:3], bool)
        )
    return np.array(
        [
            _off_track(each, rest) if each.evidence is Proof.TRACK else where[each.evidence]
            for each in transmitters
        ]
    )


def _off_track(transmitter: Transmitter, rest: Remainder) -> Array:
    """A series that is too brief to show the track is no line either, if it is smeared."""
    if not (stray := strays(transmitter, rest.scan, rest.variance)).any():
        return stray
    return stray & ~(brief_series(transmitter, rest) & is_smeared(transmitter, rest.scan))


def _points_at_sky(transmitter: Transmitter, rest: Remainder) -> bool:
    """Whether a fit is only the change of a far brighter source, which its null would take.

    That source may be in the sky model: a slightly wrong place leaves an error that turns faster than sky.
    """
    scan, own = rest.scan, held_power(transmitter, rest.scan)
    sky = scan.with_model(rest.sky())
    along = ratio(
        np.vecdot(transmitter.visibilities(scan) * scan.weight[:, :, None], sky).real ** 2, own
    ).sum()
    chance = max(float(chance_overlap(FALSE_ALARM, scan.uvw.shape[1])), LIKE_SKY)
    return bool(along > max(OUTSHONE * own.sum(), chance**2 * scan.power(sky).sum() * sky.shape[2]))
