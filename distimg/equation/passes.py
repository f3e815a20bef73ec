"""One pass over one group, and what a pass may ask for."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Protocol, TypeVar

from distimg.core.arrays import Array
from distimg.equation.blocks import Block
from distimg.equation.filters.base import Nulls
from distimg.equation.groups import Group
from distimg.equation.outstanding import outstanding
from distimg.equation.predict import GroupSky
from distimg.equation.residual import Residual
from distimg.equation.solution import FilterCounts, Solution
from distimg.equation.stokes import cross_hands_of, in_cross_hands
from distimg.equation.sums import total

T = TypeVar("T")
Result = TypeVar("Result", covariant=True)


class Residuals:
    """The blocks of a group at a solution. In a `search`, each gets new nulls on its way."""

    def __init__(self, group: Group, nulls: list[Nulls] | None, at: Solution, search: bool = False) -> None:
        self.group, self.at, self._search = group, at, search
        self.nulls = dict(enumerate(nulls or ()))
        self.counts: dict[int, FilterCounts] = {}  # of the blocks that were searched
        self._sky = GroupSky(at.skies, group)
        self.crossed = in_cross_hands(at.stokes, group.setup.pols)

    def cross_sky(self, block: Block) -> Array | None:
        """The model's visibilities in the cross-hands."""
        return self._sky.visibilities(block, cross_hands_of(self.group.setup.pols))

    def map(self, work: Callable[[Residual], T]) -> Iterable[T]:
        """Apply `work` to each block's residual, in order."""
        group = self.group

        def on_block(number: int, block: Block) -> T:
            sky, nulls = None if self.crossed else self._sky.visibilities, self.nulls.get(number)
            residual = Residual(
                block,
                group.setup,
                sky,
                self.at.gains,
                None if self._search else nulls,
                group.cell_weights,
                self.at.calibrated,
            )
            if self._search:
                self.nulls[number] = residual.search(self.at.protected, nulls)
                self.counts[number] = _counts(residual)
            return work(residual)

        return group.map(on_block)

    def sum(self, work: Callable[[Residual], T]) -> T:
        """The sum of `map`."""
        result = total(self.map(work))
        assert result is not None
        return result


class Reduction(Protocol[Result]):
    """A question about the data, whose answers for two groups add."""

    stage: ClassVar[str]  # names its tasks, and its time in summary.json

    def map(self, blocks: Residuals) -> Result: ...


def reduce_group(group: Group, nulls: list[Nulls] | None, what: Reduction[T], at: Solution) -> T | None:
    """One group's part of the answer; None if it has no data."""
    return what.map(Residuals(group, nulls, at)) if group.outlines else None


def search_group(
    group: Group, earlier: list[Nulls] | None, what: Reduction[T] | None, at: Solution
) -> tuple[list[Nulls], dict[str, FilterCounts | T | None]]:
    """New nulls for a group's blocks, with their `counts` and the `answer` through them."""
    if not group.outlines:
        return [], {}
    blocks = Residuals(group, earlier, at, search=True)
    answer = total(blocks.map(lambda _: None)) if what is None else what.map(blocks)
    numbers = sorted(blocks.nulls)
    counts = total(blocks.counts[number] for number in numbers)
    return [blocks.nulls[number] for number in numbers], {"counts": counts, "answer": answer}


def _counts(residual: Residual) -> FilterCounts:
    assert residual.nulls is not None
    nulls, rfi = residual.nulls, residual.nulls.rfi
    live = (rfi.noise_power > 0).any(axis=-1) & ~rfi.abandoned
    masks = (
        live,
        rfi.rank,
        rfi.undecided & live,
        rfi.provisional & live,
        rfi.abandoned,
        rfi.circumstantial & live,
        live & nulls.reweights,
    )
    counts: list[Any] = [*(int(mask.sum()) for mask in masks), outstanding(residual)]
    return FilterCounts(*counts)
