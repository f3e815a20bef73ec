"""Divide an observation into task groups that fit the memory; see docs/architecture.md."""

from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np

from distimg.core.errors import InputError
from distimg.core.grid import Grid
from distimg.core.observation import Header
from distimg.core.runtime import Runtime
from distimg.core.text.units import format_bytes
from distimg.graph.blocks import BLOCK_ENTRIES

# Measured bytes. A task holds the gridder's padded planes, and the client a dozen images.
TASK_PER_PIXEL = 36
CLIENT_PER_PIXEL = 56
PLANE_PER_PIXEL = 28
TASK_SCRATCH = 70_000_000
TASK_PER_VISIBILITY = 20
TASK_PER_ROW = 80
SCRATCH_PER_ENTRY = 440  # of a block, per hand; at least TASK_SCRATCH in all

# Each group pays for its own FFTs, so groups are large. Their number does not depend on the threads,
# which keeps the rounding the same.
GROUP_VISIBILITIES = 8_000_000
SPLIT_ABOVE = 200_000


@dataclass(frozen=True)
class Plan:
    """Which chunks each task reads, and how many of the groups stay in memory."""

    groups: list[list[tuple[slice, slice]]]
    kept: int
    threads: int  # within each task
    small: bool  # double precision throughout costs nothing that matters


def check_image_memory(name: str, grid: Grid, planes: int, runtime: Runtime) -> int:
    """The memory that the client's images leave. Refuses images that cannot fit."""
    pixels = grid.size**2
    client = pixels * (CLIENT_PER_PIXEL + PLANE_PER_PIXEL * (planes - 1))
    _require(name, grid, client + pixels * TASK_PER_PIXEL + TASK_SCRATCH, runtime.memory)
    return runtime.memory - client


def _require(name: str, grid: Grid, needed: float, available: int) -> None:
    if needed > available:
        raise InputError(
            f"{name}: imaging at {grid.size} × {grid.size} pixels needs {format_bytes(needed)} of memory for "
            f"arrays, {format_bytes(needed - available)} more than there is. "
            "Raise --memory, or lower --size, --channels-out or --threads"
        )


def make_plan(header: Header, grid: Grid, runtime: Runtime, planes: int, polarisations_apart: bool) -> Plan:
    """Plan one output plane."""
    chunks = header.chunks()
    count = len(header.times) * len(header.frequencies)
    visibilities = count * header.baselines
    small = visibilities <= SPLIT_ABOVE and grid.size <= 512
    groups = 1 if visibilities <= SPLIT_ABOVE else 2 * ceil(visibilities / GROUP_VISIBILITIES / 2)
    groups = max(groups, min(runtime.workers, visibilities // SPLIT_ABOVE))
    if len(chunks) < 4 * groups > 4:
        chunks = header.chunks(ceil(visibilities / (4 * groups)))
    groups = min(groups, len(chunks))

    whole_spectra = chunks[0][1].stop == len(header.frequencies)
    per_visibility = TASK_PER_VISIBILITY + TASK_PER_ROW / (len(header.frequencies) if whole_spectra else 1)
    polarisations = header.polarisations if polarisations_apart else 1
    filters = count * polarisations * len(header.antennas) * 32 * polarisations_apart
    free = check_image_memory(header.name, grid, planes, runtime) - filters
    scratch = max(TASK_SCRATCH, SCRATCH_PER_ENTRY * polarisations * min(visibilities, BLOCK_ENTRIES))

    def working(groups: int) -> float:
        largest = visibilities / len(chunks) * ceil(len(chunks) / groups)
        each = grid.size**2 * TASK_PER_PIXEL + scratch + largest * per_visibility
        return min(groups, runtime.threads) * each

    while working(groups) > free and groups < len(chunks):
        groups = min(groups + 2, len(chunks))
    _require(header.name, grid, runtime.memory - free + working(groups), runtime.memory)
    stored = visibilities / groups * (4 + polarisations * (16 if header.all_sky else 8))
    edges = np.linspace(0, len(chunks), groups + 1).round().astype(int)
    return Plan(
        [chunks[start:stop] for start, stop in pairwise(edges)],
        kept=int((free - working(groups)) // stored),
        threads=1 if small else max(runtime.threads // max(groups, runtime.workers), 1),
        small=small,
    )
