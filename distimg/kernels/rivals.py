"""Errors that allow for what the data do not rule out: a small size, a faint neighbour, or a close pair.

Each such rival of a fit moves its fluxes and positions, and has odds from its χ² and from how common its
kind is in the same image. An error is the half-width that holds 68% of them all. In a field of lone
points no rival has any odds, and the errors are those of the fit.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.scales import FWHM
from distimg.kernels.shapes import NARROW, Fitted, Patch, covariance, halves, inverse, sizes

# The sizes that may go unnoticed, over the beam's. They are half an octave apart, and equally likely.
SIZES = 2 ** np.arange(-1.5, 1.6, 0.5)
# A neighbour's flux over the threshold. Fainter ones are so many that they are part of the noise.
FLUXES = 2 ** np.arange(-1.5, 3.1, 0.5)
# Neighbours are counted from so many beams, where they are told apart, to where fits share no errors.
APART, NEAR = 1.0, 2.5
# Each of so many equal shares of the chance goes to one rival, which resolves an error to half a percent.
SHARES = 500
# Neighbours with lower odds than this would together get next to no share.
NEGLIGIBLE = 1e-6

Rivals = tuple[Array, Array, Array]  # log odds; and shifts and errors (rival, source, 3) of flux, y and x


@dataclass(frozen=True)
class Common:
    """How common each kind of rival is among an image's sources."""

    resolved: float  # the odds that one has a size
    neighbours: float  # per pixel near one, and over the threshold

    @classmethod
    def among(cls, rows: Array, bright: Array, beam: Array) -> "Common":
        """Of the sources in the list, of which the `bright` would show a size."""
        sized = rows[bright, 3:].any(axis=1)
        pairs = 2 * _close_pairs(*np.linalg.solve(np.linalg.cholesky(beam), rows[:, 1:3].T) / FWHM)
        pixels = np.pi * (NEAR**2 - APART**2) * FWHM**2 * np.sqrt(np.linalg.det(beam))
        return cls(sized.sum() / ((~sized).sum() + 1), pairs / max(len(rows), 1) / pixels)


def _close_pairs(y: Array, x: Array) -> int:
    """Of places in beams. A k-d tree would take longer to import than this to run."""
    places, pairs = np.sort(y + 1j * x), 0
    for step in range(1, len(places)):
        offsets = places[step:] - places[:-step]
        if offsets.real.min() > NEAR:
            break
        pairs += int(np.count_nonzero((np.abs(offsets) > APART) & (np.abs(offsets) <= NEAR)))
    return pairs


def widening(patch: Patch, fit: Fitted, rms: float, threshold: float, common: Common) -> Array:
    """(source, 3) the factors by which rivals raise the errors of flux, y and x."""
    if not rms > 0:
        return np.ones((len(fit.rows), 3))
    rivals = [_neighbours(patch, fit, rms, threshold, common.neighbours)] if common.neighbours else []
    for n, resolved in enumerate(fit.resolved):
        if common.resolved and not resolved:
            rivals += [_sized(patch, fit, n, rms, size, common) for size in SIZES]
        elif common.resolved and common.neighbours and sizes(fit.rows[n], patch.beam)[0] < NARROW:
            rivals.append(_split(patch, fit, n, rms, common))
    if not rivals:
        return np.ones((len(fit.rows), 3))
    log_odds, shifts, errors = map(np.concatenate, zip(*rivals, strict=True))
    own = rms * np.sqrt(fit.variances[:, :3])
    return half_width(log_odds, shifts / own, errors / own)


def half_width(log_odds: Array, shifts: Array, errors: Array) -> Array:
    """Of the interval about 0 that holds 68% of a unit normal and of its rivals. It is at least 1."""
    from scipy.special import ndtr, softmax

    shares = np.searchsorted(np.cumsum(softmax(np.append(log_odds, 0))), (np.arange(SHARES) + 0.5) / SHARES)
    (kept, counts), own = np.unique(shares, return_counts=True), np.ones((1, *shifts.shape[1:]))
    shifts, errors = np.concatenate([shifts, 0 * own])[kept], np.concatenate([errors, own])[kept]
    low, high = own[0], (np.abs(shifts) + errors).max(axis=0).clip(1)
    while (high > 1.002 * low).any():
        width = np.sqrt(low * high)
        held = ndtr((width - shifts) / errors) - ndtr((-width - shifts) / errors)
        enough = np.tensordot(counts / SHARES, held, 1) > 2 * ndtr(1) - 1
        low, high = np.where(enough, low, width), np.where(enough, width, high)
    return low


def _rival(patch: Patch, fit: Fitted, other: Fitted, rms: float, odds: float, same: Array | slice) -> Rivals:
    """Another fit, with its `odds` before the data are seen, whose `same` rows stand for the fit's."""
    log_odds = np.log(odds) + (fit.cost - other.cost) / (2 * patch.variance(fit, rms))
    shifts, errors = (other.rows[same] - fit.rows)[:, :3], rms * np.sqrt(other.variances[same, :3])
    return np.array([log_odds]), shifts[None], errors[None]


def _sized(patch: Patch, fit: Fitted, n: int, rms: float, size: float, common: Common) -> Rivals:
    """A point as a Gaussian with the beam's shape."""
    rows = fit.rows.copy()
    rows[n, 3:] = size**2 * patch.beam[[0, 0, 1], [0, 1, 1]]
    # The flux that a Gaussian PSF would give, from which one step is enough.
    rows[n, 0] *= 1 + size**2 / 2
    return _rival(patch, fit, patch.stepped(rows, fit.resolved), rms, common.resolved / len(SIZES), np.s_[:])


def _split(patch: Patch, fit: Fitted, n: int, rms: float, common: Common) -> Rivals:
    """A narrow Gaussian as two points, which have as many parameters. The brighter stands for it."""
    rows, resolved = np.vstack([fit.rows, fit.rows[n]]), np.append(fit.resolved, False)
    rows[[n, -1]], resolved[n] = halves(fit.rows[n]), False
    pair, same = patch.fit(rows, resolved, rms), np.arange(len(fit.rows))
    same[n] = n if pair.rows[n, 0] > pair.rows[-1, 0] else -1
    # A pair that looks like this Gaussian is about twice its σ apart.
    pixels = 4 * np.pi * np.linalg.eigvalsh(covariance(fit.rows[n]))[1]
    return _rival(patch, fit, pair, rms, common.neighbours * pixels / common.resolved, same)


def _neighbours(patch: Patch, fit: Fitted, rms: float, threshold: float, density: float) -> Rivals:
    """One more point, at each pixel and flux."""
    shared, curvature = patch.overlaps(fit)
    pulls = inverse(curvature) @ shared
    # The part of a new point that the fit has not taken up.
    distinct = (1 - np.vecdot(shared.T, pulls.T)).clip(0)
    flux = threshold * FLUXES[:, None]
    gains = 2 * flux * patch.left_over(fit.left) - flux**2 * distinct
    # The number of sources over a flux falls about as 1 / flux.
    prior = density * np.log(FLUXES[1] / FLUXES[0]) / FLUXES[:, None]
    log_odds = np.log(prior) + gains / (2 * patch.variance(fit, rms))
    which, pixel = np.nonzero(log_odds > np.log(NEGLIGIBLE) + max(log_odds.max(), 0))
    shifts = np.zeros((len(pixel), *fit.rows.shape))
    shifts[:, fit.free] = -flux[which] * pulls.T[pixel]
    errors = np.broadcast_to(rms * np.sqrt(fit.variances), shifts.shape)
    return log_odds[which, pixel], shifts[..., :3], errors[..., :3]
