"""Smeared transmitters in the cross-hands, from their signatures in the two feeds."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import conjugate_gradient, diagonal, squared
from distimg.kernels.smeared.model import padded
from distimg.kernels.smeared.scan import Scan, SlowSky

# The sky's power is measured anew between fits, as the RFI leaves it.
ROUNDS = 3
# Each round goes on from the last, and leaves this fraction of its error.
TOLERANCE = 1e-2
# A round that changes less than this fraction of the noise's power is the last.
SETTLED = 1e-3


class _Pairs:
    """The visibilities of each transmitter in X with each in Y: XY, then the conjugate of YX."""

    def __init__(self, scan: Scan, signatures: Array, smear: Array) -> None:
        flat, self._shape = signatures.reshape(-1, *signatures.shape[2:]), scan.values.shape
        self._x, self._y = (padded(flat[:, feed], scan.values.dtype) for feed in range(2))
        self._smear = np.ascontiguousarray(smear.reshape(-1, *smear.shape[2:]))
        self._weight = np.ascontiguousarray(scan.weight.reshape(len(flat), -1))

    def visibilities(self, amounts: Array) -> Array:
        """For amounts (matrix, transmitter, transmitter)."""
        from distimg.kernels.loops.cross import add_cross_hands

        values = np.zeros((len(amounts), *self._shape[2:]), self._x.dtype)
        add_cross_hands(self._x, amounts @ self._y.conj(), self._smear, values)
        return values.reshape(self._shape)

    def pull(self, values: Array) -> Array:
        """The adjoint of `visibilities`, with the weights."""
        from distimg.kernels.loops.cross import pull_cross_hands

        by_z = np.zeros_like(self._x)
        pull_cross_hands(self._x, self._smear, values.reshape(-1, *self._shape[2:]), self._weight, by_z)
        return by_z @ self._y.swapaxes(1, 2)

    def inverse_grams(self) -> Array:
        """Of each matrix by itself, with no sky."""
        (matrices, count), dtype = self._x.shape[:2], self._x.dtype
        units = np.eye(count**2, dtype=dtype).reshape(-1, 1, count, count).repeat(matrices, axis=1)
        columns = [self.pull(self.visibilities(unit)).reshape(matrices, -1) for unit in units]
        result = np.stack(columns, axis=-1).astype(complex)
        diagonal(result)[...] += 100 * np.finfo(dtype).eps * diagonal(result) + (diagonal(result) == 0)
        return np.linalg.inv(result).astype(dtype)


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
    smear = smear.astype(values.dtype if np.iscomplexobj(smear) else scan.weight.dtype, copy=False)
    slow, pairs = SlowSky(scan), _Pairs(scan, signatures / unit**0.5, smear)
    inverse, count = pairs.inverse_grams(), smear.shape[2]
    left, modes = values, slow.free

    def pull(visibilities: Array) -> Array:
        return pairs.pull(slow.without_sky(visibilities, modes)).reshape(1, -1, 1)

    def alone(amounts: Array) -> Array:
        return (inverse @ amounts.reshape(-1, count**2, 1)).reshape(1, -1, 1)

    def model(amounts: Array) -> Array:
        return pairs.visibilities(amounts.reshape(-1, count, count))

    for done in range(ROUNDS):
        modes = slow.modes_of(left) if done else modes
        change = model(conjugate_gradient(lambda x: pull(model(x)), pull(left), alone, TOLERANCE))
        left = left - change
        if done and np.vdot(change, change).real < SETTLED * np.vdot(fast := slow.fast(left), fast).real:
            break
    return _second_conjugated(values - left) * unit


def _second_conjugated(values: Array) -> Array:
    return np.stack([values[:, :, 0], values[:, :, 1].conj()], axis=2)
