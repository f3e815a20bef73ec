"""The smeared transmitters of a block, scan by scan."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from math import ceil

import numpy as np

from distimg.core.arrays import Array
from distimg.core.observation import SCAN_GAP
from distimg.core.products import Track
from distimg.equation.blocks import Block
from distimg.equation.filters.tracks import Where, track_of, where_heard
from distimg.equation.residual import Residual
from distimg.equation.setup import Field
from distimg.equation.tiling import even_parts
from distimg.kernels.matrices import baseline_product, ratio, squared
from distimg.kernels.smeared import ladder
from distimg.kernels.smeared.model import Transmitter, smearing_of, tilt_factors
from distimg.kernels.smeared.scan import Scan, sky_cycles
from distimg.kernels.smeared.search import Found, polish, search

# Fringe rates change with frequency, so one fit spans at most this fraction of it.
WIDEST = 0.02
# Signatures wander and orbits bend, so a fit spans the USUAL integrations, twice those of a large array's
# block. Where the ground's fringes then turn less on the median baseline than is ENOUGH, it spans more.
USUAL, ENOUGH_CYCLES, LONGEST = 32, 20, 128
# The sky is slow if it makes under so many cycles in an integration on half of the baselines.
SLOW_CYCLES = 0.2
# With fewer antennas a transmitter has as many unknowns as a matrix has numbers.
FEWEST_ANTENNAS = 4
# The ladder starts where the transmitters add this fraction to the noise power, or to the variance.
STRONG = 0.25
OVERSTATED = 4.0
# Gains that jump by 7° put this fraction of the sky's power in the fast part, so that much costs no weight.
UNSTEADY = 0.03


@dataclass(frozen=True, eq=False)
class ScanFit:
    """The transmitters of one scan. Its n matrices are numbered as in a block."""

    where: Where
    signatures: Array  # (n, transmitter, antenna); zero where one is silent
    turns: Array  # (integration × channel, transmitter, 2, antenna)
    tilts: Array | None  # (n, transmitter, 2)
    basis: Array  # (n, antenna, q) dimensions that are nulled as well
    trust: Array | None  # (integration, channel, baseline) factors on the weights, if any is under 1
    noise_power: Array  # (n, antenna) NaN without autocorrelations
    tracks: list[Track]
    doubtful: bool  # something that could be sky was left
    outshone: bool  # the sky that was left under them is brighter than they are
    fitted: list[Transmitter]  # as in the uncorrected data, to start from under a sky model

    def smear(self) -> Array:
        """(n, transmitter, baseline); real unless there are tilts."""
        smear = np.repeat(smearing_of(self.turns), len(self.signatures) // len(self.turns), axis=0)
        return smear if self.tilts is None else smear + self.tilted()

    def tilted(self) -> Array:
        """The part of that which the tilts give."""
        assert self.tilts is not None
        factors = tilt_factors(
            self.turns[:, None], self.tilts.reshape(len(self.turns), -1, *self.tilts.shape[1:])
        )
        return factors.reshape(-1, *factors.shape[2:])

    def scaled(self, gains: Array) -> "ScanFit":
        """The same for data that are multiplied by gains (n, antenna)."""
        signatures, noise_power = self.signatures * gains[:, None], self.noise_power * squared(gains)
        return replace(
            self, signatures=signatures, basis=self.basis * gains[..., None], noise_power=noise_power
        )


def scans_of(block: Block, radius: float) -> Iterator[Where]:
    """The parts of a block in which the sky is slow, and so can be told from RFI without a model."""
    if block.uvw.shape[1] < FEWEST_ANTENNAS:
        return
    edges = [0]
    for channel, (low, high) in enumerate(pairwise(block.frequencies), start=1):
        if (
            high - low > SCAN_GAP * block.widths[channel]
            or high > (1 + WIDEST) * block.frequencies[edges[-1]]
        ):
            edges.append(channel)
    spans = [slice(*ends) for ends in pairwise([*edges, len(block.frequencies)])]
    for start, stop in pairwise(np.searchsorted(block.scans, np.arange(block.scans[-1] + 2)).tolist()):
        if stop - start < 2:
            continue
        step = np.median(np.diff(block.times[start:stop]))
        cycles = float(np.median(sky_cycles(block.uvw[start], block.frequencies[-1], 1)) * step)
        if cycles * radius < SLOW_CYCLES:
            longest = max(ENOUGH_CYCLES / max(cycles, ENOUGH_CYCLES / LONGEST), USUAL)
            for k, f in product(even_parts(slice(start, stop), ceil((stop - start) / longest)), spans):
                if block.weight[k, f].any(axis=(1, 2)).sum() > 1:
                    yield k, f


def make_scan(block: Block, where: Where, values: Array, weight: Array, power: Array, field: Field) -> Scan:
    """From a block's visibilities, weights and autocorrelations, in whatever units."""
    (k, f), weight, power = where, weight[where].astype(float), power[where].mean(axis=2).astype(float)
    known = baseline_product(np.nan_to_num(power))
    if (known > 0)[weight > 0].all():
        # The file's weights seldom know of raw gains, or of the noise that RFI adds.
        weight = ratio((weight > 0).astype(float), known)
    weight /= np.median(weight[:, 0][weight[:, 0] > 0]) if weight[:, 0].any() else weight.max()
    return Scan(
        np.ascontiguousarray(values[where] if weight.all() else values[where] * (weight > 0)[:, :, None]),
        weight.astype(values.real.dtype),
        block.times[k] - block.times[k.start],
        float(np.median(block.durations[k])),
        block.frequencies[f],
        float(np.median(block.widths[f])),
        block.uvw[k],
        field.slow,
        field.wanted is not None,
    )


def fit_scan(
    residual: Residual, where: Where, raw: bool, known: Sequence[Transmitter] = ()
) -> tuple[ScanFit, Array | None]:
    """Fit the residual, or the `raw` data with no gains or model. Also gives the slow sky under any RFI.

    The search is blind unless the transmitters are `known` from the raw data.
    """
    block, field = residual.block, residual.setup.field
    values, weight, power = (
        (block.data, block.weight, block.power) if raw else (residual.values, residual.weight, residual.power)
    )
    scan = make_scan(block, where, values, weight, power, field)
    # The fit is steadier, and can use single precision on its way, if the visibilities are about 1.
    unit = (
        float(
            np.sqrt(
                np.vecdot(scan.values, scan.values * scan.weight[:, :, None]).real.sum(dtype=float)
                / scan.values.size
            )
        )
        or 1.0
    )
    scan = replace(scan, values=scan.values * (1 / unit))
    gains = 1 if raw or residual.gains is None else residual.gains.reshape(residual.power.shape)[where]
    start = [replace(each, signatures=each.signatures / gains / np.sqrt(unit)) for each in known]
    found = polish(scan, start) if known else search(scan)
    fitted = [replace(each, signatures=each.signatures * np.sqrt(unit)) for each in found.transmitters if raw]
    shape, antennas = scan.values.shape[:3], scan.uvw.shape[1]
    count, power = int(np.prod(shape)), power[where].astype(float) / unit
    transmitters, tracks, sky = [], [], found.sky
    noise = power - sum(squared(each.signatures) for each in found.transmitters)
    for each in (where_heard(each, scan, found.variance) for each in found.transmitters):
        track = track_of(each, scan, found, block, where, noise)
        if track and (track.kind != "celestial" or field.wanted is not None):
            transmitters.append(each)
            tracks += [track] * each.traced
        elif track and sky is not None:
            sky = sky + each.visibilities(scan)
    signatures = np.reshape(
        [each.signatures for each in transmitters], (len(transmitters), count, antennas)
    ).swapaxes(0, 1)
    turns = np.reshape(
        [each.turns(scan) for each in transmitters], (len(transmitters), count // shape[2], 2, antennas)
    ).swapaxes(0, 1)
    tilts = None
    if any(each.tilts is not None for each in transmitters):
        own = [np.zeros((*shape, 2)) if each.tilts is None else each.tilts for each in transmitters]
        tilts = np.stack(own, axis=-2).reshape(count, -1, 2)
    basis, trust = np.zeros((count, antennas, 0), np.complex64), None
    doubtful = found.doubtful
    noise = (power - sum(squared(each.signatures) for each in transmitters)).reshape(count, -1)
    fit = ScanFit(
        where, signatures, turns, tilts, basis, trust, noise, tracks, doubtful, found.outshone, fitted
    )
    if found.transmitters or found.doubtful:
        steady = _steady_power(scan, sky, None if raw or residual.sky is None else residual.sky[where] / unit)
        if sky is not None and transmitters:
            fit = _climb_ladder(fit, scan, found, scan.values - sky, power.reshape(count, -1), steady)
        if not fit.basis.size:
            fit = _flag_the_rest(fit, scan, found, steady, power, block.samples[where])
    fit = fit.scaled(np.full((count, antennas), np.sqrt(unit)))
    return replace(
        fit, basis=fit.basis / np.sqrt(unit)
    ), sky * unit if sky is not None and transmitters else None


def _steady_power(scan: Scan, slow: Array | None, model: Array | None) -> Array:
    """The weighted power (integration, channel, 1) of the scan's mean, less any transmitters.

    It is one level for all baselines, as weights that followed the sky's power would change the beam.
    """
    sky, weight = scan.values if slow is None else slow, scan.weight[:, :, None]
    mean = ratio(((sky if model is None else sky + model) * weight).sum(axis=0), weight.sum(axis=0))
    return (squared(mean).mean(axis=1) * scan.weight).mean(axis=-1, keepdims=True)


def _climb_ladder(
    fit: ScanFit, scan: Scan, found: Found, fast: Array, power: Array, steady: Array
) -> ScanFit:
    """Null more dimensions where that lowers the noise, and weight down what is then still noisy."""
    shape, smear = scan.values.shape[:3], fit.smear()
    weight = np.repeat(scan.weight.reshape(-1, scan.weight.shape[-1]), shape[2], axis=0)
    left = fast.reshape(weight.shape) - (baseline_product(fit.signatures) * smear).sum(axis=1)
    variance = ratio((squared(left) * weight).sum(axis=-1), np.count_nonzero(weight, axis=-1).astype(float))
    own = np.nan_to_num(ratio(np.nansum(fit.noise_power.clip(0), axis=-1), np.nansum(power, axis=-1)))
    own = np.where(own > 0, own, 1)  # the fraction of the power that is not RFI, where that is known
    basis = fit.basis
    if len(
        which := np.flatnonzero(
            ((own < 1 / (1 + STRONG)) | (variance > (1 + STRONG) * found.quiet))
            & fit.signatures.any(axis=(1, 2))
        )
    ):
        chosen, variance[which] = ladder.noisy_dimensions(
            fit.signatures[which], smear[which], left[which], weight[which]
        )
        basis = np.zeros((len(left), *chosen.shape[1:]), chosen.dtype)
        basis[which] = chosen
    # The scan's weights allow for the RFI's own power, and the file's do not.
    excess = (variance / own**2).reshape(shape).mean(axis=2, keepdims=True)
    excess /= found.quiet + UNSTEADY * steady
    trust = np.where(excess > ladder.LOUD, ratio(1.0, excess), 1) * np.ones(scan.weight.shape)
    return replace(fit, basis=basis, trust=trust.astype(np.float32) if (trust < 1).any() else None)


def _flag_the_rest(
    fit: ScanFit, scan: Scan, found: Found, steady: Array, power: Array, samples: Array
) -> ScanFit:
    """Weight down what is loud in the fast part, unless unsteady gains on a steady sky could do that."""
    loudness, fraction = squared(found.fast).mean(axis=2) * scan.weight, found.fast_fraction
    if not found.transmitters and steady.mean() > loudness.mean():
        return fit
    quiet = found.quiet
    if np.isfinite(power).any():
        # RFI may fill every baseline. Files overstate their samples, but not as much as this.
        stated = np.nanmedian(baseline_product(power.mean(axis=2)) * scan.weight / samples[..., None])
        quiet = min(quiet, OVERSTATED * stated) if stated > 0 else quiet
    excess = ladder.loud_parts(loudness / (quiet + UNSTEADY * steady), fraction, scan.values.shape[2])
    if not (excess > 1).any():
        return fit
    return replace(fit, trust=((1 if fit.trust is None else fit.trust) / excess).astype(np.float32))
