"""A finished survey as an xarray Dataset."""

from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from distimg.core.grid import Grid
from distimg.io.stack import read_plane


def open_survey(output: Path, summary: dict[str, Any]) -> xr.Dataset:
    """The combined products. The cube is read plane by plane, when it is used."""
    grid, planes = Grid(summary["size"], np.radians(summary["scale_deg"])), summary["planes"]
    read, shape = dask.delayed(read_plane), (grid.size, grid.size)
    cube = da.stack([da.from_delayed(read(output / "cube.fits", k), shape, "f4") for k in range(len(planes))])
    l, m = grid.axes()
    return xr.Dataset(
        {
            "image": (("y", "x"), read_plane(output / "image.fits", 0)),
            "cube": (("frequency", "y", "x"), cube),
            **{key: ("frequency", np.array([p[key] for p in planes], float)) for key in ("rms", "weight")},
        },
        coords={
            "frequency": [plane["frequency"] for plane in planes],
            "subband": ("frequency", [plane["subband"] or "" for plane in planes]),
            "l": ("x", l),
            "m": ("y", m),
        },
        attrs={"summary": summary, "failed": summary["failed"], "output": str(output)},
    )
