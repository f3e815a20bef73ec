"""What every spatial filter offers.

Visibilities are (integration, channel, polarisation, baseline), and weights (integration, channel,
baseline). The matrices of a block are numbered by the first three axes of the visibilities.
"""

from typing import TYPE_CHECKING, ClassVar, Protocol, Self

from distimg.core.arrays import Array
from distimg.core.model import Points
from distimg.core.products import Track
from distimg.kernels.detection import Rfi

if TYPE_CHECKING:
    from distimg.equation.residual import Residual


class Nulls(Protocol):
    """The filters of one block."""

    complete: ClassVar[bool]  # nothing is kept in the transmitters' dimensions

    @property
    def rfi(self) -> Rfi:
        """What was found in each matrix."""
        ...

    @property
    def tracks(self) -> list[Track]:
        """The transmitters, as far as they can be told apart."""
        ...

    @property
    def reweights(self) -> bool:
        """Whether some matrices are weighted down or flagged."""
        ...

    def scaled(self, gains: Array) -> Self:
        """The same for data that are multiplied by gains (matrix, antenna)."""
        ...

    def weights(self, weight: Array) -> Array:
        """The weights to use in place of the file's."""
        ...

    def subtract(self, values: Array) -> Array:
        """Visibilities less the fitted RFI."""
        ...

    def apply(self, values: Array, weight: Array, subtract: bool = False) -> Array:
        """Filter visibilities, after `subtract` if they hold the RFI. Weighted, this is symmetric."""
        ...

    def null_basis(self, weight: Array, which: Array) -> Array:
        """Z (n, p, q) for some matrices: the filter takes the fraction |Zᴴa|² of a steering vector a."""
        ...

    def loss_pattern(self, weight: Array) -> Array | None:
        """Visibilities (matrix, baseline) whose sum towards a direction adds to that; None if they are 0."""
        ...

    def passed(self, weight: Array, by_baseline: bool = False) -> Array:
        """The fraction (matrix, 1 or baseline) of a source that is left, on average over the directions."""
        ...

    def freedom(self) -> Array:
        """The real numbers that the filter takes from each matrix."""
        ...


class SpatialFilter(Protocol):
    """A way to find and remove RFI."""

    uses_references: ClassVar[bool]  # it reads the baselines to the reference antennas, and spends none
    weights_by_power: ClassVar[bool]  # its weights follow the measured autocorrelations

    @property
    def rank(self) -> int | None:
        """The number of transmitters, or None to count them."""
        ...

    def highest_rank(self, antennas: int, references: int) -> int:
        """The most transmitters that so many antennas in the image, and reference antennas, can null."""
        ...

    def estimate(self, residual: "Residual", protected: Points, earlier: Nulls | None) -> Nulls:
        """The filters of a block, which spare the `protected` sources. Its `earlier` ones only save work."""
        ...

    def response(self, loss: Array, variance: float) -> Array:
        """The PSF's peak over that without filters, from the mean and variance of what `Loss` sums."""
        ...
