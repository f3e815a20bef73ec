"""Spectral terms: polynomials in the logarithm of frequency, which are orthonormal over a band's weights."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.chebyshev import chebval, chebvander
from numpy.typing import ArrayLike

from distimg.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """The first term is 1, so its coefficient is the mean flux. More terms do not change the others."""

    series: Array = field(default_factory=lambda: np.ones((1, 1)))  # (order, term) of Chebyshev polynomials
    middle: float = 0.0  # of the band, in the natural logarithm of hertz
    reach: float = 1.0  # from there to its first and last channel

    @classmethod
    def over(cls, frequencies: Array, weights: Array, count: int) -> "Terms":
        """So many terms, or as many as there are frequencies with weight."""
        logs, weights = np.log(frequencies[weights > 0]), weights[weights > 0]
        if (count := min(count, len(np.unique(logs)))) < 2:
            return cls()
        middle, reach = float(logs.max() + logs.min()) / 2, float(np.ptp(logs)) / 2
        design = chebvander((logs - middle) / reach, count - 1) * np.sqrt(weights / weights.sum())[:, None]
        triangle = np.linalg.qr(design, mode="r")
        return cls(np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]), middle, reach)

    def __len__(self) -> int:
        return len(self.series)

    def first(self, count: int) -> "Terms":
        return Terms(self.series[:count, :count], self.middle, self.reach)

    def __call__(self, frequencies: ArrayLike) -> Array:
        """(term, ...) values."""
        return chebval((np.log(frequencies) - self.middle) / self.reach, self.series)
