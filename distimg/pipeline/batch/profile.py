"""A site profile: from its file, the workflow's [cluster] table and flags, each over the one before."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distimg.core.errors import InputError
from distimg.core.text.units import format_bytes, parse_bytes
from distimg.io.text import read_toml
from distimg.pipeline.batch.site import Site
from distimg.pipeline.cluster import budget
from distimg.pipeline.survey.workflow import Workflow

# The first node of a self-contained job also holds the scheduler and the client.
HEAD_BYTES = 800_000_000
LONGEST_WARNING = 65535  # seconds: the most that sbatch's --signal takes
_ROUND_UP = 50_000_000  # bytes, so that an amount that is shown to 0.1 GB is still enough


def read_site(workflow: Workflow, file: str | Path | None, overrides: Mapping[str, Any]) -> Site:
    """The checked profile. `file` takes the place of the table's `site`."""
    table, where = dict(workflow.cluster), f"{workflow.path}, [cluster]"
    named = table.pop("site", None)
    if named is not None and not isinstance(named, str):
        raise InputError(f"{where}: 'site' must be the name of a file, not {named!r}")
    if file is None and named is not None:
        file = workflow.path.parent / os.path.expanduser(named)  # noqa: PTH111 - never raises
    layers = [(read_toml(file), str(file))] if file is not None else []
    values: dict[str, Any] = {}
    for layer, source in [*layers, (table, where), (dict(overrides), "")]:
        if "memory" in layer:
            raise InputError(f"{source or 'submit'}: a job's memory is given as node_memory")
        values |= Site.parse(layer, source).model_dump(exclude_unset=True)
    return _checked(Site.parse(values), str(workflow.path))


def worker_bytes(site: Site) -> int:
    """The memory limit of one worker process."""
    return (parse_bytes(site.node_memory) - _head(site)) // site.processes


def _head(site: Site) -> int:
    return HEAD_BYTES if site.mode == "job" else 0


def _checked(site: Site, where: str) -> Site:
    if site.processes > site.cores:
        raise InputError(f"{where}: {site.processes} processes do not fit on {site.cores} cores")
    if site.host and site.interface:
        raise InputError(f"{where}: give the scheduler's host or its interface, not both")
    if site.warning_seconds >= site.limit_seconds:
        raise InputError(f"{where}: the warning must be shorter than the walltime of {site.walltime}")
    if site.warning_seconds > LONGEST_WARNING:
        raise InputError(f"{where}: the warning can be at most {LONGEST_WARNING // 3600}h")
    if worker_bytes(site) < budget.LEAST_WORKER_LIMIT:
        needed = format_bytes(_head(site) + site.processes * budget.LEAST_WORKER_LIMIT + _ROUND_UP)
        raise InputError(f"{where}: node_memory {site.node_memory} is too little: a node needs {needed}")
    return site
