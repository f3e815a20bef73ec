"""The minor cycle for extended sources and for spectra; see `kernels/multiscale.py`."""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Layer, Points, SkyModel, merged_layers
from distimg.kernels.multiscale import LEAST_SEEN, PARTLY_SEEN, Kinds, clean, fraction_seen, seen
from distimg.kernels.refit import refit
from distimg.kernels.restoring import SIGMA_PER_MAD, fit_beam, robust_rms
from distimg.kernels.scales import lattice, pixels_of, profiles, smoothed
from distimg.solvers.deconvolvers.base import Images, Step
from distimg.solvers.deconvolvers.clark import condensed

# The baselines that see a usable Gaussian have this fraction of the weight, well above the PSF's errors.
LEAST_WEIGHT = 2e-4
# Far sidelobes are read at so many places a side. However high they are, a cycle lowers its peak to this.
SAMPLES, MOST_LEFT = 32, 0.3
# Between those places, and beyond the PSF, they may be higher by about this factor.
UNSAMPLED = 1.5


def _is_seen(psf: Array, width: float) -> bool:
    return fraction_seen(psf, width) > LEAST_SEEN and seen(psf, np.sqrt(2) * width) > LEAST_WEIGHT


def automatic_widths(images: Images) -> list[float]:
    """Powers of two pixels, from about the beam's width up to what the shortest baselines see.

    The last are half an octave apart, as too wide a Gaussian there adds flux that no baseline checks.
    """
    beam, widths = fit_beam(images.psf, 1.0), []
    width = 2.0 ** max(np.floor(np.log2(np.sqrt(beam.major * beam.minor))), 1)
    # The PSF must reach well beyond a Gaussian, or its response to that is not known.
    widest = min(images.grid.size / 4, len(images.psf) / 6)
    while width <= widest and _is_seen(images.psf, width):
        widths.append(float(width))
        between = float(round(np.sqrt(2) * width))
        if (
            between <= widest
            and _is_seen(images.psf, between)
            and fraction_seen(images.psf, between) < PARTLY_SEEN
        ):
            widths.append(between)
        width *= 2
    return widths


def extrapolated(sky: SkyModel, psf: Array) -> tuple[float, float]:
    """The share of a model's flux in Gaussians that the baselines see only partly, and their least width."""
    layers = [layer for layer in sky.image if not layer.term]
    wide = [layer for layer in layers if layer.width and fraction_seen(psf, layer.width) < PARTLY_SEEN]
    total = sum(np.abs(each.flux).sum() for each in (sky.points, *(layer.pixels for layer in layers)))
    share = sum(layer.pixels.flux.sum() for layer in wide) / (total or 1)
    return float(share), min((layer.width for layer in wide), default=0.0)


@dataclass(frozen=True, eq=False)
class Choice:
    """The components among which a minor cycle chooses, for one residual and model."""

    residual: Array
    sky: SkyModel
    kinds: Kinds
    heights: Array
    support: Array
    free: Array


@dataclass(eq=False)
class MultiScale:
    """`Deconvolver`."""

    gain: float
    widths: list[float]  # in pixels; 0 is a point
    _kept: tuple[list[float], list[Array], Kinds] | None = field(default=None, init=False)
    _last: Choice | None = field(default=None, init=False)

    def peaks(self, images: Images, sky: SkyModel) -> tuple[float, float]:
        self._last = choice = self._choice(images, sky)
        sizes = np.abs(choice.heights)
        return float((sizes * choice.free).max(initial=0)), float(sizes[choice.support].max(initial=0))

    def step(self, images: Images, sky: SkyModel, floor: float, iterations: int) -> Step:
        choice, self._last = self._choice(images, sky), None
        floor = max(floor, _beyond_psf(images, choice))
        kinds, residuals, floors = choice.kinds, images.planes.astype(np.float32), images.floors(floor)
        done = clean(
            kinds, residuals, choice.free, choice.support, floors, self.gain, iterations, choice.heights
        )
        sky = replace(
            sky,
            image=merged_layers(*sky.image, *_layers(kinds, images, done.flux)),
            support=merged_layers(*sky.support, *_layers(kinds, images, done.flux * done.found)),
        )
        if floors[1] < floors[0] and done.iterations < iterations and any(each.width for each in sky.image):
            sky = _refitted(kinds, images, sky, residuals, floors[1])
        # On the grid, a bright point would go on taking components of every width.
        sky = condensed(sky, images, residuals[0], np.zeros((0, 3)), floors[1])
        return Step(
            sky, done.iterations, float(np.abs(residuals[0]).max(initial=0, where=images.residual != 0))
        )

    def _choice(self, images: Images, sky: SkyModel) -> Choice:
        """A step mostly follows `peaks` on the same images."""
        kinds, last = self._kinds_for(images, sky), self._last
        if last and last.kinds is kinds and last.residual is images.residual and last.sky is sky:
            return last
        heights, support = kinds.heights(images.planes), _support(kinds, images, sky)
        return Choice(images.residual, sky, kinds, heights, support, _free(kinds, images, heights, support))

    def _kinds_for(self, images: Images, sky: SkyModel) -> Kinds:
        """Their tables are slow to make, so they are kept while the PSFs stay the same."""
        widths = sorted({*self.widths, *(layer.width for layer in sky.support)})
        psfs = [images.psf, *images.term_psfs]
        if self._kept is None or self._kept[0] != widths or [*map(id, self._kept[1])] != [*map(id, psfs)]:
            usable = [width for width in widths if len(lattice(images.grid.size, width))]
            self._kept = widths, psfs, Kinds(images.grid.size, [images.psf[None], *images.term_psfs], usable)
        return self._kept[2]


def _beyond_psf(images: Images, choice: Choice) -> float:
    """The height of the sidelobes that a minor cycle cannot subtract, if its PSF does not span the image.

    Few baselines see a wide Gaussian, so its sidelobes hardly fall with distance.
    """
    kinds, highest = choice.kinds, 0.0
    if len(images.psf) >= 2 * images.grid.size or not any(width for width, _ in kinds.kinds):
        return highest
    for kind, own in enumerate(kinds.by_kind(choice.heights * (choice.free | choice.support))):
        if width := kinds.kinds[kind][0]:
            highest = max(
                highest, float(np.abs(own).max()) * min(_far_sidelobe(images.psf, width), MOST_LEFT)
            )
    return highest


def _far_sidelobe(psf: Array, width: float) -> float:
    """The highest that a Gaussian reads in its like, in the outer half of the PSF, over its own height."""
    places = np.linspace(2 * width, len(psf) - 2 * width, SAMPLES).astype(int)
    beam = np.abs(smoothed(psf, profiles(len(psf), places, np.sqrt(2) * width)))
    beam[SAMPLES // 4 : -SAMPLES // 4, SAMPLES // 4 : -SAMPLES // 4] = 0
    return float(beam.max()) / max(seen(psf, np.sqrt(2) * width), 1e-12)


def _support(kinds: Kinds, images: Images, sky: SkyModel) -> Array:
    chosen = np.zeros(kinds.starts[-1], bool)
    for layer in sky.support:
        if layer.kind in kinds.kinds:
            chosen[kinds.numbers(kinds.kinds.index(layer.kind), *pixels_of(layer, images.grid))] = True
    return chosen


def _refitted(kinds: Kinds, images: Images, sky: SkyModel, residuals: Array, floor: float) -> SkyModel:
    """The model with its components' fluxes fitted together. `residuals` are changed in place."""
    flux = np.zeros(kinds.starts[-1], np.float32)
    for layer in sky.image:
        if layer.kind in kinds.kinds:
            y, x = pixels_of(layer, images.grid)
            numbers = kinds.numbers(kinds.kinds.index(layer.kind), y, x)
            np.add.at(flux, numbers, layer.pixels.flux * images.root_at(y, x))
    refit(kinds, residuals, flux, _support(kinds, images, sky), _allowed(kinds, images), floor)
    others = (layer for layer in sky.image if layer.kind not in kinds.kinds)
    return replace(sky, image=merged_layers(*others, *_layers(kinds, images, flux)))


def _allowed(kinds: Kinds, images: Images) -> Array:
    return kinds.within(images.grid.visible() & (True if images.mask is None else images.mask))


def _free(kinds: Kinds, images: Images, heights: Array, support: Array) -> Array:
    """The components that may be taken: those in the mask, of the kinds that show more than their own ripple.

    Calibration errors and RFI make stripes, which stand higher in some kinds than in the pixels. The
    sidelobes of a kind's peak are no ripple, though at the widest few baselines make them as high.
    """
    free, noise = (
        _allowed(kinds, images),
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
        if (width := kinds.kinds[kind][0]) and len(images.psf) < 2 * images.grid.size and allowed.any():
            allowed &= _not_sidelobes(np.abs(own * allowed), images, width)
    return free


def _not_sidelobes(sizes: Array, images: Images, width: float) -> Array:
    """Which Gaussians a short PSF reaches well from the highest, or stand above its far sidelobes."""
    places, peak = lattice(images.grid.size, width), np.unravel_index(sizes.argmax(), sizes.shape)
    down, across = (np.abs(places - places[at]) < len(images.psf) / 4 for at in peak)
    return np.outer(down, across) | (sizes > UNSAMPLED * _far_sidelobe(images.psf, width) * sizes[peak])


def _ripple(heights: Array) -> float:
    stride = 1 + len(heights) // 200
    return float(SIGMA_PER_MAD * np.median(np.abs(heights[::stride, ::stride])))


def _layers(kinds: Kinds, images: Images, flux: Array) -> list[Layer]:
    numbers = np.flatnonzero(flux)
    kind, y, x = kinds.places(numbers)
    points = Points.of(flux[numbers] / images.root_at(y, x), *images.grid.to_lm(y, x))
    return [Layer(points[kind == number], *kinds.kinds[number]) for number in np.unique(kind)]
