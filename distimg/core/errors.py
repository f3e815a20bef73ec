"""Errors that the command line reports without a traceback."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input or usage. The message names the file and the cause; the exit status is 2."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra ({error}). "
            f"In the distimg checkout, run: pip install '.[{extra}]'"
        ) from error
