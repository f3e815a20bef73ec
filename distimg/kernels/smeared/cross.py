"""Smeared transmitters in the cross-hands, from their signatures in the two feeds."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, baseline_antennas, diagonal
from distimg.kernels.smeared.scan import Scan, SlowSky

# Of alternating between the transmitters and the sky. So few numbers are fitted that they barely compete.
ROUNDS = 6


def cross_hand_rfi(scan: Scan, signatures: Array, smear: Array) -> Array:
    """The RFI in a scan's XY and YX.

    Takes signatures (integration, channel, feed, transmitter, antenna), and their smearing (integration,
    channel, transmitter, baseline). All that is left to fit in a matrix is how alike the two feeds'
    signals are: wholly for a polarised transmitter. One whose feeds leak was found as two, so each
    transmitter in X is paired with each in Y.
    """
    first, second = baseline_antennas(signatures.shape[-1])
    slow, found = SlowSky(scan), np.zeros_like(scan.values)
    for _ in range(ROUNDS):
        # XY, then the conjugate of YX, in which the antennas have changed places.
        values = scan.values - slow.estimate(scan.values - found)
        for k, (x, y) in enumerate(signatures.swapaxes(1, 2)):
            x, y, s = x[:, :, None], y[:, None].conj(), smear[k, :, :, None]
            terms = np.concatenate(
                [x[..., first] * y[..., second] * s, x[..., second] * y[..., first] * s], axis=-1
            )
            terms = terms.reshape(len(terms), -1, terms.shape[-1]).swapaxes(1, 2)
            dual = adjoint(terms * np.tile(scan.weight[k], 2)[..., None])
            gram = dual @ terms
            diagonal(gram)[...] += 1e-9 * diagonal(gram) + (diagonal(gram) == 0)
            target = np.concatenate([values[k, :, 0], values[k, :, 1].conj()], axis=-1)
            upper, lower = np.split(
                (terms @ np.linalg.solve(gram, dual @ target[..., None]))[..., 0], 2, axis=-1
            )
            found[k, :, 0], found[k, :, 1] = upper, lower.conj()
    return found
