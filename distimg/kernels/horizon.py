"""Plane waves from the horizon in one matrix's leading eigenvectors. That takes calibrated gains."""

from math import cos, hypot, sqrt

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, squared
from distimg.kernels.steering import chance_overlap, phasors
from distimg.kernels.stillness import MOST

# Antennas that see the whole sky see little of it below this elevation.
HORIZON = np.radians(5)
# Noise and gain errors move a wave off the horizon. So many σ of that are allowed for, up to this elevation.
SIGMAS, BLURRED_HORIZON = 3.0, np.radians(12)
# A direction is not told from those already found if they leave under this fraction of its power.
RESOLVED = 0.02
# Of a source passing for a second wave, at any azimuth. The ring has about so many to each beam.
FALSE_ALARM, OVERSAMPLED = 1e-3, 3
# A line of antennas leaves one slope open, which this fraction of the curvature holds.
OPEN = 1e-9


class Horizon:
    """For antennas at `waves` (antenna, 3), in wavelengths along the uvw axes."""

    def __init__(self, waves: Array, zenith: Array) -> None:
        waves = waves - waves.mean(axis=0)
        self._places = waves @ np.linalg.svd(zenith[None])[2][1:].T
        self._plane = np.column_stack([np.ones(len(waves)), -2 * np.pi * self._places])
        count = int(min(40 * np.abs(self._places).max(), 2000)) + 40
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
        self._ring = np.array([np.cos(angles), np.sin(angles)])
        self._waves = phasors(self._places @ self._ring - waves[:, 2:], np.complex64)

    def share(self, signature: Array, azimuth: int | None = None) -> float:
        """The fraction of a signature that is a plane wave from the horizon, near an azimuth or any."""
        if azimuth is None:
            azimuth = int(np.abs(signature @ self._waves.conj()).argmax())
        left, sizes = signature * self._waves[:, azimuth].conj(), np.abs(signature)
        terms, phases = self._plane * sizes[:, None], np.angle(left * left.sum().conj()) * sizes
        normal, outwards = terms.T @ terms, self._ring[:, azimuth]
        inverse = np.linalg.inv(normal + OPEN * normal.trace() * np.eye(3))
        plane = inverse @ (phases @ terms)
        variance = squared(phases - terms @ plane).sum() / max(np.count_nonzero(sizes) - len(plane), 1)
        allowed = 1 - SIGMAS * sqrt(variance * (outwards @ inverse[1:, 1:] @ outwards))
        low = hypot(*(outwards + plane[1:])) > max(min(allowed, cos(HORIZON)), cos(BLURRED_HORIZON))
        return float(low * abs(left.sum()) ** 2 / sizes.sum() ** 2)

    def leading(self, vectors: Array) -> int:
        """How many of the first eigenvectors (antenna, n) are mostly such waves.

        Transmitters of like strength mix in the eigenvectors, so each is sought in their span, as by MUSIC.
        """
        inside = adjoint(vectors) @ self._waves
        whole, held = np.full(inside.shape[1], float(np.count_nonzero(vectors[:, 0]))), np.zeros(len(inside))
        left, size = inside, whole
        for found in range(len(inside)):
            azimuth = int(np.where(size > RESOLVED * whole, squared(left).sum(axis=0) / size, 0).argmax())
            power = squared(left[:, azimuth]).sum()
            # `share` can pass a later wave for its likeness to an earlier one, and so take a source with it.
            chance = chance_overlap(FALSE_ALARM * OVERSAMPLED / len(size), whole[0] - found)
            least = max(MOST, float(chance)) if found else MOST**2
            if power < least * size[azimuth] or self.share(vectors @ inside[:, azimuth], azimuth) < MOST:
                break
            unit = left[:, azimuth] / np.sqrt(power)
            along = unit.conj() @ left
            left, size = left - np.outer(unit, along), (size - squared(along)).clip(RESOLVED * whole)
            held += squared(unit)
        return int(np.cumprod(held > MOST).sum())
