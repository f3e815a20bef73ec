"""The noise that thermal noise alone would give an image."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters.smeared import Smeared
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.sums import Sum
from distimg.kernels.matrices import baseline_product, ratio
from distimg.kernels.thermal import MATRICES, NEIGHBOURS, Scatter, quietest_scatter, receiver_share

# A block with over this many times the median block's variance holds RFI. A bandpass's ripple is less.
OUTLIER = 3.0
# Where receivers make under this fraction of the power, the rest raises the noise by over a tenth.
OWN_POWER = 0.9


@dataclass(frozen=True, eq=False)
class ThermalSums(Sum):
    """A block's load is the variance of its weighted sum, if a visibility's is one over its weight."""

    weight: float
    load: float
    measured: list[tuple[float, float]]  # a block's load, and its variance over that
    shared: int  # the blocks in which the antennas have much of their power in common

    def rms(self) -> float:
        """In flux per beam; NaN if no block could be measured."""
        if not self.measured:
            return float("nan")
        loads, levels = np.array(self.measured).T
        levels = np.where(levels > OUTLIER * np.median(levels), np.median(levels), levels)
        return float(np.sqrt(np.average(levels, weights=loads) * self.load / 2) / self.weight)


@dataclass(frozen=True, eq=False)
class ThermalNoise:
    """Sums the weights of every block, and measures those that hold one of the `spots`, or all."""

    spots: Array | None  # (spot, 2): an integration and a channel
    stage: ClassVar[str] = "noise"

    def map(self, blocks: Residuals) -> ThermalSums:
        return blocks.sum(self._of_block)

    def _of_block(self, residual: Residual) -> ThermalSums:
        weight = residual.imaging.astype(float)
        loads = ratio(weight**2, residual.weight.astype(float)).sum(axis=(0, 1)) / residual.polarisations
        load, measured = float(loads.sum()), []
        variance, own = _variance(residual) if load and self._wanted(residual) else (None, 1.0)
        if variance is not None:
            measured.append((load, float(loads @ variance) / load))
        return ThermalSums(float(weight.sum()), load, measured, int(own < OWN_POWER))

    def _wanted(self, residual: Residual) -> bool:
        k, f = residual.block.integrations, residual.block.channels
        return self.spots is None or bool(
            ((self.spots >= (k.start, f.start)) & (self.spots < (k.stop, f.stop))).all(axis=1).any()
        )


def _variance(residual: Residual) -> tuple[Array | None, float]:
    """(baseline,) for unit weight: the first measure that holds only noise, or else the lowest.

    Also the fraction of the power that is left whose noise is thermal.
    """
    found, flat = [], False
    for scatter in _scatters(residual):
        found.append(scatter.variance)
        if flat := scatter.flat:
            found = found[-1:]
            break
    expected, own = _radiometer(residual)
    # A transmitter adds noise that no difference cancels, and that only the autocorrelations tell apart.
    if expected is not None and (not flat or own < OWN_POWER):
        found.append(expected)
    return min(found, key=np.median, default=None), own


def _scatters(residual: Residual) -> Iterator[Scatter]:
    """Integrations come first, as their noise is independent even where channels have been smoothed."""
    usable = np.broadcast_to((residual.natural > 0)[:, :, None], residual.data.shape)
    root, antennas = np.sqrt(residual.weight)[:, :, None], residual.block.uvw.shape[1]
    versions, nulls = [residual.values * root], residual.nulls
    if nulls is not None and nulls.rfi.rank.any():
        # A filter takes some of the noise with the RFI.
        kept = 1 - ratio(nulls.freedom().reshape(usable.shape[:3]).astype(float), 2.0 * usable.sum(axis=-1))
        usable = usable & (kept > 0)[..., None]
        filtered = residual.filtered(residual.natural) * root
        versions.insert(0, filtered * ratio(1.0, np.sqrt(kept.clip(0)))[..., None])
    scans = residual.block.scans
    scan = np.flatnonzero(scans == np.bincount(scans, usable.sum(axis=(1, 2, 3))).argmax())
    # A transmitter's pattern over the channels holds for a scan.
    rows = scan if len(scan) >= NEIGHBOURS else slice(None)
    for axis, runs in _neighbours(len(scan), *usable.shape[1:3]):
        part = scan if axis == 0 else rows
        for values in versions:
            scatter = quietest_scatter(
                _gather(values[part], axis, runs), _gather(usable[part], axis, runs), antennas
            )
            if scatter is not None:
                yield scatter


def _neighbours(integrations: int, channels: int, polarisations: int) -> Iterator[tuple[int, Array]]:
    """Axes of the visibilities, each with runs (run, neighbour) of indices along it."""
    # Hanning smoothing leaves every second channel nearly independent.
    spaced = np.arange(0, channels, 2 if channels >= 2 * NEIGHBOURS else 1)
    for axis, indices in enumerate((np.arange(integrations), spaced, np.arange(polarisations))):
        if (count := min(len(indices), NEIGHBOURS)) > 1:
            yield axis, indices[: len(indices) // count * count].reshape(-1, count)


def _gather(values: Array, axis: int, runs: Array) -> Array:
    """(baseline, sample, neighbour). Each half of the samples has every run."""
    chosen = np.moveaxis(values.take(runs, axis=axis), (-1, axis, axis + 1), (0, -2, -1))
    return chosen.reshape(len(chosen), -1, runs.shape[1])


def _radiometer(residual: Residual) -> tuple[Array | None, float]:
    """From the autocorrelations and stated samples of some matrices; and the receivers' part of the power."""
    weight, samples = residual.stack(residual.weight), residual.stack(residual.block.samples)
    power = np.nan_to_num(residual.power.reshape(len(weight), -1).astype(float)).clip(0)
    known = baseline_product(power > 0) & (residual.stack(residual.natural) > 0)
    if not len(which := np.flatnonzero(known.any(axis=-1) & (samples > 0))):
        return None, 1.0
    which = which[:: 1 + len(which) // MATRICES]
    power, known = power[which], known[which]
    share = receiver_share(residual.values.reshape(weight.shape)[which] * known, power, samples[which])
    total = power.sum(axis=-1)
    if residual.nulls is not None:
        # The filter knows each antenna's part of what it nulled.
        nulled = residual.nulls.rfi.rank[which] > 0
        power[nulled] = np.minimum(power[nulled], residual.nulls.rfi.noise_power[which][nulled])
        share = np.minimum(ratio(share * total, power.sum(axis=-1)), 1)
        # Projection takes a transmitter's noise with it, and the fit of a smeared one does not.
        total = total if isinstance(residual.nulls, Smeared) and residual.nulls.fits else power.sum(axis=-1)
    variance = baseline_product(power * share[:, None]) * weight[which] / samples[which, None]
    variance = np.ma.median(np.ma.masked_where(~(known & (variance > 0)), variance), axis=0)
    if not variance.count():
        return None, 1.0
    return variance.filled(np.ma.median(variance)), float(np.nanmedian(share * power.sum(axis=-1) / total))
