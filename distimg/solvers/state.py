"""The state of a deconvolution between major cycles, which is all that a checkpoint holds."""

from dataclasses import astuple, dataclass, field, fields, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Model, Points
from distimg.core.products import Cycle, Gains
from distimg.core.sky import Source

_SCALARS = (
    "known_scale",
    "sky_peak",
    "settled_peak",
    "expected",
    "depth",
    "iterations",
    "failures",
    "doubted",
    "beam_key",
    "rank_key",
)
_MODELS = ("model", "before", "settled")
_IMAGES = ("psf", "response")


@dataclass(eq=False)
class State:
    """The filters are left out: they follow from the model, the gains and `sky_peak`."""

    model: Model = field(default_factory=Model)
    before: Model = field(default_factory=Model)  # one cycle earlier, to return to
    known_scale: float = 1.0  # of the user's sky model
    gains: Gains | None = None
    sky_peak: float = 0.0  # the brightest flux that the model may lack
    settled: Model | None = None  # the model that the filters were made with, once they are final
    settled_peak: float = 0.0  # and the `sky_peak`
    expected: float = 0.0  # the peak that the last cycle meant to leave
    depth: float = 0.1  # the share of the peak that the next cycle leaves
    iterations: int = 0
    failures: int = 0
    doubted: bool = False  # some cycle kept eigenvalues that might have been interference
    cycles: list[Cycle] = field(default_factory=list)
    psf: Array | None = None  # the ordinary beam
    beam_key: float = 0.0  # the sum of the weights that it was made with
    response: Array | None = None
    rank_key: int = 0  # the number of nulled dimensions that it was made with

    def to_arrays(self) -> dict[str, Array]:
        """A flat form for a checkpoint."""
        arrays = {name: np.asarray(getattr(self, name)) for name in _SCALARS}
        arrays |= {name: getattr(self, name) for name in _IMAGES if getattr(self, name) is not None}
        arrays["cycles"] = np.array([astuple(cycle) for cycle in self.cycles], float)
        for name in _MODELS:
            if (model := getattr(self, name)) is not None:
                arrays |= {f"{name}_pixels": model.pixels.table, f"{name}_points": model.points.table}
        if self.gains is not None:
            arrays |= {f"gains_{f.name}": np.asarray(getattr(self.gains, f.name)) for f in fields(Gains)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], known: tuple[Source, ...]) -> "State":
        """The inverse of `to_arrays`, given the known sources that the model holds."""
        state = cls(**{name: arrays[name].item() for name in _SCALARS})
        state.psf, state.response = arrays.get("psf"), arrays.get("response")
        state.cycles = [Cycle(a, b, c, int(d), e) for a, b, c, d, e in arrays["cycles"].tolist()]
        known = scaled_sources(known, state.known_scale)
        for name in _MODELS:
            if f"{name}_pixels" in arrays:
                setattr(
                    state,
                    name,
                    Model(Points(arrays[f"{name}_pixels"]), Points(arrays[f"{name}_points"]), known),
                )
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
