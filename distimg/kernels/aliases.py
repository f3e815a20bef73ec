"""Arrays on which one matrix cannot tell a source from a plane wave that comes from elsewhere."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import squared
from distimg.kernels.steering import phasors

# An array is a line if it is thinner than this over its length.
THIN = 0.01
# The grating lobes of p antennas on a grid fill about 1 / 2p of the sky, so this many directions meet them.
DIRECTIONS = 4096
# In a wave's own main lobe, the antennas' phases scatter by less than so many turns.
MAIN_LOBE = 0.25


def is_line(places: Array) -> bool:
    """For antennas at places (antenna, n). All waves from one cone about a line are alike to it."""
    extents = np.linalg.svd(places - places.mean(axis=0), compute_uv=False)
    return bool(extents[1] < THIN * extents[0])


def has_aliases(uvw: Array, frequency: float, overlap: float) -> bool:
    """Whether a wave from far off has over this fraction of its power along that from the phase centre."""
    if is_line(uvw):
        return True
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    turns = (directions - [0, 0, 1]) @ uvw.T * (frequency / LIGHT_SPEED)
    alike = squared(phasors(turns, np.complex64).mean(axis=1)) > overlap
    return bool((alike & (turns.std(axis=1) > MAIN_LOBE)).any())
