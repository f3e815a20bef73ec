"""The image grid and the restoring beam."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from distimg.core.arrays import Array


@dataclass(frozen=True)
class Grid:
    """A square image in the SIN projection, indexed [y, x] as in FITS.

    The phase centre is pixel (size // 2, size // 2). North is up (y) and east is left (−x).
    """

    size: int
    scale: float  # direction cosine per pixel
    all_sky: bool = False

    def to_lm(self, y: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
        """Direction cosines of pixel coordinates."""
        centre = self.size // 2
        return (centre - np.asarray(x)) * self.scale, (np.asarray(y) - centre) * self.scale

    def to_pixel(self, l: ArrayLike, m: ArrayLike) -> tuple[Array, Array]:
        """Fractional pixel coordinates (y, x) of direction cosines."""
        centre = self.size // 2
        return centre + np.asarray(m) / self.scale, centre - np.asarray(l) / self.scale

    def covariance_in_pixels(self, covariance: Array) -> Array:
        """(..., 2, 2) in y and x, from the same in l and m."""
        return covariance[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) / self.scale**2

    def covariance_in_lm(self, covariance: Array) -> Array:
        """The inverse of `covariance_in_pixels`."""
        return self.covariance_in_pixels(covariance) * self.scale**4

    def axes(self) -> tuple[Array, Array]:
        """l of each column and m of each row."""
        pixels = np.arange(self.size)
        return self.to_lm(pixels, pixels)

    def beams(self, beam: "Beam") -> float:
        """How many fit in the part that is sky."""
        return float(self.visible().sum() * self.scale**2 / (beam.major * beam.minor))

    def visible(self) -> Array:
        """True for the pixels that lie on the sky."""
        l, m = self.axes()
        return l[None, :] ** 2 < 1 - m[:, None] ** 2


@dataclass(frozen=True)
class Beam:
    """An elliptical Gaussian: full widths at half maximum and the angle east of north, in radians."""

    major: float
    minor: float
    angle: float

    def covariance(self) -> Array:
        """The (2, 2) covariance in (l, m)."""
        along = np.array([np.sin(self.angle), np.cos(self.angle)])
        across = np.array([along[1], -along[0]])
        widths = self.major**2 * np.outer(along, along) + self.minor**2 * np.outer(across, across)
        return widths / (8 * np.log(2))

    @classmethod
    def from_covariance(cls, covariance: Array) -> "Beam":
        """The inverse of `covariance`. Negative variances become zero widths."""
        variances, vectors = np.linalg.eigh(covariance)
        minor, major = np.sqrt(8 * np.log(2) * np.maximum(variances, 0))
        angle = (np.arctan2(vectors[0, 1], vectors[1, 1]) + np.pi / 2) % np.pi - np.pi / 2
        return cls(float(major), float(minor), float(angle))
