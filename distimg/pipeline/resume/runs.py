"""The checkpoints of one `image` or `filter`, which the same command finds again."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from distimg.core.errors import InputError
from distimg.core.options import ImageOptions
from distimg.core.progress import log
from distimg.io.locks import CHECKPOINTS
from distimg.pipeline.output.staging import writing
from distimg.pipeline.resume.checkpoints import CheckpointStore
from distimg.pipeline.resume.fingerprint import Fingerprint, difference, digest, run_fingerprint

_FINGERPRINT = "fingerprint.json"


@contextmanager
def resumable(
    workspace: Path, output: str | Path, inputs: Sequence[Any], options: ImageOptions
) -> Iterator[CheckpointStore | None]:
    """The store in an output's workspace, whose lock the caller holds. None if the inputs are no files.

    It outlives a run that is killed, is stopped or fails. Whatever puts the output in place removes it.
    """
    if (mine := run_fingerprint(inputs, options)) is None:
        yield None
        return
    folder = workspace.absolute() / CHECKPOINTS
    with writing(Path(output)):
        resumed = _take_over(folder, mine, output)
    try:
        yield CheckpointStore(folder, digest(mine))
    except BaseException as error:
        # A refusal, such as of too little memory, must not cost the work of the runs before.
        if not (resumed or (_holds_work(folder) and not isinstance(error, InputError))):
            shutil.rmtree(folder, ignore_errors=True)
        else:
            log.info("The same command resumes from %s; delete that to give up the run", workspace)
        raise


def _take_over(folder: Path, mine: Fingerprint, output: str | Path) -> bool:
    """Clear what is of no use to this run. Says whether anything is left."""
    theirs = None
    with suppress(OSError, ValueError):
        theirs = json.loads((folder / _FINGERPRINT).read_text(encoding="utf-8"))
    if theirs == mine:
        for path in folder.glob("*.partial"):
            path.unlink(missing_ok=True)
        return _holds_work(folder)
    if isinstance(theirs, dict) and _holds_work(folder):
        log.info("%s: starting afresh, as since the unfinished run %s", output, difference(theirs, mine))
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(exist_ok=True)
    (folder / _FINGERPRINT).write_text(json.dumps(mine), encoding="utf-8")
    return False


def _holds_work(folder: Path) -> bool:
    return any(folder.glob("*.npz"))
