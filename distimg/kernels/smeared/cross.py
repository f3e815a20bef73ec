"""Smeared transmitters in the cross-hands, from their signatures in the two feeds."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_antennas, conjugate_gradient, diagonal, squared
from distimg.kernels.smeared.scan import Scan, SlowSky

# The sky's power is measured anew between fits, as the RFI leaves it.
ROUNDS = 3
# Each round goes on from the last, and leaves this fraction of its error.
TOLERANCE = 1e-2


class _Pairs:
    """The visibilities of each transmitter in X with each in Y: XY, then the conjugate of YX."""

    def __init__(self, signatures: Array, smear: Array) -> None:
        first, second = baseline_antennas(signatures.shape[-1])
        x, y = signatures[:, :, 0], signatures[:, :, 1].conj()
        # (integration, channel, hand, transmitter, baseline)
        self.x = np.stack([x[..., first], x[..., second]], axis=2) * np.stack([smear, smear.conj()], axis=2)
        self.y = np.stack([y[..., second], y[..., first]], axis=2)

    def visibilities(self, amounts: Array) -> Array:
        """For amounts (integration, channel, transmitter, transmitter)."""
        return (self.x * (amounts[:, :, None] @ self.y)).sum(axis=3)

    def pull(self, values: Array) -> Array:
        """The adjoint of `visibilities`."""
        return ((self.x * values[:, :, :, None].conj()) @ self.y.swapaxes(3, 4)).sum(axis=2).conj()

    def inverse_grams(self, weight: Array) -> Array:
        """Of each matrix by itself, with no sky."""
        grams = []
        for x, y, own in zip(self.x, self.y, weight, strict=True):
            terms = (x[:, :, :, None] * y[:, :, None]).reshape(*x.shape[:2], -1, x.shape[-1])
            grams.append((terms.conj() * own[:, None, None] @ terms.swapaxes(2, 3)).sum(axis=1))
        result = np.array(grams, complex)
        diagonal(result)[...] += 100 * np.finfo(weight.dtype).eps * diagonal(result) + (diagonal(result) == 0)
        return np.linalg.inv(result).astype(self.x.dtype)


def cross_hand_rfi(scan: Scan, signatures: Array, smear: Array) -> Array:
    """The RFI in a scan's XY and YX.

    Takes signatures (integration, channel, feed, transmitter, antenna), and their smearing (integration,
    channel, transmitter, baseline). All that is left to fit in a matrix is how alike the two feeds'
    signals are: wholly for a polarised transmitter. One whose feeds leak was found as two, so each
    transmitter in X is paired with each in Y.
    """
    # Single precision holds the squares of visibilities of about 1.
    unit = float(squared(signatures).mean(dtype=float))
    values = _second_conjugated(scan.values) * (1 / unit)
    slow, pairs = (
        SlowSky(scan),
        _Pairs((signatures / unit**0.5).astype(values.dtype), smear.astype(values.dtype)),
    )
    inverse, shape = pairs.inverse_grams(scan.weight), (*smear.shape[:3], smear.shape[2])
    left, modes = values, slow.free

    def pull(visibilities: Array) -> Array:
        return pairs.pull(slow.without_sky(visibilities, modes) * scan.weight[:, :, None]).reshape(1, -1, 1)

    def alone(amounts: Array) -> Array:
        return (inverse @ amounts.reshape(*shape[:2], -1, 1)).reshape(1, -1, 1)

    def model(amounts: Array) -> Array:
        return pairs.visibilities(amounts.reshape(shape))

    for done in range(ROUNDS):
        modes = slow.modes_of(left) if done else modes
        left = left - model(conjugate_gradient(lambda x: pull(model(x)), pull(left), alone, TOLERANCE))
    return _second_conjugated(values - left) * unit


def _second_conjugated(values: Array) -> Array:
    return np.stack([values[:, :, 0], values[:, :, 1].conj()], axis=2)
