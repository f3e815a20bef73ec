"""Self-calibration solutions as xarray over zarr."""

from pathlib import Path

import numpy as np
import xarray as xr

from distimg.core.products import Gains, Products
from distimg.core.text.times import to_datetime

FORMAT_VERSION = 1


def gains_dataset(products: Products) -> xr.Dataset:
    """The gains of every plane. A plane without solutions is wholly flagged."""
    first = next(plane.gains for plane in products.planes if plane.gains is not None)
    unsolved = Gains(
        np.ones_like(first.values),
        np.ones_like(first.flagged),
        np.full_like(first.reference, -1),
        first.times,
        first.solint,
    )
    planes = [plane.gains or unsolved for plane in products.planes]
    header, axes = products.header, ("frequency", "time", "pol", "antenna")
    return xr.Dataset(
        {
            "gain": (axes, np.stack([gains.values for gains in planes])),
            "gain_flag": (axes, np.stack([gains.flagged for gains in planes])),
            "reference_antenna": (axes[:3], np.stack([gains.reference for gains in planes])),
        },
        coords={
            "frequency": ("frequency", [plane.frequency for plane in products.planes], {"units": "Hz"}),
            "time": to_datetime(first.times),
            "pol": np.array(first.pols(header), object),
            "antenna": np.array(header.antennas, object),
        },
        attrs={
            "format": "distimg-gains",
            "format_version": FORMAT_VERSION,
            "convention": "measured[i, j] = gain[i] * true[i, j] * conj(gain[j])",
            "solint": first.solint,
        },
    )


def write_gains(products: Products, path: Path) -> None:
    """Write gains.zarr."""
    gains_dataset(products).to_zarr(path, mode="w", consolidated=False)
