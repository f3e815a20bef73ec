"""How much of each baseline the fit of a transmitter can take for itself.

Smearing cuts remote antennas off from the rest. The few baselines that they have left then decide their
signatures alone, so the fit takes whatever is on those, and cannot tell it from the sky.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import baseline_antennas, diagonal, unpack


def leverage(strength: Array) -> Array:
    """The fraction (..., baseline) taken, given a transmitter's power over the noise variance on each.

    A change of the signature multiplies a visibility by 1 + α[i] + α[j] + i (φ[i] − φ[j]), so this is the
    mean of two hat matrices' diagonals. No α or φ changes by much more than 1.
    """
    coupling = unpack(strength.astype(float))
    (first, second), fraction = baseline_antennas(coupling.shape[-1]), np.zeros(strength.shape)
    for sign in (1, -1):
        normal = sign * coupling
        diagonal(normal)[...] = coupling.sum(axis=-1) + 1
        inverse = np.linalg.inv(normal)
        own, shared = diagonal(inverse), inverse[..., first, second]
        fraction += strength * (own[..., first] + own[..., second] + 2 * sign * shared) / 2
    return fraction.clip(0, 1)
