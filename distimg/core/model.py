"""The sky model that the solvers build."""

from dataclasses import dataclass, field, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.sky import Source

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
    """One plane of the model image, as its pixels that are not zero."""

    pixels: Points
    stokes: str = "I"
    band: tuple[float, float] = (0.0, np.inf)  # Hz; it is zero in channels outside
    width: float = 0.0  # of the round Gaussian that each pixel stands for, at half maximum in radians


@dataclass(frozen=True, eq=False)
class SkyModel:
    """The sum of three parts."""

    image: tuple[Layer, ...] = ()  # CLEAN components, by band, Stokes parameter and scale
    points: Points = field(default_factory=Points)  # fitted sources in Stokes I, off the grid
    sources: tuple[Source, ...] = ()  # the input sky model, with spectra, shapes and polarisation

    @property
    def pixels(self) -> Points:
        """The components of the image in Stokes I."""
        return sum((layer.pixels for layer in self.image if layer.stokes == "I"), Points())

    def with_pixels(self, pixels: Points) -> "SkyModel":
        """The model with an image of flat-spectrum points in Stokes I."""
        return replace(self, image=(Layer(pixels),) if len(pixels) else ())

    def __len__(self) -> int:
        return sum(len(layer.pixels) for layer in self.image) + len(self.points) + len(self.sources)

    def fluxes(self, frequency: float) -> Array:
        """Stokes I of every component."""
        image = [
            layer.pixels.flux
            for layer in self.image
            if layer.stokes == "I" and layer.band[0] <= frequency < layer.band[1]
        ]
        listed = [source.spectrum(np.array(frequency)) for source in self.sources]
        return np.concatenate([*image, self.points.flux, listed])
