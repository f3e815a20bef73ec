"""The minor cycle for extended sources and for spectra; see `kernels/multiscale.py`."""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Layer, Points, SkyModel, merged_layers
from distimg.kernels.multiscale import Kinds, clean, fraction_seen, seen
from distimg.kernels.restoring import fit_beam, robust_rms
from distimg.kernels.scales import lattice, pixels_of
from distimg.solvers.deconvolvers.base import Images, Step
from distimg.solvers.deconvolvers.clark import condensed

# The baselines that see a usable Gaussian see at least this fraction of its flux. The rest is a guess.
LEAST_SEEN = 0.15
# And they have this fraction of the weight, which is well above the errors of the PSF.
LEAST_WEIGHT = 2e-4


def _is_seen(psf: Array, width: float) -> bool:
    return fraction_seen(psf, width) > LEAST_SEEN and seen(psf, np.sqrt(2) * width) > LEAST_WEIGHT


def automatic_widths(images: Images) -> list[float]:
    """Powers of two pixels, from about the beam's width up to what the shortest baselines see."""
    beam, widths = fit_beam(images.psf, 1.0), []
    width = 2.0 ** max(np.floor(np.log2(np.sqrt(beam.major * beam.minor))), 1)
    # The PSF must reach well beyond a Gaussian, or its response to that is not known.
    while width <= min(images.grid.size / 4, len(images.psf) / 6) and _is_seen(images.psf, width):
        widths.append(float(width))
        width *= 2
    return widths


@dataclass(eq=False)
class MultiScale:
    """`Deconvolver`."""

    gain: float
    widths: list[float]  # in pixels; 0 is a point
    _kept: tuple[list[float], list[Array], Kinds] | None = field(default=None, init=False)

    def peaks(self, images: Images, sky: SkyModel) -> tuple[float, float]:
        kinds = self._kinds_for(images, sky)
        heights, support = kinds.heights(images.planes), _support(kinds, images, sky)
        free = _free(kinds, images, heights, support)
        heights = np.abs(heights)
        return float(heights.max(initial=0, where=free)), float(heights.max(initial=0, where=support))

    def step(self, images: Images, sky: SkyModel, floor: float, iterations: int) -> Step:
        kinds, residuals = self._kinds_for(images, sky), images.planes.astype(np.float32)
        support = _support(kinds, images, sky)
        free = _free(kinds, images, kinds.heights(residuals), support)
        done = clean(kinds, residuals, free, support, images.floors(floor), self.gain, iterations)
        sky = replace(
            sky,
            image=merged_layers(*sky.image, *_layers(kinds, images, done.flux)),
            support=merged_layers(*sky.support, *_layers(kinds, images, done.flux * done.found)),
        )
        # On the grid, a bright point would go on taking components of every width.
        sky = condensed(sky, images, residuals[0], np.zeros((0, 3)), images.floors(floor)[1])
        return Step(
            sky, done.iterations, float(np.abs(residuals[0]).max(initial=0, where=images.residual != 0))
        )

    def _kinds_for(self, images: Images, sky: SkyModel) -> Kinds:
        """Their tables are slow to make, so they are kept while the PSFs stay the same."""
        widths = sorted({*self.widths, *(layer.width for layer in sky.support)})
        psfs = [images.psf, *images.term_psfs]
        if self._kept is None or self._kept[0] != widths or [*map(id, self._kept[1])] != [*map(id, psfs)]:
            usable = [width for width in widths if len(lattice(images.grid.size, width))]
            self._kept = widths, psfs, Kinds(images.grid.size, [images.psf[None], *images.term_psfs], usable)
        return self._kept[2]


def _support(kinds: Kinds, images: Images, sky: SkyModel) -> Array:
    chosen = np.zeros(kinds.starts[-1], bool)
    for layer in sky.support:
        if layer.kind in kinds.kinds:
            chosen[kinds.numbers(kinds.kinds.index(layer.kind), *pixels_of(layer, images.grid))] = True
    return chosen


def _free(kinds: Kinds, images: Images, heights: Array, support: Array) -> Array:
    """The components that may be taken: those in the mask, of the kinds that show more than their own ripple.

    Calibration errors and RFI make stripes, which stand higher in some kinds than in the pixels. The
    sidelobes of a kind's peak are no ripple, though at the widest few baselines make them as high.
    """
    free, noise = (
        kinds.within(images.grid.visible() & (True if images.mask is None else images.mask)),
        robust_rms(images.planes[0], images.grid.visible()),
    )
    for kind, (allowed, own, found) in enumerate(
        zip(*map(kinds.by_kind, (free, heights, support)), strict=True)
    ):
        if any(kinds.kinds[kind]) and not found.any() and allowed.any():
            peak = np.unravel_index(np.abs(own * allowed).argmax(), own.shape)
            most = abs(own[peak]) * noise / images.threshold
            allowed &= _ripple(own) < most or (
                noise < most and _ripple(own - own[peak] * kinds.beam(kind, *peak)) < most
            )
    return free


def _ripple(heights: Array) -> float:
    stride = 1 + len(heights) // 200
    return float(1.4826 * np.median(np.abs(heights[::stride, ::stride])))


def _layers(kinds: Kinds, images: Images, flux: Array) -> list[Layer]:
    numbers = np.flatnonzero(flux)
    kind, y, x = kinds.places(numbers)
    points = Points.of(flux[numbers] / images.root_at(y, x), *images.grid.to_lm(y, x))
    return [Layer(points[kind == number], *kinds.kinds[number]) for number in np.unique(kind)]
