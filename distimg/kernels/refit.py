"""Fit the fluxes of multi-scale components together.

CLEAN seldom takes back a component that was too wide. It trims it with narrower ones, which mends what the
baselines see and leaves the rest, so the total flux depends on its path. This fit minimises χ² plus a price
on each component's absolute height, which is higher the less the baselines see of it. Forbidding negative
fluxes would not do: a pedestal that no baseline sees then stands in for those that sharp edges need.
"""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.multiscale import LEAST_SEEN, PARTLY_SEEN, Kinds

# In floors, the height that the fit leaves in the residual under a point; under a Gaussian, this over the
# fraction that is seen of it. Simulated haloes lose 0.5% of their flux with 0.4.
PRICE = 0.25
# The components in one fit, whose time grows as their cube, and the fits in one minor cycle.
MAX_FITTED, MAX_GROUPS = 800, 8
# Each minor cycle goes on from the last one's fit, so a few reweightings are enough.
REWEIGHTINGS = 10
# In floors: the height that each component is first allowed beyond its own, and under which it is dropped.
LEEWAY, NEGLIGIBLE = 3.0, 0.01
# Of the diagonal of the Gram matrix. It covers the errors of the PSF.
DAMPING = 1e-5


def refit(kinds: Kinds, residuals: Array, flux: Array, support: Array, allowed: Array, floor: float) -> None:
    """Change the `flux` of the components around the wide ones, and the `residuals` with it."""
    numbers = _candidates(kinds, flux, support, allowed)
    kind, y, x = kinds.places(numbers)
    waiting = np.array([width > 0 for width, _ in kinds.kinds])[kind] & (flux[numbers] != 0)
    for _ in range(MAX_GROUPS):
        if not waiting.any():
            break
        # The tables must reach from any component of a group to any other.
        first, reach = waiting.argmax(), kinds.tables()[0].shape[2] // 4
        near = np.maximum(np.abs(y - y[first]), np.abs(x - x[first])) < reach
        group = np.union1d(numbers[near][: MAX_FITTED - 1], numbers[first])
        _refit_group(kinds, residuals, flux, group, floor)
        waiting &= ~near


def _candidates(kinds: Kinds, flux: Array, support: Array, allowed: Array) -> Array:
    """Their numbers, brightest first. The widest lie far apart, so they bring their neighbours."""
    from scipy.ndimage import maximum_filter

    sizes = np.abs(flux)
    for own, fraction in zip(kinds.by_kind(sizes), kinds.fractions, strict=True):
        if fraction < PARTLY_SEEN:
            own[:] = maximum_filter(own, 3)
    numbers = np.flatnonzero((sizes > 0) & allowed | (flux != 0) | support)
    return numbers[np.argsort(-sizes[numbers], kind="stable")]


def _refit_group(kinds: Kinds, residuals: Array, flux: Array, numbers: Array, floor: float) -> None:
    kind, gram, before = kinds.places(numbers)[0], kinds.gram(numbers), flux[numbers]
    units, prices = floor / kinds.norms[kind], PRICE / kinds.fractions[kind].clip(LEAST_SEEN, 1)
    start = before / units
    try:
        fitted = lasso(gram, kinds.heights(residuals)[numbers] / floor + gram @ start, prices, start)
    except np.linalg.LinAlgError:  # the PSF is too far from that of any baselines
        return
    model = kinds.draw(numbers, fitted * units - before)
    change = kinds.convolved(model)
    # The tables ignore the image's edges, so the gain is checked.
    gain = float(np.vdot(model.astype(float), residuals - change / 2)) / floor**2
    if gain > prices @ (np.abs(fitted) - np.abs(start)):
        residuals -= change
        flux[numbers] = fitted * units


def lasso(gram: Array, pull: Array, prices: Array, start: Array) -> Array:
    """The z that minimises z·gram·z / 2 − pull·z + prices·|z|, by reweighted least squares.

    Coordinate descent would be as slow as CLEAN is, since the components are so alike.
    """
    from scipy.linalg import cho_factor, cho_solve

    values, sizes = start, np.abs(start) + LEEWAY
    for _ in range(REWEIGHTINGS):
        if not len(kept := np.flatnonzero(sizes > NEGLIGIBLE)):
            break
        matrix, values = gram[np.ix_(kept, kept)], np.zeros(len(start))
        matrix[np.diag_indices(len(kept))] += prices[kept] / sizes[kept] + DAMPING
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        values[kept] = cho_solve(factor, pull[kept] + DAMPING * start[kept], check_finite=False)
        sizes = np.abs(values)
    return np.where(sizes > NEGLIGIBLE, values, 0)
