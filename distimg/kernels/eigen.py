"""Both ends of the spectra of Hermitian matrices."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.loops import LANES

# Lanczos finds the edges of a noise spectrum to a few per cent in this many steps, and
# eigenvalues that stand clear of it to full precision.
STEPS = 16


def extreme_eigenpairs(values: Array, scale: Array, count: int) -> tuple[Array, Array, Array]:
    """The ends of the spectrum of diag(scale) · matrix · diag(scale), for packed matrices (n, baseline).

    Gives the lowest eigenvalue (n,), the highest `count` in falling order (n, count), and their vectors
    (n, p, count).
    """
    from distimg.kernels.loops.lanczos import extremes

    (matrices, size), real = scale.shape, values.real.dtype
    steps, count, pair = min(STEPS, size), min(count, size), 2 * LANES
    angles = 2 * np.pi * np.random.default_rng(0).random(size)
    first, scale = np.array([np.cos(angles), np.sin(angles)]), np.ascontiguousarray(scale, real)
    ends, vectors = np.empty((matrices, count + 1), real), np.empty((matrices, count * size), values.dtype)
    shapes = [(values.shape[1], pair), (size, LANES), (steps + 1, size, pair), (2, steps, LANES)]
    shapes += [(count + 1, LANES), (steps, LANES), (count, steps, pair), (count, size, pair)]
    work = tuple(np.zeros(shape, real) for shape in shapes)
    extremes(np.ascontiguousarray(values), np.arange(matrices), scale, first, ends, vectors, work)
    return ends[:, -1], ends[:, :-1], vectors.reshape(matrices, count, size).swapaxes(1, 2)
