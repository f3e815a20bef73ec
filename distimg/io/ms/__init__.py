"""Measurement Sets, through python-casacore."""

from distimg.io.ms.copy import copy_ms
from distimg.io.ms.read import open_ms
from distimg.io.ms.windows import open_windows
from distimg.io.ms.write import write_ms

__all__ = ["copy_ms", "open_ms", "open_windows", "write_ms"]
