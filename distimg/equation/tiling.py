"""Where the blocks of a band lie. That follows from its header alone, so no result depends on chunks."""

from itertools import pairwise
from math import ceil

import numpy as np

from distimg.core.observation import Header

# Visibilities per polarisation. Smaller blocks make threads wait for the GIL between short NumPy
# calls, and larger ones leave the cache; the largest bounds a task's scratch memory.
BLOCK_ENTRIES, LARGEST_BLOCK = 2**17, 2**19
# A filter compares each matrix with its neighbours, so a block has at least so many where they fit.
FEWEST_INTEGRATIONS, FEWEST_CHANNELS = 16, 4


def even_parts(whole: slice, count: int) -> list[slice]:
    """A range in `count` parts, whose lengths differ by one at most."""
    edges = [whole.start + (whole.stop - whole.start) * n // count for n in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def block_shape(header: Header) -> tuple[int, int]:
    """The most integrations and channels in a block."""
    (integrations, channels), baselines = header.samples.shape, max(header.baselines, 1)
    usual, most = max(BLOCK_ENTRIES // baselines, 1), max(LARGEST_BLOCK // baselines, 1)
    long = min(integrations, FEWEST_INTEGRATIONS, most)
    wide = min(channels, max(usual // long, min(FEWEST_CHANNELS, most // long)))
    return min(integrations, max(long, usual // wide)), wide


def runs(header: Header, longest: int) -> list[slice]:
    """Ranges of integrations that end where scans do. Short scans share a run, and long ones are split."""
    edges = [0, *(np.flatnonzero(np.diff(header.scans)) + 1).tolist(), len(header.times)]
    # Equal runs keep the last one from being too short to use, and an even number keeps two threads busy.
    count = ceil(len(header.times) / longest)
    aim = len(header.times) / (count + count % 2 if count > 2 else count)
    found: list[slice] = []
    for start, stop in pairwise(edges):
        if found and stop - found[-1].start <= longest and start < aim * len(found):
            found[-1] = slice(found[-1].start, stop)
        else:
            found += even_parts(slice(start, stop), ceil((stop - start) / longest))
    return found


def tiling(header: Header, bands: list[slice]) -> tuple[list[slice], list[slice]]:
    """The blocks' ranges of integrations, and of channels. No block spans two bands."""
    long, wide = block_shape(header)
    spans = [part for band in bands for part in even_parts(band, ceil((band.stop - band.start) / wide))]
    return runs(header, long), spans
