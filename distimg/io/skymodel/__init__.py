"""Source lists: makesourcedb (DP3, WSClean), OSKAR and CSV; see docs/text-formats.md."""

from pathlib import Path

from distimg.core.errors import InputError
from distimg.core.progress import log
from distimg.core.sky import Source
from distimg.io.skymodel.columns import read_columns, write_csv
from distimg.io.skymodel.makesourcedb import has_format_line, read_makesourcedb, write_makesourcedb
from distimg.io.text import read_text

__all__ = ["read_sky_model", "write_csv", "write_makesourcedb"]


def read_sky_model(path: str | Path) -> list[Source]:
    """The sources of a list in any of the formats, which are told apart by content."""
    text = read_text(path)
    entries = (read_makesourcedb if has_format_line(text) else read_columns)(text, Path(path))
    sources = [entry for entry in entries if isinstance(entry, Source)]
    if skipped := [entry for entry in entries if isinstance(entry, str)]:
        if not sources:
            raise InputError(f"{skipped[0]}: the flux is NaN, as it is for every source")
        log.warning("%s: the flux is NaN; left out %d such sources", skipped[0], len(skipped))
    return sources
