"""The nulls of a block that has smeared transmitters in some of its scans."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Track
from distimg.equation.filters.base import Nulls
from distimg.equation.filters.fitting import fit_scan, fit_under_model
from distimg.equation.filters.probing import passed_by_kind
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.scans import scans_of
from distimg.equation.filters.tracks import Where
from distimg.equation.residual import Residual
from distimg.kernels import filters
from distimg.kernels.detection import Rfi
from distimg.kernels.evidence import BURST
from distimg.kernels.matrices import squared, weight_matrices

# Nulls that leave this fraction of a channel's power took what made it loud.
SETTLED = 1 / BURST


def find_smeared(
    residual: Residual, earlier: Nulls | None
) -> tuple[list[ScanFit], list[ScanFit], Array | None]:
    """The fits of a block's scans, those of its raw data, and the slow sky under them if that is wanted.

    For an image the raw data are searched once, and each sky model starts from that, so the result
    follows from the solution alone. A filtered copy has one model, and searches under it.
    """
    scans = list(scans_of(residual.block, residual.setup.field.slow))
    if residual.setup.field.wanted is None:
        sky, fits = np.zeros_like(residual.data), []
        for where in scans:
            fit, slow = fit_scan(residual, where, raw=False)
            fits.append(fit)
            sky[where] = 0 if slow is None else slow
        return fits, [], sky
    raw = (
        earlier.raw
        if isinstance(earlier, Smeared)
        else [fit_scan(residual, where, raw=True)[0] for where in scans]
    )
    fits = []
    for fit in raw:
        if residual.sky is not None:
            fit = fit_under_model(residual, fit)
        elif residual.gains is not None:
            fit = fit.scaled(1 / _of(residual.gains, residual.data.shape[:3], fit.where))
        fits.append(fit)
    return fits, raw, None


def _settled(plain: Nulls, fit: ScanFit, residual: Residual) -> Array:
    """The matrices of a scan whose doubts were about what nulls of rank one have since removed."""
    rank, undecided = (
        each.reshape(residual.data.shape[:3])[fit.where] for each in (plain.rfi.rank, plain.rfi.undecided)
    )
    if not (rank.any() and (fit.doubtful or fit.trust is not None)):
        return np.zeros(fit.shape, bool)
    weight = residual.weight[fit.where][:, :, None]
    before, after = (
        (squared(each[fit.where]) * weight).sum(axis=(0, 3))
        for each in (residual.values, plain.subtract(residual.values))
    )
    return (after < SETTLED * before) & ~undecided & ~fit.signatures.any(axis=(1, 2)).reshape(fit.shape)


def _of(values: Array, shape: tuple[int, ...], where: Where) -> Array:
    """A scan's part of values (matrix, ...)."""
    return values.reshape(*shape, *values.shape[1:])[where].reshape(-1, *values.shape[1:])


@dataclass(frozen=True, eq=False)
class Smeared:
    """`Nulls`: each matrix has either those of `plain`, or those of its scan's fit."""

    plain: Nulls
    fits: list[ScanFit]  # that have transmitters
    heard: list[Track]  # by any fit, whether removed or not
    trusts: list[tuple[Where, Array]]  # factors on the weights
    raw: list[ScanFit]  # see `find_smeared`
    rfi: Rfi
    shape: tuple[int, ...]  # integrations, channels and polarisations
    slow_sky: Array | None  # the sky outside the model under the transmitters, for a filtered copy
    fast_doubts: int  # matrices whose fit is doubtful, or leaves some baselines loud
    complete: ClassVar[bool] = True

    @classmethod
    def of(
        cls, plain: Nulls, fits: list[ScanFit], raw: list[ScanFit], residual: Residual, sky: Array | None
    ) -> "Smeared":
        shape, rfi, trusts = residual.data.shape[:3], plain.rfi, []
        width = max(rfi.signatures.shape[-1], *(fit.basis.shape[-1] for fit in fits))
        rfi = replace(rfi, **{name: value.copy() for name, value in vars(rfi).items()})
        rfi.signatures = np.pad(rfi.signatures, ((0, 0), (0, 0), (0, width - rfi.signatures.shape[-1])))
        for fit in fits:
            own, heard = _of(np.arange(len(rfi.rank)), shape, fit.where), fit.signatures.any(axis=-1)
            settled = _settled(plain, fit, residual)
            if fit.trust is not None:
                trusts.append((fit.where, np.where(settled.all(axis=-1, keepdims=True), 1, fit.trust)))
            rfi.undecided[own] |= fit.doubtful & ~settled.ravel()
            rfi.provisional[own] |= (
                fit.doubtful
                or fit.outshone
                or fit.roots is not None
                or fit.beneath is not None
                or (bool(fit.signatures.size) and residual.sky is None)
            )
            rfi.rank[own] += heard.sum(axis=-1) + fit.basis.any(axis=1).sum(axis=-1)
            if fit.beneath is not None:
                rfi.rank[own] += fit.beneath.signatures.any(axis=-1).sum(axis=-1)
            rfi.signatures[own, :, : fit.basis.shape[-1]] += fit.basis
            own, noise = own[heard.any(axis=-1)], fit.noise_power[heard.any(axis=-1)]
            # The fit leaves a strong transmitter's power too uncertain to subtract.
            known = (noise > 0) & (rfi.noise_power[own] > 0)
            rfi.noise_power[own] = np.where(known, noise, rfi.noise_power[own])
        doubts = sum(
            len(fit.signatures) for fit in fits if fit.doubtful or (fit.restless and not fit.takes_dimensions)
        )
        removing, tracks = [fit for fit in fits if fit.signatures.size], [t for f in fits for t in f.tracks]
        return cls(plain, removing, tracks, trusts, raw, rfi, shape, sky, doubts)

    @property
    def tracks(self) -> list[Track]:
        return [*self.plain.tracks, *self.heard]

    @property
    def reweights(self) -> bool:
        return bool(self.trusts) or self.plain.reweights

    def scaled(self, gains: Array) -> Self:
        fits = [fit.scaled(_of(gains, self.shape, fit.where)) for fit in self.fits]
        return replace(self, plain=self.plain.scaled(gains), fits=fits, rfi=self.rfi.scaled(gains))

    def unwhitened(self) -> Self:
        """With those dimensions nulled instead."""
        return replace(self, fits=[replace(fit, roots=None) for fit in self.fits])

    def weights(self, weight: Array) -> Array:
        weight = self.plain.weights(weight).copy() if self.trusts else self.plain.weights(weight)
        for where, trust in self.trusts:
            weight[where] *= trust
        return weight

    def subtract(self, values: Array) -> Array:
        result = self.plain.subtract(values).copy() if self.fits else self.plain.subtract(values)
        for fit in (layer for each in self.fits for layer in each.layers):
            result[fit.where] -= fit.model(fit.smear()).reshape(result[fit.where].shape)
        return result

    def apply(self, values: Array, weight: Array, subtract: bool = False) -> Array:
        result = self.plain.apply(values, weight, subtract)
        result = result.astype(self.rfi.signatures.dtype, copy=result is values) if self.fits else result
        for fit in self.fits:
            part, weights = result[fit.where], weight[fit.where].reshape(len(fit.turns), -1)
            if subtract and fit.tilts is not None:
                part = part - fit.model(fit.tilted()).reshape(part.shape)
            if subtract and fit.beneath is not None:
                part = part - fit.beneath.model(fit.beneath.smear()).reshape(part.shape)
            own = part.reshape(len(fit.signatures), -1)
            result[fit.where] = fit.filtered(own, weights, subtract).reshape(part.shape)
        return result

    def null_basis(self, weight: Array, which: Array) -> Array:
        basis = np.zeros_like(self.rfi.signatures[which])
        if basis.size:
            dense = weight_matrices(weight, which, len(self.rfi.rank), basis.real.dtype)
            basis = filters.null_basis(dense, self.rfi.signatures[which])
        if len(own := np.flatnonzero(self.plain.rfi.rank[which])):
            plain = self.plain.null_basis(weight, which[own])
            basis[own, :, : plain.shape[-1]] = plain
        return basis

    def loss_pattern(self, weight: Array) -> Array | None:
        pattern = None
        for fit in self.fits:
            if (own := fit.loss_pattern(weight[fit.where])) is not None:
                if pattern is None:
                    pattern = np.zeros((*self.shape, weight.shape[-1]), own.dtype)
                pattern[fit.where] = own.reshape(*fit.shape, -1)
        return None if pattern is None else pattern.reshape(-1, weight.shape[-1])

    def passed(self, weight: Array, by_baseline: bool = False) -> Array:
        passed = self.plain.passed(weight, by_baseline).reshape(*self.shape, -1)
        for fit in self.fits:
            # Matrices are of a kind if they have the same transmitters and as many more dimensions.
            heard, nulled = fit.signatures.any(axis=-1), fit.basis.any(axis=1).sum(axis=-1)
            kinds = np.column_stack([heard, nulled]) @ 2 ** np.arange(heard.shape[1] + 1)
            own = passed_by_kind(fit.filtered, weight[fit.where], kinds, by_baseline)
            passed[fit.where] *= own.reshape(*fit.shape, -1)
        return passed.reshape(-1, passed.shape[-1])

    def freedom(self) -> Array:
        return self.rfi.freedom()
