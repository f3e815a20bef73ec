"""Arrays of antenna voltages, in memory or in a .npy or zarr store, read a stretch at a time."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError


@dataclass(frozen=True, eq=False)
class Samples:
    """An array with axes of samples, antennas and perhaps one or two polarisations, in any order."""

    name: str
    source: Any  # a path, which each reader opens for itself, or an array
    axes: tuple[int, ...]  # of the polarisation (if any), the antenna and the sample
    length: int
    polarisations: int
    real: bool
    first: int = 0  # the number of the source's first sample

    @classmethod
    def open(cls, source: Any, antennas: int) -> "Samples":
        stored = isinstance(source, str | Path)
        name, array = (str(source), _open(Path(source))) if stored else ("voltages", source)
        shape = tuple(getattr(array, "shape", ()))
        if len(shape) not in (2, 3) or array.dtype.kind not in "ifc":
            raise InputError(
                f"{name}: voltages must be signed real or complex numbers, as (sample, antenna) or "
                f"(sample, antenna, pol), not {getattr(array, 'dtype', type(array))} of shape {shape}"
            )
        time = int(np.argmax(shape))
        others = sorted(set(range(len(shape))) - {time}, key=lambda axis: (shape[axis] != antennas, axis))
        polarisations = shape[others[1]] if len(others) > 1 else 1
        if shape[others[0]] != antennas or polarisations not in (1, 2):
            raise InputError(
                f"{name}: shape {shape} does not fit the layout's {antennas} antennas, "
                "in one or two polarisations"
            )
        source = Path(source).absolute() if stored else array
        return cls(name, source, (*others[::-1], time), shape[time], polarisations, array.dtype.kind != "c")

    def only(self, start: int, stop: int) -> "Samples":
        """The same, but light enough to send to a worker that needs no other samples."""
        if isinstance(self.source, Path):
            return self
        return replace(self, source=self.source[self._stretch(start, stop)], first=start)

    def read(self, start: int, stop: int) -> Array:
        """(polarisation, antenna, sample), as floating-point numbers."""
        array = _open(self.source) if isinstance(self.source, Path) else self.source
        try:
            values = np.asarray(array[self._stretch(start, stop)]).transpose(self.axes)
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.name}: cannot read samples {start} to {stop}: {error}") from None
        values = np.ascontiguousarray(values, np.result_type(values.dtype, np.float32))
        return values.reshape(self.polarisations, *values.shape[-2:])

    def _stretch(self, start: int, stop: int) -> tuple[slice, ...]:
        return (slice(None),) * self.axes[-1] + (slice(start - self.first, stop - self.first),)


def is_voltage_file(path: Path) -> bool:
    """True for a .npy file, and for a zarr store that is one array or has an array named voltages."""
    try:
        _open(path)
    except InputError:
        return path.suffix.lower() == ".npy"
    return True


def _open(path: Path) -> Any:
    if not path.exists():
        raise InputError(f"{path}: no such file")
    try:
        if not path.is_dir():
            return np.lib.format.open_memmap(path, mode="r")
        import zarr

        node = zarr.open(path, mode="r")
        return node["voltages"] if isinstance(node, zarr.Group) else node
    except KeyError:
        raise InputError(f"{path}: the zarr group has no array named 'voltages'") from None
    except Exception as error:  # the header parsers of NumPy and zarr raise many kinds
        cause = "it is truncated" if "mmap length" in str(error) else error
        raise InputError(f"{path}: cannot read it as a .npy file or a zarr array: {cause}") from None
