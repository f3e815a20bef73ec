"""The minor cycle of multi-scale, multi-term CLEAN (Cornwell 2008; Rau and Cornwell 2011), in Clark's manner.

A component is a Gaussian of some width times a spectral term, which together are its *kind*. Its
*height* is what it reads in the residual, over the root of what it reads in its own PSF. So all heights
have the noise of one pixel, and taking the highest lowers χ² most. Each round cleans the highest few
thousand components among themselves, and then brings the whole residual up to date by FFT.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.scales import FWHM, add_components, lattice, profiles, smoothed

# The baselines that see a usable Gaussian see at least this fraction of its flux. The rest is a guess.
LEAST_SEEN = 0.15
# None that is usable ranks under this, or narrower ones would fit a halo with a negative rim.
LEAST_BIAS = 0.35
# A filled uv plane sees half. Under this, the hole in its middle makes a source's flux depend on its width.
PARTLY_SEEN = 0.45
MAX_ACTIVE = 3000
# A round lowers the peak to no less than this fraction, as the components outside it are not followed.
ROUND_LEFT = 0.15
MAX_ROUNDS = 100
NARROWEST = 0.1  # a Gaussian of this width is one pixel
# The PSFs between all the kinds take at most so many bytes, and are at most so many pixels wide.
TABLE_BYTES, WIDEST_TABLE = 100e6, 1024
FAINTEST_TAPER = 1e-9  # far under the rounding of single precision


class Kinds:
    """All the components that an image can hold, numbered by kind, row and column."""

    def __init__(self, size: int, psfs: Sequence[Array], widths: Sequence[float]) -> None:
        """`psfs[k][l]`, for l ≤ k, is that between two terms. `widths` are in pixels, and rise."""
        self.size, self.terms, self._psfs = size, len(psfs), psfs
        self.kinds = [(width, term) for width in widths for term in range(self.terms)]
        self._lattices = {width: lattice(size, width) for width in widths}
        self._matrices = {w: profiles(size, own, w) for w, own in self._lattices.items() if w}
        self.starts = np.cumsum([0] + [len(self._lattices[width]) ** 2 for width, _ in self.kinds])
        self.norms = np.sqrt([max(seen(psfs[t][t], np.sqrt(2) * w), 1e-12) for w, t in self.kinds])
        # Otherwise wide components take the flux of compact sources, and add flux that no baseline checks.
        self.fractions = fractions = np.array([fraction_seen(psfs[0][0], width) for width, _ in self.kinds])
        self.biases = fractions.clip(np.where(fractions > LEAST_SEEN, LEAST_BIAS, 1e-3), 1)
        self._tables: tuple[Array, Array] | None = None
        self._transforms: dict[tuple[int, int], Array] = {}

    def heights(self, residuals: Array) -> Array:
        """Of every component, in residuals (term, y, x)."""
        result = np.empty(self.starts[-1], np.float32)
        for part, (width, term), norm in zip(self.by_kind(result), self.kinds, self.norms, strict=True):
            means = smoothed(residuals[term], self._matrices[width]) if width else residuals[term]
            np.multiply(means, np.float32(1 / norm), out=part)
        return result

    def by_kind(self, values: Array) -> list[Array]:
        """Views (row, column) of one value per component."""
        parts = zip(np.split(values, self.starts[1:-1]), self.kinds, strict=True)
        return [part.reshape((len(self._lattices[width]),) * 2) for part, (width, _) in parts]

    def within(self, mask: Array) -> Array:
        """Which components have their centres, and half of their flux, in a mask."""
        inside = {width: mask[np.ix_(places, places)] for width, places in self._lattices.items()}
        for width, matrix in () if mask.all() else self._matrices.items():
            inside[width] &= smoothed(mask.astype(np.float32), matrix) > 0.5
        return np.concatenate([inside[width].ravel() for width, _ in self.kinds])

    def places(self, numbers: Array) -> tuple[Array, Array, Array]:
        """The kind, y and x of some components."""
        kind = np.searchsorted(self.starts, numbers, side="right") - 1
        y, x = np.zeros((2, len(numbers)), np.int64)
        for each in np.unique(kind):
            own, places = kind == each, self._lattices[self.kinds[each][0]]
            y[own], x[own] = places[np.array(np.divmod(numbers[own] - self.starts[each], len(places)))]
        return kind, y, x

    def numbers(self, kind: int, y: Array, x: Array) -> Array:
        """Of the components of one kind at these pixels, or next after them."""
        places = self._lattices[self.kinds[kind][0]]
        rows, columns = np.searchsorted(places, [y, x]).clip(0, len(places) - 1)
        return self.starts[kind] + rows * len(places) + columns

    def draw(self, numbers: Array, flux: Array) -> Array:
        """Flux per pixel (term, y, x)."""
        images, (kind, y, x) = np.zeros((self.terms, self.size, self.size), np.float32), self.places(numbers)
        for each in np.unique(kind):
            own, (width, term) = kind == each, self.kinds[each]
            add_components(images[term], y[own], x[own], flux[own], width)
        return images

    def convolved(self, images: Array) -> Array:
        """What a model (term, y, x) adds to the residuals."""
        from scipy import fft

        side = fft.next_fast_len(self.size + len(self._psfs[0][0]) // 2, real=True)
        if not self._transforms:
            self._transforms = {pair: _transform(psf, side) for pair, psf in self._pairs()}
        # The padding's rows need no transform along them.
        models = [fft.fft(fft.rfft(image, side), side, axis=0, overwrite_x=True) for image in images]
        result = np.empty_like(images)
        for k in range(self.terms):
            total = sum(self._transforms[max(k, l), min(k, l)] * model for l, model in enumerate(models))
            result[k] = fft.irfft(fft.ifft(total, axis=0, overwrite_x=True)[: self.size], side)[
                :, : self.size
            ]
        return result

    def beam(self, kind: int, row: int, column: int) -> Array:
        """The heights (row, column) in a kind, of one of its components that has a height of 1."""
        width, term = self.kinds[kind]
        psf, places = self._psfs[term][term], self._lattices[width]
        down, across = (
            profiles(len(psf), places - places[at] + len(psf) // 2, max(np.sqrt(2) * width, NARROWEST))
            for at in (row, column)
        )
        return (across @ np.ascontiguousarray((down @ psf).T)).T / self.norms[kind] ** 2

    def gram(self, numbers: Array) -> Array:
        """The height that each of some components reads in each other. They lie within the tables' reach."""
        (kind, y, x), (tables, table_of) = self.places(numbers), self.tables()
        centre, norms, down = tables.shape[2] // 2, self.norms[kind], y[:, None] - y
        across = np.where(down > 0, x - x[:, None], x[:, None] - x)
        read = tables[table_of[kind[:, None], kind], centre - np.abs(down), centre + across]
        return read / np.outer(norms, norms)

    def _pairs(self) -> list[tuple[tuple[int, int], Array]]:
        return [((k, l), self._psfs[k][l]) for k in range(self.terms) for l in range(k + 1)]

    def tables(self) -> tuple[Array, Array]:
        """Central patches (table, y, x) of the PSFs between kinds, and the table (kind, kind) of each two.

        They are even, so only their rows up to the middle one are kept.
        """
        from scipy import fft

        if self._tables is None:
            keys = [[(np.hypot(v, w), max(k, l), min(k, l)) for w, l in self.kinds] for v, k in self.kinds]
            distinct = {key: n for n, key in enumerate(dict.fromkeys(key for row in keys for key in row))}
            fits = int(np.sqrt(TABLE_BYTES / 2 / len(distinct)))
            side = min(max(fits // 64, 1) * 64, WIDEST_TABLE, len(self._psfs[0][0]))
            transforms = {pair: _transform(psf, side) for pair, psf in self._pairs()}
            tables = np.empty((len(distinct), side // 2 + 1, side), np.float32)
            centring = np.exp(-2j * np.pi * (side // 2) * fft.fftfreq(side)).astype(np.complex64)
            for (width, k, l), n in distinct.items():
                taper = np.exp(-2 * (np.pi * width / FWHM * fft.fftfreq(side)) ** 2).astype(np.float32)
                # A wide Gaussian leaves few columns to transform.
                kept = np.count_nonzero(taper[: side // 2 + 1] > FAINTEST_TAPER)
                spectrum = (
                    transforms[k, l][:, :kept] * (taper * centring)[:, None] * (taper * centring)[:kept]
                )
                tables[n] = fft.irfft(fft.ifft(spectrum, axis=0, overwrite_x=True)[: side // 2 + 1], side)
            self._tables = tables, np.array([[distinct[key] for key in row] for row in keys])
        return self._tables


def _transform(psf: Array, side: int) -> Array:
    """Of the even part of a PSF, cut or padded to a side."""
    from scipy import fft

    centre = len(psf) // 2
    offsets = np.arange(-min(centre, side // 2), min(len(psf) - centre, (side + 1) // 2))
    canvas = np.zeros((side, side), np.float32)
    canvas[np.ix_(offsets, offsets)] = psf[np.ix_(offsets + centre, offsets + centre)]
    return fft.rfft2(canvas).real.copy()


def seen(psf: Array, width: float) -> float:
    """The peak of the dirty image of a Gaussian with unit flux."""
    centre = len(psf) // 2
    return float(
        smoothed(psf, profiles(len(psf), np.array([centre]), width))[0, 0] if width else psf[centre, centre]
    )


def fraction_seen(psf: Array, width: float) -> float:
    """Of a Gaussian's flux, on the baselines that see it: 1 for a point, and 1/2 in a filled uv plane."""
    peak = seen(psf, width)
    return seen(psf, np.sqrt(2) * width) / peak if peak > 0 else 0.0


@dataclass(eq=False)
class Cleaned:
    """One value for each component of some `Kinds`."""

    flux: Array
    found: Array  # it stood above the floor
    iterations: int = 0


def clean(
    kinds: Kinds,
    residuals: Array,
    free: Array,
    support: Array,
    floors: tuple[float, float],
    gain: float,
    most: int,
    heights: Array | None = None,
) -> Cleaned:
    """Clean the `free` components to the first floor, then those and the `support` to the second.

    A term's support holds that of the term before. `residuals` are changed in place. Their `heights` may be
    at hand.
    """
    result = Cleaned(np.zeros(kinds.starts[-1], np.float32), np.zeros(kinds.starts[-1], bool))
    heights = kinds.heights(residuals) if heights is None else heights
    heights = _descend(
        kinds, residuals, heights, np.flatnonzero(free | support), floors[0], gain, most, result
    )
    result.found = result.flux != 0
    if floors[1] < floors[0]:
        deep = np.flatnonzero(with_next_terms(kinds, support | result.found))
        _descend(kinds, residuals, heights, deep, floors[1], gain, most, result)
    return result


def with_next_terms(kinds: Kinds, chosen: Array) -> Array:
    """Some components, and the same in the next term, which is fainter but need not be zero."""
    result = chosen.copy()
    after, before = kinds.by_kind(result), kinds.by_kind(chosen)
    for kind, (_, term) in enumerate(kinds.kinds):
        if term:
            after[kind] |= before[kind - 1]
    return result


def _descend(
    kinds: Kinds,
    residuals: Array,
    heights: Array,
    among: Array,
    floor: float,
    gain: float,
    most: int,
    result: Cleaned,
) -> Array:
    """Gives the heights that are left."""
    from distimg.kernels.minor import FOLLOWED, RISEN, pursue  # numba is slow to import

    lowest = np.inf
    for _ in range(MAX_ROUNDS):
        numbers = among[np.abs(heights if len(among) == len(heights) else heights[among]) > FOLLOWED * floor]
        sizes = np.abs(heights[numbers])
        if result.iterations >= most or not sizes.max(initial=0) > 1.1 * floor:
            break
        # A PSF that is cut short has negative weights, on which the descent would run away.
        if sizes.max() > RISEN * (lowest := min(lowest, sizes.max())):
            break
        ranks = sizes * kinds.biases[np.searchsorted(kinds.starts, numbers, side="right") - 1]
        level = ROUND_LEFT * ranks.max()
        if len(numbers) > MAX_ACTIVE:
            order = np.argpartition(-ranks, MAX_ACTIVE)
            numbers, level = np.sort(numbers[order[:MAX_ACTIVE]]), max(level, 0.7 * ranks[order[MAX_ACTIVE]])
        kind, y, x = kinds.places(numbers)
        limits = (float(floor), float(level), gain, most - result.iterations)
        flux, used = pursue(heights[numbers], kind, y, x, *kinds.tables(), kinds.norms, kinds.biases, *limits)
        model = kinds.draw(numbers[flux != 0], flux[flux != 0])
        change = kinds.convolved(model)
        # The tables are cut short and ignore the image's edges, so the step's length is checked.
        pull, stiffness = (float(np.vdot(model.astype(float), each)) for each in (residuals, change))
        if not (pull > 0 and stiffness > 0):
            break
        length = np.float32(min(pull / stiffness, 1))
        residuals -= length * change
        result.flux[numbers] += length * flux
        result.iterations += used
        heights = kinds.heights(residuals)
    return heights
