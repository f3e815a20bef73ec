"""Score and Fisher information of covariance models (the paper's Appendix B, corrected).

Every derivative of R = Γ A B Aᴴ Γᴴ + D has the form x yᴴ + y xᴴ, so all the traces are products of
inner products, and no p² × p² matrix is needed.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import LIGHT_SPEED
from distimg.kernels.matrices import adjoint, column_products, diagonal, squared


@dataclass(frozen=True, eq=False)
class Derivatives:
    """∂R/∂ψ[k] = x[k] y[partner[k]]ᴴ + its adjoint, for n matrices."""

    x: Array  # (n, p, parameter)
    y: Array  # (n, p, any)
    partner: Array  # (parameter,)

    def __add__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(
            np.concatenate([self.x, other.x], axis=-1),
            np.concatenate([self.y, other.y], axis=-1),
            np.concatenate([self.partner, other.partner + self.y.shape[-1]]),
        )


def _slopes(lmn: Array) -> Array:
    """∂(l, m, n)/∂l and ∂(l, m, n)/∂m, as (2, source, 3)."""
    slopes = np.zeros((2, *lmn.shape))
    slopes[0, :, 0] = slopes[1, :, 1] = 1
    slopes[:, :, 2] = -lmn[:, :2].T / np.maximum(lmn[:, 2], 1e-3)
    return slopes


def source_derivatives(vectors: Array, uvw: Array, frequency: Array, lmn: Array, flux: Array) -> Derivatives:
    """By each source's flux, then each l, then each m.

    Takes steering vectors (n, p, source), uvw (n, p, 3) in metres and frequency (n,).
    """
    wavenumber = (2 * np.pi / LIGHT_SPEED * frequency)[:, None, None]
    turning = (wavenumber * (uvw @ (slope * flux[:, None]).T) for slope in _slopes(lmn))
    x = [vectors / 2, *(-1j * rate.astype(vectors.real.dtype) * vectors for rate in turning)]
    return Derivatives(np.concatenate(x, axis=-1), vectors, np.tile(np.arange(len(flux)), 3))


def noise_derivatives(like: Array) -> Derivatives:
    """By each antenna's noise power, for a stack shaped as `like` (n, p, p)."""
    unit = np.broadcast_to(np.eye(like.shape[-1], dtype=like.dtype), like.shape)
    return Derivatives(unit / 2, unit, np.arange(like.shape[-1]))


def gain_derivatives(sky: Array) -> Derivatives:
    """By the logarithm of each gain's amplitude, then each phase; `sky` (n, p, p) is Γ A B Aᴴ Γᴴ."""
    unit = np.broadcast_to(np.eye(sky.shape[-1], dtype=sky.dtype), sky.shape)
    return Derivatives(np.concatenate([unit, 1j * unit], axis=-1), sky, np.tile(np.arange(sky.shape[-1]), 2))


def score(derivatives: Derivatives, weighted: Array) -> Array:
    """tr(∂R G) as (n, parameter), for G = N W (R̂ − R) W."""
    return 2 * column_products((weighted @ derivatives.y)[..., derivatives.partner], derivatives.x)


def source_score(
    vectors: Array, weighted: Array, uvw: Array, frequencies: Array, lmn: Array, flux: Array
) -> Array:
    """The summed `score` of `source_derivatives`, without forming them.

    Takes steering vectors (integration, channel, p, source), G (integration, channel, p, p) and uvw
    (integration, p, 3).
    """
    shares = weighted @ vectors
    shares *= vectors.conj()
    phases = np.einsum("f,kfps->kps", (frequencies / LIGHT_SPEED).astype(shares.real.dtype), shares.imag)
    moments = np.tensordot(phases, uvw, axes=((0, 1), (0, 1)))
    by_position = -4 * np.pi * flux * (_slopes(lmn) * moments).sum(axis=-1)
    return np.concatenate([shares.real.sum(axis=(0, 1, 2), dtype=float), *by_position])


def information(derivatives: Derivatives, inverse: Array) -> Array:
    """Σ tr(W ∂R W ∂R) over the stack, for W (n, p, p) that carries √N."""
    x, y, partner = derivatives.x, derivatives.y, derivatives.partner
    weighted = inverse @ x
    among_y = (adjoint(y) @ inverse @ y).conj()[:, partner][:, :, partner]
    mixed = (adjoint(y) @ weighted)[:, partner]
    total = np.einsum("nij,nij->ij", adjoint(x) @ weighted, among_y) + np.einsum("nij,nji->ij", mixed, mixed)
    return 2 * total.real.astype(float)


def _noise_coupling(derivatives: Derivatives, inverse: Array) -> Array:
    """diag(W ∂R W) as (n, p, parameter): the information shared with each noise power."""
    partners = (inverse @ derivatives.y).conj()[..., derivatives.partner]
    return 2 * ((inverse @ derivatives.x) * partners).real.astype(float)


def _lost_to_noise(coupling: Array, inverse: Array) -> Array:
    among = squared(inverse.astype(complex))
    diagonal(among)[...] += 1e-7 * diagonal(among) + (diagonal(among) == 0)
    return np.tensordot(coupling, np.linalg.inv(among) @ coupling, axes=((0, 1), (0, 1)))


def information_without_noise(derivatives: Derivatives, inverse: Array) -> Array:
    """What is left of `information` when every matrix has its own unknown noise powers."""
    return information(derivatives, inverse) - _lost_to_noise(_noise_coupling(derivatives, inverse), inverse)


def both_informations(derivatives: Derivatives, inverse: Array) -> tuple[Array, Array]:
    """The information with the diagonal of R held fixed, and `information_without_noise`.

    The first is the curvature of a likelihood in which the noise gives way to the sky.
    """
    whole, coupling = information(derivatives, inverse), _noise_coupling(derivatives, inverse)
    held = 2 * (derivatives.x * derivatives.y.conj()[..., derivatives.partner]).real.astype(float)
    shared = np.tensordot(held, coupling - squared(inverse) @ held / 2, axes=((0, 1), (0, 1)))
    return whole - shared - shared.T, whole - _lost_to_noise(coupling, inverse)
