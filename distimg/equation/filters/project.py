"""Projection: the transmitters' dimensions are removed. The other filters differ from it in a few methods."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import Points
from distimg.core.products import Track
from distimg.equation.filters.base import Nulls
from distimg.equation.filters.fitting import with_loud_candidates
from distimg.equation.filters.probing import passed_by_kind
from distimg.equation.filters.quiet import measure_loudness
from distimg.equation.filters.scan_fit import ScanFit
from distimg.equation.filters.smeared import Smeared, find_smeared
from distimg.equation.filters.tracks import describe
from distimg.equation.residual import Residual
from distimg.kernels import filters
from distimg.kernels.detection import Rfi, find_rfi, highest_rank
from distimg.kernels.evidence import Evidence
from distimg.kernels.matrices import adjoint, baseline_product, pack, ratio, unpack, weight_matrices
from distimg.kernels.noise import hot_receiver_weights
from distimg.kernels.projection import project_out


@dataclass(frozen=True, eq=False)
class Projection:
    """`Nulls`."""

    rfi: Rfi
    tracks: list[Track]
    measured: Array  # (matrix,) its noise powers come from autocorrelations, which sky cannot mimic
    trust: Array | None = None  # (integration, channel) factors on the weights; see `quiet`
    complete: ClassVar[bool] = True

    @property
    def reweights(self) -> bool:
        return self.trust is not None or bool(self.rfi.abandoned.any())

    def scaled(self, gains: Array) -> Self:
        return replace(self, rfi=self.rfi.scaled(gains))

    def weights(self, weight: Array) -> Array:
        abandoned = self.rfi.abandoned.reshape(*weight.shape[:2], -1)
        if abandoned.any():
            weight = weight * ~abandoned.any(axis=2, keepdims=True)
        if self.trust is not None:
            weight = weight * self.trust[..., None]
        return self._by_noise(weight, self.rfi.noise_power.reshape(*abandoned.shape, -1))

    def _by_noise(self, weight: Array, noise_power: Array) -> Array:
        """Given the noise (integration, channel, polarisation, antenna)."""
        noise, shape = noise_power.mean(axis=2), noise_power.shape[:3]
        # Where nothing is nulled, the image is that with no filter.
        nulled = ((self.rfi.rank > 0) & self.measured).reshape(shape).any(axis=2, keepdims=True)
        uneven = (noise.max(axis=-1) > 2 * np.median(noise, axis=-1)).any() or np.ptp(weight, axis=-1).any()
        if not (uneven and nulled.any()):
            return weight
        factors = np.where(nulled, hot_receiver_weights(noise, unpack(weight)), 1)
        return weight * baseline_product(factors.astype(np.float32))

    def subtract(self, values: Array) -> Array:
        if not len(which := np.flatnonzero(self.rfi.rank)):
            return values
        result, signatures = values.copy(), self.rfi.signatures[which]
        result.reshape(-1, values.shape[-1])[which] -= pack(signatures @ adjoint(signatures))
        return result

    def apply(self, values: Array, weight: Array, subtract: bool = False) -> Array:
        if not len(which := np.flatnonzero(self.rfi.rank)):
            return values
        flat = values.reshape(-1, values.shape[-1])
        return self._filter(flat, weight, which, subtract).reshape(values.shape)

    def _filter(self, values: Array, weight: Array, which: Array, subtract: bool) -> Array:
        """For packed matrices, of which those in `which` have RFI."""
        columns = self.rfi.signatures.swapaxes(1, 2)
        return project_out(
            values, weight.reshape(-1, values.shape[1]), columns, None, subtract * columns.shape[1]
        )

    def _filter_densely(
        self, operator: Callable[..., Array], values: Array, weight: Array, which: Array, subtract: bool
    ) -> Array:
        """The same by one of `kernels.filters`."""
        signatures = self.rfi.signatures[which]
        result = values.astype(signatures.dtype)
        matrices = unpack(result[which]) - (signatures @ adjoint(signatures) if subtract else 0)
        result[which] = pack(operator(matrices, self._dense(weight, which), signatures))
        return result

    def _dense(self, weight: Array, which: Array) -> Array:
        return weight_matrices(weight, which, len(self.rfi.rank), self.rfi.signatures.real.dtype)

    def null_basis(self, weight: Array, which: Array) -> Array:
        return filters.null_basis(self._dense(weight, which), self.rfi.signatures[which])

    def loss_pattern(self, weight: Array) -> Array | None:
        return None

    def passed(self, weight: Array, by_baseline: bool = False) -> Array:
        if self.complete and not (by_baseline or np.ptp(weight, axis=-1).any()):
            return filters.passed_by_nulls(self.rfi.rank.astype(int), self.rfi.noise_power.shape[1])[:, None]

        def filtered(values: Array, weight: Array, some: Array) -> Array:
            return replace(self, rfi=self.rfi.take(some)).apply(values, weight)

        return passed_by_kind(filtered, weight, self.rfi.rank, by_baseline)

    def freedom(self) -> Array:
        return self.rfi.freedom()


@dataclass(frozen=True)
class Filter:
    """`SpatialFilter`."""

    rank: int | None
    nulls: ClassVar[type[Projection]] = Projection
    uses_references: ClassVar[bool] = False
    weights_by_power: ClassVar[bool] = False

    def highest_rank(self, antennas: int, references: int) -> int:
        return int(highest_rank(antennas))

    def estimate(self, residual: Residual, protected: Points, earlier: Nulls | None) -> Nulls:
        if self.rank is not None:
            return self._nulls(find_rfi(residual.matrices(), self.rank), residual)
        fits, raw, sky = find_smeared(residual, earlier)
        nulls = self._joined(residual, protected, fits, raw, sky)
        loudness = measure_loudness(nulls, residual, protected)
        if loudness is not None and loudness.loud.any() and residual.setup.field.wanted is not None:
            limit, nulls = loudness.limit, self._joined(residual, protected, fits, raw, sky, loudness.limit)
            loudness = measure_loudness(nulls, residual, protected)
            # Only what nulls of rank one leave loud is smeared.
            loud = nulls.rfi.abandoned.reshape(residual.data.shape[:3]).max(axis=2)
            loud |= loudness is not None and loudness.loud
            more = [
                with_loud_candidates(fit, residual, limit) if loud[fit.where].any() else fit for fit in fits
            ]
            if more != fits:
                nulls = self._joined(residual, protected, more, raw, sky, limit)
                loudness = measure_loudness(nulls, residual, protected)
        if loudness is None or (trust := loudness.trust) is None:
            return nulls
        if isinstance(nulls, Smeared):
            assert isinstance(nulls.plain, Projection)
            return replace(nulls, plain=replace(nulls.plain, trust=trust))
        return replace(nulls, trust=trust)

    def _joined(
        self,
        residual: Residual,
        protected: Points,
        fits: list[ScanFit],
        raw: list[ScanFit],
        sky: Array | None,
        limit: Array | None = None,
    ) -> Projection | Smeared:
        """The fits, with the nulls of the matrices in which they have no transmitter."""
        modelled = np.zeros(residual.data.shape[:3], bool)
        for fit in fits:
            modelled[fit.where] = fit.signatures.any(axis=(1, 2)).reshape(fit.shape) | fit.jumps
        evidence = evidence_of(residual, protected, modelled.ravel())
        if limit is not None:
            evidence.loudest = residual.stack(residual.weight), residual.stack(limit)
        plain = self._nulls(find_rfi(residual.matrices(), evidence), residual)
        plain.rfi.undecided[modelled.ravel()] = plain.rfi.provisional[modelled.ravel()] = False
        return Smeared.of(plain, fits, raw, residual, sky) if fits else plain

    def _nulls(self, rfi: Rfi, residual: Residual) -> Projection:
        measured = np.isfinite(residual.power).any(axis=-1).ravel()
        if not self.nulls.complete:
            # The fit took the sky that the model lacked, and what is kept of its dimensions would show that.
            rfi.provisional |= rfi.rank > 0
        return self.nulls(rfi, _tracks(rfi, residual, self.rank is None), measured)

    def response(self, loss: Array, variance: float) -> Array:
        return ((1 - loss.clip(0, 1)) ** 2 + variance).clip(0, 1)


def evidence_of(residual: Residual, protected: Points, spared: Array | None = None) -> Evidence:
    """The judge of a block's matrices, which leaves those that are `spared` (matrix,) alone."""
    block, field = residual.block, residual.setup.field
    zenith = block.zenith if field.all_sky else None
    return Evidence(
        block.uvw,
        block.frequencies,
        field.radius,
        field.wanted,
        zenith,
        block.pole,
        lmn_from(protected.l, protected.m),
        residual.sky,
        spared,
        residual.calibrated,
    )


def _tracks(rfi: Rfi, residual: Residual, judged: bool) -> list[Track]:
    """One for each nulled dimension, strongest first. Their signatures hold no direction."""
    if not rfi.signatures.size:
        return []
    shape, inverse = residual.data.shape[:3], ratio(1.0, rfi.noise_power)
    strengths = np.linalg.eigvalsh(adjoint(rfi.signatures) @ (rfi.signatures * inverse[..., None]))[:, ::-1]
    tracks = []
    for order, strength in enumerate(strengths.T):
        if not (heard := rfi.rank > order).any():
            break
        kind = "fixed" if judged and rfi.circumstantial[heard].mean() < 0.5 else "unknown"
        inr = float(np.mean(strength[heard] / np.count_nonzero(inverse[heard], axis=-1)))
        whole = slice(0, shape[0]), slice(0, shape[1])
        tracks.append(
            describe(residual.block, whole, np.asarray(heard.reshape(shape).any(axis=2)), kind, inr)
        )
    return tracks
