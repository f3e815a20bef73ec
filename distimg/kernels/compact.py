"""Compact sources on extended emission, measured in the restored image against a curved background."""

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.scales import FWHM
from distimg.kernels.shapes import RESOLVED, restored, sizes

MAX_PEAKS = 1000
REACH = 2.0  # of a fit, in beams
# Where a quadratic does not follow the background, a point is sought within so many beams, on a quartic.
CLOSE = 1.5
# The fit's rms may be this fraction of the source's peak. A ridge or an edge leaves more.
MISFIT = 0.08
# Variances over the beam's. Under the first, a source is a point however faint it is against the
# background. Under the second, which is two beams wide, it must have CONTRAST times that brightness.
POINT, COMPACT, CONTRAST = 0.3, 3.0, 0.5
# A resolved one within this many beams of the background's own top is the cusp of a halo.
CUSP = 0.3


def compact_sources(
    smooth: Array, residual: Array, y: Array, x: Array, beam: Array, rms: float, threshold: float
) -> list[tuple[Array, Array]]:
    """Among some pixels of the restored model `smooth`: each one's row, and its errors of flux, y and x."""
    from scipy.ndimage import gaussian_filter, maximum_filter

    sigmas = np.sqrt(np.diag(beam))
    reach = np.ceil(REACH * FWHM * sigmas).astype(int)
    corner = (np.array([y.min(), x.min()]) - 2 * reach).clip(0)
    box = np.s_[corner[0] : y.max() + 2 * reach[0] + 1, corner[1] : x.max() + 2 * reach[1] + 1]
    image, own = smooth[box] + residual[box], (y - corner[0], x - corner[1])
    # A point keeps half of its peak in this, and a smooth background nothing.
    sharp = smooth[box] - gaussian_filter(smooth[box], sigmas)
    # And a third in this, where a curved background keeps nothing either.
    sharper = sharp - gaussian_filter(sharp, sigmas)
    peaks = np.flatnonzero(
        (sharper[own] == maximum_filter(sharper, 3)[own]) & (sharper[own] > 0.2 * threshold)
    )
    found = []
    for peak in peaks[np.argsort(-sharper[own][peaks], kind="stable")][:MAX_PEAKS]:
        at = np.array([own[0][peak], own[1][peak]])
        window = tuple(
            slice(max(a - r, 0), min(a + r + 1, n)) for a, r, n in zip(at, reach, image.shape, strict=True)
        )
        rows, columns = np.mgrid[window]
        given = image[window], rows, columns, np.array([3 * sharper[*at], *at]), beam, rms, threshold
        result = _fit(*given, REACH, 2) or _fit(*given, CLOSE, 4)
        if result is not None:
            image[window] -= restored(result[0], beam, rows, columns)
            found.append((result[0] + [0, *corner, 0, 0, 0], result[1]))
    return found


def _fit(
    image: Array,
    y: Array,
    x: Array,
    start: Array,
    beam: Array,
    rms: float,
    threshold: float,
    reach: float,
    degree: int,
) -> tuple[Array, Array] | None:
    """Within `reach` beams, on a polynomial. One above a quadratic could stand in for a source's size."""
    from scipy.optimize import least_squares

    root = np.linalg.cholesky(beam)
    a, b = np.linalg.solve(root, np.array([y.ravel() - start[1], x.ravel() - start[2]]))
    if (near := np.hypot(a, b) < reach * FWHM).sum() < 2 * (degree + 1) * (degree + 2):
        return None
    y, x, a, b, values = y.ravel()[near], x.ravel()[near], a[near], b[near], image.ravel()[near] / start[0]
    terms = np.column_stack([a ** (n - k) * b**k for n in range(degree + 1) for k in range(n + 1)])
    background, noise = np.linalg.qr(terms)[0], rms / start[0]
    if _hopeless(values, a, b, background, noise, threshold / start[0]):
        return None

    def row_of(parameters: Array) -> Array:
        """Positions and sizes are in the beam's own axes."""
        spread = np.zeros((2, 2)) if len(parameters) == 3 else np.array([[parameters[3], 0], parameters[4:]])
        extent = root @ spread @ spread.T @ root.T
        return np.array([parameters[0], *(start[1:] + root @ parameters[1:3]), *extent[0], extent[1, 1]])

    def misfit(parameters: Array) -> Array:
        """With `restored` written out in the beam's own axes, which is several times as fast."""
        flux, down, across, p, q, r = np.append(parameters, np.zeros(3))[:6]
        aa, ab, bb, da, db = 1 + p * p, p * q, 1 + q * q + r * r, a - down, b - across
        area = aa * bb - ab * ab
        left = values - flux / area**0.5 * np.exp((ab * da * db - (bb * da * da + aa * db * db) / 2) / area)
        return left - background @ (left @ background)

    point = least_squares(misfit, [1, 0, 0], max_nfev=10, ftol=1e-3)
    blob = least_squares(misfit, [*point.x, 0.5, 0, 0.5], max_nfev=20, ftol=1e-3)
    # The noise is alike over a beam, whose area is 2π here.
    per_beam = 2 * np.pi * len(values) / (np.pi * (reach * FWHM) ** 2)
    size, variance = sizes(row_of(blob.x), beam)[1], max(noise**2, float(np.mean(blob.fun**2)))
    best = blob if 2 * (point.cost - blob.cost) > RESOLVED * variance * per_beam else point
    row, rough = row_of(best.x), float(np.sqrt(np.mean(best.fun**2)))
    peak = float(restored(row, beam, row[1:2], row[2:3])[0])
    under = float(values[np.hypot(a, b).argmin()]) - peak
    _, *slope, aa, ab, bb = np.linalg.lstsq(terms, values - restored(row, beam, y, x))[0][:6]
    top = -np.linalg.lstsq([[2 * aa, ab], [ab, 2 * bb]], slope)[0]
    # On a ridge the two curvatures differ by more than three times.
    cusp = (
        aa + bb < 0
        and 4 * aa * bb - ab**2 > 0.75 * (aa + bb) ** 2
        and np.hypot(*(top - best.x[1:3])) < CUSP * FWHM
    )
    distinct = size < POINT or (degree == 2 and size < COMPACT and peak > CONTRAST * under and not cusp)
    if not (
        distinct and peak > 0 and rough < max(noise, MISFIT * peak) and np.hypot(*best.x[1:3]) < FWHM / 2
    ):
        return None
    errors = np.sqrt(np.abs(np.diag(np.linalg.pinv(best.jac.T @ best.jac)))[:3] * variance * per_beam)
    # The background's freedom can raise the error above the noise.
    if row[0] * start[0] <= threshold * (errors[0] / noise if errors[0] > noise > 0 else 1):
        return None
    return row * [start[0], 1, 1, 1, 1, 1], np.array(
        [errors[0] * start[0], *np.sqrt(root**2 @ errors[1:] ** 2)]
    )


def _hopeless(values: Array, a: Array, b: Array, background: Array, noise: float, threshold: float) -> bool:
    """Whether a linear fit, which is far faster, already shows too little or too poor a source."""
    shapes = np.exp(-(a * a + b * b) / 2) * np.array([a * 0 + 1, a, b, a * a, a * b, b * b])
    shapes, values = (each - each @ background @ background.T for each in (shapes, values))
    peak = np.linalg.lstsq(shapes[:3].T, values)[0][0]
    left = values - np.linalg.lstsq(shapes.T, values)[0] @ shapes
    return bool(peak < 0.7 * threshold or left.std() > 2 * max(noise, MISFIT * peak))
