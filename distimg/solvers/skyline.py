"""The sky model without what CLEAN has put along the horizon.

Antennas that see the whole sky image their masts too. One that is weaker than a source is not seen in the
first search, and is in the model by the next.
"""

from dataclasses import replace

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Layer, Points, SkyModel
from distimg.equation.data import Data
from distimg.kernels.restoring import fit_beam
from distimg.solvers.state import State


def above_skyline(data: Data, state: State) -> SkyModel | None:
    """Without the components within a beam of the horizon; None if there are none that could hide RFI."""
    counting = data.setup.filter is not None and data.setup.filter.rank is None
    if not (counting and data.setup.field.all_sky and state.cycles) or state.psf is None:
        return None
    sky, beam = state.sky, fit_beam(state.psf, data.setup.grid.scale)

    def is_high(l: Array, m: Array) -> Array:
        return 1 - (lmn_from(l, m) @ data.header.zenith) ** 2 < max(1 - beam.major, 0) ** 2

    def high(points: Points) -> Points:
        return points[is_high(points.l, points.m)]

    def layers(all_of_them: tuple[Layer, ...]) -> tuple[Layer, ...]:
        kept = (replace(layer, pixels=high(layer.pixels)) for layer in all_of_them)
        return tuple(layer for layer in kept if len(layer.pixels))

    above = replace(sky, image=layers(sky.image), points=high(sky.points), support=layers(sky.support))
    if (lines := sky.lines) is not None and not (kept := is_high(*lines.places.T)).all():
        lines = replace(lines, places=lines.places[kept], flux=lines.flux[kept]) if kept.any() else None
        return replace(above, lines=lines)
    return above if len(above) < len(sky) else None
