"""Radio imaging with spatial filtering of RFI. The functions are in docs/python.md."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from distimg.core.errors import InputError
from distimg.core.version import __version__

if TYPE_CHECKING:
    from distimg.api.verbs import cramer_rao_bound, demo, filter, image, ingest, inspect, simulate
    from distimg.core.geometry import Direction
    from distimg.io.cube.dataset import cube_from_covariances
    from distimg.pipeline.survey import run, submit

__all__ = [
    "Direction",
    "InputError",
    "__version__",
    "cramer_rao_bound",
    "cube_from_covariances",
    "demo",
    "filter",
    "image",
    "ingest",
    "inspect",
    "run",
    "simulate",
    "submit",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Direction": "core.geometry",
    "cube_from_covariances": "io.cube.dataset",
    **dict.fromkeys(["cramer_rao_bound", "demo", "filter", "image", "ingest", "inspect"], "api.verbs"),
    **dict.fromkeys(["run", "submit"], "pipeline.survey"),
}


class _Simulate(ModuleType):
    """`distimg.simulate` names both a subpackage and a verb, so the subpackage can be called."""

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return importlib.import_module("distimg.api.verbs").simulate(*arguments, **keywords)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "simulate":
            return importlib.import_module("distimg.simulate")
        if name not in _HOMES:
            raise AttributeError(f"module 'distimg' has no attribute '{name}'")
        return getattr(importlib.import_module(f"distimg.{_HOMES[name]}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        # Python binds a subpackage here whenever it is first imported.
        if name == "simulate" and isinstance(value, ModuleType):
            value.__class__ = _Simulate
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*vars(self), *__all__})


sys.modules[__name__].__class__ = _Package
