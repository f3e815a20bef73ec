"""The bytes of XST and ACC files: complex128 [matrix, receiver, receiver], with no header."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.io.lofar.station import RECEIVERS

_NAME = re.compile(r"(?:^|[_.-])(xst|acc)(?:[_.-].*)?\.dat$", re.IGNORECASE)
# On a unit diagonal. The correlator's rounding is far below this.
_NEGATIVE = 1e-3
_HUGE = 1e30  # far above any correlator count


def is_station_file(path: Path) -> bool:
    """True for a file that is named like an XST or ACC file, or starts like one."""
    return path.is_file() and bool(_NAME.search(path.name) or stored_receivers(path))


def is_sweep(path: Path) -> bool:
    """True for an ACC file, which has one matrix per subband."""
    return bool(re.search(r"(?<![a-z])acc(?![a-z])", path.name, re.IGNORECASE)) and "xst" not in path.name


def stored_receivers(path: Path) -> int | None:
    """The size that makes the start of the file a Hermitian matrix, if one does."""
    try:
        values = np.fromfile(path, "<c16", max(RECEIVERS) ** 2)
    except OSError:
        return None
    for size in RECEIVERS:
        rows = min(len(values) // size, size)
        corner = values[: rows * size].reshape(rows, size)[:, :rows]
        if (
            np.count_nonzero(corner) > 2 * rows
            and _is_hermitian(corner)
            and (corner.diagonal().real >= 0).all()
        ):
            return size
    return None


@dataclass(frozen=True)
class Matrix:
    """One integration of one subband."""

    path: Path
    index: int  # within the file
    subband: int
    time: float  # the middle, in UTC MJD seconds
    duration: float

    def read(self, receivers: int) -> Array:
        return read_matrix(self.path, self.index, receivers)


def count_matrices(path: Path, receivers: int, station: str) -> int:
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if stored_receivers(path) not in (None, receivers):
        raise InputError(
            f"{path}: the file has {stored_receivers(path)} receivers, but {station} has {receivers}"
        )
    count, spare = divmod(size, 16 * receivers**2)
    if spare or not count:
        raise InputError(
            f"{path}: the file is {'truncated' if size else 'empty'}: it has {size} bytes, and each "
            f"matrix of {station} has {16 * receivers**2}"
        )
    return count


def read_matrix(path: Path, index: int, receivers: int) -> Array:
    try:
        values = np.fromfile(path, "<c16", receivers**2, offset=16 * receivers**2 * index)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(values) < receivers**2:
        raise InputError(f"{path}: the file was truncated while it was being read")
    return values.reshape(receivers, receivers)


def usable(matrix: Array) -> Array:
    """True for the entries that are finite and not zero, between receivers with positive power."""
    with np.errstate(all="ignore"):
        sane = (np.abs(matrix) < _HUGE) & (np.abs(matrix) > 1 / _HUGE)
    live = sane.diagonal() & (matrix.diagonal().real > 1 / _HUGE)
    return sane & sane.T & live & live[:, None]


def fault(matrix: Array) -> str | None:
    """Why this is no covariance matrix, judged on the receivers that lack no entry."""
    good = usable(matrix)
    live = good.diagonal()
    if not live.any():
        return "it holds no signal"
    whole = np.flatnonzero(live & good[:, live].all(axis=1))
    scale = matrix.diagonal().real[whole] ** -0.5
    coherence = matrix[np.ix_(whole, whole)] * scale * scale[:, None]
    if not _is_hermitian(np.where(good, matrix, 0)):
        return "it is not Hermitian"
    try:
        np.linalg.cholesky(coherence + _NEGATIVE * np.eye(len(whole)))
    except np.linalg.LinAlgError:
        values = np.linalg.eigvalsh(coherence)
        return f"it has {(values < 0).sum()} negative eigenvalues, down to {values[0]:.2g} of the mean"
    return None


def _is_hermitian(matrix: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool((np.abs(matrix - matrix.conj().T) <= 1e-5 * np.abs(matrix)).all())
