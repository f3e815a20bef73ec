"""How the fringes of the ground and of the sky turn. Phases are in turns: a signature is exp(+2πi φ)."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import adjoint, ratio, squared
from distimg.kernels.steering import phasors

# Within so many radians of the centre, n − 1 is under a hundredth of the offset.
NARROW, ROUNDS = 0.02, 6
# The pole stands still on the ground. In a field far wider than this, sky so near to it is left to the audit.
POLAR_CAP = np.radians(12)
_PULLS = np.geomspace(1e-9, 1e4, 200)[:, None]


def holds_polar_cap(from_pole: float, radius: float) -> bool:
    """Whether a field has the pole in it, and the cap is under a tenth of its area."""
    return bool(radius > max(from_pole, np.sqrt(10) * POLAR_CAP))


def ground_phases(uvw: Array, frequencies: Array) -> Array:
    """(integration, channel, antenna): what the fringe stopping adds to a transmitter that stands still."""
    return uvw[:, None, :, 2] * (frequencies[:, None] / LIGHT_SPEED)


def nearest_sky(uvw: Array, frequency: float, phases: Array, weights: Array, radius: float) -> Array:
    """The phases (integration, antenna) of the source within `radius` that changes most like `phases`.

    `weights` (antenna,) say how much each antenna counts.
    """
    waves = uvw * (frequency / LIGHT_SPEED)

    def changes(values: Array) -> Array:
        steps = np.diff(values, axis=0)
        steps = steps - np.tensordot(weights / weights.sum(), steps, (0, 1))[:, None]
        return (steps * np.sqrt(weights)[:, None]).reshape(-1, values.shape[-1])

    slopes, target = changes(-waves), changes(phases[..., None])[:, 0]
    values, axes = np.linalg.eigh(slopes[:, :2].T @ slopes[:, :2])
    # Ever stronger pulls towards the centre; the weakest that stays in the field is the nearest.
    pulls = max(values[-1], np.finfo(float).tiny) * _PULLS
    tries = [np.zeros(3)]
    # In a wide field n − 1 counts too, and is taken from the last round.
    for _ in range(1 if radius < NARROW else ROUNDS):
        pull = slopes[:, :2].T @ (target - slopes[:, 2] * tries[-1][2])
        offsets = (axes.T @ pull / (values.clip(0) + pulls)) @ axes.T
        l, m = offsets[np.argmax(np.append(np.hypot(*offsets[:-1].T) <= min(radius, 1), True))]
        tries.append(np.array([l, m, np.sqrt(max(1 - l * l - m * m, 0)) - 1]))
    return -waves @ min(tries, key=lambda offset: float(np.linalg.norm(slopes @ offset - target)))


def coherence(signatures: Array, phases: Array, pooled: bool = True) -> Array:
    """How far signatures (integration, series, antenna) keep their shape once `phases` are taken out.

    It is 1 if they do, and 0 on average if their phases are unrelated. Stronger signatures count more.
    """
    steady = (signatures * phasors(phases, signatures.dtype)).swapaxes(0, 1)
    sizes = np.abs(steady)
    own = sizes**2 @ (sizes**2).swapaxes(1, 2)
    others = 1 - np.eye(len(signatures))
    top, bottom = (
        ((gram - own) * others).sum(axis=None if pooled else (1, 2))
        for gram in (squared(steady @ adjoint(steady)), (sizes @ sizes.swapaxes(1, 2)) ** 2)
    )
    return ratio(top, bottom)
