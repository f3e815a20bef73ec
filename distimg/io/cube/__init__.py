"""The cube: its schema, its form in xarray and its zarr store; see docs/cube.md."""

from distimg.io.cube.store import open_cube, write_cube

__all__ = ["open_cube", "write_cube"]
