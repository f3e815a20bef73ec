"""Stopping a run in good order."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

# Seconds until a lost interrupt is sent again: time enough for a finaliser to return.
AGAIN = 0.02


@contextmanager
def tidy_on_sigterm() -> Iterator[None]:
    """Unwind as for Ctrl-C, which removes unfinished output, and only then die of the signal."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ours = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    received = threading.Event()

    def unwind(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one kills at once
        received.set()
        raise KeyboardInterrupt

    def repeat() -> None:
        number = signal.SIGINT
        if received.is_set():
            number = signal.SIGTERM
            signal.signal(number, unwind)
        # Not at once, as this too runs where an exception is dropped.
        threading.Timer(AGAIN, _interrupt, [number]).start()

    if ours:
        signal.signal(signal.SIGTERM, unwind)
    try:
        with _on_lost_interrupt(repeat):
            yield
    finally:
        if signal.getsignal(signal.SIGTERM) is unwind:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if received.is_set():
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def _on_lost_interrupt(call: Callable[[], None]) -> Iterator[None]:
    """Python drops an interrupt that falls in a finaliser, as of Dask's futures, and the run would go on."""
    before = sys.unraisablehook

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        if lost.exc_type is KeyboardInterrupt:
            call()
        else:
            before(lost)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = before


def _interrupt(number: signal.Signals) -> None:
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)  # which also ends a wait
    else:
        signal.raise_signal(number)


@contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """Put off Ctrl-C. Threads and processes that start meanwhile never get it, and are stopped by us."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # which lets the signal through again when it first runs
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
