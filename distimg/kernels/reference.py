"""Find the interferers from their correlations with reference antennas."""

from dataclasses import replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.detection import Evidence, Interference, find_interference
from distimg.kernels.matrices import adjoint, diagonal, inner, inverse_root, ratio, squared
from distimg.kernels.noise import noise_level
from distimg.kernels.subspace import fit_core


def find_with_references(evidence: Evidence, references: Array, rank: int | None) -> Interference:
    """Signatures from the references' columns, and powers from the other antennas' own baselines.

    `references` (p,) is True for the reference antennas; the sky model must be zero on their baselines.
    Fitting the powers avoids the bias that a reference's own noise gives a Wiener filter.
    """
    linked = (evidence.weight[:, :, references] > 0) & ~references[:, None]
    working = linked.max(axis=1)
    # An antenna that lacks its baseline to a working reference has no signature.
    usable = (linked == working[:, None, :]).all(axis=-1) & ~references
    keep = usable[:, :, None] & usable[:, None, :]
    main = replace(evidence, residual=evidence.residual * keep, weight=evidence.weight * keep)
    columns = evidence.residual[:, :, references] * usable[:, :, None]

    found, remainder = _subtract(main, columns)
    signatures, counts = _strongest(columns, found.level, _among(evidence, references), remainder, main)
    counts = counts if rank is None else np.minimum(rank, working.sum(axis=-1))
    wanted = np.arange(signatures.shape[-1]) < counts[:, None]
    found, remainder = _subtract(main, signatures * wanted[:, None, :])
    found.rank[:], found.provisional[:] = counts, True
    strongest = (squared(found.factor[..., 0]) * ratio(1.0, np.nan_to_num(main.power))).sum(axis=-1)
    found.eigenvalue = np.where(np.isfinite(main.power).any(axis=-1), np.maximum(strongest, 1), np.nan)
    if rank is None:
        power = np.where(np.isnan(main.power), np.nan, found.level)
        beyond = find_interference(replace(main, residual=remainder, power=power), None)
        found.abandoned, found.undecided = (beyond.rank > 0) | beyond.abandoned, beyond.undecided
    found.factor[found.abandoned], found.rank[found.abandoned] = 0, 0
    return found


def _subtract(evidence: Evidence, signatures: Array) -> tuple[Interference, Array]:
    present = (evidence.weight > 0).astype(evidence.residual.real.dtype)
    basis, core = fit_core(evidence.residual, present, signatures)
    powers, rotation = np.linalg.eigh(core)
    found = Interference.absent(evidence)
    found.factor = ((basis @ rotation) * np.sqrt(powers.clip(0))[:, None, :])[:, :, ::-1].copy()
    remainder = evidence.residual - present * (found.factor @ adjoint(found.factor))
    power = evidence.power - squared(found.factor).sum(axis=-1)
    found.level = noise_level(remainder, evidence.weight, power, evidence.samples)
    return found, remainder


def _among(evidence: Evidence, references: Array) -> Array:
    """The references' own covariance, with NaN where it is unknown."""
    among = np.ix_(np.arange(len(evidence.power)), references, references)
    covariance = np.where(evidence.weight[among] > 0, evidence.residual[among], np.nan).astype(complex)
    diagonal(covariance)[...] = evidence.power[:, references]
    return covariance


def _strongest(
    columns: Array, level: Array, among: Array, remainder: Array, main: Evidence
) -> tuple[Array, Array]:
    """The columns' singular vectors, and how many of them stand above the noise."""
    scale = np.sqrt(ratio(1.0, level))
    measured = np.isfinite(among.sum(axis=(1, 2)))
    # Whitening among the references lifts a weak interferer from under a strong one.
    root = inverse_root(np.where(measured[:, None, None], among, np.eye(among.shape[-1])))
    vectors, values, _ = np.linalg.svd((columns * scale[:, :, None] @ root).astype(columns.dtype), False)
    whitened = remainder * scale[:, :, None] * scale[:, None, :]
    scatter = np.sqrt(ratio(inner(whitened, whitened), (main.weight > 0).sum(axis=(1, 2)).astype(float)))
    # Interference that no reference hears raises the scatter; the stated samples then do better.
    scatter = np.minimum(scatter, 10 / np.sqrt(main.samples))
    edge = scatter * (np.sqrt((level > 0).sum(axis=-1)) + np.sqrt(columns.shape[-1]) + 2)
    # Without their autocorrelations every reference is used; a needless one costs one degree of freedom.
    counts = (values > np.where(measured, edge, 0)[:, None]).sum(axis=-1)
    return vectors * np.sqrt(level)[:, :, None], counts
