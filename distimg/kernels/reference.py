"""Find the interferers from their correlations with reference antennas."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.detection import Judge, Matrices, Rfi, find_rfi
from distimg.kernels.matrices import (
    adjoint,
    baseline_product,
    diagonal,
    inner,
    inverse_root,
    pack,
    ratio,
    squared,
    unpack,
)
from distimg.kernels.noise import antenna_noise
from distimg.kernels.subspace import fit_core


def find_with_references(stack: Matrices, references: Array, rank: int | Judge) -> Rfi:
    """Signatures from the references' columns, and powers from the other antennas' own baselines.

    `references` (p,) is True for the reference antennas; the sky model must be zero on their baselines.
    Fitting the powers avoids the bias that a reference's own noise gives a Wiener filter.
    """
    linked = unpack(stack.weight > 0)[:, :, references] & ~references[:, None]
    working = linked.max(axis=1)
    # An antenna that lacks its baseline to a working reference has no signature.
    usable = (linked == working[:, None, :]).all(axis=-1) & ~references
    keep = baseline_product(usable)
    main = replace(stack, residual=stack.residual * keep, weight=stack.weight * keep)
    columns = unpack(stack.residual)[:, :, references] * usable[:, :, None]

    found, remainder = _subtract(main, columns)
    signatures, counts = _strongest(columns, found.noise_power, _among(stack, references), remainder, main)
    counts = np.minimum(rank, working.sum(axis=-1)) if isinstance(rank, int) else counts
    wanted = np.arange(signatures.shape[-1]) < counts[:, None]
    found, remainder = _subtract(main, signatures * wanted[:, None, :])
    found.rank[:], found.provisional[:] = counts, True
    strongest = (squared(found.signatures[..., 0]) * ratio(1.0, np.nan_to_num(main.power))).sum(axis=-1)
    found.eigenvalue = np.where(np.isfinite(main.power).any(axis=-1), np.maximum(strongest, 1), np.nan)
    if not isinstance(rank, int):
        power = np.where(np.isnan(main.power), np.nan, found.noise_power)
        beyond = find_rfi(replace(main, residual=remainder, power=power), rank)
        found.abandoned, found.undecided = (beyond.rank > 0) | beyond.abandoned, beyond.undecided
    found.signatures[found.abandoned], found.rank[found.abandoned] = 0, 0
    return found


def _subtract(stack: Matrices, signatures: Array) -> tuple[Rfi, Array]:
    present = (stack.weight > 0).astype(stack.residual.real.dtype)
    basis, core = fit_core(unpack(stack.residual), unpack(present), signatures)
    powers, rotation = np.linalg.eigh(core)
    found = Rfi.absent(stack)
    found.signatures = ((basis @ rotation) * np.sqrt(powers.clip(0))[:, None, :])[:, :, ::-1].copy()
    remainder = stack.residual - present * pack(found.signatures @ adjoint(found.signatures))
    power = stack.power - squared(found.signatures).sum(axis=-1)
    found.noise_power = antenna_noise(remainder, stack.weight, power, stack.samples)
    return found, remainder


def _among(stack: Matrices, references: Array) -> Array:
    """The references' own covariance, with NaN where it is unknown."""
    among = np.ix_(np.arange(len(stack.power)), references, references)
    covariance = np.where(unpack(stack.weight)[among] > 0, unpack(stack.residual)[among], np.nan).astype(
        complex
    )
    diagonal(covariance)[...] = stack.power[:, references]
    return covariance


def _strongest(
    columns: Array, noise_power: Array, among: Array, remainder: Array, main: Matrices
) -> tuple[Array, Array]:
    """The columns' singular vectors, and how many of them stand above the noise."""
    scale = np.sqrt(ratio(1.0, noise_power))
    measured = np.isfinite(among.sum(axis=(1, 2)))
    # Whitening among the references lifts a weak interferer from under a strong one.
    root = inverse_root(np.where(measured[:, None, None], among, np.eye(among.shape[-1])))
    vectors, values, _ = np.linalg.svd((columns * scale[:, :, None] @ root).astype(columns.dtype), False)
    whitened = remainder * baseline_product(scale)
    scatter = np.sqrt(ratio(inner(whitened, whitened), (main.weight > 0).sum(axis=1).astype(float)))
    # RFI that no reference hears raises the scatter; the stated samples then do better.
    scatter = np.minimum(scatter, 10 / np.sqrt(main.samples))
    edge = scatter * (np.sqrt((noise_power > 0).sum(axis=-1)) + np.sqrt(columns.shape[-1]) + 2)
    # Without their autocorrelations every reference is used; a needless one costs one degree of freedom.
    counts = (values > np.where(measured, edge, 0)[:, None]).sum(axis=-1)
    return vectors * np.sqrt(noise_power)[:, :, None], counts
