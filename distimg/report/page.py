"""Self-contained HTML pages, from the templates beside this file."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import jinja2

from distimg.core.version import __version__


@dataclass(frozen=True)
class Chart:
    """A plot, with what it shows and how to read it."""

    title: str
    caption: str
    url: str


@dataclass(frozen=True)
class Cell:
    """Of a table, with the number by which it is sorted."""

    text: str
    order: float


def render(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped."""
    return _environment().get_template(template).render(version=__version__, **values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("distimg.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["split_at_flags"] = re.compile(r"(?<!\S)(--[a-z][a-z-]{0,23})").split
    return environment
