"""Random numbers. Each purpose and matrix has its own stream, so that no draw shifts another."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from distimg.core.arrays import Array

# Enough sinusoids for a sum that does not look periodic.
_WAVES = 8


class Stream(IntEnum):
    LAYOUT = 0
    REFERENCE = 1
    POPULATION = 2
    NOISE = 3
    GAINS = 4
    INTERFERER = 5
    SAMPLES = 6
    FLAGS = 7
    RAY = 8
    RAW_PHASES = 9
    DRIFT = 10
    BANDPASS = 11

    def generator(self, seed: int, *index: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(self, *index)))


@dataclass(frozen=True, eq=False)
class Wander:
    """Smooth random functions: complex Gaussian, of unit variance and correlation exp(−½ (Δx / scale)²)."""

    amplitudes: Array  # (wave, ...)
    rates: Array  # (wave, ...) radians per unit of x

    @classmethod
    def of(cls, generator: np.random.Generator, shape: tuple[int, ...], scale: float) -> "Wander":
        real, imaginary, rates = generator.standard_normal((3, _WAVES, *shape))
        return cls((real + 1j * imaginary) / np.sqrt(2 * _WAVES), rates / scale)

    def at(self, x: Array) -> Array:
        """(len(x), ...)."""
        total = np.zeros((len(x), *self.rates.shape[1:]), complex)
        for amplitudes, rates in zip(self.amplitudes, self.rates, strict=True):
            total += amplitudes * np.exp(1j * np.multiply.outer(x, rates))
        return total


def bartlett(generator: np.random.Generator, rows: range, samples: int) -> Array:
    """Rows of a triangular T such that T Tᴴ is the sample covariance of white complex noise.

    The shape is (len(rows), rows.stop). Later rows extend earlier ones: they add signals that are
    sampled along with the first. With fewer samples than signals, the last columns are zero.
    """
    index = np.arange(rows.start, rows.stop)
    below = np.arange(rows.stop) < np.minimum(index, samples)[:, None]
    factor = np.zeros(below.shape, complex)
    factor[below] = generator.standard_normal(2 * below.sum()).view(complex) / np.sqrt(2 * samples)
    squares = generator.standard_gamma(np.maximum(samples - index, 0))
    factor[index - rows.start, index] = np.sqrt(squares / samples)
    return factor


def sample_covariance(generator: np.random.Generator, root: Array, signatures: Array, samples: int) -> Array:
    """A Wishart draw about root rootᴴ + signatures signaturesᴴ, of shapes (p, p) and (p, q).

    The part in `root` is drawn first, so it is the same whatever the signatures.
    """
    antennas, extra = signatures.shape
    factor = root @ bartlett(generator, range(antennas), samples)
    if extra:
        joint = signatures @ bartlett(generator, range(antennas, antennas + extra), samples)
        joint[:, :antennas] += factor
        factor = joint
    return factor @ factor.conj().T
