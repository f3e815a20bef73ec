"""The tables that follow a FITS image, for what its header cannot hold."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from distimg.core.grid import Beam
from distimg.core.products import Plane
from distimg.core.text.units import ARCSEC


def append_beams(path: Path, planes: Sequence[Plane], stokes: int) -> None:
    """CASA's table of beams. It allows no gaps, so a plane without data borrows another's beam."""
    spare: Beam = next(plane.beam for plane in planes if plane.beam is not None)
    beams = [plane.beam or spare for plane in planes] * stokes
    columns = [
        fits.Column("BMAJ", "E", "arcsec", array=[beam.major / ARCSEC for beam in beams]),
        fits.Column("BMIN", "E", "arcsec", array=[beam.minor / ARCSEC for beam in beams]),
        fits.Column("BPA", "E", "deg", array=[math.degrees(beam.angle) for beam in beams]),
        fits.Column("CHAN", "J", array=np.arange(len(beams)) % len(planes)),
        fits.Column("POL", "J", array=np.arange(len(beams)) // len(planes)),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    table.header.update(EXTVER=1, NCHAN=len(planes), NPOL=stokes)
    fits.append(path, table.data, table.header, verify=False)


def append_channels(path: Path, planes: Sequence[Plane]) -> None:
    """The true frequencies of planes that are unevenly spaced."""
    columns = [
        fits.Column("FREQ", "D", "Hz", array=[plane.frequency for plane in planes]),
        fits.Column("WIDTH", "D", "Hz", array=[plane.bandwidth for plane in planes]),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="CHANNELS")
    fits.append(path, table.data, table.header, verify=False)
