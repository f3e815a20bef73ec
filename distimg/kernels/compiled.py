"""Compiling loops. numba is slow to import, so modules that use this are imported when first needed."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class _Cache(FunctionCache):
    """numba's own loads the whole compiler, and SciPy with it, though machine code needs only the runtime."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with suppress(AttributeError, OSError):  # as under a numba that has renamed this
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that releases the GIL, may reorder its sums, and is cached on disk where that can be."""
    loop = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # nowhere to write the cache
        loop._cache = _Cache(function)
    return loop


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only compiled loops call, which is quicker to compile. It is cached with them."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a few lines within an inner loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
