"""Divide an observation into tasks that fit the memory; see docs/architecture.md."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

from distimg.core.errors import TooLittleMemory
from distimg.core.grid import Grid
from distimg.core.observation import CHUNK_ENTRIES, Header
from distimg.core.runtime import Runtime
from distimg.core.text.units import format_bytes
from distimg.equation.blocks import Band
from distimg.equation.setup import SMALL_VISIBILITIES
from distimg.equation.tiling import block_shape, even_parts, tiling

# Measured bytes.
TASK_PER_PIXEL = 36  # the gridder's padded planes
TASK_SCRATCH = 70_000_000
TASK_PER_VISIBILITY = 20
TASK_PER_ROW = 80
SCRATCH_PER_ENTRY = 440  # of a block, per polarisation; at least TASK_SCRATCH in all
READING_PER_ENTRY = 40  # of a chunk, per correlation
FILTER_PER_ANTENNA = 32  # of a matrix

# Each group pays for its own FFTs, so groups are large. Their number does not depend on the threads,
# which keeps the rounding the same.
GROUP_VISIBILITIES = 8_000_000
# From this size on, up to two visibilities a pixel make one group with all the threads, for half the FFTs.
LARGE_IMAGE = 2048
# A file's tiles often hold whole spectra, so a chunk does too, up to this many visibilities.
LARGEST_CHUNK = 2**22

Tile = tuple[list[slice], list[slice]]  # a chunk's runs of integrations and spans of channels


@dataclass(frozen=True)
class Plan:
    """Every chunk is read once, by one task, and its blocks go to the groups of their bands."""

    reads: list[list[Tile]]
    groups: list[list[list[int]]]  # by band and group: the reads that it takes its blocks from
    kept: int  # the reads whose blocks stay in memory
    threads: list[int]  # within each task, by band
    at_once: int | None = None  # gridding tasks on each worker, if its memory holds fewer than its threads


@dataclass(frozen=True)
class ClientNeeds:
    """Bytes for the client's images."""

    least: int
    possible: int = 0  # more, for skies that need it. It comes before any data stay in memory.
    flags: tuple[str, ...] = ()  # besides --size, those that `least` grows with


def check_image_memory(name: str, grid: Grid, client: ClientNeeds, runtime: Runtime) -> int:
    """The memory that the client's images leave. Refuses images that cannot fit."""
    _require(name, grid, client, client.least + grid.size**2 * TASK_PER_PIXEL + TASK_SCRATCH, runtime.memory)
    return runtime.memory - client.least


def _require(name: str, grid: Grid, client: ClientNeeds, needed: float, available: int) -> None:
    if needed > available:
        raise TooLittleMemory(
            f"{name}: imaging at {grid.size} × {grid.size} pixels needs {format_bytes(needed)} of memory for "
            f"arrays, {format_bytes(needed - available)} more than there is. "
            f"Raise --memory, or lower {', '.join(['--size', *client.flags])} or --threads"
        )


def make_plan(header: Header, bands: list[Band], runtime: Runtime, client: ClientNeeds) -> Plan:
    """Plan all the output planes together."""
    setup, (long, wide) = bands[0].setup, block_shape(header)
    runs, spans = tiling(header, [band.channels for band in bands])
    visibilities, polarisations = header.samples.size * header.baselines, len(setup.pols)
    filters = header.samples.size * polarisations * len(header.antennas) * FILTER_PER_ANTENNA
    free = check_image_memory(header.name, setup.grid, client, runtime) - filters * bool(setup.filter)
    scratch = max(TASK_SCRATCH, SCRATCH_PER_ENTRY * polarisations * long * wide * header.baselines)
    canvas = setup.grid.size**2 * TASK_PER_PIXEL
    # Tasks take turns where their images would leave less than as much again for their visibilities.
    fitting = max(int(free - runtime.threads * scratch) // (2 * canvas) // runtime.workers, 1)
    at_once = fitting if fitting < runtime.threads // runtime.workers and canvas > scratch else None
    tasks = at_once * runtime.workers if at_once else runtime.threads
    # The reads are cut as they would be for one band, so that more bands read no more.
    most = len(runs), ceil(len(header.frequencies) / wide)

    def shape(count: int) -> tuple[int, int]:
        """The parts of time and of the band that make about so many reads."""
        return min(count, most[0]), min(ceil(count / most[0]), most[1])

    def largest(count: int) -> float:
        """The visibilities of the largest read."""
        rows, columns = shape(count)
        return visibilities * ceil(most[0] / rows) / most[0] * ceil(most[1] / columns) / most[1]

    def working(count: int) -> float:
        channels = min(len(header.frequencies) / shape(count)[1], setup.channels)
        gridding = largest(count) * (TASK_PER_VISIBILITY + TASK_PER_ROW / channels)
        chunk = min(largest(count), max(CHUNK_ENTRIES, long * header.baselines * channels), LARGEST_CHUNK)
        reading = chunk * READING_PER_ENTRY * len(header.pols)
        running = min(count, runtime.threads)
        busy = runtime.threads if at_once or (count == 1 and setup.grid.size >= LARGE_IMAGE) else running
        passing = min(count, tasks) * (canvas + gridding) + busy * scratch
        return max(passing, (busy if count == 1 else running) * reading)

    alone = 2 * setup.grid.size**2 if setup.grid.size >= LARGE_IMAGE else SMALL_VISIBILITIES

    def wanted(visibilities: int) -> int:
        """Groups, if memory allows."""
        if at_once:  # more would only repeat the FFTs, which cost a pixel about as much as a visibility
            return tasks * ceil(visibilities / max(GROUP_VISIBILITIES, setup.grid.size**2) / tasks)
        count = 1 if visibilities <= alone else 2 * ceil(visibilities / GROUP_VISIBILITIES / 2)
        return max(count, min(runtime.workers, visibilities // SMALL_VISIBILITIES))

    # What the client may come to need takes up to half of what smaller groups could free.
    room = free - min(client.possible, max(free - working(most[0] * most[1]), 0) / 2)
    count = min(wanted(visibilities), most[0] * most[1])
    while working(count) > room and count < most[0] * most[1]:
        count = min(count + max(2, count // 8), most[0] * most[1])
    _require(header.name, setup.grid, client, runtime.memory - free + working(count), runtime.memory)

    rows, columns = (_divided(*each) for each in zip((runs, spans), shape(count), strict=True))
    groups = [_groups(header, band, len(rows), columns, largest(count), wanted) for band in bands]
    stored = visibilities / len(rows) / len(columns) * (4 + polarisations * (16 if header.all_sky else 8))
    return Plan(
        [_chunks(header, some, column) for column in columns for some in rows],
        groups,
        kept=int(max(free - client.possible - working(count), 0) // stored),
        threads=[
            1 if band.setup.small else max(runtime.threads // max(min(len(own), tasks), runtime.workers), 1)
            for band, own in zip(bands, groups, strict=True)
        ],
        at_once=at_once,
    )


def _divided(parts: list[slice], count: int) -> list[list[slice]]:
    return [parts[some] for some in even_parts(slice(0, len(parts)), min(max(count, 1), len(parts)))]


def _length(parts: list[slice]) -> int:
    return parts[-1].stop - parts[0].start


def _chunks(header: Header, runs: list[slice], spans: list[slice]) -> list[Tile]:
    """The chunks of one read."""
    per_channel = max(run.stop - run.start for run in runs) * header.baselines
    columns = _divided(spans, ceil(per_channel * _length(spans) / LARGEST_CHUNK))
    rows = _divided(runs, ceil(_length(runs) * _length(columns[0]) * header.baselines / CHUNK_ENTRIES))
    return [(row, column) for row in rows for column in columns]


def _groups(
    header: Header,
    band: Band,
    rows: int,
    columns: list[list[slice]],
    largest: float,
    groups_for: Callable[[int], int],
) -> list[list[int]]:
    """A band's groups. A narrow band has little of each read, so its groups join successive reads."""
    groups, per_channel = [], len(header.times) * header.baselines
    wanted = groups_for(per_channel * band.setup.channels)
    for number, column in enumerate(columns):
        channels = min(column[-1].stop, band.channels.stop) - max(column[0].start, band.channels.start)
        if channels > 0:
            together = max(int(largest // (per_channel * channels / rows)), 1)
            count = max(ceil(wanted * channels / band.setup.channels), ceil(rows / together))
            parts = even_parts(slice(number * rows, (number + 1) * rows), min(count, rows))
            groups += [list(range(part.start, part.stop)) for part in parts]
    return groups
