"""The visibilities of a sky model, by direct sums or by degridding, whichever is cheaper.

They are (integration, channel, polarisation, baseline), with one entry for all the polarisations
where those see the same.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from operator import add
from threading import Lock

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.grid import Grid
from distimg.core.model import STOKES, Backdrop, Flares, Layer, Lines, SkyModel
from distimg.core.sky import Source
from distimg.core.spectra import Terms
from distimg.equation.blocks import Block
from distimg.equation.groups import Group, Rows
from distimg.equation.setup import Setup
from distimg.equation.stokes import coherency
from distimg.kernels.gridding import SINGLE_LIMIT, Gridder
from distimg.kernels.scales import draw_layers
from distimg.kernels.steering import gaussian_visibilities, point_visibilities

# Gives the visibilities (integration, channel, baseline) of a part of one Stokes parameter.
Part = Callable[[Block], Array]


class GroupSky:
    """Models by Stokes parameter, for a group's blocks. Full images are degridded in one call each."""

    def __init__(self, skies: Mapping[str, SkyModel], group: Group) -> None:
        self._skies, self._group, self._lock = skies, group, Lock()
        self._parts: dict[str, list[Part]] = {}

    def visibilities(self, block: Block, pols: Sequence[str] = ()) -> Array | None:
        """In the setup's correlations, or in `pols`. None for an empty model."""
        results = []
        for stokes in STOKES:
            factors = coherency(stokes, pols or self._group.setup.pols)[:, None]
            if factors.any() and (parts := self._parts_of(stokes)):
                values = reduce(add, (part(block) for part in parts))[:, :, None]
                results.append(values if (factors == 1).all() else values * factors.astype(values.dtype))
        return reduce(add, results) if results else None

    def _parts_of(self, stokes: str) -> list[Part]:
        with self._lock:
            if stokes not in self._parts:
                self._parts[stokes] = list(self._make_parts(stokes))
            return self._parts[stokes]

    def _make_parts(self, stokes: str) -> Iterator[Part]:
        setup, given, sky = (
            self._group.setup,
            self._skies.get("I", SkyModel()),
            self._skies.get(stokes, SkyModel()),
        )
        layers = sky.image
        count = sum(len(layer.pixels) for layer in layers)
        if any(layer.width for layer in layers) or (count and degridding_is_cheaper(count, self._group)):
            images = draw_layers(layers, setup.grid, 1 + max(layer.term for layer in layers))
            yield partial(_of_block, *self._degrid(images, setup.grid, sky.terms))
            layers = ()
        if layers or len(sky.points):
            yield _Points((*layers, Layer(sky.points)), sky.terms)
        if sky.lines is not None:
            yield partial(_of_lines, sky.lines)
        if sky.flares is not None:
            yield partial(_of_flares, sky.flares)
        if sources := [source for source in given.sources if _fraction(source, stokes)]:
            yield _Sources(sources, stokes, setup)
        if given.backdrop is not None and stokes in given.backdrop.images:
            yield self._of_backdrop(given.backdrop, stokes)

    def _degrid(self, images: Array, grid: Grid, terms: Terms) -> tuple[Rows, Array]:
        rows, gridder = Rows(self._group.outlines), Gridder(grid, SINGLE_LIMIT, self._group.threads)
        total = gridder.predict(rows.baselines, rows.frequencies, images[0])
        for image, factors in zip(images[1:], terms(rows.frequencies)[1:].astype(np.float32), strict=False):
            total += gridder.predict(rows.baselines, rows.frequencies, image) * factors
        return rows, total

    def _of_backdrop(self, backdrop: Backdrop, stokes: str) -> Part:
        group, key = self._group, backdrop.name + stokes
        if (values := group.backdrops.get(key)) is None:
            values = self._degrid(backdrop.images[stokes], backdrop.grid, backdrop.terms)[1]
            # Blocks that wait on disk do so for want of memory.
            if all(shelf.nbytes for shelf in group.shelves):
                group.backdrops[key] = values
        return partial(_of_block, Rows(group.outlines), values * np.float32(backdrop.scale))


def _of_block(rows: Rows, everything: Array, block: Block) -> Array:
    return rows.of_block(everything, block).astype(block.data.dtype, order="C")


def _of_lines(lines: Lines, block: Block) -> Array:
    flux = np.transpose([np.interp(block.frequencies, lines.frequencies, each) for each in lines.flux])
    return point_visibilities(block.uvw, block.frequencies, lmn_from(*lines.places.T), flux, block.data.dtype)


def _of_flares(flares: Flares, block: Block) -> Array:
    flux, lmn = flares.flux.T[block.integrations, None], lmn_from(*flares.places.T)
    return point_visibilities(block.uvw, block.frequencies, lmn, flux, block.data.dtype)


class _Points:
    """Components without width, summed directly. The terms of one place share its steering vector."""

    def __init__(self, layers: Sequence[Layer], terms: Terms) -> None:
        table = np.concatenate([layer.pixels.table for layer in layers])
        places, index = np.unique(table[:, 1:], axis=0, return_inverse=True)
        term = np.concatenate([np.full(len(layer.pixels), layer.term) for layer in layers])
        self._lmn, self._terms = lmn_from(*places.T), terms
        self._flux = np.zeros((len(terms), len(places)))
        np.add.at(self._flux, (term, index.ravel()), table[:, 0])

    def __call__(self, block: Block) -> Array:
        flux = self._terms(block.frequencies).T @ self._flux
        return point_visibilities(block.uvw, block.frequencies, self._lmn, flux, block.data.dtype)


def _fraction(source: Source, stokes: str) -> float:
    return (1.0, *source.polarisation)[STOKES.index(stokes)]


class _Sources:
    """The input sky model, summed source by source."""

    def __init__(self, sources: Sequence[Source], stokes: str, setup: Setup) -> None:
        self._sources, self._all_sky = sources, setup.field.all_sky
        self._lmn = setup.centre.to_lmn([s.ra for s in sources], [s.dec for s in sources])
        self._fractions = np.array([_fraction(source, stokes) for source in sources])
        self._spreads = {n: source.spread(setup.centre) for n, source in enumerate(sources) if source.major}
        self._spectra: dict[bytes, Array] = {}

    def __call__(self, block: Block) -> Array:
        if (band := block.frequencies.tobytes()) not in self._spectra:
            self._spectra[band] = np.transpose([s.spectrum(block.frequencies) for s in self._sources])
        flux = self._spectra[band][None] * self._fractions
        if self._all_sky:
            flux = flux * (block.zenith @ self._lmn.T > 0)[:, None, :]
        where = (block.uvw, block.frequencies)
        point = np.array([n not in self._spreads for n in range(len(self._sources))])
        total = point_visibilities(*where, self._lmn[point], flux[..., point], block.data.dtype)
        for n, spread in self._spreads.items():
            total += flux[..., n, None] * gaussian_visibilities(*where, self._lmn[n], spread, total.dtype)
        return total


def direct_cost(matrices: int, antennas: int) -> float:
    """Measured nanoseconds for one point."""
    return matrices * antennas * (0.13 * antennas + 8)


def degridding_cost(matrices: int, antennas: int, size: int) -> float:
    """Measured nanoseconds for one image."""
    return 150 * matrices * antennas**2 + 250 * size**2 + 5e7


def degridding_is_cheaper(components: int, group: Group) -> bool:
    """Than the direct sum."""
    antennas = group.outlines[0].uvw.shape[1]
    matrices = sum(len(outline.uvw) * len(outline.frequencies) for outline in group.outlines)
    return components * direct_cost(matrices, antennas) > degridding_cost(
        matrices, antennas, group.setup.grid.size
    )
