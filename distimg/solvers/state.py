"""The state of a deconvolution between major cycles, which is all that a checkpoint holds."""

from dataclasses import astuple, dataclass, field, fields, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Points, SkyModel
from distimg.core.products import Cycle, Gains
from distimg.core.sky import Source
from distimg.equation.solution import FilterCounts, Solution

# Attributes, by their keys in a checkpoint of format 1.
_SCALARS = {
    "known_scale": "input_scale",
    "depth": "peak_left",
    "beam_key": "psf_weight",
    "rank_key": "response_rank",
    **{name: name for name in ("expected", "iterations", "failures", "doubted")},
}
_MODELS = {"model": "sky", "before": "before", "settled": "settled"}
_IMAGES = ("psf", "response")


@dataclass(eq=False)
class State:
    """A checkpoint leaves the filters out: they follow from the rest of the solution."""

    solution: Solution = field(default_factory=Solution)
    before: SkyModel = field(default_factory=SkyModel)  # one cycle earlier, to return to
    input_scale: float = 1.0  # of the input sky model
    settled: SkyModel | None = None  # the model that the filters were made with, once they are final
    expected: float = 0.0  # the peak that the last cycle meant to leave
    peak_left: float = 0.1  # 1 − mgain of the next cycle
    iterations: int = 0
    failures: int = 0
    doubted: bool = False  # some cycle kept eigenvalues that might have been RFI
    audited: int = 0  # the matrices in the last audit
    cycles: list[Cycle] = field(default_factory=list)
    psf: Array | None = None  # unfiltered
    psf_weight: float = 0.0  # the sum of the weights that it was made with
    response: Array | None = None
    response_rank: int = 0  # the number of nulled dimensions that it was made with

    @property
    def sky(self) -> SkyModel:
        return self.solution.sky

    @sky.setter
    def sky(self, sky: SkyModel) -> None:
        self.solution = replace(self.solution, sky=sky)

    @property
    def gains(self) -> Gains | None:
        return self.solution.gains

    @gains.setter
    def gains(self, gains: Gains | None) -> None:
        self.solution = replace(self.solution, gains=gains)

    @property
    def counts(self) -> FilterCounts:
        return self.solution.filters.counts

    def to_arrays(self) -> dict[str, Array]:
        """A flat form for a checkpoint."""
        arrays = {key: np.asarray(getattr(self, name)) for key, name in _SCALARS.items()}
        arrays |= {name: getattr(self, name) for name in _IMAGES if getattr(self, name) is not None}
        arrays["cycles"] = np.array([astuple(cycle) for cycle in self.cycles], float)
        arrays["protected"] = self.solution.protected.table
        for key, name in _MODELS.items():
            if (model := getattr(self, name)) is not None:
                arrays |= {f"{key}_pixels": model.pixels.table, f"{key}_points": model.points.table}
        if self.gains is not None:
            arrays |= {f"gains_{f.name}": np.asarray(getattr(self.gains, f.name)) for f in fields(Gains)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], sources: tuple[Source, ...]) -> "State":
        """The inverse of `to_arrays`, given the sources of the input sky model that the model holds."""
        state = cls(**{name: arrays[key].item() for key, name in _SCALARS.items()})
        state.psf, state.response = arrays.get("psf"), arrays.get("response")
        state.cycles = [Cycle(a, b, c, int(d), e) for a, b, c, d, e in arrays["cycles"].tolist()]
        state.solution = Solution(protected=Points(arrays.get("protected", np.zeros((0, 3)))))
        sources = scaled_sources(sources, state.input_scale)
        for key, name in _MODELS.items():
            if f"{key}_pixels" in arrays:
                model = SkyModel(points=Points(arrays[f"{key}_points"]), sources=sources)
                setattr(state, name, model.with_pixels(Points(arrays[f"{key}_pixels"])))
        if "gains_values" in arrays:
            values, flagged, reference, times, solint = (arrays[f"gains_{f.name}"] for f in fields(Gains))
            state.gains = Gains(values, flagged, reference, times, int(solint))
        return state


def scaled_sources(sources: tuple[Source, ...], scale: float) -> tuple[Source, ...]:
    """The sources with their spectra multiplied by `scale`."""
    return tuple(
        replace(
            source,
            flux=source.flux * scale,
            spectral_terms=tuple(t * (1 if source.logarithmic else scale) for t in source.spectral_terms),
        )
        for source in sources
    )
