"""The restoring beam, and sky models drawn on the image grid."""

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.model import Points

# Windowed-sinc taps on each side of a source that lies between pixels.
TAPS = 6
# The σ of a normal distribution over its median absolute deviation.
SIGMA_PER_MAD = 1.4826
# The beam is drawn out to so many σ, where it has fallen to 3 × 10⁻⁷.
REACH = 5.5


def median(values: Array) -> float:
    """Of finite values. NumPy's partitions at three places, for which it has no vector instructions."""
    parted, middle = np.partition(values, values.size // 2, axis=None), values.size // 2
    return float(parted[middle] if values.size % 2 else (parted[:middle].max() + parted[middle]) / 2)


def robust_rms(image: Array, usable: Array | None = None) -> float:
    """σ from the median absolute deviation, which sources barely move."""
    stride = 1 + len(image) // 700
    values = image[::stride, ::stride]
    values = values[np.isfinite(values) if usable is None else usable[::stride, ::stride]]
    return SIGMA_PER_MAD * median(np.abs(values - median(values))) if values.size else np.nan


def _main_lobe(psf: Array, level: float) -> tuple[Array, Array]:
    """Offsets (y, x) of the pixels above `level` that can be reached downhill from the centre."""
    centre = len(psf) // 2
    reach = min(centre - 1, 200)
    lobe, edge = {(0, 0)}, [(0, 0)]
    while edge:
        y, x = edge.pop()
        for step in [(y + dy, x + dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1)]:
            if step not in lobe and max(map(abs, step)) <= reach:
                value = psf[centre + step[0], centre + step[1]]
                if value <= psf[centre + y, centre + x] and (value > level or (y, x) == (0, 0)):
                    lobe.add(step)
                    edge += [step] * int(value > level)
    rows, columns = np.array(sorted(lobe)).T
    return rows, columns


def fit_beam(psf: Array, scale: float) -> Beam:
    """The Gaussian that fits the main lobe of a psf with its peak on pixel size // 2."""
    centre = len(psf) // 2
    y, x = _main_lobe(psf / psf[centre, centre], 0.35)
    values = np.maximum(psf[centre + y, centre + x] / psf[centre, centre], 0.02)
    terms = np.stack([x * x, -2 * x * y, y * y], axis=-1)
    a, b, c = np.linalg.lstsq(terms * values[:, None], -2 * np.log(values) * values)[0]
    curvatures, axes = np.linalg.eigh([[a, b], [b, c]])
    # A fan beam has no length of its own; keep it within the image.
    variances = 1 / np.maximum(curvatures, (8 / len(psf)) ** 2)
    return Beam.from_covariance((axes * variances) @ axes.T * scale**2)


def highest_sidelobe(psf: Array, grid: Grid) -> float:
    """The most by which a PSF exceeds its restoring beam."""
    beyond = np.where(grid.visible(), psf, 0)
    add_gaussians(beyond, grid, Points(np.array([[-1.0, 0, 0]])), fit_beam(psf, grid.scale).covariance())
    return float(beyond.max())


def add_gaussians(image: Array, grid: Grid, points: Points, covariance: Array) -> None:
    """Add Gaussians of one covariance in (l, m), each peaking at its point's flux."""
    inverse = np.linalg.inv(covariance) * grid.scale**2
    reach_x, reach_y = REACH * np.sqrt(np.diag(covariance)) / grid.scale
    for flux, y, x in zip(points.flux, *grid.to_pixel(points.l, points.m), strict=True):
        rows, columns = _window(y, reach_y, grid.size), _window(x, reach_x, grid.size)
        north, east = np.arange(grid.size)[rows, None] - y, x - np.arange(grid.size)[columns]
        distance = inverse[0, 0] * east**2 + 2 * inverse[0, 1] * east * north + inverse[1, 1] * north**2
        image[rows, columns] += flux * np.exp(-distance / 2)


def convolved(pixels: Array, grid: Grid, covariance: Array) -> Array:
    """As `add_gaussians` for every pixel of an image, by FFT."""
    from scipy import fft

    reach = min(int(REACH * np.sqrt(np.diag(covariance).max()) / grid.scale) + 1, grid.size)
    beam, side = (
        np.zeros((2 * reach + 1,) * 2, np.float32),
        (fft.next_fast_len(grid.size + 2 * reach, real=True),) * 2,
    )
    add_gaussians(beam, Grid(len(beam), grid.scale), Points(np.array([[1.0, 0, 0]])), covariance)
    window = slice(reach, reach + grid.size)
    return fft.irfft2(fft.rfft2(pixels, side) * fft.rfft2(beam, side), side)[window, window].copy()


def add_points(image: Array, grid: Grid, points: Points) -> None:
    """Add flux per pixel. A source between pixels is spread so that its visibilities stay right."""
    for flux, y, x in zip(points.flux, *grid.to_pixel(points.l, points.m), strict=True):
        (rows, down), (columns, across) = _taps(y, grid.size), _taps(x, grid.size)
        image[rows, columns] += flux * np.outer(down, across)


def _window(centre: float, reach: float, size: int) -> slice:
    start, stop = np.clip([np.ceil(centre - reach), np.floor(centre + reach) + 1], 0, size).astype(int)
    return slice(start, stop)


def _taps(centre: float, size: int) -> tuple[slice, Array]:
    if abs(centre - round(centre)) < 1e-6:
        window = _window(centre, 0.5, size)
        return window, np.ones(window.stop - window.start)
    window = _window(centre, TAPS, size)
    taps = sinc_taps(np.arange(size)[window] - centre)
    return window, taps / taps.sum() if len(taps) == 2 * TAPS else taps


def sinc_taps(offsets: Array) -> Array:
    """The shares of a source that go to pixels at these offsets: a sinc in a smooth window."""
    return np.sinc(offsets) * np.exp(9 * (np.sqrt((1 - (offsets / TAPS) ** 2).clip(0)) - 1))
