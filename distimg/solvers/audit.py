"""The audit: image what was removed, and put back what forms a source.

What was removed for its fringe rate needs none, as that rule has already tried every direction in the field.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Points
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.removed import NulledSources, Removed
from distimg.kernels.aliases import is_line
from distimg.kernels.horizon import BLURRED_HORIZON
from distimg.kernels.peaks import between_pixels, local_maxima
from distimg.kernels.restoring import robust_rms
from distimg.solvers.images import without_sky
from distimg.solvers.state import State

# Noise passes so many σ in one image of 2048² pixels in a thousand, or fewer. The sidelobes of a source
# outside the image raise the σ itself.
SIGMAS = 6.0
# A source that was nulled in one matrix gives 1, and one that shares it with two transmitters about a half.
LEAST_PEAK = 0.4
# With few antennas a source's own sidelobes are the σ, so this much of all that was nulled counts too.
MOST = 0.8
# Antennas that see the whole sky image their transmitters too, so only what is higher than this is sky.
LOWEST = np.radians(25)
MAX_AUDITS = 4


def audit(data: Data, state: State, tried: Points) -> Points | None:
    """A source in what the filters removed, but for those that were `tried` before."""
    state.audited, field = state.counts.circumstantial, data.setup.field
    if not state.audited:
        return None
    # One matrix of a line of antennas gives no place, only a ridge.
    singly = (field.all_sky or not field.turning) and not is_line(data.header.uvw[0])
    if singly and (found := _in_one_matrix(data, state, tried)):
        return found
    return _in_all_matrices(data, state, tried)


def audited_sky(data: Data, at: Solution) -> Array:
    """The pixels in which a peak is taken for sky."""
    grid, lowest = data.setup.grid, _lowest(data, at)
    if lowest is None:
        return grid.visible()
    return lmn_from(*np.meshgrid(*grid.axes())) @ data.header.zenith > np.sin(lowest)


def _lowest(data: Data, at: Solution) -> float | None:
    return (BLURRED_HORIZON if at.calibrated else LOWEST) if data.setup.field.all_sky else None


def _in_all_matrices(data: Data, state: State, tried: Points) -> Points | None:
    grid, sums = data.setup.grid, data.reduce(Removed(), without_sky(state.solution))
    assert sums.image is not None
    sky = audited_sky(data, state.solution)
    image = np.where(sky & local_maxima(sums.image), sums.image, 0)
    for y, x in np.rint(grid.to_pixel(tried.l, tried.m)).astype(int).T:
        image[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = 0
    y, x = np.unravel_index([image.argmax()], image.shape)
    noise = max(robust_rms(sums.image, sky), np.sqrt(sums.scatter / 2))
    # Once a sidelobe has been the brightest peak, a part of one matrix proves nothing.
    least = MOST if len(tried) > len(state.solution.protected) else LEAST_PEAK
    if not image[y, x] > max(least, min(SIGMAS * noise, MOST * state.audited)):
        return None
    return Points.of(np.ones(1), *grid.to_lm(*between_pixels(sums.image, y, x)))


def _in_one_matrix(data: Data, state: State, tried: Points) -> Points | None:
    """Where no fringes turn, a transmitter's sidelobes add up over its matrices, and hide a line or flare."""
    grid = data.setup.grid
    for _, l, m in sorted(
        data.reduce(NulledSources(_lowest(data, state.solution)), without_sky(state.solution)), reverse=True
    ):
        inside = max(abs(l), abs(m)) < grid.size // 2 * grid.scale
        if inside and not (np.hypot(tried.l - l, tried.m - m) < 2 * grid.scale).any():
            return Points.of(np.ones(1), np.array([l]), np.array([m]))
    return None
