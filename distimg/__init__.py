"""Radio imaging with spatial filtering of interference."""

from distimg.core.version import __version__

__all__ = ["__version__"]
