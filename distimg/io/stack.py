"""Reading FITS cubes one plane at a time, for those that are larger than memory."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from distimg.core.arrays import Array
from distimg.core.errors import InputError


def read_plane(path: Path, index: int, stokes: int = 0) -> Array:
    """One frequency plane (y, x) of an image that distimg wrote."""
    try:
        with fits.open(path, memmap=False) as hdus:
            return hdus[0].section[stokes, index].astype(np.float32)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise InputError(f"{path}: the file is damaged ({error}); delete it and run again") from None
