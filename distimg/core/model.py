"""The sky model that the solvers build."""

from dataclasses import dataclass, field

import numpy as np

from distimg.core.arrays import Array
from distimg.core.sky import Source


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

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, index: Array | slice) -> "Points":
        return Points(self.table[index])

    def __add__(self, other: "Points") -> "Points":
        return Points(np.concatenate([self.table, other.table]))


@dataclass(frozen=True, eq=False)
class Model:
    """The sum of three parts."""

    pixels: Points = field(default_factory=Points)  # CLEAN components, on pixel centres
    points: Points = field(default_factory=Points)  # fitted sources, off the grid
    known: tuple[Source, ...] = ()  # the user's sky model

    def __len__(self) -> int:
        return len(self.pixels) + len(self.points) + len(self.known)

    def fluxes(self, frequency: float) -> Array:
        """Of every component."""
        known = [source.spectrum(np.array(frequency)) for source in self.known]
        return np.concatenate([self.pixels.flux, self.points.flux, known])
