"""The sky model that the solvers build."""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Grid
from distimg.core.sky import Source
from distimg.core.spectra import Terms

STOKES = "IQUV"


@dataclass(frozen=True, eq=False)
class Points:
    """Flat-spectrum point sources: rows of (flux, l, m)."""

    table: Array = field(default_factory=lambda: np.zeros((0, 3)))

    @classmethod
    def of(cls, flux: Array, l: Array, m: Array) -> "Points":
        return cls(np.stack([flux, l, m], axis=-1).astype(float))

    @property
    def flux(self) -> Array:
        return self.table[:, 0]

    @property
    def l(self) -> Array:
        return self.table[:, 1]

    @property
    def m(self) -> Array:
        return self.table[:, 2]

    def merged(self) -> "Points":
        """One row per position."""
        positions, index = np.unique(self.table[:, 1:], axis=0, return_inverse=True)
        return Points.of(np.bincount(index.ravel(), self.flux, len(positions)), *positions.T)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Array | slice) -> "Points":
        return Points(self.table[index])

    def __add__(self, other: "Points") -> "Points":
        return Points(np.concatenate([self.table, other.table]))


@dataclass(frozen=True, eq=False)
class Layer:
    """CLEAN components of one kind, on the pixel grid."""

    pixels: Points
    width: float = 0.0  # of the round Gaussian that each stands for, at half maximum in pixels
    term: int = 0  # the spectral term that its flux multiplies

    @property
    def kind(self) -> tuple[float, int]:
        return self.width, self.term


def merged_layers(*layers: Layer) -> tuple[Layer, ...]:
    """One layer of each kind that has components, with one row per position."""
    kinds: dict[tuple[float, int], Points] = {}
    for layer in layers:
        kinds[layer.kind] = kinds.get(layer.kind, Points()) + layer.pixels
    return tuple(Layer(pixels.merged(), *kind) for kind, pixels in sorted(kinds.items()) if len(pixels))


@dataclass(frozen=True, eq=False)
class Backdrop:
    """The many faint sources of a large input sky model, as flux per pixel on a grid of their own."""

    grid: Grid
    terms: Terms
    images: dict[str, Array]  # by Stokes parameter: (term, y, x)
    name: str  # under which its visibilities may be kept
    scale: float = 1.0  # on all its fluxes


@dataclass(frozen=True, eq=False)
class Lines:
    """How some bright points depart from the smooth spectrum of their components. The mean is 0."""

    places: Array  # (source, 2) l and m
    frequencies: Array  # of the band's channels
    flux: Array  # (source, channel)


@dataclass(frozen=True, eq=False)
class Flares:
    """How some points depart from their mean flux, in all channels alike."""

    places: Array  # (source, 2) l and m
    flux: Array  # (source, integration)


@dataclass(frozen=True, eq=False)
class SkyModel:
    """One Stokes parameter. The input sky model goes with I, and holds the others as fractions of that."""

    image: tuple[Layer, ...] = ()  # CLEAN components
    points: Points = field(default_factory=Points)  # fitted sources, off the grid
    sources: tuple[Source, ...] = ()  # the input sky model, with spectra, shapes and polarisation
    backdrop: Backdrop | None = None  # and the rest of it, if it is large
    terms: Terms = field(default_factory=Terms)
    support: tuple[Layer, ...] = ()  # the automatic mask: components that were found above the threshold
    lines: Lines | None = None
    flares: Flares | None = None

    @property
    def pixels(self) -> Points:
        """The components that are flat-spectrum points."""
        return plain(self.image)

    @property
    def components(self) -> Points:
        """The mean flux and the place of all that was found, whatever its size."""
        return sum((layer.pixels for layer in self.image if not layer.term), Points()) + self.points

    def with_pixels(self, pixels: Points) -> "SkyModel":
        """The model with these in place of its `pixels`."""
        others = tuple(layer for layer in self.image if any(layer.kind))
        return replace(self, image=(Layer(pixels), *others) if len(pixels) else others)

    def __len__(self) -> int:
        found = sum(len(layer.pixels) for layer in self.image) + len(self.points)
        return found + len(self.sources) + (self.backdrop is not None)

    def fluxes(self, frequency: float) -> Array:
        """Of every component, and of the backdrop as a whole."""
        factors, faint = self.terms(frequency), self.backdrop
        parts = [layer.pixels.flux * factors[layer.term] for layer in self.image]
        if faint is not None:
            parts.append([faint.scale * faint.images["I"].sum(axis=(1, 2)) @ faint.terms(frequency)])
        listed = [source.spectrum(np.array(frequency)) for source in self.sources]
        return np.concatenate([*parts, self.points.flux, listed])


def plain(layers: tuple[Layer, ...]) -> Points:
    """The components with no width and a flat spectrum."""
    return sum((layer.pixels for layer in layers if not any(layer.kind)), Points())
