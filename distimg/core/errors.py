"""Errors that the command line reports without a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class InputError(ValueError):
    """Bad input or usage. The message names the file and the cause; the exit status is 2."""


class NoData(InputError):
    """The selection is sound, but has no usable baselines. Other windows of the file may have some."""


class TooLittleMemory(InputError):
    """The work would fit in more memory."""


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """The end of a message about an unknown word: the closest known one, if any is close."""
    close = difflib.get_close_matches(word, list(known), 1)
    return f"; did you mean '{close[0]}'?" if close else f"; {otherwise}" if otherwise else ""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f"In the distimg checkout, run: pip install '.[{extra}]'"
        ) from error
