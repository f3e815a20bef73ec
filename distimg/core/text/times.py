"""UTC times in MJD seconds, and as calendar dates."""

from datetime import UTC, datetime

import numpy as np
from numpy.typing import ArrayLike

from distimg.core.arrays import Array

MJD_ZERO = np.datetime64("1858-11-17", "ms")


def mjd_seconds(time: datetime) -> float:
    """A time without a zone is UTC."""
    return (time.replace(tzinfo=time.tzinfo or UTC) - MJD_ZERO.item().replace(tzinfo=UTC)).total_seconds()


def to_datetime(times: ArrayLike) -> Array:
    """NumPy dates, to the millisecond."""
    return MJD_ZERO + np.rint(np.asarray(times, float) * 1e3).astype("timedelta64[ms]")


def format_time(time: float) -> str:
    """A date such as 2017-06-21 07:26:34."""
    return str(to_datetime(time + 0.5))[:19].replace("T", " ")
