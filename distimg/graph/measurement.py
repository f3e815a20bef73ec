"""The solvers' view of the data. Each method is one pass over it, summed on the cluster."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from distributed import Future

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.grid import Grid
from distimg.core.model import Model, Points
from distimg.core.observation import Observation
from distimg.core.products import Gains
from distimg.core.runtime import Runtime
from distimg.graph import beamforming, calibration, fitting, imaging, likelihood, surveying
from distimg.graph.blocks import Setup
from distimg.graph.groups import Chunk, load_group, with_tapers
from distimg.graph.plan import Plan
from distimg.graph.sums import Call, Submitter, Sums
from distimg.graph.views import Estimate
from distimg.kernels.gridding import Gridder

# Gridding errors, relative to the rms of the image. A residual holds little but noise, and a beam's
# rms is far below its peak, so those need less than the dirty image does.
EXACT, FINE, COARSE, ROUGH = 1e-7, 1e-4, 2e-3, 2e-2


class NothingLeft(Exception):
    """Every matrix has been flagged on the way."""


@dataclass(frozen=True, eq=False)
class Gridded:
    """An image in which an unfiltered point source peaks at its flux."""

    image: Array
    weight: float
    noise: float  # the rms that the image would have if the visibilities were incoherent


@dataclass(frozen=True)
class Tally:
    """Counts over the matrices from the last search for interference."""

    matrices: int = 0
    rank: int = 0
    undecided: int = 0
    provisional: int = 0
    abandoned: int = 0

    @property
    def mean_rank(self) -> float:
        return self.rank / max(self.matrices, 1)


class Measurement:
    """An observation loaded on a cluster, with the filters and gains that apply to it now."""

    def __init__(self, observation: Observation, setup: Setup, plan: Plan, runtime: Runtime) -> None:
        self.header, self.setup, self.grid = observation.header, setup, setup.grid
        self.gains: Gains | None = None
        self.tally = Tally()
        self.seconds: Counter[str] = Counter()
        self._submitter, self._small = Submitter(runtime), plan.small
        calls = []
        for number, group in enumerate(plan.groups):
            chunks = [Chunk(observation.loader(*where), self.header.cut(*where), *where) for where in group]
            calls.append((Call(load_group, chunks, setup, number < plan.kept, plan.threads),))
        with self.timing("read"):
            self._groups, self.census = self._submitter.sum_and_keep("read", calls)
        self._filters: list[Future] | list[None] = [None] * len(calls)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time of a block to that of a stage."""
        start = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - start  # type: ignore[assignment]

    def _sum(self, stage: str, task: Callable[..., Sums], model: Model, *arguments: Any) -> Sums:
        with self.timing(stage):
            return self._submitter.sum(stage, self._calls(task, model, *arguments))

    def _calls(self, task: Callable[..., Any], model: Model, *arguments: Any) -> list[tuple[Any, ...]]:
        call = Call(task, Estimate(model, self.gains), *arguments)
        return [(call, *baseline) for baseline in zip(self._groups, self._filters, strict=True)]

    def _gridder(self, accuracy: float) -> Gridder:
        return Gridder(self.grid, EXACT if self._small else accuracy)

    def reweight(self, robust: float | None) -> None:
        """Grid with Briggs weights from now on, or with uniform ones if `robust` is None."""
        with self.timing("weights"):
            density = self._submitter.tree("weights", [(imaging.uv_density, group) for group in self._groups])
            tapers = self._submitter.submit("weights", imaging.tapers_from, density, robust)
            self._groups = [self._submitter.submit("weights", with_tapers, g, tapers) for g in self._groups]

    def residual(self, model: Model, accuracy: float = COARSE) -> Gridded:
        """The image of data less model, through the filters."""
        return _gridded(self._sum("grid", imaging.residual_image, model, self._gridder(accuracy)))

    def unfiltered(self, model: Model, accuracy: float = COARSE) -> Gridded:
        """The same without filters or gains."""
        call = Call(imaging.residual_image, None, Estimate(model), self._gridder(accuracy))
        with self.timing("grid"):
            return _gridded(self._submitter.sum("grid", [(call, group) for group in self._groups]))

    def search(self, model: Model, allowance: Array) -> None:
        """Make new filters, allowing sky outside the model this flux (channel, hand)."""
        self._search(model, allowance, None)

    def search_and_image(self, model: Model, allowance: Array) -> Gridded:
        """`search`, and `residual` in the same pass."""
        return _gridded(self._search(model, allowance, self._gridder(COARSE)))

    def _search(self, model: Model, allowance: Array, gridder: Gridder | None) -> Sums:
        call = Call(imaging.search_and_image, Estimate(model, self.gains), allowance, gridder)
        self._filters = [None] * len(self._groups)
        with self.timing("filter"):
            self._filters, sums = self._submitter.sum_and_keep("filter", [(call, g) for g in self._groups])
        self.tally = Tally(*(sums[field.name] for field in fields(Tally)))
        return sums

    def beam(self, source: tuple[float, float] | None = None) -> Gridded:
        """The space-varying beam of a source at (l, m), or the ordinary beam."""
        return _gridded(self._sum("beam", imaging.beam_image, Model(), self._gridder(COARSE), source))

    def wide_beam(self) -> Array:
        """The ordinary beam over twice the field, without the w term."""
        gridder = Gridder(
            Grid(2 * self.grid.size, self.grid.scale), EXACT if self._small else COARSE, flat=True
        )
        return _gridded(self._sum("beam", imaging.beam_image, Model(), gridder, None)).image

    def response(self, roughly: bool = False) -> Array:
        """The peak of a source's beam in each direction, over that without filters.

        With x the share of a steering vector that a filter takes, this is the mean of (1 − x)². The
        mean of x is gridded; its variance changes slowly over the sky, and is sampled. If the samples
        agree, they serve for the whole image when `roughly` is enough.
        """
        spots = np.linspace(-0.33, 0.33, 4) * self.grid.size * self.grid.scale
        probes = lmn_from(*np.meshgrid(spots, spots)).reshape(-1, 3)
        roughly = roughly and not self._small
        sums = self._sum(
            "response", imaging.loss_image, Model(), None if roughly else self._gridder(ROUGH), probes
        )
        mean, (first, second) = float(sums["mean"] / sums["weight"]), sums["moments"] / sums["weight"]
        if roughly and np.ptp(first) > 0.01:
            return self.response()
        loss = (
            np.full((self.grid.size,) * 2, first.mean(), np.float32)
            if roughly
            else _gridded(sums).image + mean
        )
        variance = float(np.mean(second - first**2))
        if self.setup.filter == "reference":
            return (1 - loss**2 - variance).clip(0, 1)
        # The unknown diagonal takes p of the (p − q)² numbers that a filter leaves.
        antennas = len(self.header.antennas)
        diagonal = max(1 - 1 / (antennas * (1 - min(mean, 0.9)) ** 2), 0.05) / (1 - 1 / antennas)
        return ((1 - loss.clip(0, 1)) ** 2 + variance).clip(0, 1) * diagonal

    def excess(self, model: Model, stride: int, allowance: Array | None = None) -> Sums:
        """See `surveying.excess_sums`."""
        call = Call(surveying.excess_sums, Estimate(model, self.gains), stride, allowance)
        with self.timing("eigenvalues"):
            return self._submitter.sum("eigenvalues", [(call, group) for group in self._groups])

    def diagnostics(self, probes: Points) -> Sums:
        """See `surveying.filter_diagnostics`."""
        return self._sum("diagnose", surveying.filter_diagnostics, Model(), lmn_from(probes.l, probes.m))

    def fit_sums(self, model: Model, request: fitting.Request, by_likelihood: bool) -> Sums:
        """The objective, score and information of the model's points."""
        task = fitting.likelihood_sums if by_likelihood else fitting.least_squares_sums
        return self._sum("fit", task, model, request)

    def score(self, model: Model, ceiling: float) -> Gridded:
        """The likelihood's slope by the flux of a new source, scaled to read that flux."""
        sums = self._sum("score", likelihood.score_image, model, self._gridder(COARSE), ceiling)
        image, weight = _gridded(sums).image, sums["weight"]
        return Gridded(image, weight, float(np.sqrt(sums["misfit"] / sums["freedom"] / (2 * weight))))

    def candidates(self, model: Model, l: Array, m: Array, ceiling: float) -> tuple[Array, Array, Array]:
        """For one new source in each direction: its power, its information and the rise in likelihood."""
        calls = self._calls(likelihood.candidate_powers, model, lmn_from(l, m), ceiling)
        with self.timing("candidates"):
            terms, sums = self._submitter.sum_and_keep("candidates", calls)
            score, information = sums["power"].astype(float)
            power = (score / np.maximum(information, np.finfo(float).tiny)).clip(0)
            call = Call(likelihood.candidate_gains, power)
            return power, information, self._submitter.sum("candidates", [(call, t) for t in terms])["gain"]

    def gain_sums(self, model: Model, solint: int, trial: Array | None = None) -> dict[str, Array]:
        """`calibration.gain_sums` as arrays (interval, hand, ...), with zeros for empty intervals."""
        sums = self._sum("gains", calibration.gain_sums, model, solint, trial)
        intervals = range(-(-len(self.header.times) // solint))
        zeros = {name: np.zeros_like(next(iter(parts.values()))) for name, parts in sums.items()}
        return {
            name: np.array([parts.get(n, zeros[name]) for n in intervals]) for name, parts in sums.items()
        }

    def gain_likelihood(self, model: Model, ceiling: float) -> Sums:
        """See `calibration.gain_likelihood`."""
        return self._sum("gains", calibration.gain_likelihood, model, ceiling)

    def minimum_variance(self, model: Model, method: str) -> Array:
        """The mean of the matrices' MVDR or AAR images."""
        sums = self._sum(method, beamforming.beamformer_image, model, method)
        if not sums["count"]:
            raise NothingLeft
        return sums["image"] / sums["count"]


def _gridded(sums: Sums) -> Gridded:
    weight = float(sums.get("weight", 0))
    if not weight > 0:
        raise NothingLeft
    return Gridded(sums["image"] / weight, weight, float(np.sqrt(sums.get("scatter", 0) / 2) / weight))
