"""Finished work as checkpoints: distimg's dataclasses in arrays and JSON. A pickle could run any code."""

import json
import sys
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.runtime import Checkpoints
from distimg.pipeline.resume.fingerprint import code_version

_RECORD, _CODE = "record", "code"


def packed(value: Any) -> dict[str, Array]:
    """The arrays of a checkpoint. They follow today's classes, so only this very code reads them."""
    arrays = {_CODE: np.array(code_version())}
    text = json.dumps(_flat(value, arrays))
    return arrays | {_RECORD: np.frombuffer(text.encode(), np.uint8)}


def unpacked(arrays: dict[str, Array] | None) -> Any:
    """What was packed; None if nothing was, or by other code."""
    if arrays is None or str(arrays.get(_CODE)) != code_version():
        return None
    return _whole(json.loads(arrays[_RECORD].tobytes()), arrays)


def recall(checkpoints: Checkpoints | None, name: str) -> Any:
    """The record that was saved under this name, or None."""
    return None if checkpoints is None else unpacked(checkpoints.load(name))


def _flat(value: Any, arrays: dict[str, Array]) -> Any:
    """All but JSON's scalars become [kind, content]."""
    if isinstance(value, np.ndarray):
        arrays[key := f"array{len(arrays)}"] = value
        return ["array", key]
    if isinstance(value, np.generic):
        return ["scalar", [value.dtype.str, value.item()]]
    if isinstance(value, slice):
        return ["slice", [_flat(end, arrays) for end in (value.start, value.stop, value.step)]]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_flat(entry, arrays) for entry in value]]
    if isinstance(value, dict):
        return ["dict", {key: _flat(entry, arrays) for key, entry in value.items()}]
    if is_dataclass(value):
        content = {
            field.name: _flat(getattr(value, field.name), arrays) for field in fields(value) if field.init
        }
        return [f"{type(value).__module__}:{type(value).__name__}", content]
    return value


def _whole(value: Any, arrays: dict[str, Array]) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "array":
        return arrays[content]
    if kind == "scalar":
        return np.dtype(content[0]).type(content[1])
    if isinstance(content, list):
        entries = [_whole(entry, arrays) for entry in content]
        return slice(*entries) if kind == "slice" else tuple(entries) if kind == "tuple" else entries
    named = {key: _whole(entry, arrays) for key, entry in content.items()}
    return named if kind == "dict" else _dataclass(kind)(**named)


def _dataclass(kind: str) -> Any:
    module, _, name = kind.partition(":")
    found = getattr(sys.modules.get(module), name, None)
    if not (is_dataclass(found) and found.__module__.startswith("distimg.")):
        raise TypeError(f"a checkpoint cannot hold {kind}")
    return found
