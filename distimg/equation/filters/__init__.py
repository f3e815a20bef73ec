"""The spatial filters. `--filter NAME` is the class `Filter` of the module NAME here."""

from importlib import import_module

from distimg.equation.filters.base import SpatialFilter


def choose_filter(name: str, rank: int | None) -> SpatialFilter | None:
    """The filter of a name that `ImageOptions` allows. A rank of None is counted in each matrix."""
    return None if name == "none" else import_module(f"{__name__}.{name}").Filter(rank)
