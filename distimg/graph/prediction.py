"""The visibilities of a sky model, by direct sums or by degridding, whichever is cheaper."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction, lmn_from
from distimg.core.grid import Beam
from distimg.core.model import Model, Points
from distimg.core.sky import Source
from distimg.graph.blocks import Block
from distimg.graph.groups import Group, Rows
from distimg.kernels.gridding import SINGLE_LIMIT, Gridder
from distimg.kernels.steering import gaussian_visibilities, point_visibilities


class DirectSky:
    """A model, summed source by source."""

    def __init__(self, model: Model, centre: Direction) -> None:
        self._points = model.pixels + model.points
        self._known = model.known
        self._lmn = centre.to_lmn([s.ra for s in model.known], [s.dec for s in model.known])
        self._spreads = {n: _spread(source, centre) for n, source in enumerate(model.known) if source.major}
        self._spectra: dict[bytes, Array] = {}

    def visibilities(self, block: Block) -> Array | None:
        """Packed (epoch, channel, pair), or None for an empty model."""
        parts = self._known_parts(block) if self._known else []
        if len(points := self._points):
            lmn = lmn_from(points.l, points.m)
            parts.append(point_visibilities(block.uvw, block.frequencies, lmn, points.flux, block.data.dtype))
        return sum(parts[1:], parts[0]) if parts else None

    def _known_parts(self, block: Block) -> list[Array]:
        if (band := block.frequencies.tobytes()) not in self._spectra:
            spectra = [source.spectrum(block.frequencies) for source in self._known]
            self._spectra[band] = np.transpose(spectra)
        flux = self._spectra[band][None]
        if block.zenith is not None:
            flux = flux * (block.zenith @ self._lmn.T > 0)[:, None, :]
        where = (block.uvw, block.frequencies)
        point = np.array([n not in self._spreads for n in range(len(self._known))])
        total = point_visibilities(*where, self._lmn[point], flux[..., point], block.data.dtype)
        for n, spread in self._spreads.items():
            total += flux[..., n, None] * gaussian_visibilities(*where, self._lmn[n], spread, total.dtype)
        return [total]


def _spread(source: Source, centre: Direction) -> Array:
    tangent = Direction(source.ra, source.dec).axes()[:2] @ centre.axes().T
    return tangent.T @ Beam(source.major, source.minor, source.angle).covariance() @ tangent


class GroupSky:
    """A model for all the blocks of a group."""

    def __init__(self, model: Model, group: Group) -> None:
        self._degridded: tuple[Rows, Array] | None = None
        if group.outlines and _degridding_is_cheaper(len(model.pixels), group):
            grid, rows = group.setup.grid, Rows(group.outlines)
            image = np.zeros((grid.size, grid.size), np.float32)
            y, x = np.rint(grid.to_pixel(model.pixels.l, model.pixels.m)).astype(int)
            np.add.at(image, (y, x), model.pixels.flux)
            gridder = Gridder(grid, SINGLE_LIMIT, group.threads)
            self._degridded = rows, gridder.predict(rows.baselines, rows.frequencies, image)
            model = replace(model, pixels=Points())
        self._direct = DirectSky(model, group.setup.centre)

    def visibilities(self, number: int, block: Block) -> Array | None:
        """Packed (epoch, channel, pair), or None for an empty model."""
        direct = self._direct.visibilities(block)
        if self._degridded is None:
            return direct
        rows, everything = self._degridded
        part = rows.of_block(everything, number).astype(block.data.dtype, order="C")
        return part if direct is None else part + direct


def _degridding_is_cheaper(components: int, group: Group) -> bool:
    """By measured nanoseconds."""
    antennas = group.outlines[0].uvw.shape[1]
    matrices = sum(len(outline.uvw) * len(outline.frequencies) for outline in group.outlines)
    direct = components * matrices * antennas * (0.13 * antennas + 8)
    return direct > 150 * matrices * antennas**2 + 250 * group.setup.grid.size**2 + 5e7
