"""What stays the same for every block of a band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction
from distimg.core.grid import Grid
from distimg.core.text.uvrange import UvRange
from distimg.kernels.gridding import Gridder

if TYPE_CHECKING:
    from distimg.equation.filters.base import SpatialFilter

# Gridding errors, relative to the rms of the image. A residual holds little but noise, and a PSF's
# rms is far below its peak, so those need less than the dirty image does.
EXACT, FINE, COARSE, CRUDE = 1e-7, 1e-4, 2e-3, 2e-2
# Up to these sizes, one task and double precision throughout cost nothing that matters.
SMALL_VISIBILITIES, SMALL_IMAGE = 200_000, 512
# In image radii, and in radians. The second holds the beam of any dish of over 10 m at 1.2 GHz.
BEYOND_IMAGE, DISH_BEAM = 4.0, 0.05
# The least, in image radii, that keeps a source at the image's edge clear of what may be removed.
AROUND_IMAGE = 1.5
# And in beam radii. VLBI would need far less, and its raw gains turn as no other array's do.
WITHIN_BEAM = 0.03


@dataclass(frozen=True)
class Field:
    """Where the sky is, in radians from the phase centre."""

    radius: float  # the primary beam or the image, whichever is wider: what could be within it is kept
    wanted: float | None  # the image, beyond which a source only adds sidelobes; None if all sky is wanted
    all_sky: bool = False  # the antennas see down to the horizon
    turning: bool = True  # the ground's fringes draw a whole turn apart from those of any sky in it
    sampled: float = np.inf  # sky further out than this changes between adjacent integrations

    @property
    def slow(self) -> float:
        """Within a scan, what lies further out than this may be removed, if only an image is wanted.

        Under a very wide beam the ground's fringes would otherwise be no faster than the sky's, and on
        long baselines the sky would not be slow.
        """
        if self.wanted is None or self.all_sky:
            return self.radius
        widest = min(self.radius, max(BEYOND_IMAGE * self.wanted, DISH_BEAM))
        return min(widest, max(self.sampled, AROUND_IMAGE * self.wanted, WITHIN_BEAM * widest))


@dataclass(frozen=True, eq=False)
class Setup:
    """How to treat one band of an observation."""

    grid: Grid
    centre: Direction
    field: Field
    channels: int  # in the band
    pols: tuple[str, ...]  # the parallel hands that are kept apart, or just I
    filter: "SpatialFilter | None"
    references: Array  # (antenna,) True for those that are left out of the image
    powers: bool  # the run uses the autocorrelations
    small: bool  # within SMALL_VISIBILITIES and SMALL_IMAGE
    robust: float | None = None  # Briggs's parameter; −∞ is uniform weighting, and None natural
    stretches: tuple[int, ...] = (0,)  # the integrations that follow a long gap, which no interval spans
    taper: float = 0.0  # the width at half maximum of the Gaussian that the image is smoothed with
    uv_range: UvRange | None = None  # baselines outside it count as flagged
    quiet: float = np.inf  # for a copy: the variance of unit weight in the observation's quiet parts

    def intervals(self, solint: int, integrations: int) -> Array:
        """The solution interval of each of the first so many integrations."""
        numbers, firsts = np.arange(integrations), np.array(self.stretches)
        since = numbers - firsts[np.searchsorted(firsts, numbers, side="right") - 1]
        return np.cumsum(since % solint == 0) - 1

    def gridder(self, accuracy: float) -> Gridder:
        """A gridder that is at least so accurate."""
        return Gridder(self.grid, EXACT if self.small else accuracy)
