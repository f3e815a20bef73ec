"""What a run's result depends on, so that old results are never mixed with new ones."""

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from distimg.core.errors import InputError
from distimg.core.options import ImageOptions
from distimg.core.version import __version__
from distimg.io.cube.store import is_url
from distimg.io.lofar.settings import sidecars
from distimg.io.ms.storage import stored_in

Fingerprint = dict[str, Any]

# casacore writes its lock file even when it only reads.
_IGNORED = ("table.lock",)
_REMOTE_STAMPS = ("size", "ETag", "etag", "md5Hash", "LastModified", "last_modified", "mtime", "created")


def settings_of(options: ImageOptions) -> Fingerprint:
    """The options. A file that an option names counts by its content, not its place.

    The version and the defaults are left out, so that a later release with more options can resume.
    """
    values = options.model_dump(mode="json", exclude_defaults=True)
    for name, value in options:
        if isinstance(value, Path):
            values[name] = _content(value)
    return values


def fingerprint(source: str, settings: Fingerprint) -> Fingerprint:
    """The settings, and a digest of the names, sizes and times of the input's files.

    Reading a night's data to hash it would take as long as a major cycle.
    """
    try:
        return {**settings, "input": digest(_files(source))}
    except (ImportError, OSError, ValueError) as error:
        return {**settings, "input": f"unreadable: {type(error).__name__}"}  # the reader will say why


def run_fingerprint(inputs: Sequence[Any], options: ImageOptions) -> Fingerprint | None:
    """Of a single run, which resumes only from the same places and under the same code.

    None if a change could not be told, as in an input that is in memory or an option that names a pipe.
    """
    named = [value for _, value in options if isinstance(value, Path)]
    if not all(isinstance(name, str | Path) for name in inputs):
        return None
    try:
        if not all(path.is_file() or path.is_dir() for path in named):
            return None
        files = [[[place, _files(place, strict=True)] for place in _places(str(name))] for name in inputs]
        return {**settings_of(options), "input": digest(files), "version": code_version()}
    except (ImportError, OSError, ValueError):
        return None  # the reader will say why


@cache
def code_version() -> str:
    """The version and a digest of the source, as a checkout changes between releases."""
    root, source = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        source.update(path.read_bytes())
    return f"{__version__}+{source.hexdigest()[:8]}"


def digest(value: Any) -> str:
    """A short hash of JSON values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def difference(old: Fingerprint, new: Fingerprint) -> str:
    """What changed, in words."""
    changes = []
    for name in sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name)):
        default = getattr(ImageOptions.model_fields.get(name), "default", None)
        before, after = old.get(name, default), new.get(name, default)
        if name == "input":
            changes.append("the input was modified")
        elif f"{before}{after}".count("sha256:") == 2:
            changes.append(f"the {name} file was modified")
        else:
            changes.append(f"{name} was {json.dumps(before)} and is now {json.dumps(after)}")
    return ", ".join(changes)


def _content(path: Path) -> str:
    if path.is_dir():
        return f"sha256:{digest(sorted(_local(str(path))))}"
    try:
        with path.open("rb") as file:
            return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:32]}"
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def _places(source: str) -> list[str]:
    """An input, and the other tables in which a Measurement Set keeps its values."""
    if is_url(source):
        return [source]
    path = Path(source)
    others = (place for place in stored_in(path) if not place.is_relative_to(path.resolve()))
    return [str(path.absolute()), *sorted(map(str, others))]


def _files(source: str, strict: bool = False) -> list[tuple[Any, ...]]:
    return sorted(_remote(source) if is_url(source) else _local(source, strict))


def _local(source: str, strict: bool = False) -> Iterator[tuple[Any, ...]]:
    """`strict` adds the time of the last change, which no copy keeps and no program can set back."""
    root = Path(source)
    if root.is_dir():
        walk = os.walk(root, followlinks=True)
        files = [Path(folder, name) for folder, _, names in walk for name in names if name not in _IGNORED]
    else:
        files = [root, *sidecars(root)]
    for path in files:
        status = path.stat()
        yield os.path.relpath(path, root), status.st_size, status.st_mtime_ns, *[status.st_ctime_ns] * strict


def _remote(url: str) -> Iterator[tuple[str, ...]]:
    import fsspec

    system, root = fsspec.url_to_fs(url)
    system.invalidate_cache()
    for name, info in system.find(root, detail=True).items():
        yield name.removeprefix(root), *(str(info.get(key)) for key in _REMOTE_STAMPS)
