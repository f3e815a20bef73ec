"""Bringing images to one beam and one centre, so that they can be stacked."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from distimg.core.arrays import Array
from distimg.core.geometry import Direction, lmn_from
from distimg.core.grid import Beam, Grid


def common_beam(beams: Sequence[Beam]) -> Beam:
    """A small beam to which each of `beams` can be smoothed: the largest, if that holds all the others."""
    ordered = sorted(beams, key=lambda beam: -beam.major * beam.minor)
    common = ordered[0]
    for beam in ordered[1:]:
        # In the frame where the common beam is a unit circle, grow it along the other's axes.
        root = np.linalg.cholesky(common.covariance())
        ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, beam.covariance()).T))
        if ratios.max() > 1 + 1e-9:
            common = Beam.from_covariance(root @ axes * np.maximum(ratios, 1) @ axes.T @ root.T)
    return common


def smooth(image: Array, grid: Grid, beam: Beam, target: Beam) -> Array:
    """An image (y, x) in flux per `beam` as one in flux per `target`. NaN stays where it is."""
    if beam == target:
        return image
    (ll, lm), (_, mm) = (target.covariance() - beam.covariance()) / grid.scale**2
    margin = min(int(5 * np.sqrt(max(ll, mm, 0))) + 1, grid.size)
    side = fft.next_fast_len(grid.size + margin, real=True)
    v, u = fft.fftfreq(side).astype(np.float32)[:, None], fft.rfftfreq(side).astype(np.float32)
    # l falls as x rises, which turns the sign of the cross term.
    transfer = np.exp(-2 * np.pi**2 * (float(ll) * u**2 - 2 * float(lm) * u * v + float(mm) * v**2))
    transfer *= target.major * target.minor / (beam.major * beam.minor)
    blank = np.isnan(image)
    spectrum = fft.rfft2(np.where(blank, 0, image), (side, side))
    smoothed = fft.irfft2(spectrum * transfer, (side, side))[: grid.size, : grid.size]
    return np.where(blank, np.nan, smoothed)


def recentre(image: Array, grid: Grid, centre: Direction, target: Direction) -> Array:
    """An image about `centre`, interpolated onto the same grid about `target`; NaN where it has no pixel."""
    if centre.separation(target) < 1e-4 * grid.scale:
        return image
    east, north = grid.axes()
    lmn = lmn_from(east[None, :], north[:, None]) @ (target.axes() @ centre.axes().T)
    places = grid.to_pixel(lmn[..., 0], lmn[..., 1])
    blank = np.isnan(image)
    moved = ndimage.map_coordinates(np.where(blank, 0, image), places, order=3, mode="nearest")
    unknown = ndimage.map_coordinates(blank, places, order=0, mode="grid-constant", cval=True)
    return np.where(unknown | (lmn[..., 2] <= 0) | ~grid.visible(), np.nan, moved)
