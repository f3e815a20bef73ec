"""What UVFITS and UVH5 have in common."""

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from distimg.core.errors import InputError
from distimg.io.access import check_access

# The numbering of AIPS.
POLS = {1: "I", 2: "Q", 3: "U", 4: "V"} | {
    -code: pol for code, pol in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), start=1)
}


def pol_names(codes: list[int]) -> tuple[str, ...]:
    """The names of AIPS polarisation codes."""
    return tuple(POLS.get(code, f"type {code}") for code in codes)


def unit_of(stated: object) -> str:
    """The header's unit for what a file states."""
    return "Jy" if str(stated).strip().lower() == "jy" else "arbitrary"


@contextmanager
def reading(path: Path, name: str, kind: str) -> Iterator[None]:
    """Report whatever a damaged file makes astropy, h5py or pyuvdata raise, by the file's name."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        check_access(path, name)
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{name}: the {kind} file is truncated or damaged ({cause})") from error


def quietly() -> AbstractContextManager[None]:
    """Hide the libraries' remarks on old or loose headers; what matters is checked here."""
    return warnings.catch_warnings(action="ignore")
