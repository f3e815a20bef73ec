"""Both ends of the spectra of Hermitian matrices."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import adjoint, ratio

# Lanczos finds the edges of a noise spectrum to a few per cent in this many steps, and
# eigenvalues that stand clear of it to full precision.
STEPS = 16
DIRECT_UP_TO = 10


def extreme_eigenpairs(matrices: Array, scale: Array, count: int) -> tuple[Array, Array, Array]:
    """The ends of the spectrum of diag(scale) · matrix · diag(scale), for a stack (n, p, p).

    Gives the lowest eigenvalue (n,), the highest `count` in falling order (n, count), and the
    vectors (n, p, count + 1) of the highest and then of the lowest.
    """
    wanted = [*range(-1, -1 - min(count, matrices.shape[-1]), -1), 0]
    if matrices.shape[-1] <= DIRECT_UP_TO:
        values, vectors = np.linalg.eigh(matrices * scale[:, :, None] * scale[:, None, :])
        return values[:, 0], values[:, wanted[:-1]], vectors[:, :, wanted]
    basis, tridiagonal = _lanczos(matrices, scale)
    values, vectors = np.linalg.eigh(tridiagonal)
    ends = basis.swapaxes(1, 2) @ vectors[:, :, wanted].astype(basis.dtype)
    return values[:, 0], values[:, wanted[:-1]], ends


def _lanczos(matrices: Array, scale: Array) -> tuple[Array, Array]:
    """A Krylov basis (n, step, p), and the lower triangle of the matrices in that basis."""
    count, size, _ = matrices.shape
    steps = min(STEPS, size)
    basis = np.zeros((count, steps, size), matrices.dtype)
    tridiagonal = np.zeros((count, steps, steps), scale.dtype)
    vector = np.exp(2j * np.pi * np.random.default_rng(0).random(size)).astype(matrices.dtype) * (scale > 0)
    noise = 100 * np.finfo(scale.dtype).eps
    largest = np.zeros(count, scale.dtype)
    for step in range(steps):
        length = np.sqrt(np.vecdot(vector, vector).real)
        if step:
            # A matrix of low rank exhausts its Krylov space; what is left is rounding.
            length = np.where(length > noise * largest, length, 0)
            tridiagonal[:, step, step - 1] = length
            largest = np.maximum(largest, length)
        basis[:, step] = vector * ratio(1.0, length)[:, None]
        vector = scale * (matrices @ (scale * basis[:, step])[:, :, None])[:, :, 0]
        tridiagonal[:, step, step] = np.vecdot(basis[:, step], vector).real
        # The recurrence takes nearly all of the vector, so orthogonality needs a second pass.
        for back in {step, max(step - 1, 0)}:
            vector -= tridiagonal[:, step, back, None] * basis[:, back]
        known = basis[:, : step + 1]
        vector -= (adjoint(known @ vector.conj()[:, :, None]) @ known)[:, 0]
    return basis, tridiagonal
