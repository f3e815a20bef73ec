"""What a scan's fit leaves: more dimensions to null, and visibilities to weight down."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.scan_fit import ScanFit
from distimg.kernels.detection import highest_rank
from distimg.kernels.matrices import baseline_product, live_antennas, ratio, squared
from distimg.kernels.smeared import ladder
from distimg.kernels.smeared.scan import Scan
from distimg.kernels.smeared.search import Found

# The ladder starts where the transmitters add this fraction to the noise power, or to the variance.
STRONG = 0.25
OVERSTATED = 4.0
# Gains that jump by 7° put this fraction of the sky's power in the fast part, so that much costs no weight.
UNSTEADY = 0.03
# So many visibilities measure a noise to 1%.
SAMPLED_ENTRIES = 2**13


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
    fit: ScanFit,
    scan: Scan,
    found: Found,
    sky: Array,
    power: Array,
    samples: Array,
    natural: Array,
    steady: Array,
) -> ScanFit:
    """Whiten or null more dimensions where that lowers the noise, and weight down what is then still noisy.

    A filtered copy has no PSF that could allow for whitening, so it is for images alone.
    """
    shape, stated = scan.values.shape[:3], stated_variance(scan, power, samples)
    weight, natural = (
        np.repeat(w.reshape(-1, w.shape[-1]), shape[2], axis=0) for w in (scan.weight, natural)
    )
    model, power = (
        (baseline_product(fit.signatures) * fit.smear()).sum(axis=1),
        power.reshape(len(weight), -1),
    )
    left = (scan.values - sky).reshape(weight.shape) - model
    variance = ratio((squared(left) * weight).sum(axis=-1), np.count_nonzero(weight, axis=-1).astype(float))
    own = np.nan_to_num(ratio(np.nansum(fit.noise_power.clip(0), axis=-1), np.nansum(power, axis=-1)))
    own = np.where(own > 0, own, 1)  # the fraction of the power that is not RFI, where that is known
    powers = squared(fit.signatures).sum(axis=1)
    filled = ladder.filled_fraction(model, powers)
    loud = variance > min((1 + STRONG) * found.variance, ladder.LOUD * found.quiet)
    if scan.only_field:
        # An entry of a sample covariance has the variance of the two powers' product over N.
        total = np.sqrt(squared(left).mean(axis=-1, where=weight > 0) * np.repeat(samples, shape[2]))
        rfi = powers.mean(axis=-1)
        noise = np.where(own < 1, own * np.nansum(power, axis=-1) / power.shape[1], total - rfi).clip(
            rfi / 100
        )
        worth = ladder.whitening_gain(ratio(rfi, noise), filled) < ladder.WORTH
        if len(which := np.flatnonzero((worth | loud) & powers.any(axis=1) & weight.any(axis=1))):
            versions = np.array([left, scan.values.reshape(weight.shape) - model])
            highest = float(np.median(np.where(own < 1, noise, total)[which]))
            fit, quieter = _whitened(fit, which, model, versions, natural, highest)
            variance[which] *= quieter
    else:
        # Nulling can win back the transmitters' own noise, and costs the dimensions that they fill.
        worth = own < np.minimum(1 / (1 + STRONG), ladder.WORTH * (1 - filled))
        if len(which := np.flatnonzero((worth | loud) & powers.any(axis=1))):
            chosen, variance[which] = ladder.noisy_dimensions(
                model[which], powers[which], left[which], weight[which]
            )
            fit = replace(fit, basis=_in_all(chosen, which, len(left)))
    # The scan's weights allow for the RFI's own power, and the file's do not. The fit of a transmitter that
    # is little smeared takes its noise too, and so leaves less than the autocorrelations imply.
    implied = ratio(np.nansum(stated, axis=-1), np.count_nonzero(scan.weight, axis=-1).astype(float))
    excess = (variance / own**2).reshape(shape).mean(axis=2, keepdims=True)
    excess /= np.maximum(found.quiet, implied[..., None]) + UNSTEADY * steady
    trust = np.where(excess > ladder.LOUD, ratio(1.0, excess), 1) * np.ones(scan.weight.shape)
    return replace(fit, trust=trust.astype(np.float32) if (trust < 1).any() else None)


def _whitened(
    fit: ScanFit, which: Array, model: Array, versions: Array, weight: Array, highest: float
) -> tuple[ScanFit, Array | float]:
    """With some matrices whitened, if that lowers their noise. Also gives the factor on their variances.

    The `versions` (2, n, baseline) of what the `model` leaves are without and with the slow part. Taking
    that out spreads the transmitters' own noise, and leaving it in counts sky, so the quieter one holds.
    """
    values, vectors = ladder.model_dimensions(
        model[which], squared(fit.signatures[which]).sum(axis=1), weight[which]
    )

    def at(level: float) -> ScanFit:
        sizes = np.sqrt(values / level) * (values > ladder.FAINT * level)
        roots = (vectors * sizes[:, None])[..., : np.count_nonzero(sizes, axis=-1).max()]
        return replace(fit, roots=_in_all(roots, which, len(model)))

    def measure(trial: ScanFit, some: Array) -> tuple[Array, Array]:
        """The weighted power that is left in each matrix, and the fraction of the sky."""
        left = (trial.filtered(each[some], weight[some], some=some) for each in versions)
        power = np.minimum(*(np.vecdot(squared(each), weight[some]) for each in left))
        return power, trial.passed(weight[some], some)

    def noise_at(level: float) -> float:
        count = max(SAMPLED_ENTRIES // weight.shape[1], 1)
        power, passed = measure(at(level), which[:: -(-len(which) // count) | 1])
        return float(np.sqrt(power.sum()) / passed.sum()) if passed.any() else np.inf

    if (level := ladder.quietest_level(noise_at, highest)) == np.inf:
        return fit, 1.0
    white, antennas = at(level), live_antennas(weight[which]).sum(axis=-1, keepdims=True)
    # What cannot whiten, as the cross-hands and the likelihood cannot, nulls the dimensions above the noise.
    strong = (values > level) & (np.arange(values.shape[1]) < highest_rank(antennas) - 1)
    basis = (vectors * strong[:, None])[..., : strong.sum(axis=-1).max()]
    (power, passed), before = measure(white, which), np.vecdot(squared(versions[0, which]), weight[which])
    return replace(white, basis=_in_all(basis, which, len(model))), ratio(power, passed * before)


def _in_all(columns: Array, which: Array, count: int) -> Array:
    """Those of some matrices, among zeros for the others."""
    result = np.zeros((count, *columns.shape[1:]), columns.dtype)
    result[which] = columns
    return result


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
