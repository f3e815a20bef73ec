"""Progress and log lines on standard error: bars on a terminal, plain lines off it."""

import logging
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from distimg.core.progress import Advance, log, showing

_QUIET_SECONDS = 10  # the longest that a log file goes without news of a step


@contextmanager
def reporting(*, quiet: bool = False, verbose: bool = False) -> Iterator[None]:
    """Show the package's log and progress while a command runs."""
    with ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)
        handler = _Lines()
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        stack.enter_context(showing(_Bars().step if sys.stderr.isatty() and not quiet else _logged_step))
        yield


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    """Print labelled values in two columns."""
    rows = list(facts)
    width = max(len(label) for label, _ in rows)
    for label, value in rows:
        say(f"{label:<{width}}  {value}")


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print right-aligned columns."""
    widths = [max(map(len, column)) for column in zip(heading, *rows, strict=True)]
    for row in (heading, *rows):
        say("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def print_warnings(warnings: Iterable[str]) -> None:
    """Print a run's warnings, after its results so that they are not scrolled away."""
    sys.stdout.flush()
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def say(text: str = "") -> None:
    """Print a result, whatever the terminal's encoding."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


class _Lines(logging.Handler):
    """Looks up sys.stderr for each line, as Rich replaces it to keep lines above the bars."""

    def emit(self, record: logging.LogRecord) -> None:
        clock = time.strftime("%H:%M:%S", time.localtime(record.created))
        level = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        print(f"{clock} {level}{self.format(record)}", file=sys.stderr, flush=True)


@contextmanager
def _logged_step(description: str, total: int) -> Iterator[Advance]:
    log.debug("%s", description)
    done, last = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > _QUIET_SECONDS:
            last = time.monotonic()
            log.info("%s: %d of %d", description, done, total)

    yield advance


class _Bars:
    """One bar per running step. The terminal is taken only while there is one."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self._lock = threading.Lock()
        self._progress = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )

    @contextmanager
    def step(self, description: str, total: int) -> Iterator[Advance]:
        with self._lock:
            task = self._progress.add_task(description, total=total)
            self._progress.start()

        def advance() -> None:
            # Dask's callbacks may come after an error or Ctrl-C has ended the step.
            with suppress(KeyError):
                self._progress.advance(task)

        try:
            yield advance
        finally:
            with self._lock:
                self._progress.remove_task(task)
                if not self._progress.tasks:
                    self._progress.stop()
