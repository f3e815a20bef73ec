"""A scan's strong transmitters, whose own noise the ladder takes, and the weak ones beneath that noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.dimensions import STRONG, Leftover, nulled, whitened
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.tracks import to_remove
from distimg.equation.residual import Residual
from distimg.kernels.smeared.beneath import search_beneath
from distimg.kernels.smeared.ladder import variance_beside
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.scan import NOTHING, ROUNDING, Scan
from distimg.kernels.smeared.search import Found

# Transmitters whose own noise is under this fraction of the variance that they leave hide no other.
HIDES = 0.25
# If it is over this fraction of the variance in the dimensions that they fill least, it may be all of that.
FILLS = 0.5


@dataclass(frozen=True, eq=False)
class Layers:
    """One scan, and what the search found in it."""

    scan: Scan
    found: Found
    residual: Residual
    power: Array  # the scan's autocorrelations
    weight: Array  # the file's
    known: Sequence[Transmitter]  # to be beneath the strong ones

    def quietest(self, plain: ScanFit, sky: Array) -> tuple[ScanFit, Array]:
        """A fit after the ladder, with any transmitters beneath it; and the variances (n,) left."""
        fit, variance = self._ladder(plain, self.scan, sky)
        hides = fit.takes_dimensions and self._own_noise(fit) > HIDES
        if not hides or (found := self._beneath(fit)) is None:
            return fit, variance
        weak, sky = found
        fit, variance = self._ladder(plain, _without(self.scan, weak), sky)
        return replace(fit, beneath=weak, tracks=[*plain.tracks, *weak.tracks]), variance

    def quiet(self, fit: ScanFit, sky: Array, unit: float) -> float:
        """The variance that the file's weights stand for, given the `unit` of the scan's visibilities.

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
        least = min(found.variance, whole, fast / max(found.fast_fraction[scan.weight > 0].mean(), ROUNDING))
        if fit.own_variance(scan) < FILLS * least:
            return least
        per_weight = np.median(scan.weight[scan.weight > 0] / self.weight[scan.weight > 0])
        return min(least, self.residual.setup.quiet * float(per_weight) / unit**2)

    def _ladder(self, fit: ScanFit, scan: Scan, sky: Array) -> tuple[ScanFit, Array]:
        left = Leftover.of(fit, scan, self.found, sky, self.power)
        fit, variance = whitened(fit, left, scan, self.weight) if scan.only_field else nulled(fit, left)
        # The scan's weights allow for the RFI's own power, and the file's do not.
        return fit, variance / left.own**2

    def _own_noise(self, fit: ScanFit) -> float:
        """Over the variance that they leave."""
        return fit.own_variance(self.scan) / max(self.found.quiet, NOTHING)

    def _passed(self, fit: ScanFit, values: Array) -> Array:
        weight = self.scan.weight
        flat = values.reshape(len(fit.signatures), -1).astype(fit.signatures.dtype)
        kept = fit.filtered(flat, weight.reshape(len(fit.turns), -1)).reshape(values.shape)
        return (kept * (weight > 0)[:, :, None]).astype(values.dtype)

    def _beneath(self, fit: ScanFit) -> tuple[ScanFit, Array] | None:
        """The transmitters that show through a fit, and the sky under them."""
        outcome = search_beneath(_without(self.scan, fit), partial(self._passed, fit), self.known)
        if outcome is None:
            return None
        found, filled, unit = outcome
        power = fit.noise_power.reshape(self.power.shape) / unit
        transmitters, tracks, sky = to_remove(found, filled, self.residual, fit.where, power)
        if not transmitters or sky is None:
            return None
        fitted = [each.scaled(np.sqrt(unit)) for each in found.transmitters]
        weak = ScanFit.of(fit.where, filled, found, transmitters, tracks, power, fitted)
        return weak.scaled(np.full(weak.noise_power.shape, np.sqrt(unit), filled.weight.dtype)), sky * unit


def _without(scan: Scan, fit: ScanFit) -> Scan:
    model = fit.model(fit.smear()).reshape(scan.values.shape)
    return replace(scan, values=(scan.values - model).astype(scan.values.dtype))
