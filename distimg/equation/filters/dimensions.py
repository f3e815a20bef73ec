"""The dimensions that a scan's transmitters fill: whitened for an image, and nulled for a filtered copy.

A copy has no PSF that could allow for whitening.
"""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.probing import LEAST_PASSED, passed_by_each
from distimg.equation.filters.scan_fit import ScanFit
from distimg.kernels.detection import highest_rank
from distimg.kernels.matrices import live_antennas, ratio, squared
from distimg.kernels.smeared import ladder
from distimg.kernels.smeared.scan import ROUNDING, Scan
from distimg.kernels.smeared.search import Found

# The ladder starts where the transmitters add this fraction to the noise power, or to the variance.
STRONG = 0.25
# So many visibilities measure a noise to 1%.
SAMPLED_ENTRIES = 2**13
# Without autocorrelations, the noise power is taken to be at least this fraction of the transmitters'.
LEAST_NOISE = 0.01


@dataclass(frozen=True, eq=False)
class Leftover:
    """What a fit and the slow sky leave of a scan's n matrices."""

    model: Array  # (n, baseline) the transmitters' visibilities
    powers: Array  # (n, antenna) and their autocorrelations
    values: Array  # (n, baseline)
    weight: Array  # (n, baseline) the scan's
    variance: Array  # (n,) of a visibility of unit weight
    own: Array  # (n,) the fraction of the power that is not RFI; 1 where that is not known
    loud: Array  # (n,) the variance is well above the scan's

    @classmethod
    def of(cls, fit: ScanFit, scan: Scan, found: Found, sky: Array, power: Array) -> "Leftover":
        """`power` is the scan's autocorrelations."""
        weight, model = fit.by_matrix(scan.weight), fit.model(fit.smear())
        values = (scan.values - sky).reshape(weight.shape) - model
        variance = _mean(squared(values) * weight, weight)
        total = np.nansum(power, axis=-1).ravel()
        own = np.nan_to_num(ratio(np.nansum(fit.noise_power.clip(0), axis=-1), total))
        loud = variance > min((1 + STRONG) * found.variance, ladder.LOUD * found.quiet)
        powers = squared(fit.signatures).sum(axis=1)
        return cls(model, powers, values, weight, variance, np.where(own > 0, own, 1), loud)

    @property
    def filled(self) -> Array:
        return ladder.filled_fraction(self.model, self.powers)

    def chosen(self, gain: Array) -> Array:
        """The matrices with transmitters that are loud, or whose noise may fall by a factor that is worth it.

        Trials take time, so the most that they could save must count in the scan as a whole.
        """
        which = ((gain < ladder.WORTH) | self.loud) & self.powers.any(axis=1) & self.weight.any(axis=1)
        variance = self.variance / self.own**2
        excess = 1 - ratio(float(np.median(self.variance)), self.variance)
        saved = (variance * np.maximum(1 - gain**2, excess))[which].sum()
        return np.flatnonzero(which & (saved > (1 - ladder.WORTH) * variance.sum()))


def nulled(fit: ScanFit, left: Leftover) -> tuple[ScanFit, Array]:
    """With more dimensions nulled where that lowers the noise. Also gives the variances (n,) then."""
    # Nulling can win back the transmitters' own noise, and costs the dimensions that they fill.
    gain = np.where(left.own < 1 / (1 + STRONG), left.own / (1 - left.filled).clip(ROUNDING), 1)
    if not len(which := left.chosen(gain)):
        return fit, left.variance
    variance, parts = left.variance.copy(), (left.model, left.powers, left.values, left.weight)
    basis = ladder.noisy_dimensions(*(each[which] for each in parts))
    fit = replace(fit, basis=_in_all(basis, which, len(variance)))
    # Their own noise also pulls the signatures, and only the whole filter takes the error that this leaves.
    some = which[basis.any(axis=(1, 2))]
    if len(some):
        weight = left.weight[some]
        power = _mean(squared(fit.filtered(left.values[some], weight, some=some)) * weight, weight)
        variance[some] = power / passed_by_each(fit.filtered, weight, some).clip(LEAST_PASSED)
    return fit, variance


def whitened(fit: ScanFit, left: Leftover, scan: Scan, natural: Array) -> tuple[ScanFit, Array]:
    """As `nulled`, by whitening under the `natural` weights (integration, channel, baseline)."""
    rfi, known = left.powers.mean(axis=-1), left.own < 1
    # An entry of a sample covariance has the variance of the two powers' product over N.
    total = np.sqrt(_mean(squared(left.values), left.weight) * scan.samples)
    noise = np.where(known, ratio(rfi * left.own, 1 - left.own), (total - rfi).clip(LEAST_NOISE * rfi))
    if not len(which := left.chosen(ladder.whitening_gain(ratio(rfi, noise), left.filled))):
        return fit, left.variance
    trials = _Trials(fit, left, which, scan, fit.by_matrix(natural))
    highest = float(np.median(np.where(known, noise, total)[which]))
    if not highest > 0 or (level := ladder.quietest_level(trials.noise, highest)) == np.inf:
        return fit, left.variance
    white, variance = trials.at(level), left.variance.copy()
    variance[which] *= trials.quieter(white)
    return replace(white, basis=trials.above(level)), variance


class _Trials:
    """A fit with some of its matrices whitened, against any noise power."""

    def __init__(self, fit: ScanFit, left: Leftover, which: Array, scan: Scan, weight: Array) -> None:
        self._fit, self._which, self._weight = fit, which, weight
        self._values, self._vectors = ladder.model_dimensions(
            left.model[which], left.powers[which], weight[which]
        )
        # Taking the slow part out spreads the transmitters' own noise, and leaving it in counts sky.
        self._versions = left.values, scan.values.reshape(weight.shape) - left.model

    def at(self, level: float) -> ScanFit:
        sizes = np.sqrt(self._values / level) * (self._values > ladder.FAINT * level)
        return replace(self._fit, roots=self._columns(sizes))

    def above(self, level: float) -> Array:
        """The dimensions for the cross-hands and the likelihood to null, as they cannot whiten."""
        most = highest_rank(live_antennas(self._weight[self._which]).sum(axis=-1, keepdims=True)) - 1
        return self._columns((self._values > level) & (np.arange(self._values.shape[1]) < most))

    @np.errstate(over="ignore", invalid="ignore")  # a level too low for single precision is turned down
    def noise(self, level: float) -> float:
        """In an image, from a sample of the matrices."""
        # The stride is odd, so that it takes both polarisations.
        some = self._which[:: -(-len(self._which) // max(SAMPLED_ENTRIES // self._weight.shape[1], 1)) | 1]
        power, passed = self._measure(self.at(level), some)
        return float(np.sqrt(power.sum()) / passed.sum()) if passed.any() else np.inf

    def quieter(self, trial: ScanFit) -> Array:
        """The factor on each whitened matrix's variance."""
        power, passed = self._measure(trial, self._which)
        return ratio(power, passed * np.vecdot(squared(self._versions[0]), self._weight)[self._which])

    def _measure(self, trial: ScanFit, some: Array) -> tuple[Array, Array]:
        """The weighted power of the quieter version of each matrix, and the fraction of the sky passed."""
        weight = self._weight[some]
        left = (trial.filtered(each[some], weight, some=some) for each in self._versions)
        power = np.minimum(*(np.vecdot(squared(each), weight) for each in left))
        return power, passed_by_each(trial.filtered, weight, some).clip(0, 1)

    def _columns(self, sizes: Array) -> Array:
        columns = (self._vectors * sizes[:, None])[..., : np.count_nonzero(sizes, axis=-1).max()]
        return _in_all(columns, self._which, len(self._weight))


def _mean(values: Array, weight: Array) -> Array:
    """Over each matrix's baselines that have data."""
    return ratio((values * (weight > 0)).sum(axis=-1), np.count_nonzero(weight, axis=-1).astype(float))


def _in_all(columns: Array, which: Array, count: int) -> Array:
    """Those of some matrices, among zeros for the others."""
    result = np.zeros((count, *columns.shape[1:]), columns.dtype)
    result[which] = columns
    return result
