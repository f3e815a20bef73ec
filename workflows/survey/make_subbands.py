"""Simulate the subbands of the example survey: python make_subbands.py [FOLDER [COUNT]]."""

import sys
from pathlib import Path

from distimg.io.cube import write_cube
from distimg.simulate import Scene, simulate

# East and north in arcseconds, flux at 1.4 GHz in units of the noise power, and spectral index.
SOURCES = ((41.3, 27.7, 0.2, -0.8), (-52.6, 44.9, 0.1, 0.5), (24.5, -63.1, 0.05, -1.5))


def subband(number: int, spacing: float = 50e6) -> Scene:
    """WSRT on three sources, with a transmitter in every other subband."""
    sources = [
        {"east": f"{east}arcsec", "north": f"{north}arcsec", "flux": flux, "spectral_index": index}
        for east, north, flux, index in SOURCES
    ]
    return Scene.parse(
        {
            "seed": number,
            "frequency": 1.2e9 + number * spacing,
            "epochs": 48,
            "samples": 10000,
            "sources": [source | {"reference_frequency": 1.4e9} for source in sources],
            "interferers": [{"inr": 10}] * (number % 2),
        }
    )


def make_subbands(folder: Path, count: int = 8, spacing: float = 50e6) -> None:
    """Write sb0.zarr, sb1.zarr and so on, leaving those that are there."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        if not (path := folder / f"sb{number}.zarr").exists():
            write_cube(simulate(subband(number, spacing)), path)


if __name__ == "__main__":
    make_subbands(
        Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "data", *map(int, sys.argv[2:])
    )
