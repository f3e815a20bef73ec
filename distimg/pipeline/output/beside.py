"""The list of transmitters beside a filtered copy, in a folder that may hold other copies and other files.

OUT.transmitters.csv always belongs to OUT. transmitters.csv is a copy of it, where that name is free.
"""

import os
from pathlib import Path

from distimg.core.errors import InputError
from distimg.io.transmitters import HEADING
from distimg.pipeline.output.staging import SUMMARY, listed, writing

TRANSMITTERS = "transmitters.csv"


def own_list(output: Path) -> Path:
    """The file that no other output shares."""
    return output.with_name(f"{output.name}.{TRANSMITTERS}")


def check_beside(output: Path, overwrite: bool) -> None:
    """Refuse, before any work, to replace a file that is no list of transmitters."""
    own = own_list(output)
    if own.is_dir():
        raise InputError(
            f"{own}: is a folder, and the list of transmitters goes there; choose another output"
        )
    if os.path.lexists(own) and not overwrite and not (_content(own) or b"").startswith(HEADING.encode()):
        raise InputError(f"{own}: already exists; use --overwrite to replace it")


def write_beside(output: Path, text: str) -> list[Path]:
    """Gives the files that were written."""
    own, shared = own_list(output), output.with_name(TRANSMITTERS)
    free = not os.path.lexists(shared) or originals(output.parent) == [own]
    paths = [own, shared] if free else [own]
    for path in paths:
        partial = own.with_name(f".{own.name}.partial")
        with writing(path):
            try:
                partial.write_text(text, encoding="utf-8")
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
    return paths


def originals(folder: Path) -> list[Path]:
    """The outputs' own lists of which a folder's transmitters.csv is a copy. None are if `image` wrote it."""
    content = _content(folder / TRANSMITTERS)
    if content is None or TRANSMITTERS in listed(folder / SUMMARY):
        return []
    return [path for path in folder.glob(f"*.{TRANSMITTERS}") if _content(path) == content]


def _content(path: Path) -> bytes | None:
    try:
        return path.read_bytes() if path.is_file() else None
    except OSError:
        return None
