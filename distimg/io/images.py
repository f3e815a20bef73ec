"""Opening the FITS images that users give: masks and primary beams."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.io import fits

from distimg.core.errors import InputError
from distimg.core.text.units import format_bytes

MAX_PIXELS = 2**30  # of a plane: 32768 on a side
MAX_VALUES = 2**33  # in all planes


@contextmanager
def first_image(path: Path, what: str, hint: str = "") -> Iterator[tuple[fits.ImageHDU, fits.HDUList]]:
    """A file's first image, and all its HDUs. A failure in the block is reported as the file's."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            image = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) >= 2), None)
            if image is None:
                raise ValueError("it holds no image")
            _check_size(image, path)
            yield image, hdus
    except (OSError, EOFError, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        cause = getattr(error, "strerror", None) or str(error).strip().split(". ")[0]
        raise InputError(f"{path}: cannot read the {what} as a FITS image: {cause}{hint}") from None


def _check_size(image: fits.ImageHDU, path: Path) -> None:
    """Before any memory is taken on the header's word."""
    claim = f"its header claims {' × '.join(map(str, image.shape[::-1]))} pixels"
    with Path(path).open("rb") as file:
        packed = file.read(6) != b"SIMPLE" or isinstance(image, fits.CompImageHDU)
    if not packed and image.size > Path(path).stat().st_size - image.fileinfo()["datLoc"]:
        raise ValueError(f"{claim} ({format_bytes(image.size)}), which the file does not hold")
    if math.prod(image.shape[-2:]) > MAX_PIXELS or math.prod(image.shape) > MAX_VALUES:
        raise ValueError(f"{claim}, and the limits are {MAX_PIXELS:,} in a plane and {MAX_VALUES:,} in all")
