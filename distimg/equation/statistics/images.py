"""The residual image and the PSF."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.grid import Grid
from distimg.core.spectra import Terms
from distimg.equation.cross import cross_hand_nulls, cross_residual
from distimg.equation.groups import Rows
from distimg.equation.passes import Residuals
from distimg.equation.residual import Residual
from distimg.equation.setup import COARSE, FINE
from distimg.equation.stokes import cross_hands_of, stokes_factors
from distimg.equation.sums import Sum
from distimg.kernels.gridding import Gridder
from distimg.kernels.matrices import baseline_product, unpack
from distimg.kernels.steering import passed_by, steering


@dataclass(frozen=True, eq=False)
class ImageSum(Sum):
    """An image times the sum of its weights."""

    weight: float
    scatter: float = 0.0  # the sum of the squares of the weighted visibilities
    image: Array | None = None
    probed: Array | None = None  # (channel, probe) what each channel adds to the image in some directions
    by_channel: Array | None = None  # each channel's part of the scatter


S = TypeVar("S", bound=ImageSum)


def grid(
    blocks: Residuals,
    gridder: Gridder,
    work: Callable[[Residual], tuple[Array, S]],
    spectra: Callable[[Array], Array] | None = None,
    accuracy: Callable[[], float] | None = None,
) -> S:
    """Grid, in one call, the weighted visibilities (integration, channel, baseline) that `work` gives.

    `spectra` gives factors (image, channel) at some frequencies, and there is then one image for each row.
    `accuracy` has the last word on the gridder's, once the work is done.
    """
    rows = Rows(blocks.group.outlines)
    visibilities = rows.zeros(gridder.dtype)

    def place(residual: Residual) -> S:
        rows.of_block(visibilities, residual.block)[...], sums = work(residual)
        return sums

    def image(values: Array) -> Array:
        gridder.thin(rows.baselines, rows.frequencies, values)
        return gridder.image(rows.baselines, rows.frequencies, values)

    sums, gridder = blocks.sum(place), replace(gridder, threads=blocks.group.threads)
    gridder = replace(gridder, accuracy=accuracy()) if accuracy else gridder
    if spectra is None:
        return replace(sums, image=image(visibilities))
    *others, last = spectra(rows.frequencies).astype(visibilities.real.dtype)
    images = [image(visibilities * factors) for factors in others]
    if (last != 1).any():
        visibilities *= last
    return replace(sums, image=np.array([*images, image(visibilities)]))


def _weighted(residual: Residual, values: Array, weight: Array, factors: Array) -> tuple[Array, ImageSum]:
    """The Stokes parameter that takes these `factors` of each correlation."""
    if (factors != factors[0]).any():
        values = values * (factors / factors[0]).astype(values.dtype)[:, None]
    count = values.shape[2]
    weighted = (values[:, :, 0] if count == 1 else values[:, :, 0] + values[:, :, 1]) * (weight / count)
    if factors[0] != 1:
        weighted *= factors[0]
    wide, scatter = (
        weighted.astype(complex) if weight.max() > 1e9 else weighted,
        np.zeros(residual.setup.channels),
    )
    scatter[residual.block.channels] = np.vecdot(wide, wide).real.sum(axis=0, dtype=float)
    return weighted, ImageSum(_summed(weight), float(scatter.sum()), by_channel=scatter)


def _summed(weight: Array) -> float:
    return float(weight.sum(axis=-1).sum(dtype=float))


@dataclass(frozen=True, eq=False)
class ResidualImage:
    """Of data less model, through the filters: (term, y, x), for the solution's Stokes parameter."""

    accuracy: float = COARSE
    terms: slice | None = None  # of those in the model; by default the first
    probes: Array | None = None  # (probe, 3) directions in which to sum each channel too
    as_dirty: bool = False  # it is to be FINE unless something is nulled
    stage: ClassVar[str] = "grid"

    def map(self, blocks: Residuals) -> ImageSum:
        setup, at = blocks.group.setup, blocks.at
        factors = stokes_factors(at.stokes, cross_hands_of(setup.pols) if blocks.crossed else setup.pols)

        def work(residual: Residual) -> tuple[Array, ImageSum]:
            if blocks.crossed:
                weight, values = (
                    residual.cross_imaging,
                    cross_residual(residual, blocks.cross_sky(residual.block)),
                )
            else:
                weight, values = residual.imaging, residual.filtered(residual.imaging)
            weighted, sums = _weighted(residual, values, weight, factors)
            return weighted, sums if self.probes is None else replace(
                sums, probed=self._probed(residual, weighted)
            )

        def accuracy() -> float:
            bare = self.as_dirty and not any(nulls.rfi.rank.any() for nulls in blocks.nulls.values())
            return setup.gridder(FINE if bare else self.accuracy).accuracy

        wanted = self.terms or slice(1)
        return grid(
            blocks, setup.gridder(self.accuracy), work, lambda band: at.sky.terms(band)[wanted], accuracy
        )

    def _probed(self, residual: Residual, weighted: Array) -> Array:
        assert self.probes is not None
        block, result = residual.block, np.zeros((residual.setup.channels, len(self.probes)))
        vectors = steering(block.uvw, block.frequencies, self.probes, weighted.dtype)
        beams = unpack(weighted.reshape(-1, weighted.shape[-1])).reshape(*vectors.shape[:3], -1) @ vectors
        result[block.channels] = (vectors.conj() * beams).real.sum(axis=(0, 2)) / 2
        return result


@dataclass(frozen=True)
class Psf:
    """The space-varying PSF of a source at (l, m), or the unfiltered PSF if `source` is None."""

    source: tuple[float, float] | None = None
    wide: bool = False  # over twice the field, without the w term
    terms: tuple[Terms, int] | None = None  # for those between one spectral term and each up to it
    mean: bool = False  # with no `source`: the mean of the space-varying PSFs over all directions
    stage: ClassVar[str] = "beam"

    def map(self, blocks: Residuals) -> ImageSum:
        gridder = blocks.group.setup.gridder(COARSE)
        if self.wide:
            gridder = replace(gridder, grid=Grid(2 * gridder.grid.size, gridder.grid.scale), flat=True)
        work = partial(_mean_passed, crossed=blocks.crossed) if self.mean else self._weighted
        return grid(blocks, gridder, work, None if self.terms is None else self._products)

    def _products(self, frequencies: Array) -> Array:
        assert self.terms is not None
        terms, last = self.terms
        return terms(frequencies)[: last + 1] * terms(frequencies)[last]

    def _weighted(self, residual: Residual) -> tuple[Array, ImageSum]:
        weight, block = residual.imaging, residual.block
        if self.source is None:
            return weight, ImageSum(_summed(weight))
        vectors = steering(block.uvw, block.frequencies, lmn_from(*self.source)[None], residual.data.dtype)
        values = residual.filtered(weight, baseline_product(vectors[..., 0])[:, :, None])
        return _weighted(residual, values, weight, np.ones(residual.polarisations))


def _mean_passed(residual: Residual, crossed: bool) -> tuple[Array, ImageSum]:
    weight, nulls = residual.imaging, residual.nulls
    assert nulls is not None
    nulls = cross_hand_nulls(nulls) if crossed else nulls
    passed = passed_by(partial(nulls.apply, weight=weight), residual.data.shape)
    return _weighted(residual, passed, weight, np.ones(residual.polarisations))
