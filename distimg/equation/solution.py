"""What the solvers believe about the sky, the instrument and the RFI."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from distimg.core.model import Points, SkyModel
from distimg.core.products import Gains
from distimg.equation.sums import Sum

# Noise alone leaves this fraction of the matrices undecided now and then.
UNDECIDED = 0.01


@dataclass(frozen=True, eq=False)
class FilterCounts(Sum):
    """Counts over the matrices that the filters were made for."""

    matrices: int = 0
    rank: int = 0
    undecided: int = 0
    provisional: int = 0
    abandoned: int = 0
    circumstantial: int = 0
    reweighted: int = 0  # those in blocks whose weights a filter lowers
    outstanding: dict[int, float] = field(default_factory=dict)  # see the function

    @property
    def mean_rank(self) -> float:
        return self.rank / max(self.matrices, 1)

    @property
    def take_some(self) -> bool:
        """Whether the image differs from that with no filter."""
        return bool(self.rank or self.abandoned or self.reweighted)

    @property
    def in_doubt(self) -> bool:
        """Whether a better sky model might show more RFI."""
        return self.undecided > UNDECIDED * self.matrices

    @property
    def ranks_differ(self) -> bool:
        return abs(self.rank - round(self.mean_rank) * self.matrices) > UNDECIDED * self.matrices

    @property
    def uneven(self) -> bool:
        """Whether the filters may treat the channels differently."""
        return self.ranks_differ or max(self.undecided, self.reweighted) > UNDECIDED * self.matrices


@dataclass(frozen=True, eq=False)
class Filters:
    """The nulls of every block. They stay beside the data, for the `Data` that made them alone."""

    by_group: Sequence[Any] = ()
    counts: FilterCounts = field(default_factory=FilterCounts)


@dataclass(frozen=True, eq=False)
class Solution:
    """All that a pass over the data depends on."""

    sky: SkyModel = field(default_factory=SkyModel)
    gains: Gains | None = None
    filters: Filters = field(default_factory=Filters)
    protected: Points = field(default_factory=Points)  # sources that an audit found among what was removed
    calibrated: bool = False  # the gains are so good that whatever forms no source is RFI
    stokes: str = "I"  # the parameter that `sky` is of, and that images show
    others: Mapping[str, SkyModel] = field(default_factory=dict)  # the models of the other parameters

    @property
    def skies(self) -> dict[str, SkyModel]:
        """The models, by Stokes parameter."""
        return {**self.others, self.stokes: self.sky}

    def of(self, stokes: str) -> "Solution":
        """The same solution, turned to another Stokes parameter."""
        others = self.skies
        return replace(self, sky=others.pop(stokes, SkyModel()), stokes=stokes, others=others)
