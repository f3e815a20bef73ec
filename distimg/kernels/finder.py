"""Find the sources in a deconvolved image. Everything is in pixels, and rows are those of `shapes`.

Each region of the restored model is first fitted with a few points and Gaussians. Where those do not
make distinct sources, the compact ones are measured against their background, and what is left is
summed. So a blend of points is several sources, and a shell or a jet is one.
"""

from dataclasses import dataclass, replace
from itertools import combinations, compress

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.compact import compact_sources
from distimg.kernels.confusion import Noise
from distimg.kernels.multiscale import fraction_seen, seen
from distimg.kernels.regions import extent_of, regions
from distimg.kernels.restoring import robust_rms
from distimg.kernels.rivals import Common, widening
from distimg.kernels.scales import FWHM
from distimg.kernels.shapes import Deconvolved, Fitted, Patch, covariance, restored, sizes

# Regions reach down to this many σ, so that they hold the wings. The model has no noise.
LEVEL = 0.1
# Passes, as fractions of the lower peak. Above the first, sources overlap and are fitted together. Above the
# second, extended emission is one source. Above the third, points show no dip between them.
OVERLAP, ONE_SOURCE, NO_DIP = 0.1, 0.5, 0.8
# Points that show no dip, and are within this factor of each other and of the threshold, may be a faint
# ridge. Three of them are taken for one.
ALIKE = 4.0
# The restored image must show at least this fraction of a fitted source.
SHOWN = 0.5
# A fit describes a region if it leaves under this fraction of the peak, or nothing over the threshold.
MISFIT = 0.03
# A Gaussian with this many times the flux that was cleaned has taken up a background in the residual.
UNCLEANED = 2.5
# A compact source is told from the emission under it if it has this fraction of that brightness.
CONTRAST = 0.5
# CLEAN guesses the flux that no baseline sees to about this fraction. Sharp edges make it worse.
EXTRAPOLATION = 0.02
# The local noise is measured within so many beams, to 5%. It replaces the image's if it is clearly higher.
NOISE_BEAMS, NOISIER = 12, 1.2
# Most sizes are noticed in sources of so many times the threshold.
BRIGHT = 3.0
# Artefacts come in both signs. A source is this many times as high as any hole within NEAR beams.
OVER_HOLES, NEAR = 1.5, 3


@dataclass(frozen=True, eq=False)
class Field(Deconvolved):
    """The image in which sources are found."""

    psf: Array
    beam: Array  # the (2, 2) covariance of the restoring beam
    rms: float
    threshold: float
    mask: Array | None = None  # where sources are sought
    rough: bool = False  # its residual is more than noise

    def threshold_at(self, rms: float) -> float:
        """Where the local noise is `rms`."""
        return self.threshold * (rms / self.rms if rms > self.rms else 1)

    @property
    def beam_area(self) -> float:
        return float(2 * np.pi * np.sqrt(np.linalg.det(self.beam)))


@dataclass(frozen=True, eq=False)
class Found:
    """One source."""

    row: Array
    errors: Array  # of its flux, y and x
    peak: float
    rms: float  # around it
    height: float  # its flux as the best filter sees it, which has the noise `rms`
    profile: Array  # its brightness at its region's pixels
    probe: Array  # weights on those, with which its flux is read in other images
    widening: Array | float = 1.0  # of its errors, by its `rivals`


@dataclass(frozen=True, eq=False)
class Region:
    """Pixels, and the sources in them."""

    y: Array
    x: Array
    sources: list[Found]
    patch: Patch | None = None  # if points and Gaussians describe all that it holds
    fit: Fitted | None = None  # and they

    @property
    def only_points(self) -> bool:
        return self.patch is not None and not any(each.row[3:].any() for each in self.sources)

    def errors(self, source: Found) -> Array:
        """Of its flux, y and x. Noise also changes a faint peak's curvature, and so its shift and size."""
        kurtosis = 3.0 if self.patch is None else min(self.patch.kurtosis, 10)
        wider = np.sqrt(1 + 3 * kurtosis * (source.rms / max(source.height, 3 * source.rms)) ** 2)
        return source.errors * source.widening * [wider if source.row[3:].any() else 1, wider, wider]

    def amounts(self, sky: Deconvolved) -> Array:
        """Each source's flux in another image, but for a factor that is the same in all images."""
        if self.patch is not None:
            return self.patch.fluxes(np.array([each.row for each in self.sources]), sky)
        probes, shapes = (
            np.array([getattr(each, name) for each in self.sources]) for name in ("probe", "profile")
        )
        probes, shapes = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (probes, shapes))
        return np.linalg.lstsq(
            probes @ shapes.T, probes @ (sky.smooth[self.y, self.x] + sky.residual[self.y, self.x])
        )[0]


def find_sources(field: Field) -> tuple[list[Region], Noise]:
    """The regions that may hold sources, brightest first, and the noise that their errors rest on.

    `is_real` says which of their sources to list.
    """
    level = max(LEVEL * field.rms, 1e-6 * float(field.smooth.max()))
    fitted = [
        _measured(field, y, x, level)
        for y, x in regions(field.smooth, level, OVERLAP)
        if field.smooth[y, x].sum() / field.beam_area + field.residual[y, x].max() >= 0.8 * field.threshold
    ]
    fitted = [_as_one(group, field, level) for group in _with_wings(fitted, field)]
    if not any(region.sources for region in fitted):
        return [], Noise(1.0, field.psf)
    listed = [each for region in fitted for each in region.sources if is_real(each, field)]
    rows, heights = (
        np.reshape([each.row for each in listed], (-1, 6)),
        np.array([each.height for each in listed]),
    )
    common = Common.among(rows, heights > BRIGHT * field.threshold, field.beam)
    noise = Noise.of(
        field.residual,
        field.psf,
        field.rms,
        [(each.patch, each.fit) for each in fitted if each.patch and each.fit],
    )
    return [_with_errors(region, field, noise, common) for region in fitted if region.sources], noise


def _measured(field: Field, y: Array, x: Array, level: float) -> Region:
    rms = _local_rms(field, y, x)
    threshold, patch = field.threshold_at(rms), Patch(y, x, field, field.psf, field.beam, field.rough)
    fit = patch.explain(rms, threshold) if patch.usable else None
    if fit is not None and _describes(fit, patch.left_over(fit.left), field, y, x, threshold):
        return Region(y, x, _shown(fit, field, y, x, rms), patch, fit)
    return Region(y, x, _compact_and_extended(field, y, x, rms, threshold, level))


def _as_one(group: list[Region], field: Field, level: float) -> Region:
    y, x = np.concatenate([(each.y, each.x) for each in group], axis=1)
    return group[0] if len(group) == 1 else _measured(field, y, x, level)


def _with_wings(found: list[Region], field: Field) -> list[list[Region]]:
    """Groups of regions that must be measured as one.

    A bright source cuts its region out of an extended neighbour's wing, and that piece would be listed. It
    shows as a source that does not stand clear of the pass between the two.
    """
    extended = [any(each.row[3:].any() for each in region.sources) for region in found]
    if not any(extended):
        return [[region] for region in found]
    owner, group = np.full(np.add(field.smooth.shape, 2), -1, np.int32), np.arange(len(found))
    for n, region in enumerate(found):
        owner[region.y + 1, region.x + 1] = n
    for n, region in enumerate(found):
        y, x = region.y, region.x
        beside = np.array([owner[y + dy, x + dx] for dy, dx in ((0, 1), (2, 1), (1, 0), (1, 2))])
        passes = field.smooth[y, x] * ((beside != n) & np.append(extended, False)[beside])
        peaks = [each.peak for each in region.sources if region.patch or each.row[3:].any()]
        if len(region.sources) > 1 and passes.max() > ONE_SOURCE * min(peaks, default=np.inf):
            group[group == group[n]] = group[beside.flat[passes.argmax()]]
    return [list(compress(found, group == each)) for each in dict.fromkeys(group)]


def _shown(fit: Fitted, field: Field, y: Array, x: Array, rms: float) -> list[Found]:
    """A fit's sources, without those that the restored image does not show."""
    sources = [
        _of_row(row, rms * np.sqrt(own[:3]), field, y, x, rms)
        for row, own in zip(fit.rows, fit.variances, strict=True)
    ]
    shapes, image = np.array([each.profile for each in sources]), field.smooth[y, x] + field.residual[y, x]
    return list(compress(sources, np.linalg.lstsq(shapes.T, image)[0] > SHOWN))


def _with_errors(region: Region, field: Field, noise: Noise, common: Common) -> Region:
    """With what only the whole list shows: the noise on each scale, and how common each rival is."""
    patch, fit, sources = region.patch, region.fit, region.sources
    if patch is None or fit is None:
        sources = [
            replace(each, errors=each.errors * noise.of_gaussian(field.psf, _width(each.row, field)))
            for each in sources
        ]
        return replace(region, sources=sources)
    rms = sources[0].rms
    errors, factors = (
        rms * noise.errors(patch, fit),
        widening(patch, fit, rms, field.threshold_at(rms), common),
    )
    numbers = [fit.rows.tolist().index(each.row.tolist()) for each in sources]
    sources = [
        replace(each, errors=errors[n], widening=factors[n]) for each, n in zip(sources, numbers, strict=True)
    ]
    return replace(region, sources=sources)


def is_real(source: Found, field: Field) -> bool:
    """Whether it is in the mask, above the threshold, and above the artefacts around it."""
    reach = NEAR * FWHM * np.sqrt(np.diag(field.beam))
    hole = -field.smooth[_box(source.row[1:3], source.row[1:3], reach)].min(initial=0)
    sought = field.mask is None or field.mask[_box(source.row[1:3], source.row[1:3], np.ones(2))].any()
    return bool(sought and source.height > field.threshold_at(source.rms) and source.peak > OVER_HOLES * hole)


def _box(low: Array, high: Array, reach: Array) -> tuple[slice, ...]:
    return tuple(
        slice(max(int(a - r), 0), max(int(b + r) + 1, 0)) for a, b, r in zip(low, high, reach, strict=True)
    )


def _local_rms(field: Field, y: Array, x: Array) -> float:
    reach = NOISE_BEAMS * FWHM * np.sqrt(np.diag(field.beam))
    around = field.residual[_box(np.array([y.min(), x.min()]), np.array([y.max(), x.max()]), reach)]
    local = robust_rms(around[::2, ::2], around[::2, ::2] != 0)
    return local if local > NOISIER * field.rms else field.rms


def _describes(fit: Fitted, left: Array, field: Field, y: Array, x: Array, threshold: float) -> bool:
    """Whether the fit is good, and each of its points and Gaussians is a source by itself."""
    if np.abs(left).max() > max(1.2 * threshold, MISFIT * field.smooth[y, x].max()):
        return False
    rows, joined = fit.rows, 0
    if fit.resolved.any() and rows[:, 0].sum() * field.beam_area > UNCLEANED * field.smooth[y, x].sum():
        return False
    for pair in map(list, combinations(range(len(rows)), 2)):
        path = np.linspace(rows[pair[0], 1:3], rows[pair[1], 1:3], 17).T
        parts = np.array([restored(row, field.beam, *path) for row in rows])
        total = parts.sum(axis=0)
        saddle = total.min() / max(total[[0, -1]].min(), np.finfo(float).tiny)
        if not fit.resolved[pair].any():
            fainter, brighter = np.sort(rows[pair, 0])
            joined += saddle > NO_DIP and brighter / ALIKE < fainter < ALIKE * threshold
        elif saddle > ONE_SOURCE:
            end = int(np.argmin([np.trace(covariance(row)) for row in rows[pair]]))
            small, large = rows[pair[end]], rows[pair[1 - end]]
            own, offset = parts[pair[end], -end], small[1:3] - large[1:3]
            compact = (
                sizes(small, field.beam).prod() < 1
                and np.prod(1 + sizes(small, field.beam)) < np.prod(1 + sizes(large, field.beam)) / 4
            )
            # A faint point is not the cusp of a halo if it is away from the centre.
            beside = (
                not small[3:].any()
                and offset @ np.linalg.solve(field.beam, offset) > FWHM**2
                and fit.resolved.sum() == 1
            )
            if not (beside or ((compact or not small[3:].any()) and own > CONTRAST * (total[-end] - own))):
                return False
    return joined < 2


def _of_row(row: Array, errors: Array, field: Field, y: Array, x: Array, rms: float) -> Found:
    profile, peak = restored(row, field.beam, y, x), float(restored(row, field.beam, row[1:2], row[2:3])[0])
    return Found(row, errors, peak, rms, _height(row, field), profile, profile)


def _width(row: Array, field: Field) -> float:
    """Of the round Gaussian that the beam shows with the same area."""
    area = np.sqrt(np.linalg.det(field.beam + covariance(row))) - np.sqrt(np.linalg.det(field.beam))
    return float(FWHM * np.sqrt(max(area, 0.01)))


def _height(row: Array, field: Field) -> float:
    return float(
        row[0] * np.sqrt(max(seen(field.psf, np.sqrt(2) * _width(row, field)), 0) if row[3:].any() else 1)
    )


def _compact_and_extended(
    field: Field, y: Array, x: Array, rms: float, threshold: float, level: float
) -> list[Found]:
    compact = compact_sources(field.smooth, field.residual, y, x, field.beam, rms, threshold)
    found = [_of_row(row, errors, field, y, x, rms) for row, errors in compact]
    taken, corner = sum((each.profile for each in found), np.zeros(len(y))), np.array([y.min(), x.min()])
    rest, number = np.zeros((np.ptp(y) + 1, np.ptp(x) + 1)), np.zeros((np.ptp(y) + 1, np.ptp(x) + 1), int)
    rest[y - corner[0], x - corner[1]], number[y - corner[0], x - corner[1]] = (
        field.smooth[y, x] - taken,
        np.arange(len(y)),
    )
    for part in regions(rest, level, ONE_SOURCE, threshold):
        own, values = number[part], rest[part]
        # Less than this is what the fit of a compact source left.
        if values.sum() < 2 * MISFIT * taken[own].sum():
            continue
        middle, spread = extent_of(np.array([y[own], x[own]]), values)
        variances, axes = np.linalg.eigh(spread - field.beam)
        extent = (axes * variances.clip(0)) @ axes.T
        row = np.array([values.sum() / field.beam_area, *middle, *extent[0], extent[1, 1]])
        # With its size free, a Gaussian's flux has √2 times the error (Condon 1997).
        height = _height(row, field)
        errors = (
            np.sqrt(2) * rms / max(height, rms) * np.array([row[0], *np.sqrt(np.diag(extent + field.beam))])
        )
        unseen = 1 / max(fraction_seen(field.psf, _width(row, field)), 0.1) - 1
        errors[0] = np.hypot(errors[0], EXTRAPOLATION * unseen * row[0])
        profile, probe = np.zeros((2, len(y)))
        profile[own], probe[own] = values, 1
        peak = float((values + field.residual[y[own], x[own]])[values.argmax()])
        found.append(Found(row, errors, peak, rms, height, profile, probe))
    return found
