"""Smeared transmitters in the cross-hands, from their signatures in the two feeds."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, baseline_antennas, diagonal
from distimg.kernels.smeared.scan import Scan, SlowSky

# The sky's power is measured anew between fits, as the RFI leaves it.
ROUNDS = 3
TOLERANCE, STEPS = 1e-6, 100


class _Pairs:
    """The visibilities of each transmitter in X with each in Y: XY, then the conjugate of YX."""

    def __init__(self, signatures: Array, smear: Array) -> None:
        first, second = baseline_antennas(signatures.shape[-1])
        x, y = signatures[:, :, 0], signatures[:, :, 1].conj()
        # (integration, channel, hand, transmitter, baseline)
        self.x = np.stack([x[..., first], x[..., second]], axis=2) * smear[:, :, None]
        self.y = np.stack([y[..., second], y[..., first]], axis=2)

    def visibilities(self, amounts: Array) -> Array:
        """For amounts (integration, channel, transmitter, transmitter)."""
        return (self.x * (amounts[:, :, None] @ self.y)).sum(axis=3)

    def pull(self, values: Array) -> Array:
        """The adjoint of `visibilities`."""
        return ((self.x.conj() * values[:, :, :, None]) @ adjoint(self.y)).sum(axis=2)

    def inverse_grams(self, weight: Array) -> Array:
        """Of each matrix by itself, with no sky."""
        grams = []
        for x, y, own in zip(self.x, self.y, weight, strict=True):
            terms = (x[:, :, :, None] * y[:, :, None]).reshape(*x.shape[:2], -1, x.shape[-1])
            grams.append((terms.conj() * own[:, None, None] @ terms.swapaxes(2, 3)).sum(axis=1))
        result = np.array(grams)
        diagonal(result)[...] += 1e-9 * diagonal(result) + (diagonal(result) == 0)
        return np.linalg.inv(result)


def cross_hand_rfi(scan: Scan, signatures: Array, smear: Array) -> Array:
    """The RFI in a scan's XY and YX.

    Takes signatures (integration, channel, feed, transmitter, antenna), and their smearing (integration,
    channel, transmitter, baseline). All that is left to fit in a matrix is how alike the two feeds'
    signals are: wholly for a polarised transmitter. One whose feeds leak was found as two, so each
    transmitter in X is paired with each in Y.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    slow, pairs, values = SlowSky(scan), _Pairs(signatures, smear), _second_conjugated(scan.values)
    inverse, shape = pairs.inverse_grams(scan.weight), (*smear.shape[:3], smear.shape[2])
    amounts, modes = np.zeros(np.prod(shape), complex), slow.free

    def pull(visibilities: Array) -> Array:
        return pairs.pull(slow.without_sky(visibilities, modes) * scan.weight[:, :, None]).ravel()

    square = len(amounts), len(amounts)
    normal = LinearOperator(square, lambda x: pull(pairs.visibilities(x.reshape(shape))), dtype=complex)
    alone = LinearOperator(square, lambda x: (inverse @ x.reshape(*shape[:2], -1, 1)).ravel(), dtype=complex)
    for _ in range(ROUNDS):
        amounts = cg(normal, pull(values), amounts, rtol=TOLERANCE, maxiter=STEPS, M=alone)[0]
        found = pairs.visibilities(amounts.reshape(shape))
        modes = slow.modes_of(values - found)
    return _second_conjugated(found)


def _second_conjugated(values: Array) -> Array:
    return np.stack([values[:, :, 0], values[:, :, 1].conj()], axis=2)
