"""Filtered pieces as checkpoints.

A run that resumes builds its output anew from them. It does not go on in the half-written output, as casacore
cannot tell whether a kill has damaged a table.
"""

import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from distimg.core.errors import InputError
from distimg.core.observation import Header, Loader, Observation, Visibilities
from distimg.core.progress import log
from distimg.equation.filtered import weight_factor
from distimg.io.pieces import Blocked, tiles_of
from distimg.pipeline.resume.checkpoints import CheckpointStore
from distimg.pipeline.resume.records import packed, recall

# Bytes per visibility, at most: of a piece with its weight; and of an output, where a cube holds both halves
# of each matrix in double precision.
PIECE_BYTES, OUTPUT_BYTES = 20, 32
PIECE = "piece-"


def saving_pieces(
    filtered: Blocked, original: Observation, store: CheckpointStore | None, prefix: str, copied: int = 0
) -> Blocked:
    """The same observation, each piece of which is filtered in one run only.

    `copied` is the size of a Measurement Set that goes into the output whole, with its other fields too.
    """
    if store is None:
        return filtered
    header, tiles = filtered.header, tiles_of(filtered)
    visibilities = header.samples.size * len(header.pols) * header.baselines
    saved = _Saved(filtered.whole, original, store, prefix, max(OUTPUT_BYTES * visibilities, copied))
    if done := sum(store.has(saved.name(*tile)) for tile in tiles):
        log.info("resuming with %d of %d pieces filtered", done, len(tiles))
    elif shutil.disk_usage(store.folder).free < saved.reserve + PIECE_BYTES * visibilities:
        log.info("The disk may not hold checkpoints beside the output; a killed run would then redo more")
    return replace(filtered, whole=saved)


@dataclass(frozen=True, eq=False)
class _Saved:
    whole: Observation
    original: Observation
    store: CheckpointStore
    prefix: str
    reserve: int  # bytes of the disk that are left to the output

    @property
    def header(self) -> Header:
        return self.whole.header

    def name(self, integrations: slice, channels: slice) -> str:
        return (
            f"{self.prefix}{PIECE}{integrations.start}-{integrations.stop}-{channels.start}-{channels.stop}"
        )

    def loader(self, integrations: slice, channels: slice) -> Loader:
        load, read = (each.loader(integrations, channels) for each in (self.whole, self.original))
        return partial(_once, load, read, self.store, self.name(integrations, channels), self.reserve)


def _once(load: Loader, read: Loader, store: CheckpointStore, name: str, reserve: int) -> Visibilities:
    """On a worker. One that cannot see the checkpoints' folder, or write there, only filters."""
    store = replace(store)  # whose clock then times this piece alone
    if (piece := recall(store, name)) is not None:
        return replace(piece, weight_factor=weight_factor(piece.weight, read().weight))
    piece = load()
    with suppress(OSError, InputError):
        if shutil.disk_usage(store.folder).free > reserve:
            store.save(name, packed(replace(piece, weight_factor=None)))  # a quarter less to write
    return piece
