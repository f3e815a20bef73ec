"""One subband's plane on the survey's common beam and centre: the part of combining that workers do."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import Direction
from distimg.core.grid import Beam, Grid
from distimg.equation.sums import Sum
from distimg.io.stack import read_plane
from distimg.kernels.restoring import robust_rms
from distimg.kernels.smoothing import recentre, smooth

# Bytes of one such task: three images, the transforms that smooth one, and four sums in double precision.
BYTES_PER_PIXEL = 96


@dataclass(frozen=True, eq=False)
class Aligned(Sum):
    """Planes that are ready for the cube."""

    files: list[Path]  # as images would all have to pass through the scheduler
    noise: list[tuple[float, float]]  # each one's rms and weight
    sums: dict[str, Array]  # weighted, by the name of the image; and "weight"


@dataclass(frozen=True)
class SubbandPlane:
    """Where a plane is, and where it must go."""

    folder: Path
    index: int
    grid: Grid
    beams: tuple[Beam, Beam] | None  # its own and the common one, unless it is not to be smoothed
    centres: tuple[Direction, Direction]  # likewise

    def aligned(self, stokes: int, noise: tuple[float, float], spool: Path) -> Aligned:
        """The first Stokes parameter measures the `noise`, and brings the residual and the primary beam."""
        images = {"image": self._read("image", stokes)}
        if not stokes:
            deconvolved = (self.folder / "residual.fits").exists()
            images["residual"] = self._read("residual") if deconvolved else images["image"]
            if (self.folder / "primary_beam.fits").exists():
                images["primary_beam"] = self._read("primary_beam")
            noise = _noise(images["image"], images["residual"])
        # A new name each time, as a task may run twice.
        (file := spool / uuid.uuid4().hex).write_bytes(np.ascontiguousarray(images["image"], ">f4").data)
        known = np.all([np.isfinite(image) for image in images.values()], axis=0)
        terms = (images | {"weight": known}).items()
        return Aligned([file], [noise], {k: np.float64(noise[1]) * np.where(known, v, 0) for k, v in terms})

    def _read(self, name: str, stokes: int = 0) -> Array:
        image = read_plane(self.folder / f"{name}.fits", self.index, stokes)
        if self.beams and name != "primary_beam":
            image = smooth(image, self.grid, *self.beams)
        return recentre(image, self.grid, *self.centres)


def take(file: Path, grid: Grid) -> Array:
    """Read an aligned plane, and remove its file."""
    image = np.fromfile(file, ">f4").reshape(grid.size, grid.size)
    file.unlink()
    return image


def _noise(image: Array, residual: Array) -> tuple[float, float]:
    rms = robust_rms(residual)
    # An image without noise is still uncertain by its rounding.
    rounding = np.finfo(np.float32).eps * float(np.nanmax(np.abs(image)))
    return rms, float(np.fmax(rms, rounding) or 1.0) ** -2
