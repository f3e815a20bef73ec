"""The random groups of a UVFITS file, read in parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import DAY, LIGHT_SPEED
from distimg.core.text.units import format_bytes
from distimg.io.rows.table import Cells, Rows, numbered
from distimg.io.uv.common import reading
from distimg.io.uv.flags import FlagTable, RowKeys

_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_COUNTED = frozenset({"ANTENNA1", "ANTENNA2", "SUBARRAY", "SOURCE", "FREQSEL"})
# The largest part of a file that is mapped at once, since mapped pages count as memory.
_MAPPED_BYTES = 2**25
# Each subarray numbers its antennas from 1; this is added for each one after the first.
SUBARRAY_STEP = 4096


@dataclass(frozen=True)
class Groups:
    """Where the groups are and what they hold. `window` is the IF that `cells` reads."""

    path: Path
    name: str
    offset: int
    count: int
    number_type: str
    parameters: tuple[tuple[str, float, float], ...]  # name, scale, zero
    axes: tuple[tuple[str, int], ...]  # name and length, the slowest first
    scaling: tuple[float, float]
    blank: int | None  # the integer that stands for no value
    window: int = 0
    flags: FlagTable | None = None

    @classmethod
    def of(cls, header: Any, offset: int, path: Path, name: str) -> "Groups":
        """From the primary header, and the place where its data start."""
        parameters = tuple(
            (
                _plain(header[f"PTYPE{k}"]),
                float(header.get(f"PSCAL{k}", 1)),
                float(header.get(f"PZERO{k}", 0)),
            )
            for k in range(1, header["PCOUNT"] + 1)
        )
        axes = tuple(
            (_plain(header.get(f"CTYPE{k}", "")), int(header[f"NAXIS{k}"]))
            for k in range(header["NAXIS"], 1, -1)
        )
        scaling = float(header.get("BSCALE", 1)), float(header.get("BZERO", 0))
        count, kind = int(header["GCOUNT"]), _TYPES[header["BITPIX"]]
        blank = header.get("BLANK") if header["BITPIX"] > 0 else None
        groups = cls(path, name, offset, count, kind, parameters, axes, scaling, blank)
        groups._check()
        return groups

    def _check(self) -> None:
        for axis, length in self.axes:
            if length < 1 or (length > 1 and axis not in ("COMPLEX", "STOKES", "FREQ", "IF")):
                raise InputError(f"{self.name}: the axis '{axis}' has the unusable length {length}")
        needed = ["UU", "VV", "WW", "DATE", "ANTENNA2" if self.has("ANTENNA1") else "BASELINE"]
        if lacking := [key for key in needed if not self.has(key)]:
            raise InputError(f"{self.name}: the groups lack the parameters {', '.join(lacking)}")
        if self.length("COMPLEX") not in (2, 3) or self.count < 1:
            raise InputError(f"{self.name}: the file holds no visibilities")
        size, claimed = self.path.stat().st_size, self.offset + self.count * self._bytes
        if size < claimed:
            raise InputError(
                f"{self.name}: the UVFITS file is truncated: it has {size:,} bytes, "
                f"and its header claims {claimed:,} ({format_bytes(claimed)})"
            )

    def has(self, parameter: str) -> bool:
        return any(key == parameter for key, _, _ in self.parameters)

    def length(self, axis: str) -> int:
        return dict(self.axes).get(axis, 1)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.number_type, np.complex64)

    @property
    def _width(self) -> int:
        return len(self.parameters) + math.prod(length for _, length in self.axes)

    @property
    def _bytes(self) -> int:
        return self._width * np.dtype(self.number_type).itemsize

    def _read(self, rows: Rows, view: Callable[[Array], Array]) -> Array:
        """Some rows of a view of the groups, which are given to it as (row, number)."""
        wanted, step = numbered(rows), max(_MAPPED_BYTES // self._bytes, 1)
        parts = []
        with reading(self.path, self.name, "UVFITS"):
            for part in np.split(wanted, np.flatnonzero(np.diff(wanted // step)) + 1):
                start, shape = self.offset + int(part[0]) * self._bytes, (part[-1] - part[0] + 1, self._width)
                mapped = np.asarray(np.memmap(self.path, self.number_type, "r", start, shape))
                parts.append(view(mapped)[part - part[0]])
        return np.concatenate(parts)

    def values(self, rows: Rows, *keys: str) -> list[Array]:
        """Parameters by name. One that appears twice is the sum of both, and an absent one is 0."""
        raw = self._read(rows, lambda groups: groups[:, : len(self.parameters)])
        sums = {key: np.zeros(len(raw)) for key in keys}
        if "DATE" in sums:
            sums["DATE"] -= erfa.DJM0
        with np.errstate(invalid="ignore", over="ignore"):
            for column, (key, scale, zero) in zip(raw.T, self.parameters, strict=True):
                if key in sums:
                    sums[key] = (sums[key] + zero) + column.astype(float) * scale
        for key in _COUNTED.intersection(keys):  # a rounded PSCAL leaves them just short
            sums[key] = np.rint(sums[key])
        return [sums[key] * DAY if key == "DATE" else sums[key] for key in keys]

    def baselines(self, rows: Rows) -> tuple[Array, Array]:
        first, second, subarray, code = self.values(rows, "ANTENNA1", "ANTENNA2", "SUBARRAY", "BASELINE")
        with np.errstate(invalid="ignore"):
            if not self.has("ANTENNA1"):
                # Antennas above 255 have a code of their own, and one file may hold both kinds.
                whole = np.floor(code + 0.005)  # subarrays count in hundredths
                first, second = np.where(whole > 65536, np.divmod(whole - 65536, 2048), np.divmod(whole, 256))
                subarray = np.rint(100 * (code - whole)) + 1
            shift = SUBARRAY_STEP * np.maximum(subarray - 1, 0)
            return (first + shift).astype(np.int32), (second + shift).astype(np.int32)

    def uvw(self, rows: Rows) -> Array:
        # UVFITS baselines run from the second antenna to the first: negate them, and conjugate the data.
        return -LIGHT_SPEED * np.stack(self.values(rows, "UU", "VV", "WW"), axis=-1)

    def intervals(self, rows: Rows) -> Array:
        return self.values(rows, "INTTIM")[0]

    def cells(self, rows: Rows, channels: slice) -> Cells:
        raw = self._read(rows, lambda groups: self._spectra(groups)[:, self.window, channels])
        with np.errstate(invalid="ignore", over="ignore"):
            blank = None if self.blank is None else (raw == self.blank).any(axis=-1)
            raw = raw.astype(np.finfo(self.dtype).dtype)
            if self.scaling != (1, 0):
                raw = raw * self.scaling[0] + self.scaling[1]
            data = np.empty(raw.shape[:-1], self.dtype)
            data.real, data.imag = raw[..., 0], -raw[..., 1]
            weight = raw[..., 2].astype(np.float32) if raw.shape[-1] == 3 else np.ones(data.shape, np.float32)
        if raw.shape[-1] == 2 and self.has("WEIGHT"):  # as AIPS compresses: one weight and scale per group
            each, scale = (values[:, None, None] for values in self.values(rows, "WEIGHT", "SCALE"))
            weight *= each
            data *= scale if self.has("SCALE") else 1
        if blank is not None:
            weight[blank] = 0
        if self.flags:
            with reading(self.path, self.name, "UVFITS"):
                self.flags.apply(weight, self._keys(rows), self.window, channels)
        return Cells(data, weight)

    def _keys(self, rows: Rows) -> RowKeys:
        (subarrays, first), (_, second) = (np.divmod(each, SUBARRAY_STEP) for each in self.baselines(rows))
        times, sources, setups = self.values(rows, "DATE", "SOURCE", "FREQSEL")
        return RowKeys(times, sources, setups, subarrays + 1, first, second)

    def _spectra(self, groups: Array) -> Array:
        """A view (row, IF, channel, correlation, part), whatever the order of the file's axes."""
        order = ("IF", "FREQ", "STOKES", "COMPLEX")
        names = [axis for axis, _ in self.axes if axis in order]
        names += [axis for axis in order if axis not in names]
        cube = groups[:, len(self.parameters) :].reshape(len(groups), *map(self.length, names))
        return cube.transpose(0, *(1 + names.index(axis) for axis in order))


def _plain(kind: str) -> str:
    """A parameter's or axis's name without its projection: UU for UU---SIN, and DATE for _DATE."""
    return kind.strip().upper().lstrip("_").split("-")[0]
