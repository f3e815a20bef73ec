"""What every deconvolver is given, and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Grid
from distimg.core.model import SkyModel


@dataclass(frozen=True, eq=False)
class Images:
    """A source at s₀ adds √r(s₀) psf(s − s₀) times its flux to the residual, with r the response."""

    grid: Grid
    residual: Array  # over √r, so with even noise; 0 outside the mask
    psf: Array  # it peaks at 1 on its pixel size // 2, and may be larger than the residual
    root_response: Array | None  # √r; None for 1
    mask: Array | None
    threshold: float  # at which the whole deconvolution will stop
    deep: float | None = None  # at which it will stop within the model's support, if that is lower
    terms: Array | None = None  # (term, y, x) the residual of each spectral term, over √r and not masked
    term_psfs: Sequence[Array] = ()  # (term, y, x) between each later term and those up to it

    @property
    def planes(self) -> Array:
        """`terms`, or the residual alone."""
        return self.residual[None] if self.terms is None else self.terms

    def floors(self, floor: float) -> tuple[float, float]:
        """For new components and for the support. The aim is a little under the threshold."""
        new = max(floor, 0.95 * self.threshold)
        return new, new if self.deep is None else max(floor, self.deep)

    def root_at(self, y: Array, x: Array) -> Array | float:
        """√r at some pixels."""
        rows, columns = np.rint([y, x]).clip(0, self.grid.size - 1).astype(int)
        return 1.0 if self.root_response is None else self.root_response[rows, columns]


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of a minor cycle."""

    sky: SkyModel
    iterations: int
    expected: float  # the peak that the PSF predicts is left


class Deconvolver(Protocol):
    """Images in, model out."""

    def peaks(self, images: Images, sky: SkyModel) -> tuple[float, float]:
        """The highest that it would clean: anywhere, and within the model's support."""
        ...

    def step(self, images: Images, sky: SkyModel, floor: float, iterations: int) -> Step:
        """Add to the model until its peak is `floor` or the threshold, in at most so many iterations."""
        ...
