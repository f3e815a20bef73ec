"""Finished planes. Each goes to disk as it is made, which frees its memory and is its checkpoint too."""

import errno
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from distimg.core.arrays import Array
from distimg.core.products import Plane
from distimg.core.runtime import Checkpoints
from distimg.pipeline.imaging.diagnostics import Findings
from distimg.pipeline.resume.records import packed, unpacked
from distimg.solvers.state import Progress, State

_IMAGE = "image:"


@dataclass(frozen=True, eq=False)
class Finished:
    """All that a run needs of a plane afterwards."""

    plane: Plane
    overstated: float  # as `make_plane` gives it
    findings: Findings | None = None
    model: State | None = None  # of a whole band, for its planes to start from
    warnings: tuple[str, ...] = ()  # about that model


@dataclass(frozen=True, eq=False)
class StoredImages(Mapping[str, Array]):
    """A plane's images, each read whenever it is asked for."""

    checkpoints: Checkpoints
    name: str
    names: tuple[str, ...]

    def __getitem__(self, key: str) -> Array:
        if key not in self.names:
            raise KeyError(key)
        if (found := self.checkpoints.load(self.name, [_IMAGE + key])) is None:
            raise OSError(errno.EIO, f"the checkpoint {self.name} is lost or damaged; run again")
        return found[_IMAGE + key]

    def __contains__(self, key: object) -> bool:
        return key in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class FinishedPlanes:
    """By the names under which they were solved."""

    checkpoints: Checkpoints | None = None
    in_memory: bool = True  # the images are kept there too

    def find(self, name: str) -> Finished | None:
        """What an earlier run finished. All of it is read, which tests its checksums."""
        arrays = self.checkpoints.load(_stored(name)) if self.checkpoints else None
        if arrays is None or (found := unpacked(arrays)) is None:
            return None
        images = {key.removeprefix(_IMAGE): image for key, image in arrays.items() if key.startswith(_IMAGE)}
        return self._held(name, _with_images(found, images))

    def put(self, name: str, finished: Finished) -> Finished:
        """Save a plane in place of the checkpoint of its major cycles, and give what to hold of it."""
        if self.checkpoints is None:
            return finished
        images = {_IMAGE + key: image for key, image in finished.plane.images.items()}
        self.checkpoints.save(_stored(name), packed(_with_images(finished, {})) | images)
        Progress(self.checkpoints, name).discard()
        return self._held(name, finished)

    def _held(self, name: str, finished: Finished) -> Finished:
        if self.in_memory or self.checkpoints is None:
            return finished
        return _with_images(
            finished, StoredImages(self.checkpoints, _stored(name), tuple(finished.plane.images))
        )


def _stored(name: str) -> str:
    return f"finished-{name}"


def _with_images(finished: Finished, images: Mapping[str, Array]) -> Finished:
    return replace(finished, plane=replace(finished.plane, images=images))
