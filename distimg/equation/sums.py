"""Partial results that add."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import reduce
from typing import Any, Self, TypeVar

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Sum:
    """A dataclass that adds field by field, as `add` does."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(add(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


def add(first: Any, second: Any) -> Any:
    """Numbers and arrays add, lists join, dicts add by key, and None is nothing.

    Neither argument changes, as a task may run twice.
    """
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return {key: add(first.get(key), second.get(key)) for key in first | second}
    return first + second


def total(parts: Iterable[T | None]) -> T | None:
    """The sum of any number of partial results."""
    return reduce(add, parts, None)
