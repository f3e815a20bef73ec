"""The lock that keeps a second run away from a survey."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distimg.core.errors import InputError
from distimg.io.locks import try_lock
from distimg.pipeline.output.staging import writing


@contextmanager
def locked(state: Path) -> Iterator[None]:
    """Hold the lock of a survey's hidden folder. The system releases it when the process dies."""
    with writing(state.parent):
        state.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(state / "lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if not try_lock(descriptor, state.parent):
            owner = os.read(descriptor, 200).decode(errors="replace").strip()
            raise InputError(f"{state.parent}: another distimg run is writing there ({owner})")
        with suppress(OSError):  # only for the message above
            os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".ljust(200).encode())
        yield
    finally:
        os.close(descriptor)
