"""Fit points and Gaussians to a patch of sky, through the true PSF.

The patch's CLEAN components and residual together give its gridded visibilities, so this is the
least-squares fit to the data, however deep the cleaning went and whatever the restoring beam.
Everything is in pixels. A source is a row of flux, y, x and its covariance (yy, yx, xx), which is zero
for a point.
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array

MAX_SOURCES, MAX_CELLS = 8, 4000
# The cells that are kept hold all but this fraction of the information.
LEFT_OUT = 1e-3
# Noise gives a point a positive size that lowers χ² by this much in one case of 700.
RESOLVED = 14.0
# Two points must fit better than one Gaussian by 2σ. That is tried if its least variance, over the beam's,
# is under the second.
SPLIT, NARROW = 4.0, 0.5
# A negative size raises the longest baselines. Past e to this power, the fit's sums lose all their digits.
STEEPEST = 18.0
# The PSF changes over the image, and smearing and gain errors change it too. A source is so allowed to
# differ from its model by this fraction of its flux.
PSF_ERROR = 0.01
# Those errors spread over so many times the beam's area, and in a rough image over its first sidelobes.
REACH, ROUGH_REACH = 2, 8
# What is left in a rough image is taken to be this many times stronger on wide scales than noise is.
REDDER = 2.0
# A smaller variance, over the beam's, can come of those errors, or of a spectrum's.
SMALLEST = 0.03
# A point in a blend must have so many times its own error.
APART = 3.5


def covariance(row: Array) -> Array:
    """(2, 2) of a source."""
    return np.array([row[3:5], row[4:6]])


def restored(row: Array, beam: Array, y: Array, x: Array) -> Array:
    """A source in flux per beam at some pixels, given the restoring beam's covariance."""
    blurred, offsets = beam + covariance(row), np.stack([y - row[1], x - row[2]], axis=-1)
    peak = row[0] * np.sqrt(np.linalg.det(beam) / np.linalg.det(blurred))
    return peak * np.exp(-np.vecdot(offsets @ np.linalg.inv(blurred), offsets) / 2)


def sizes(row: Array, beam: Array) -> Array:
    """A source's least and greatest variance over the beam's."""
    return np.sort(np.linalg.eigvals(np.linalg.solve(beam, covariance(row))).real)


def halves(row: Array) -> Array:
    """Two points with a Gaussian's flux and length."""
    variances, axes = np.linalg.eigh(covariance(row))
    step = np.array([0, *axes[:, 1] * np.sqrt(variances[1]), 0, 0, 0])
    return row * [0.5, 1, 1, 0, 0, 0] + [step, -step]


def inverse(curvature: Array) -> Array:
    """The covariance of a fit's parameters, which is finite even if two of them do the same."""
    return np.linalg.inv(curvature + np.diag(1e-9 * np.abs(np.diag(curvature)) + np.finfo(float).tiny))


def _free(resolved: Array) -> Array:
    return (np.arange(6) < 3) | resolved[:, None]


@dataclass(frozen=True, eq=False)
class Deconvolved:
    """One Stokes parameter and spectral term."""

    pixels: Array  # the model's flux per pixel
    points: Array  # and its rows (flux, y, x) between pixels
    smooth: Array  # both in flux per beam, convolved with the restoring beam
    residual: Array

    def points_in(self, y: Array, x: Array) -> Array:
        """Those on some pixels."""
        size = len(self.pixels)
        rows, columns = np.rint(self.points[:, 1:].T).clip(0, size - 1).astype(int)
        return self.points[np.isin(rows * size + columns, y * size + x)]


@dataclass(frozen=True, eq=False)
class Fitted:
    """Some sources."""

    rows: Array
    cost: float  # χ² times the noise's variance, but for a constant
    left: Array  # the weighted visibilities less theirs
    variances: Array  # of the rows, for unit noise

    @property
    def resolved(self) -> Array:
        return np.any(self.rows[:, 3:], axis=1)

    @property
    def free(self) -> Array:
        """Which entries of the rows were fitted."""
        return _free(self.resolved)


class Patch:
    """The gridded visibilities of one region."""

    def __init__(self, y: Array, x: Array, sky: Deconvolved, psf: Array, beam: Array, rough: bool) -> None:
        """Of some pixels. A `rough` image has calibration errors."""
        self._resolved = RESOLVED * (REDDER**2 if rough else 1)
        self._reach = beam * (ROUGH_REACH if rough else REACH)
        self._y, self._x, self.beam = y, x, beam
        self._centre = np.array([y.min() + y.max(), x.min() + x.max()]) // 2
        self._shape = shape = tuple(8 * (max(int(np.ptp(each)), 8) // 4 + 1) for each in (y, x))
        waves = np.stack(
            np.meshgrid(np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]), indexing="ij"), axis=-1
        )
        self._twice = np.where(waves[..., 1] % 0.5 == 0, 1, 2) / np.prod(shape)
        weight = self._transform(psf, np.full(2, len(psf) // 2)).real
        worth = np.abs(weight) * (1 + 4 * np.pi**2 * np.vecdot(waves @ beam, waves))
        ranked = np.sort(worth, axis=None)
        self._cells = worth >= ranked[np.searchsorted(np.cumsum(ranked), LEFT_OUT * ranked.sum())]
        self.usable = self._cells.sum() <= MAX_CELLS
        v, u = waves[self._cells].T
        self._slopes = (
            np.array([-2j * v, -2j * u, -2 * np.pi * v * v, -4 * np.pi * v * u, -2 * np.pi * u * u]) * np.pi
        )
        self._weight = weight[self._cells]
        self._model, self._residual = self._visibilities(sky)
        self._largest = np.abs(self._model).max() + np.abs(self._residual).sum()

    def _transform(self, image: Array, centre: Array) -> Array:
        offsets = [np.rint(np.fft.fftfreq(side) * side).astype(int) for side in self._shape]
        # Flat over the lags that the region's sources span.
        window = np.outer(
            *(np.cos(np.pi / 2 * ((np.abs(o) / len(o) - 0.3) / 0.2).clip(0)) ** 2 for o in offsets)
        )
        places = [own + at for own, at in zip(offsets, centre, strict=True)]
        inside = np.outer(*((own >= 0) & (own < len(image)) for own in places))
        return (
            np.fft.rfft2(image[np.ix_(*(own % len(image) for own in places))] * inside * window) * self._twice
        )

    def _visibilities(self, sky: Deconvolved) -> tuple[Array, Array]:
        """Of the model within the region, and of the weighted residual."""
        pixels, points = np.zeros(self._shape), sky.points_in(self._y, self._x)
        pixels[self._y - self._centre[0], self._x - self._centre[1]] = sky.pixels[self._y, self._x]
        model = np.fft.rfft2(pixels)[self._cells] + points[:, 0] @ self._units(
            np.pad(points, ((0, 0), (0, 3)))
        )
        return model, self._transform(sky.residual, self._centre)[self._cells]

    def fluxes(self, rows: Array, sky: Deconvolved) -> Array:
        """Those of sources with these places and shapes, in any image that has the same PSF."""
        units, (model, residual) = self._units(rows), self._visibilities(sky)
        gram = (units.conj() * self._weight @ units.T).real
        return np.linalg.lstsq(gram, (units.conj() @ (residual + self._weight * model)).real)[0]

    def _units(self, rows: Array) -> Array:
        """(source, cell) the visibilities of unit fluxes."""
        return np.exp((rows[:, 1:] - [*self._centre, 0, 0, 0]) @ self._slopes)

    def _state(self, rows: Array) -> tuple[Array, Array, float]:
        units = self._units(rows)
        change = rows[:, 0] @ units - self._model
        left = self._residual - self._weight * change
        return units, left, -float(np.vdot(change, self._residual + left).real)

    def _derivatives(self, rows: Array, units: Array, free: Array) -> tuple[Array, Array]:
        """(parameter, cell) of the visibilities, and the curvature of the cost."""
        slopes = np.concatenate([units[:, None], (rows[:, :1] * units)[:, None] * self._slopes], axis=1)[free]
        return slopes, (slopes.conj() * self._weight @ slopes.T).real

    def fit(self, rows: Array, resolved: Array, rms: float) -> Fitted:
        """By Levenberg-Marquardt steps, until one gains little against the noise or the PSF's errors."""
        free, enough = _free(resolved), 0.05 * rms**2 + (0.01 * PSF_ERROR * rows[:, 0].max()) ** 2
        rows, damping = rows * free, 1e-4
        units, left, cost = self._state(rows)
        for _ in range(30):
            slopes, curvature = self._derivatives(rows, units, free)
            score = (slopes.conj() @ left).real
            scale = np.diag(np.abs(np.diag(curvature)) + np.finfo(float).tiny)
            while damping < 1e4:
                trial = rows.copy()
                trial[free] += np.linalg.solve(curvature + damping * scale, score)
                if self._possible(trial, resolved) and (state := self._state(trial))[2] < cost:
                    break
                damping *= 20
            else:
                break
            rows, gain, damping, (units, left, cost) = trial, cost - state[2], damping / 5, state
            if gain < enough:
                break
        variances = np.zeros(rows.shape)
        variances[free] = np.abs(np.diag(inverse(curvature)))
        return Fitted(rows, cost, left, variances)

    def stepped(self, rows: Array, resolved: Array) -> Fitted:
        """After one Gauss-Newton step, as that predicts. Only the `resolved` rows change their shapes."""
        free, (units, left, cost) = _free(resolved), self._state(rows)
        slopes, curvature = self._derivatives(rows, units, free)
        score, spread = (slopes.conj() @ left).real, inverse(curvature)
        step, variances = np.zeros((2, *rows.shape))
        step[free], variances[free] = spread @ score, np.abs(np.diag(spread))
        return Fitted(
            rows + step, cost - score @ step[free], left - self._weight * (step[free] @ slopes), variances
        )

    def overlaps(self, fit: Fitted) -> tuple[Array, Array]:
        """The curvature between the parameters and a point's flux at each pixel, and among themselves."""
        slopes, curvature = self._derivatives(fit.rows, self._units(fit.rows), fit.free)
        return self.left_over(self._weight * slopes), curvature

    def sandwich(self, fit: Fitted, correlation: Array) -> tuple[Array, Array]:
        """The inverse of the curvature, and the covariance of the score under noise with a `correlation`.

        That is laid out as the PSF, which is the correlation of thermal noise under natural weights.
        """
        slopes, curvature = self._derivatives(fit.rows, self._units(fit.rows), fit.free)
        power = self._transform(correlation, np.full(2, len(correlation) // 2)).real[self._cells]
        return inverse(curvature), (slopes.conj() * power @ slopes.T).real

    def variance(self, fit: Fitted, rms: float) -> float:
        """The change of cost that is one unit of χ², allowing for errors of the PSF."""
        return (self._resolved * rms**2 + (PSF_ERROR * fit.rows[:, 0].max()) ** 2) / RESOLVED

    def _possible(self, rows: Array, resolved: Array) -> bool:
        """A size may be a little negative, which keeps the fluxes of small sources unbiased."""
        if not (np.isfinite(rows).all() and (rows[:, 3:] @ self._slopes[2:].real).max() < STEEPEST):
            return False
        within = np.abs(rows[:, 1:3] - self._centre) < 0.3 * np.array(self._shape)
        narrow = rows[:, [3, 5]] < (np.array(self._shape) / 5) ** 2
        shaped = all(sizes(row, self.beam)[0] > -0.3 for row in rows[resolved])
        # The window makes some weights negative, and with them a fit can run away.
        bounded = rows[:, 0].sum() < 10 * self._largest
        return bool((rows[:, 0] > 0).all() and bounded and within.all() and narrow.all() and shaped)

    def left_over(self, left: Array) -> Array:
        """The dirty images of weighted visibilities (..., cell), at the region's pixels."""
        cells = np.zeros(left.shape[:-1] + self._cells.shape, complex)
        cells[..., self._cells] = left
        return np.fft.irfft2(cells / self._twice, self._shape)[
            ..., self._y - self._centre[0], self._x - self._centre[1]
        ]

    def explain(self, rms: float, threshold: float) -> Fitted | None:
        """Add a point, resolve one or split one, while that is significant. None if nothing is there."""
        nothing = np.zeros((0, 6))
        best = Fitted(nothing, *self._state(nothing)[:0:-1], nothing)
        for _ in range(3 * MAX_SOURCES):
            tried = [
                (self.fit(rows, resolved, rms), price)
                for rows, resolved, price in self._moves(best, rms, threshold)
            ]
            gains = [best.cost - fit.cost - price if self._sound(fit, rms) else 0 for fit, price in tried]
            if not max(gains, default=0) > 0:
                break
            best = tried[int(np.argmax(gains))][0]
        return best if len(best.rows) else None

    @property
    def kurtosis(self) -> float:
        """Of the weights along an axis of the uv plane: 3 for a Gaussian PSF, and more with a plateau."""
        squares = np.abs(self._slopes[:2]) ** 2
        return float(np.mean(squares**2 @ np.abs(self._weight) / (squares @ np.abs(self._weight)) ** 2))

    def _sound(self, fit: Fitted, rms: float) -> bool:
        """Whether each size, and each point beside other sources, is more than errors would make."""
        rows, points = fit.rows, np.flatnonzero(~fit.resolved) if len(fit.rows) > 1 else ()
        return all(sizes(row, self.beam).mean() > SMALLEST for row in rows[fit.resolved]) and all(
            rows[n, 0]
            > APART
            * np.hypot(rms * np.sqrt(fit.variances[n, 0]), self._errors(np.delete(rows, n, 0), *rows[n, 1:3]))
            for n in points
        )

    def _errors(self, rows: Array, y: Array, x: Array) -> Array:
        """Those that some sources may leave at some pixels."""
        return PSF_ERROR * sum((restored(row, self._reach, y, x) for row in rows), np.zeros(np.shape(y)))

    def _moves(self, fit: Fitted, rms: float, threshold: float) -> list[tuple[Array, Array, float]]:
        """Starting rows, which of them are resolved, and by how much each move must lower the cost."""
        rows, resolved, moves, room = fit.rows, fit.resolved, [], len(fit.rows) < MAX_SOURCES
        left = self.left_over(fit.left)
        errors = self._errors(rows, self._y, self._x)
        # An extended source may be under the threshold in every pixel.
        least = np.hypot(0.85 * threshold, errors) if len(rows) else errors
        if room and left[at := np.argmax(left - least)] > 0.5 * least[at]:
            new = [left[at], self._y[at], self._x[at], 0, 0, 0]
            moves.append((np.vstack([rows, new]), np.append(resolved, False), least[at] ** 2))
        for n, row in enumerate(rows):
            slack, own = (PSF_ERROR * row[0]) ** 2, np.arange(len(rows)) == n
            if not resolved[n] and self._size_gain(row, fit.left) > (self._resolved * rms**2 + slack) / 4:
                moves.append((rows, resolved | own, self._resolved * rms**2 + slack))
            if resolved[n] and room and sizes(row, self.beam)[0] < NARROW:
                split = np.vstack([rows[~own], halves(row)])
                moves.append((split, np.append(resolved[~own], [False] * 2), SPLIT * rms**2))
            if resolved[n] and len(rows) > 1 and sizes(row, self.beam)[1] < 1:
                moves.append((rows, resolved & ~own, -0.9 * (self._resolved * rms**2 + slack)))
        return moves

    def _size_gain(self, row: Array, left: Array) -> float:
        """The first-order estimate of what a point gains from a size."""
        slopes = self._units(row[None]) * np.vstack([np.ones(len(left)), self._slopes[2:]])
        score, curvature = (slopes.conj() @ left).real, (slopes.conj() * self._weight @ slopes.T).real
        return float(score @ np.linalg.lstsq(curvature, score)[0])
