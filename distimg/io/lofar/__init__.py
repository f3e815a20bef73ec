"""LOFAR station covariances: XST and ACC files; see docs/lofar.md."""

from distimg.io.lofar.files import is_station_file
from distimg.io.lofar.reader import open_station_files

__all__ = ["is_station_file", "open_station_files"]
