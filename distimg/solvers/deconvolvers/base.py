"""What every deconvolver is given, and gives."""

from dataclasses import dataclass
from typing import Protocol

from distimg.core.arrays import Array
from distimg.core.grid import Grid
from distimg.core.model import SkyModel


@dataclass(frozen=True, eq=False)
class Images:
    """A source at s₀ adds √r(s₀) psf(s − s₀) times its flux to the residual, with r the response."""

    grid: Grid
    residual: Array  # over √r, so with even noise; 0 outside the mask
    psf: Array  # unfiltered; it peaks at 1 on its pixel size // 2, and may be larger than the residual
    root_response: Array | None  # √r; None for 1
    mask: Array | None
    threshold: float  # at which the whole deconvolution will stop


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of a minor cycle."""

    sky: SkyModel
    iterations: int
    expected: float  # the peak that the PSF predicts is left


class Deconvolver(Protocol):
    """Images in, model out."""

    def step(self, images: Images, sky: SkyModel, floor: float, iterations: int) -> Step:
        """Add to the model until the residual's peak is `floor`, in at most so many iterations."""
        ...
