"""UTC times in MJD seconds, as calendar dates."""

import numpy as np
from numpy.typing import ArrayLike

from distimg.core.arrays import Array

_MJD_ZERO = np.datetime64("1858-11-17", "ms")


def to_datetime(times: ArrayLike) -> Array:
    """NumPy dates, to the millisecond."""
    return _MJD_ZERO + np.rint(np.asarray(times, float) * 1e3).astype("timedelta64[ms]")


def format_time(time: float) -> str:
    """A date such as 2017-06-21 07:26:34."""
    return str(to_datetime(time + 0.5))[:19].replace("T", " ")
