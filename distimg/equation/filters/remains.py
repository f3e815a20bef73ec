"""What a scan's filter leaves loud or uncertain, and so is weighted down."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.scan_fit import ScanFit
from distimg.kernels.matrices import baseline_product, ratio, squared
from distimg.kernels.smeared import ladder
from distimg.kernels.smeared.bursts import is_fast, is_smeared
from distimg.kernels.smeared.model import Proof
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found

OVERSTATED = 4.0
# Gains that jump by 7° put this fraction of the sky's power in the fast part, so that much costs no weight.
UNSTEADY = 0.03


def steady_power(scan: Scan, slow: Array | None) -> Array:
    """The weighted power (integration, channel, 1) of the scan's mean, less any transmitters.

    It is one level for all baselines, as weights that followed the sky's power would change the beam.
    """
    sky, weight = scan.values if slow is None else slow, scan.weight[:, :, None]
    mean = ratio((scan.with_model(sky) * weight).sum(axis=0), weight.sum(axis=0))
    power = squared(mean).mean(axis=1)
    if scan.model is not None:  # which may flare
        power = np.maximum(power, squared(scan.model).mean(axis=2))
    return (power * scan.weight).mean(axis=-1, keepdims=True)


def stated_variance(scan: Scan, power: Array, samples: Array) -> Array:
    """(integration, channel, baseline) of a visibility of unit weight, by its autocorrelations; or NaN."""
    return baseline_product(power.mean(axis=2)) * scan.weight / samples[..., None]


def weight_down(
    fit: ScanFit, scan: Scan, quiet: float, variance: Array, steady: Array, stated: Array
) -> ScanFit:
    """The matrices whose `variance` (n,), under the file's weights, is still well above the `quiet` one."""
    # The fit of a transmitter that is little smeared takes its noise too, and so leaves less than the
    # autocorrelations imply.
    implied = ratio(np.nansum(stated, axis=-1), np.count_nonzero(scan.weight, axis=-1).astype(float))
    excess = variance.reshape(fit.shape).mean(axis=2, keepdims=True)
    excess /= np.maximum(quiet, implied[..., None]) + UNSTEADY * steady
    trust = np.where(excess > ladder.LOUD, ratio(1.0, excess), 1) * np.ones(scan.weight.shape)
    return replace(fit, trust=trust.astype(np.float32) if (trust < 1).any() else None)


def flag_the_rest(fit: ScanFit, scan: Scan, found: Found, steady: Array, stated: Array) -> ScanFit:
    """Weight down what is loud in the fast part, unless unsteady gains on a steady sky could do that."""
    loudness, fraction = scan.power(found.fast), found.fast_fraction
    if not found.transmitters and steady.mean() > loudness.mean():
        return fit
    quiet = found.quiet
    if np.isfinite(stated).any():
        # RFI may fill every baseline. Files overstate their samples, but not as much as this.
        usual = np.nanmedian(stated)
        quiet = min(quiet, OVERSTATED * usual) if usual > 0 else quiet
    excess = ladder.loud_parts(loudness / (quiet + UNSTEADY * steady), fraction, scan.values.shape[2])
    if not (excess > 1).any():
        return fit
    # Where most baselines are loud, RFI may be slow on the rest, from where it goes straight into the image.
    usual = np.ma.median(np.ma.masked_where(scan.weight == 0, excess), axis=-1, keepdims=True).filled(1)
    whole = scan.power(found.left) / (quiet + UNSTEADY * steady)
    excess = np.maximum(excess, np.minimum(whole.mean(axis=0), usual))
    return replace(fit, trust=((1 if fit.trust is None else fit.trust) / excess).astype(np.float32))


def weight_by_suspects(fit: ScanFit, scan: Scan, found: Found) -> ScanFit:
    """For a copy: weight down where an unproven fit is loud, if it is both smeared and fast.

    In an image that would change the PSF for what may be only a gain error.
    """
    power = np.zeros(scan.weight.shape)
    for each in found.candidates:
        if each.evidence is Proof.NONE and (series := is_smeared(each, scan) & is_fast(each, scan)).any():
            power += scan.power(each.silenced(~series).visibilities(scan))
    if not (loud := (excess := 1 + power / found.quiet) > 2 * ladder.LOUD).any():
        return fit
    trust = np.where(loud, 1 / excess, 1).astype(np.float32)
    return replace(fit, trust=trust if fit.trust is None else np.minimum(fit.trust, trust))
