"""The smearing follows the path to the transmitter, which is a smooth surface over the array.

A fit that frees each antenna at once strays to other lobes of the sincs where baselines are long. Where
smearing is slight, it can also take half of any source that keeps its phases θ against the transmitter's:
d = cos θ and r = sin θ give cos(θ[i] − θ[j]).
"""

from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array

# A surface that is under this fraction of the others is rounding: the array is a line or a plane.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Freedom:
    """Orthonormal bases (antenna, n) of the changes that a fit may make."""

    across: Array  # of d
    along: Array  # of r

    @classmethod
    def whole(cls, antennas: int) -> "Freedom":
        """Each antenna by itself."""
        return cls(np.eye(antennas), np.eye(antennas))

    @classmethod
    def smooth(cls, uvw: Array) -> "Freedom":
        """For antennas at uvw (antenna, 3): r is a plane, and d bends as the wave from a near mast does."""
        places = uvw - np.median(uvw, axis=0)
        places = places @ np.linalg.svd(places, full_matrices=False)[2].T / (np.abs(places).max() or 1)
        (x, y, _), plane = places.T, [np.ones(len(uvw)), *places.T]
        return cls(_span([*plane, x * x, x * y, y * y]), _span(plane))

    def nearest(self, smearing: Array, alive: Array) -> Array:
        """The smearing (4, antenna) within the bases that is closest to this on the antennas with data."""
        bases = self.across, self.along, self.along, self.along
        return np.array(
            [
                basis @ np.linalg.lstsq(basis[alive], row[alive], rcond=NEGLIGIBLE)[0]
                for basis, row in zip(bases, smearing, strict=True)
            ]
        )


def _span(columns: list[Array]) -> Array:
    vectors, sizes, _ = np.linalg.svd(np.transpose(columns), full_matrices=False)
    return vectors[:, sizes > NEGLIGIBLE * sizes[0]]
