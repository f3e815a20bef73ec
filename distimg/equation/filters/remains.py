"""What a scan's fit leaves: more dimensions to null, and visibilities to weight down."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.scan_fit import ScanFit
from distimg.kernels.matrices import baseline_product, ratio, squared
from distimg.kernels.smeared import ladder
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found

# The ladder starts where the transmitters add this fraction to the noise power, or to the variance.
STRONG = 0.25
OVERSTATED = 4.0
# Gains that jump by 7° put this fraction of the sky's power in the fast part, so that much costs no weight.
UNSTEADY = 0.03


def steady_power(scan: Scan, slow: Array | None) -> Array:
    """The weighted power (integration, channel, 1) of the scan's mean, less any transmitters.

    It is one level for all baselines, as weights that followed the sky's power would change the beam.
    """
    sky, weight = scan.values if slow is None else slow, scan.weight[:, :, None]
    mean = ratio(((sky if scan.model is None else sky + scan.model) * weight).sum(axis=0), weight.sum(axis=0))
    return (squared(mean).mean(axis=1) * scan.weight).mean(axis=-1, keepdims=True)


def stated_variance(scan: Scan, power: Array, samples: Array) -> Array:
    """(integration, channel, baseline) of a visibility of unit weight, by its autocorrelations; or NaN."""
    return baseline_product(power.mean(axis=2)) * scan.weight / samples[..., None]


def climb_ladder(
    fit: ScanFit, scan: Scan, found: Found, fast: Array, power: Array, steady: Array, stated: Array
) -> ScanFit:
    """Null more dimensions where that lowers the noise, and weight down what is then still noisy."""
    shape, smear, power = scan.values.shape[:3], fit.smear(), power.reshape(fit.noise_power.shape)
    weight = np.repeat(scan.weight.reshape(-1, scan.weight.shape[-1]), shape[2], axis=0)
    model = (baseline_product(fit.signatures) * smear).sum(axis=1)
    left = fast.reshape(weight.shape) - model
    variance = ratio((squared(left) * weight).sum(axis=-1), np.count_nonzero(weight, axis=-1).astype(float))
    own = np.nan_to_num(ratio(np.nansum(fit.noise_power.clip(0), axis=-1), np.nansum(power, axis=-1)))
    own = np.where(own > 0, own, 1)  # the fraction of the power that is not RFI, where that is known
    powers, basis = squared(fit.signatures).sum(axis=1), fit.basis
    # Nulling can win back the transmitters' own noise, and costs the dimensions that they fill.
    worth = own < np.minimum(1 / (1 + STRONG), ladder.WORTH * (1 - ladder.filled_fraction(model, powers)))
    loud = variance > min((1 + STRONG) * found.variance, ladder.LOUD * found.quiet)
    if len(which := np.flatnonzero((worth | loud) & powers.any(axis=1))):
        chosen, variance[which] = ladder.noisy_dimensions(
            model[which], powers[which], left[which], weight[which]
        )
        basis = np.zeros((len(left), *chosen.shape[1:]), chosen.dtype)
        basis[which] = chosen
    # The scan's weights allow for the RFI's own power, and the file's do not. The fit of a transmitter that
    # is little smeared takes its noise too, and so leaves less than the autocorrelations imply.
    implied = ratio(np.nansum(stated, axis=-1), np.count_nonzero(scan.weight, axis=-1).astype(float))
    excess = (variance / own**2).reshape(shape).mean(axis=2, keepdims=True)
    excess /= np.maximum(found.quiet, implied[..., None]) + UNSTEADY * steady
    trust = np.where(excess > ladder.LOUD, ratio(1.0, excess), 1) * np.ones(scan.weight.shape)
    return replace(fit, basis=basis, trust=trust.astype(np.float32) if (trust < 1).any() else None)


def flag_the_rest(fit: ScanFit, scan: Scan, found: Found, steady: Array, stated: Array) -> ScanFit:
    """Weight down what is loud in the fast part, unless unsteady gains on a steady sky could do that."""
    loudness, fraction = squared(found.fast).mean(axis=2) * scan.weight, found.fast_fraction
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
    return replace(fit, trust=((1 if fit.trust is None else fit.trust) / excess).astype(np.float32))
