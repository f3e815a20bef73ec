"""Fit the fluxes and positions of point sources jointly, off the pixel grid, by Fisher scoring."""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam
from distimg.core.model import Points, SkyModel
from distimg.core.progress import log
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.fitting import FitSums, LeastSquares, LogLikelihood
from distimg.kernels.likelihood import rises
from distimg.kernels.scales import FWHM

MAX_SOURCES = 500
MAX_STEPS = 40
# Operations to spend on the information in one pass.
INFORMATION_BUDGET = 3e8
# Points within so many beams of each other share their errors.
CLOSE = 2
# One step takes at most this fraction of a flux, which so stays positive.
MOST_TAKEN = 0.9


@dataclass(eq=False)
class Fit:
    """Fitted points, with errors in the same layout: rows of (flux, l, m)."""

    points: Points
    errors: Array
    overstated: float = float("nan")  # the file's samples per covariance over what the scatter shows
    kept: Array = field(default_factory=lambda: np.zeros(0, int))  # their numbers among the starting points


def power_ceiling(model: SkyModel, data: Data) -> float:
    """A diagonal that keeps the model's covariance positive definite, in any channel."""
    edges = data.header.frequencies[[0, -1]]
    low, high = (model.fluxes(frequency) for frequency in edges)
    flux = np.where(np.abs(low) > np.abs(high), low, high)
    return float(flux.clip(0).sum() - (len(data.header.antennas) - 1) * flux.clip(None, 0).sum())


def separations(points: Points, beam: Beam) -> Array:
    """Distances (source, source) in beam widths; infinite on the diagonal."""
    offsets = points.table[:, None, 1:] - points.table[None, :, 1:]
    distances = np.sqrt(np.vecdot(offsets @ np.linalg.inv(beam.covariance()), offsets)) / FWHM
    np.fill_diagonal(distances, np.inf)
    return distances


@dataclass(frozen=True, eq=False)
class Refiner:
    """`objective` is joint or sequential least squares, or likelihood."""

    data: Data
    at: Solution  # for its gains and filters
    beam: Beam
    objective: str
    faintest: float = 0.0  # the flux under which the caller lists no source

    def fit(self, model: SkyModel, sigmas: float, tolerance: float = 0.0) -> Fit:
        """Fit the model's points, and drop those under `sigmas`.

        Steps stop when they move the image by less than `tolerance`, a flux, or by a small part of σ.
        """
        kept = np.arange(len(model.points))
        while True:
            fit = self.climb(model, tolerance)
            significance = fit.points.flux / fit.errors[:, 0]
            close = separations(fit.points, self.beam) < CLOSE
            # Two points on one source share their errors, so only the lesser goes.
            lesser = close & (significance[None, :] < significance[:, None])
            faint = (fit.points.flux < self.faintest) & close.any(axis=1)
            dropped = ((significance < sigmas) | faint) & ~lesser.any(axis=1)
            fit.points, fit.errors = fit.points[~dropped], fit.errors[~dropped]
            fit.kept = kept = kept[~dropped]
            if not close[dropped].any():
                return fit
            model = replace(model, points=fit.points)

    def climb(self, model: SkyModel, tolerance: float) -> Fit:
        """Step uphill. A step that would lower the objective is shortened."""
        points = model.points
        if not len(points):
            return Fit(points, np.zeros((0, 3)))
        fraction, ceiling = self._fraction(len(points)), power_ceiling(model, self.data)
        sums = self._sums(model, fraction, ceiling)
        shape = _Curvature(sums, points)
        for taken in range(MAX_STEPS):
            step = self._step(sums.score, shape.at(points), points)
            errors = shape.errors(points, sums)
            size = (np.abs(step) / errors).max(axis=1)
            log.debug("fit of %d sources: the largest step is %.2g σ", len(points), size.max())
            # A source that has faded into its errors is about to be dropped, so it need not converge.
            faded = (points.flux < 2 * errors[:, 0]) & (taken > 0)
            # Nor need a noise peak that stays too faint to list, as those converge slowest.
            faded |= points.flux + np.abs(step[:, 0]) < self.faintest
            if ((size < self._enough) | (size * errors[:, 0] < tolerance) | faded).all():
                if self.objective == "joint":
                    points = Points(points.table + step)
                break
            for length in (1, 0.3, 0.1, 0.03):
                trial = Points(points.table + length * step)
                anew = shape.outdated(trial, self.beam, self.objective)
                better = self._sums(replace(model, points=trial), fraction * anew, ceiling)
                if rises(sums.value, better.value, sums.score + better.score, step.T.ravel()):
                    break
            else:
                break
            points, sums, shape = trial, better, _Curvature(better, trial) if anew else shape
        return Fit(points, shape.errors(points, sums), sums.misfit / (sums.expected or np.nan))

    @property
    def _enough(self) -> float:
        """The step, in σ, at which to stop. Joint least squares still takes it, and ends far closer."""
        return {"joint": 1.0, "sequential": 0.03, "likelihood": 0.1}[self.objective]

    def _sums(self, model: SkyModel, fraction: float, ceiling: float) -> FitSums:
        at = replace(self.at, sky=model)
        if self.objective == "likelihood":
            return self.data.reduce(LogLikelihood(fraction, ceiling), at)
        return self.data.reduce(LeastSquares(fraction), at)

    def _fraction(self, sources: int) -> float:
        antennas = len(self.data.header.antennas)
        wanted = np.clip(INFORMATION_BUDGET / (antennas * (antennas + 3 * sources) ** 2), 48, 2000)
        return float(min(wanted / self.data.contents.matrices, 1))

    def _step(self, score: Array, curvature: Array, points: Points) -> Array:
        """Rows of (flux, l, m). No flux turns negative, and nothing moves more than half a beam."""
        count = len(points)
        curvature = curvature + np.diag(1e-7 * np.diag(curvature) + (np.diag(curvature) == 0))
        solve = _sweep if self.objective == "sequential" else _solve
        step, held = solve(curvature, score), np.zeros(count, bool)
        while (falling := (step[:count] < -MOST_TAKEN * points.flux) & ~held).any():
            held |= falling
            free = np.tile(~held, 3)
            step = np.concatenate([-MOST_TAKEN * points.flux * held, np.zeros(2 * count)])
            step[free] = solve(curvature[np.ix_(free, free)], (score - curvature @ step)[free])
        rows = step.reshape(3, count).T
        moves = np.sqrt(np.vecdot(rows[:, 1:] @ np.linalg.inv(self.beam.covariance()), rows[:, 1:]))
        rows[:, 1:] /= np.maximum(moves, 1)[:, None]
        rows[np.hypot(*(points.table + rows)[:, 1:].T) >= 1, 1:] = 0
        return rows


def _solve(matrix: Array, target: Array) -> Array:
    scale = np.abs(np.diag(matrix)) ** -0.5
    return scale * np.linalg.solve(matrix * np.outer(scale, scale), scale * target)


def _sweep(matrix: Array, target: Array) -> Array:
    """The paper's re-estimation: each source in turn, given the latest values of the others."""
    count, step = len(target) // 3, np.zeros(len(target))
    for source in range(count):
        own = source + count * np.arange(3)
        step[own] = _solve(matrix[np.ix_(own, own)], target[own] - matrix[own] @ step)
    return step


class _Curvature:
    """The information at some points, which serves nearby ones once it is scaled by their fluxes."""

    def __init__(self, sums: FitSums, points: Points) -> None:
        assert sums.curvature is not None and sums.information is not None
        scale = sums.mass / sums.sampled / np.outer(_levers(points), _levers(points))
        self._points, self._curvature = points, sums.curvature * scale
        information = sums.information * scale
        norm = np.maximum(np.diag(information), np.finfo(float).tiny) ** -0.5
        values, vectors = np.linalg.eigh(information * np.outer(norm, norm))
        self._errors = norm * np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-9)))

    def at(self, points: Points) -> Array:
        return self._curvature * np.outer(_levers(points), _levers(points))

    def errors(self, points: Points, sums: FitSums) -> Array:
        """Scaled by the measured scatter, so they hold whatever the file says of weights and samples."""
        scatter = np.sqrt(max(sums.misfit, 0) / max(sums.freedom - 3 * len(points), 1))
        errors = (scatter * self._errors / _levers(points)).reshape(3, -1).T
        # Data without noise still have their rounding.
        return np.maximum(errors, 1e-7 * points.flux.max() * self._errors_by_flux(points))

    def _errors_by_flux(self, points: Points) -> Array:
        errors = (self._errors / _levers(points)).reshape(3, -1).T
        return errors / errors[:, :1].min()

    def outdated(self, points: Points, beam: Beam, objective: str) -> bool:
        """Whether the points have moved too far from where the information was summed."""
        moves = np.hypot(*(points.table - self._points.table)[:, 1:].T) / beam.minor
        crowded = separations(points, beam).min(axis=1) < CLOSE
        # In the likelihood a bright source is its own noise.
        changed = (
            np.abs(points.flux - self._points.flux).max() / points.flux.max() * (objective == "likelihood")
        )
        return bool((moves[crowded] > 0.01).any() or changed > 0.1)


def _levers(points: Points) -> Array:
    return np.concatenate([np.ones(len(points)), points.flux, points.flux])
