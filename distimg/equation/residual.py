"""A block as seen through a solution: corrected by its gains, less its sky, and through its filters."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Points
from distimg.core.products import Gains
from distimg.equation.blocks import Block
from distimg.equation.filters.base import Nulls
from distimg.equation.setup import Setup
from distimg.kernels.detection import Matrices, Rfi
from distimg.kernels.matrices import baseline_product, squared, unpack
from distimg.kernels.weighting import gaussian_taper, uv_cells

# Beyond this ratio of RFI to noise, single precision would round weaker transmitters away.
STRONGEST_IN_SINGLE = 1e4

T = TypeVar("T")


class cached(Generic[T]):
    """`functools.cached_property` without the lock that Python 3.11 shares between all instances."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type) -> T:
        value = instance.__dict__[self._compute.__name__] = self._compute(instance)
        return value


class Residual:
    """One block. Its matrices are numbered by (integration, channel, polarisation)."""

    def __init__(
        self,
        block: Block,
        setup: Setup,
        sky: Callable[[Block], Array | None] | None,
        gains: Gains | None = None,
        nulls: Nulls | None = None,
        cell_weights: Array | None = None,
        calibrated: bool = False,
    ) -> None:
        self.block, self.setup, self._predict, self._cell_weights = block, setup, sky, cell_weights
        self.data, self.power, self.weight = block.data, block.power, block.weight
        if nulls is not None:
            self.data = self.data.astype(nulls.rfi.signatures.dtype, copy=False)
        self.polarisations, self.calibrated = block.data.shape[2], calibrated
        self.gains: Array | None = None  # (matrix, antenna)
        self._trust: Array | None = None  # the gains' factors on the weights
        if gains is not None:
            self._correct(gains)
        self.nulls = nulls if nulls is None or self.gains is None else nulls.scaled(1 / self.gains)

    def _correct(self, gains: Gains) -> None:
        intervals = self.intervals(gains.solint)
        values = gains.values[intervals, None].astype(self.data.dtype)
        self.data, self.power = self.data / baseline_product(values), self.power / squared(values)
        # Dividing by a small gain raises the noise.
        trust = squared(values).mean(axis=2) / np.median(squared(gains.values)).astype(np.float32)
        if not gains.flagged.all():
            # Reference antennas see no sky, so they have no solution and need none.
            trust *= ~gains.flagged[intervals, None].any(axis=2) | self.setup.references
        self._trust = baseline_product(trust.astype(np.float32))
        self.weight = self.weight * self._trust
        self.gains = np.broadcast_to(values, self.power.shape).reshape(-1, values.shape[-1])

    def intervals(self, solint: int) -> Array:
        """The solution interval of each integration."""
        return self.setup.intervals(solint, self.block.integrations.stop)[self.block.integrations]

    def stack(self, values: Array) -> Array:
        """One entry per matrix, from values (integration, channel, ...) that the polarisations share."""
        return np.repeat(values.reshape(-1, *values.shape[2:]), self.polarisations, axis=0)

    def dense(self, values: Array) -> Array:
        """Matrices (matrix, p, p), from visibilities (integration, channel, polarisation or 1, baseline)."""
        matrices = unpack(values.reshape(-1, values.shape[-1]).astype(self.data.dtype, copy=False))
        return matrices if values.shape[2] == self.polarisations else matrices.repeat(self.polarisations, 0)

    @cached
    def sky(self) -> Array | None:
        """The model's visibilities, as in `predict`; None if it is empty."""
        return self._predict(self.block) if self._predict else None

    @cached
    def values(self) -> Array:
        """Data less sky model, (integration, channel, polarisation, baseline); 0 where there are no data."""
        values = self.data
        if self.sky is not None:
            references = self.setup.references
            values = values - (self.sky * baseline_product(~references) if references.any() else self.sky)
        return values if self.weight.all() else values * (self.weight > 0)[:, :, None]

    def matrices(self) -> Matrices:
        """The residual, as a filter searches it."""
        power, samples = self.power.reshape(-1, self.power.shape[-1]), self.stack(self.block.samples)
        return Matrices(self.values.reshape(len(power), -1), self.stack(self.weight), power, samples)

    def search(self, protected: Points, earlier: Nulls | None = None) -> Nulls:
        """Make the block's filters. Gives them as they are in the uncorrected data."""
        assert self.setup.filter is not None
        self.nulls = nulls = self.setup.filter.estimate(self, protected, earlier)
        if self.data.dtype == np.complex64 and nulls.rfi.strength().max() > STRONGEST_IN_SINGLE:
            self.data = self.data.astype(complex)
            del self.__dict__["values"]
            return self.search(protected, nulls)
        return nulls if self.gains is None else nulls.scaled(self.gains)

    @cached
    def noise_power(self) -> Array:
        """Each antenna's power (matrix, antenna) without the RFI; 0 if it has no data."""
        return (self.nulls.rfi if self.nulls else Rfi.absent(self.matrices())).noise_power

    @cached
    def natural(self) -> Array:
        """Weights (integration, channel, baseline) for fitting."""
        return self._natural(self.weight)

    def _natural(self, weight: Array) -> Array:
        weight = self._in_image(weight)
        return weight if self.nulls is None else self.nulls.weights(weight)

    def _in_image(self, weight: Array) -> Array:
        return weight * baseline_product(~self.setup.references) if self.setup.references.any() else weight

    @cached
    def stated(self) -> Array:
        """What `imaging` would be if no filter lowered it."""
        return self._imaging(self._in_image(self.weight))

    @cached
    def imaging(self) -> Array:
        """Weights (integration, channel, baseline) for gridding."""
        return self._imaging(self.natural)

    @cached
    def cross_imaging(self) -> Array:
        """The same for the cross-hands, which share theirs."""
        weight = self.block.cross_weight.min(axis=2)
        return self._imaging(self._natural(weight if self._trust is None else weight * self._trust))

    def _imaging(self, weight: Array) -> Array:
        block, setup = self.block, self.setup
        if self._cell_weights is not None:
            weight = weight * self._cell_weights[uv_cells(block.uvw, block.frequencies, setup.grid)]
        return weight * gaussian_taper(block.uvw, block.frequencies, setup.taper) if setup.taper else weight

    def less_rfi(self) -> Array:
        """The residual less the fitted RFI."""
        return self.values if self.nulls is None else self.nulls.subtract(self.values)

    def filtered(self, weight: Array, sky: Array | None = None) -> Array:
        """The filtered residual, or the filtered visibilities `sky`, in the shape of the data."""
        values = self.values if sky is None else np.broadcast_to(sky, self.data.shape)
        return values if self.nulls is None else self.nulls.apply(values, weight, subtract=sky is None)
