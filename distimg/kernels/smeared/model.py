"""A transmitter in one scan."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_product
from distimg.kernels.smeared.scan import Scan


@dataclass(frozen=True, eq=False)
class Transmitter:
    """The smearing is fitted. The rate and the delay are read from the phases, and tell what it is."""

    signatures: Array  # (integration, channel, polarisation, antenna)
    smearing: Array  # (4, antenna): d and r in the middle of the scan, then their changes to its end
    filling: Array  # (channel,) factors on d: the fraction of each channel that it fills
    rate: Array  # (antenna,) metres per second of path, beyond those of the ground
    delay: Array | None  # (antenna,) metres of path, less the fringe stopping; None if it is in one channel

    def turns(self, scan: Scan) -> Array:
        """(integration, channel, 2, antenna)."""
        return turns_of(self.smearing, self.filling, scan)

    def visibilities(self, scan: Scan) -> Array:
        """What it adds to the scan."""
        return baseline_product(self.signatures) * smearing_of(self.turns(scan))[:, :, None]

    def silenced(self, series: Array) -> "Transmitter":
        """With no signature in some series (channel, polarisation), from which no fit can grow one."""
        return replace(self, signatures=self.signatures * ~series[..., None])


def turn_factors(filling: Array, scan: Scan) -> Array:
    """(..., 1, channel, 2, 1): what d and r are multiplied by in each channel."""
    factors = np.stack(np.broadcast_arrays(filling, scan.frequencies / scan.frequencies.mean()), axis=-1)
    return factors[..., None, :, :, None]


def turns_of(smearing: Array, filling: Array, scan: Scan) -> Array:
    """`Transmitter.turns`, for any number of transmitters along leading axes."""
    in_time = smearing[..., None, :2, :] + scan.clock[:, None, None] * smearing[..., None, 2:, :]
    return in_time[..., None, :, :] * turn_factors(filling, scan)


def smearing_of(turns: Array) -> Array:
    """The factor (..., baseline) on each visibility, for turns (..., 2, antenna)."""
    from distimg.kernels.smeared.loops import smearing

    flat = np.ascontiguousarray(turns, float).reshape(-1, *turns.shape[-2:])
    return smearing(flat).reshape(*turns.shape[:-2], -1)


def split(values: Array) -> Array:
    """Complex (..., n) as real (..., 2, n), which is how the loops take them."""
    return np.stack([values.real, values.imag], axis=-2).astype(float, copy=False)


def joined(values: Array) -> Array:
    """The inverse of `split`."""
    return values[..., 0, :] + 1j * values[..., 1, :]
