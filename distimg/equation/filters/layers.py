"""A scan's strong transmitters, whose own noise the ladder takes, and the weak ones beneath that noise."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.dimensions import STRONG, Leftover, nulled, whitened
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.tracks import to_remove
from distimg.equation.residual import Residual
from distimg.kernels.matrices import baseline_product, squared
from distimg.kernels.smeared.beneath import search_beneath
from distimg.kernels.smeared.ladder import variance_beside
from distimg.kernels.smeared.scan import NOTHING, ROUNDING, Scan
from distimg.kernels.smeared.search import Found

# Transmitters whose own noise is under this fraction of the variance that they leave hide no other.
HIDES = 0.25


@dataclass(frozen=True, eq=False)
class Layers:
    """One scan, and what the search found in it."""

    scan: Scan
    found: Found
    residual: Residual
    power: Array  # the scan's autocorrelations
    weight: Array  # the file's

    def quietest(self, plain: ScanFit, sky: Array) -> tuple[ScanFit, Array]:
        """A fit after the ladder, with any transmitters beneath it; and the variances (n,) left."""
        fit, variance = self._ladder(plain, self.scan, sky)
        hides = fit.takes_dimensions and self._own_noise(fit) > HIDES
        if not hides or (found := self._beneath(fit)) is None:
            return fit, variance
        weak, sky = found
        fit, variance = self._ladder(plain, _without(self.scan, weak), sky)
        return replace(fit, beneath=weak, tracks=[*plain.tracks, *weak.tracks]), variance

    def quiet(self, fit: ScanFit, sky: Array) -> float:
        """The variance that the file's weights stand for.

        Only autocorrelations give that apart from the transmitters' own noise. An image's whitening needs
        none, but a copy's weights do.
        """
        scan, found = self.scan, self.found
        if scan.levelled or scan.only_field:
            return found.quiet
        if self._own_noise(fit) < STRONG**2:
            return found.variance
        left = Leftover.of(fit, scan, found, sky, self.power)
        lefts = left.values, scan.values.reshape(left.model.shape) - left.model
        fast, whole = variance_beside(left.model, left.powers, lefts, left.weight)
        # Taking the slow part out takes noise too, and leaving it in counts sky.
        return min(found.variance, whole, fast / max(found.fast_fraction[scan.weight > 0].mean(), ROUNDING))

    def _ladder(self, fit: ScanFit, scan: Scan, sky: Array) -> tuple[ScanFit, Array]:
        left = Leftover.of(fit, scan, self.found, sky, self.power)
        fit, variance = whitened(fit, left, scan, self.weight) if scan.only_field else nulled(fit, left)
        # The scan's weights allow for the RFI's own power, and the file's do not.
        return fit, variance / left.own**2

    def _own_noise(self, fit: ScanFit) -> float:
        """The variance that the transmitters would have by themselves, over that which they leave."""
        powers = baseline_product(squared(fit.signatures).sum(axis=1)) * fit.by_matrix(self.scan.weight)
        return float(powers.mean()) / self.scan.samples / max(self.found.quiet, NOTHING)

    def _passed(self, fit: ScanFit, values: Array) -> Array:
        weight = self.scan.weight
        flat = values.reshape(len(fit.signatures), -1).astype(fit.signatures.dtype)
        kept = fit.filtered(flat, weight.reshape(len(fit.turns), -1)).reshape(values.shape)
        return (kept * (weight > 0)[:, :, None]).astype(values.dtype)

    def _beneath(self, fit: ScanFit) -> tuple[ScanFit, Array] | None:
        """The transmitters that show through a fit, and the sky under them."""
        outcome = search_beneath(_without(self.scan, fit), lambda values: self._passed(fit, values))
        if outcome is None:
            return None
        found, filled, unit = outcome
        power = fit.noise_power.reshape(self.power.shape) / unit
        transmitters, tracks, sky = to_remove(found, filled, self.residual, fit.where, power)
        if not transmitters or sky is None:
            return None
        weak = ScanFit.of(fit.where, filled, found, transmitters, tracks, power, [])
        return weak.scaled(np.full(weak.noise_power.shape, np.sqrt(unit), filled.weight.dtype)), sky * unit


def _without(scan: Scan, fit: ScanFit) -> Scan:
    model = fit.model(fit.smear()).reshape(scan.values.shape)
    return replace(scan, values=(scan.values - model).astype(scan.values.dtype))
