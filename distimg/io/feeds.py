"""The angles by which a file says that its feeds are turned on their mounts."""

from collections.abc import Sequence

import numpy as np

from distimg.core.arrays import Array

# The numbers of some antennas, and the angle of each one's X or R feed in radians. One may have several.
Feeds = tuple[Array, Array]


def first_feeds(numbers: Array, kinds: Sequence[str], angles: Array) -> Feeds:
    """From the `angles` (antenna, feed) of one or two feeds, and the kind of each antenna's first."""
    angles = np.reshape(angles, (len(numbers), -1)).astype(float)
    second = np.array([kind.strip().upper() in ("Y", "L") for kind in kinds], bool)
    return np.asarray(numbers), np.where(second, angles[:, -1], angles[:, 0])


def distinct_angles(feeds: Feeds | None, used: Array) -> tuple[float, ...]:
    """Those of the antennas that are `used`, to 0.1°, and within ±90°, as half a turn changes nothing."""
    angles = np.zeros(0) if feeds is None else feeds[1][np.isin(feeds[0], used) & np.isfinite(feeds[1])]
    tenths = np.unique(900 - (900 - np.rint(10 * np.degrees(angles))) % 1800)
    return tuple(np.radians(tenths / 10).tolist()) or (0.0,)
