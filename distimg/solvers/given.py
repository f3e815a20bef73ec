"""The input sky model. Bright sources are summed directly, and a crowd of faint ones is gridded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from uuid import uuid4

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.grid import Grid
from distimg.core.model import STOKES, Backdrop, Points, SkyModel
from distimg.core.options import MAX_TERMS
from distimg.core.sky import Source
from distimg.core.spectra import Terms
from distimg.core.table import SourceTable
from distimg.equation.data import Data
from distimg.equation.predict import degridding_cost, direct_cost
from distimg.kernels.restoring import TAPS

# The brightest sources are always summed directly, which is exact. A Gaussian costs as much as many points.
BRIGHTEST, GAUSSIAN_COST = 100, 20
PASSES = 8  # of a usual run
LARGEST_BACKDROP = 4096
# Beyond this direction cosine the w term bends the fringes too far, and sources may set.
FURTHEST = 0.6
# A backdrop has no horizon, so under the whole sky it serves for so many seconds: 45° of the Earth's turn.
BEFORE_SETTING = 3 * 3600
# The drawn spectra are right to this fraction of the flux.
SPECTRUM_ERROR = 3e-4
MAX_SECONDS = 3600  # for the direct sum in one pass, on one core


@dataclass(frozen=True, eq=False)
class Given:
    """An input sky model, as one band's solvers hold it."""

    sky: SkyModel
    faint: SourceTable  # the sources of its backdrop


def given_model(sources: Sequence[Source], data: Data, fitted: int = 0) -> Given:
    """If there are at most `fitted` sources, the points in the image become the model's own."""
    table = SourceTable.of(sources, data.header.centre)
    flux = coefficients(table, data, Terms())[:, 0]
    if len(sources) <= fitted:
        own = in_image(table.lmn, data.setup.grid) & (flux > 0) & ~table.gaussian
        rest = tuple(sources[n] for n in np.flatnonzero(~own).tolist())
        return Given(SkyModel((), Points.of(flux, *table.lmn.T[:2])[own], rest), table[own & False])
    order, costs = np.argsort(-np.abs(flux), kind="stable"), 1 + GAUSSIAN_COST * table.gaussian
    drawn = np.zeros(len(table), bool)
    drawn[order[np.cumsum(costs[order]) > BRIGHTEST]] = True
    grid, drawn = _cheapest_grid(table, costs, drawn, data)
    sky = SkyModel(sources=tuple(sources[n] for n in np.flatnonzero(~drawn).tolist()))
    return Given(
        replace(sky, backdrop=_backdrop(table[drawn], grid, data)) if drawn.any() else sky, table[drawn]
    )


def in_image(lmn: Array, grid: Grid) -> Array:
    """Which directions (source, 3) fall on a pixel."""
    pixels = np.rint(grid.to_pixel(lmn[:, 0], lmn[:, 1]))
    return (lmn[:, 2] > 0) & (pixels >= 0).all(axis=0) & (pixels < grid.size).all(axis=0)


def coefficients(table: SourceTable, data: Data, terms: Terms) -> Array:
    """Of the spectral terms (source, term), in Stokes I. The first is the band's mean."""
    frequencies, weights = data.header.frequencies, data.contents.channel_weight
    return table.projected(frequencies, terms(frequencies) * weights / weights.sum())


def draw_table(table: SourceTable, flux: Array, grid: Grid) -> Array:
    """Flux per pixel (image, y, x), for fluxes (source, image)."""
    from distimg.kernels.drawing import draw_sources  # numba is slow to import

    front = table.lmn[:, 2] > 0
    return draw_sources(
        grid.size,
        flux[front],
        *grid.to_pixel(*table.lmn[front].T[:2]),
        grid.covariance_in_pixels(table.spreads[front]),
    )


def _cheapest_grid(table: SourceTable, costs: Array, faint: Array, data: Data) -> tuple[Grid, Array]:
    """The backdrop's grid, and which of the `faint` sources it holds."""
    header, grid = data.header, data.setup.grid
    matrices, antennas = data.contents.matrices, len(header.antennas)
    if not faint.any():
        return grid, faint
    from distimg.kernels.drawing import FINEST_FRINGE, REACH

    radius = np.hypot(*table.lmn.T[:2])
    faint = faint & (table.lmn[:, 2] > 0) & (radius < FURTHEST)
    if data.setup.field.all_sky and np.ptp(header.times) > BEFORE_SETTING:
        faint[:] = False
    reach = np.abs(table.lmn[:, :2]).max(axis=1) + REACH * np.sqrt(np.trace(table.spreads, axis1=1, axis2=2))
    u, v, w = np.ptp(header.uvw, axis=1).max(axis=0) * header.frequencies[-1] / LIGHT_SPEED
    slope = np.tan(np.arcsin(radius.max(initial=0, where=faint)))
    scale = FINEST_FRINGE / max(max(u, v) + w * slope, 1)
    options = [(0.0, grid, faint & False)]
    for size in (
        (64 * 2 ** np.arange(0, np.log2(LARGEST_BACKDROP / 64) + 0.1, 0.25) // 16 * 16).astype(int).tolist()
    ):
        inside = faint & (reach < (size // 2 - TAPS - 1) * scale)
        options.append((3 * degridding_cost(matrices, antennas, size), Grid(size, scale), inside))
    per_source = direct_cost(matrices, antennas)
    _, grid, drawn = min(options, key=lambda each: each[0] + PASSES * per_source * costs[~each[2]].sum())
    if per_source * costs[~drawn].sum() > MAX_SECONDS * 1e9:
        raise InputError(
            f"{header.name}: {int((~drawn).sum()):,} sources of the sky model lie too far from the phase "
            "centre to be gridded, and summing them would take hours. Cut the model to the primary beam"
        )
    return grid, drawn


def _backdrop(table: SourceTable, grid: Grid, data: Data) -> Backdrop:
    terms = Terms.over(data.header.frequencies, data.contents.channel_weight, MAX_TERMS)
    flux = coefficients(table, data, terms)
    power = (flux**2).sum(axis=0)
    count = max(int((np.cumsum(power[::-1]) > SPECTRUM_ERROR**2 * power.sum()).sum()), 1)
    images = {
        stokes: draw_table(table, flux[:, :count] * table.fraction(stokes)[:, None], grid)
        for stokes in STOKES
        if table.fraction(stokes).any()
    }
    return Backdrop(grid, terms.first(count), images, uuid4().hex)
