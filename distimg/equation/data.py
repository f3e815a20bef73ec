"""All that a solver sees of an observation."""

from dataclasses import replace
from typing import Any, Protocol, TypeVar

from distimg.core.observation import Header, Observation
from distimg.core.runtime import Stopwatch
from distimg.equation.blocks import Band, Chunk, Contents
from distimg.equation.groups import Group, InMemory
from distimg.equation.passes import Reduction, reduce_group, search_group
from distimg.equation.setup import Setup
from distimg.equation.solution import Filters, Solution
from distimg.equation.statistics.weights import imaging_weights, uv_density, with_weights
from distimg.equation.tiling import tiling

T = TypeVar("T")


class NothingLeft(Exception):
    """Every matrix has been flagged on the way."""


class Data(Protocol):
    """One band that has usable visibilities. It never changes: all that does is in the `Solution`."""

    header: Header
    setup: Setup
    contents: Contents
    stopwatch: Stopwatch

    def reduce(self, what: Reduction[T], at: Solution) -> T:
        """The answer to a question, from one pass."""
        ...

    def search(self, at: Solution, what: Reduction[T] | None = None) -> tuple[Solution, Any]:
        """The solution with new filters, and the answer to a question through them from the same pass."""
        ...


class LocalData:
    """An observation in this process's memory, as one band and one group."""

    def __init__(self, observation: Observation, setup: Setup) -> None:
        self.header, self.setup, self.stopwatch = observation.header, setup, Stopwatch()
        band = Band(slice(0, len(self.header.frequencies)), setup)
        blocks, self.contents = Chunk.of(observation, *tiling(self.header, [band.channels])).read([band])[0]
        self._group = Group(setup, [InMemory(blocks)])
        if setup.robust is not None:
            self._group = with_weights(self._group, imaging_weights(uv_density(self._group), setup.robust))

    def reduce(self, what: Reduction[T], at: Solution) -> T:
        answer = reduce_group(self._group, next(iter(at.filters.by_group), None), what, at)
        assert answer is not None
        return answer

    def search(self, at: Solution, what: Reduction[T] | None = None) -> tuple[Solution, Any]:
        found: dict[str, Any]
        nulls, found = search_group(self._group, next(iter(at.filters.by_group), None), what, at)
        return replace(at, filters=Filters([nulls], found["counts"])), found["answer"]
