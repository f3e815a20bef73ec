"""The state of a deconvolution between major cycles, which is all that a checkpoint holds."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass, field, fields, replace
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.model import Flares, Layer, Lines, Points, SkyModel
from distimg.core.products import Cycle, Gains
from distimg.core.runtime import Checkpoints
from distimg.core.spectra import Terms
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
_DEPARTURES: dict[str, Any] = {"lines": Lines, "flares": Flares}
_IMAGES = ("psf", "response")
FALLEN = 0.97
TRIAL = "-calibrated"
PSFS = "-psfs"  # ends the name of a checkpoint of wide PSFs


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
    nulled: bool = False  # some cycle had filters that removed something
    audited: int = 0  # the matrices in the last audit
    cycles: list[Cycle] = field(default_factory=list)
    psf: Array | None = None  # unfiltered
    psf_weight: float = 0.0  # the sum of the weights that it was made with
    # Over twice the field, by `psf_weight` and spectral term. `Progress` saves them apart.
    wide_psfs: dict[tuple[float, int], Array] = field(default_factory=dict)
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

    @property
    def kept_flares(self) -> Flares | None:
        """Those of the model, if an image through the filters would lose flux without them."""
        return self.sky.flares if self.counts.take_some else None

    @property
    def falling(self) -> bool:
        """Whether the last cycle, if there was one, lowered the rms."""
        return len(self.cycles) < 2 or self.cycles[-1].rms <= FALLEN * self.cycles[-2].rms

    def to_arrays(self) -> dict[str, Array]:
        """A flat form for a checkpoint."""
        arrays = {key: np.asarray(getattr(self, name)) for key, name in _SCALARS.items()}
        arrays |= {name: getattr(self, name) for name in _IMAGES if getattr(self, name) is not None}
        arrays["cycles"] = np.array([astuple(cycle) for cycle in self.cycles], float)
        arrays |= {"nulled": np.asarray(self.nulled), "audited": np.asarray(self.audited)}
        arrays["protected"] = self.solution.protected.table
        arrays["calibrated"] = np.asarray(self.solution.calibrated)
        for key, name in _MODELS.items():
            if (model := getattr(self, name)) is not None:
                arrays |= {f"{key}_{part}": values for part, values in _model_arrays(model).items()}
        if self.gains is not None:
            arrays |= {f"gains_{f.name}": np.asarray(getattr(self.gains, f.name)) for f in fields(Gains)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], given: SkyModel) -> "State":
        """The inverse of `to_arrays`, given the part of the input sky model that the model holds."""
        state = cls(**{name: arrays[key].item() for key, name in _SCALARS.items()})
        state.nulled, state.audited = bool(arrays.get("nulled", False)), int(arrays.get("audited", 0))
        state.psf, state.response = arrays.get("psf"), arrays.get("response")
        state.cycles = [Cycle(a, b, c, int(d), e) for a, b, c, d, e in arrays["cycles"].tolist()]
        state.solution = Solution(
            protected=Points(arrays.get("protected", np.zeros((0, 3)))),
            calibrated=bool(arrays.get("calibrated", False)),
        )
        given = scaled(given, state.input_scale)
        for key, name in _MODELS.items():
            if f"{key}_pixels" in arrays:
                own = {part.removeprefix(f"{key}_"): values for part, values in arrays.items()}
                setattr(state, name, _stored_model(own, given))
        if "gains_values" in arrays:
            values, flagged, reference, times, solint = (arrays[f"gains_{f.name}"] for f in fields(Gains))
            state.gains = Gains(values, flagged, reference, times, int(solint))
        return state


@dataclass(eq=False)
class Progress:
    """The checkpoints of one deconvolution."""

    checkpoints: Checkpoints | None
    name: str
    _psfs: set[tuple[float, int]] = field(default_factory=set, init=False)  # that are saved

    def load(self, given: SkyModel) -> State | None:
        if self.checkpoints is None or not (arrays := self.checkpoints.load(self.name)):
            return None
        state = State.from_arrays(arrays, given)
        for key, psf in (self.checkpoints.load(self.name + PSFS) or {}).items():
            weight, term = key.split()
            state.wide_psfs[float(weight), int(term)] = psf
        self._psfs = set(state.wide_psfs)
        return state

    def save(self, state: State) -> None:
        if self.checkpoints is None:
            return
        try:
            # They are large, and made again they differ only if the gains or filters have changed since.
            if state.settled is None and self._psfs != set(state.wide_psfs):
                psfs = {f"{float(weight)!r} {term}": psf for (weight, term), psf in state.wide_psfs.items()}
                self.checkpoints.save(self.name + PSFS, psfs)
                self._psfs = set(state.wide_psfs)
        finally:  # a run that was asked to pause does so in any save
            self.checkpoints.save(self.name, state.to_arrays())

    def of_trial(self) -> "Progress":
        """Those of the second deconvolution; see `calibrated`."""
        return Progress(self.checkpoints, self.name + TRIAL)

    def discard(self) -> None:
        """Once what it led to is saved."""
        if self.checkpoints is not None:
            for end in ("", PSFS, TRIAL, TRIAL + PSFS):
                self.checkpoints.discard(self.name + end)


def _model_arrays(model: SkyModel) -> dict[str, Array]:
    parts = {name: vars(part) for name in _DEPARTURES if (part := getattr(model, name)) is not None}
    return {f"{name}_{key}": value for name, part in parts.items() for key, value in part.items()} | {
        "pixels": model.pixels.table,
        "points": model.points.table,
        "layers": _rows(layer for layer in model.image if any(layer.kind)),
        "support": _rows(model.support),
        "terms": model.terms.series,
        "band": np.array([model.terms.middle, model.terms.reach]),
    }


def _stored_model(arrays: dict[str, Array], given: SkyModel) -> SkyModel:
    """A model of flat-spectrum points may have only the first two arrays."""
    model = replace(given, points=Points(arrays["points"]))
    if "layers" in arrays:
        terms = Terms(arrays["terms"], *arrays["band"].tolist())
        model = replace(
            model, image=_layers(arrays["layers"]), support=_layers(arrays["support"]), terms=terms
        )
    for name, kind in _DEPARTURES.items():
        if f"{name}_flux" in arrays:
            model = replace(model, **{name: kind(*(arrays[f"{name}_{f.name}"] for f in fields(kind)))})
    return model.with_pixels(Points(arrays["pixels"]))


def _rows(layers: Iterable[Layer]) -> Array:
    """Of (width, term, flux, l, m)."""
    return np.array([[*layer.kind, *row] for layer in layers for row in layer.pixels.table]).reshape(-1, 5)


def _layers(rows: Array) -> tuple[Layer, ...]:
    kinds = np.unique(rows[:, :2], axis=0).tolist()
    return tuple(
        Layer(Points(rows[(rows[:, :2] == kind).all(axis=1), 2:]), kind[0], int(kind[1])) for kind in kinds
    )


def scaled(given: SkyModel, scale: float) -> SkyModel:
    """An input sky model, with its fluxes multiplied by `scale`."""
    sources = tuple(
        replace(
            source,
            flux=source.flux * scale,
            spectral_terms=tuple(t * (1 if source.logarithmic else scale) for t in source.spectral_terms),
        )
        for source in given.sources
    )
    points = Points(given.points.table * [scale, 1, 1]) if scale else Points()
    return SkyModel((), points, sources, given.backdrop and replace(given.backdrop, scale=scale))
