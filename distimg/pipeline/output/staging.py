"""Output that appears whole or not at all, and never at the cost of an input or a stranger's file."""

import errno
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from distimg.core.errors import InputError
from distimg.io.cube.store import is_url
from distimg.io.locks import clear, reserved, workspace
from distimg.io.streaming import check_replaceable, is_dataset_or_empty, workspace_of

SUMMARY = "summary.json"
WORKSPACE = ".distimg-partial"
# Lists the files that are ours while a folder's products are being exchanged.
_JOURNAL = ".distimg-replacing"


def local_folder(name: str | Path) -> Path:
    """Refuse a URL, which `Path` would take for a folder such as `s3:`."""
    if is_url(name):
        raise InputError(f"{name}: the output must be a local folder, and this is a URL")
    return Path(name)


@contextmanager
def writing(target: Path) -> Iterator[None]:
    """Give a failure to write below `target` a message that names it and the cause."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # NumPy and casacore report a full disk without an error number.
        number = getattr(error, "errno", None)
        if number in (errno.ENOSPC, errno.EDQUOT) or (number is None and _is_full(target)):
            raise OSError(errno.ENOSPC, "cannot write: the disk or quota is full", str(target)) from error
        if number in (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENOENT):
            raise InputError(f"{target}: cannot write there: {os.strerror(number).lower()}") from error
        raise


@contextmanager
def staged_folder(
    folder: Path,
    names: Collection[str],
    *,
    overwrite: bool,
    inputs: Iterable[str | Path] = (),
    copies: Collection[str] = (),
) -> Iterator[Path]:
    """Yield an empty folder, whose content moves into `folder` if the block succeeds, summary.json last.

    `names` is everything that the block may write, and `copies` are files whose content is kept elsewhere.
    All refusals come before the block runs.
    """
    protect(inputs, folder, [folder / name for name in names])
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: the output must be a folder, and this is a file")
    with _made(folder), _scratch(folder) as stage:
        taken = sorted(
            name
            for name in set(names) - set(copies) - listed(folder / _JOURNAL)
            if os.path.lexists(folder / name)
        )
        if not overwrite and (folder / SUMMARY).exists():
            raise InputError(f"{folder}: already holds finished output; use --overwrite to replace it")
        if not overwrite and taken:
            raise InputError(f"{folder}: already holds {taken[0]}; use --overwrite to replace it")
        yield stage
        with writing(folder):
            _exchange(stage, folder, names)


def check_dataset(target: Path, *, overwrite: bool, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work, a place where a Measurement Set or cube must not or cannot be written."""
    protect(inputs, target, [target])
    if target.exists():
        check_replaceable(target, overwrite, is_dataset_or_empty(target))
    with _made(target.parent), writing(target):
        tempfile.TemporaryFile(dir=target.parent).close()


@contextmanager
def holding_dataset(target: Path) -> Iterator[None]:
    """Keep other runs from a Measurement Set or cube, from the start of the work that leads to it."""
    with _made(target.parent), _holding(workspace_of(target), target):
        yield


def holding_folder(folder: Path) -> AbstractContextManager[None]:
    """Keep other runs from an existing folder, also between the times that products are staged in it."""
    return _holding(folder / WORKSPACE, folder)


@contextmanager
def _holding(hidden: Path, target: Path) -> Iterator[None]:
    with ExitStack() as cleanup:
        with writing(target):
            cleanup.enter_context(reserved(hidden, target))
        yield


def protect(inputs: Iterable[str | Path], output: Path, replaced: list[Path]) -> None:
    """Refuse an output that lies inside an input, or of which a part that is `replaced` holds one."""
    place, targets = output.resolve(), [target.resolve() for target in replaced]
    for name in inputs:
        path = Path(name).resolve()
        if place.is_relative_to(path):
            raise InputError(f"{output}: the output would change the input {name}; choose another place")
        if any(path.is_relative_to(target) for target in targets):
            raise InputError(f"{output}: the output would replace the input {name}; choose another place")


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Create a folder, and take back the levels that are still empty at the end."""
    with writing(folder):
        new = [level for level in (folder, *folder.parents) if not level.exists()]
        folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        for level in new:
            with suppress(OSError):
                level.rmdir()


@contextmanager
def _scratch(target: Path) -> Iterator[Path]:
    """An empty folder for this process alone. What a killed run left in it is cleared."""
    path = target / WORKSPACE
    with ExitStack() as cleanup:
        with writing(target):
            cleanup.enter_context(workspace(path, target))
            clear(path)
            (path / "files").mkdir()
        yield path.absolute() / "files"


def _exchange(stage: Path, folder: Path, names: Collection[str]) -> None:
    new = sorted((path.name for path in stage.iterdir()), key=lambda name: name == SUMMARY)
    old = (listed(folder / SUMMARY) | listed(folder / _JOURNAL)) & set(names)
    ours = sorted(old | set(new), key=lambda name: name != SUMMARY)
    (stage / _JOURNAL).write_text(json.dumps({"files": ours}))
    (stage / _JOURNAL).replace(folder / _JOURNAL)
    for name in ours:
        _remove(folder / name)
    for name in new:
        (stage / name).replace(folder / name)
    (folder / _JOURNAL).unlink()


def listed(path: Path) -> set[str]:
    """The files that a summary or journal says were written by distimg."""
    try:
        return set(json.loads(path.read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _is_full(path: Path) -> bool:
    existing = next(level for level in (path, *path.absolute().parents) if level.exists())
    return shutil.disk_usage(existing).free < 2**20
