"""Why a selection that is not wholly flagged may still give no Stokes I."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from distimg.core.errors import NoData
from distimg.core.observation import Observation

_PROBES = 16  # pieces


@contextmanager
def naming_a_dead_feed(observation: Observation) -> Iterator[None]:
    """If a run finds no data, and one polarisation has some only where the other has none, say so instead."""
    try:
        yield
    except NoData:
        header, chunks = observation.header, observation.header.chunks()
        if header.polarisations < 2:
            raise
        found = np.zeros(2, bool)
        for chunk in chunks[:: -(-len(chunks) // _PROBES)]:
            usable = observation.loader(*chunk)().weight[:, :, :2] > 0
            if usable.all(axis=2).any():  # the cause is another, such as --uv-range
                raise
            found |= usable.any(axis=(0, 1, 3))
        if not found.any():
            raise
        good = header.pols[int(found.argmax())]
        raise NoData(
            f"{header.name}: Stokes I needs both {' and '.join(header.pols[:2])}, and wherever {good} has "
            f"data the other is flagged or invalid; image {good} alone with --pol {good}"
        ) from None
