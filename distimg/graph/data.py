"""An observation on a cluster, band by band."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Any, TypeVar

from distimg.core.observation import Header, Observation
from distimg.core.runtime import Runtime, Stopwatch
from distimg.equation.blocks import Band, Chunk, Contents
from distimg.equation.passes import Reduction, reduce_group, search_group
from distimg.equation.setup import Setup
from distimg.equation.solution import Filters, Solution
from distimg.equation.statistics.weights import imaging_weights, uv_density, with_weights
from distimg.graph import store
from distimg.graph.plan import Plan
from distimg.graph.tree import Call, Future, Submitter
from distimg.graph.turns import Turns

T = TypeVar("T")


@dataclass(eq=False)
class ClusterData:
    """`Data`. Each pass is one small graph: a task for each group, and a tree of sums."""

    header: Header
    setup: Setup
    contents: Contents
    stopwatch: Stopwatch
    groups: list[Future]
    submitter: Submitter
    turns: Turns | None = None
    weighted: bool = False

    def reduce(self, what: Reduction[T], at: Solution) -> T:
        self._weigh()
        with self.stopwatch.timing(what.stage):
            return self.submitter.sum(what.stage, self._calls(reduce_group, what, at))

    def search(self, at: Solution, what: Reduction[T] | None = None) -> tuple[Solution, Any]:
        self._weigh()
        with self.stopwatch.timing("filter"):
            nulls, found = self.submitter.sum_and_keep("filter", self._calls(search_group, what, at))
        return replace(at, filters=Filters(nulls, found["counts"])), found["answer"]

    def _weigh(self) -> None:
        """Imaging weights are as large as an image, so a band gets them only when its turn comes."""
        if self.weighted or self.setup.robust is None:
            return
        with self.stopwatch.timing("weights"):
            density = self.submitter.tree("weights", [(uv_density, group) for group in self.groups])
            weights = self.submitter.submit("weights", imaging_weights, density, self.setup.robust)
            self.groups = [self.submitter.submit("weights", with_weights, g, weights) for g in self.groups]
        self.weighted = True

    def _calls(
        self, task: Callable[..., Any], what: Reduction[Any] | None, at: Solution
    ) -> list[tuple[Any, ...]]:
        """The filters go to each task as a future, so that they never leave their worker."""
        call = Call(task, what, replace(at, filters=Filters()))
        nulls = at.filters.by_group or [None] * len(self.groups)
        first = (call,) if self.turns is None else (self.turns, call)
        return [(*first, *both) for both in zip(self.groups, nulls, strict=True)]


def load(observation: Observation, bands: list[Band], plan: Plan, runtime: Runtime) -> list[ClusterData]:
    """Read an observation once, and give the data of each band. They share one stopwatch."""
    submitter, stopwatch = Submitter(runtime), Stopwatch()
    chunks = [[Chunk.of(observation, *tile) for tile in tiles] for tiles in plan.reads]
    threads = min(plan.threads) if len(chunks) == 1 else 1
    calls = [
        (Call(store.read, own, bands, number < plan.kept, threads),) for number, own in enumerate(chunks)
    ]
    with stopwatch.timing("read"):
        reads, contents = submitter.sum_and_keep("read", calls)
    loaded, turns = [], Turns(plan.at_once) if plan.at_once else None
    for number, band in enumerate(bands):
        join = partial(store.make_group, band.setup, plan.threads[number])
        groups = [
            submitter.submit(
                "keep", join, *(submitter.submit("keep", getitem, reads[n], number) for n in own)
            )
            for own in plan.groups[number]
        ]
        header = observation.header.cut(slice(None), band.channels)
        loaded.append(ClusterData(header, band.setup, contents[number], stopwatch, groups, submitter, turns))
    return loaded
