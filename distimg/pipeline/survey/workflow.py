"""Workflow files. Everything that can be refused without reading data is refused here."""

import glob
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

from distimg.core.dashboard import DashboardOptions
from distimg.core.errors import InputError, did_you_mean
from distimg.core.options import ImageOptions, Options, Resources
from distimg.io.cube.store import is_url
from distimg.io.text import read_toml
from distimg.pipeline.batch.site import SurveyOptions
from distimg.pipeline.output.staging import SUMMARY, listed

Group = TypeVar("Group", bound=Options)

FILES = (
    "cube.fits",
    "image.fits",
    "image_pb.fits",
    "primary_beam.fits",
    "sources.csv",
    "sources.txt",
    "report.html",
    SUMMARY,
)
_KEYS = ("inputs", "output", "parallel", "image", "cluster")
_IMAGE_GROUPS = (ImageOptions, Resources, DashboardOptions)


@dataclass(frozen=True)
class Workflow:
    """A checked workflow file, with every path absolute."""

    path: Path
    subbands: dict[str, str]  # name: path or URL, in the order of the file
    output: Path
    image: ImageOptions
    resources: Resources
    dashboard: DashboardOptions
    parallel: int | None
    cluster: dict[str, Any]  # the [cluster] table, for `submit`

    @property
    def state(self) -> Path:
        """The hidden folder of the lock, the checkpoints and the jobs' keys."""
        return self.output / ".distimg-survey"


def read_workflow(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Workflow:
    """Read and check a workflow. `overrides` are options that take the place of the file's."""
    where, file = str(path), Path(os.path.abspath(path))  # noqa: PTH100 - a link's own folder is the base
    tables = read_toml(path)
    _check_keys(tables, where)
    output = _absolute(file.parent, _text(tables, "output", where))
    subbands = _named(_expand(tables["inputs"], file.parent, output, where), where)
    _check_output(output, subbands, where)
    groups = _groups(_table(tables, "image", where), _IMAGE_GROUPS, f"{where}, [image]", file.parent)
    groups[SurveyOptions] = SurveyOptions.parse({"parallel": tables.get("parallel")}, where)
    given = _groups(overrides or {}, (*_IMAGE_GROUPS, SurveyOptions), "", Path.cwd())
    if given[Resources].scheduler:
        groups[Resources] = Resources.parse({})  # the file's describe a local run
    for kind, options in given.items():
        groups[kind] = groups[kind].model_copy(update=options.model_dump(exclude_unset=True))
    return Workflow(
        path=file,
        subbands=subbands,
        output=output,
        image=groups[ImageOptions],
        resources=groups[Resources],
        dashboard=groups[DashboardOptions],
        parallel=groups[SurveyOptions].parallel,
        cluster=_table(tables, "cluster", where),
    )


def _check_keys(tables: Mapping[str, Any], where: str) -> None:
    options = {name for group in _IMAGE_GROUPS for name in group.model_fields}
    for key in sorted(tables.keys() - set(_KEYS)):
        hint = did_you_mean(key.lower(), _KEYS, f"the keys are {', '.join(_KEYS)}")
        if key.replace("-", "_") in options:
            hint = "; it belongs under [image]"
        raise InputError(f"{where}: unknown key '{key}'{hint}")
    for table in ("image", "cluster"):
        for key in sorted(_table(tables, table, where).keys() & set(_KEYS)):
            raise InputError(f"{where}: '{key}' belongs at the top, before [{table}]")
    for key, example in (("inputs", '["data/sb*.ms"]'), ("output", '"survey"')):
        if key not in tables:
            raise InputError(f"{where}: '{key}' is missing; add a line such as {key} = {example}")


def _table(tables: Mapping[str, Any], key: str, where: str) -> dict[str, Any]:
    if not isinstance(table := tables.get(key, {}), dict):
        raise InputError(f"{where}: '{key}' must be a table, headed [{key}]")
    return table


def _text(tables: Mapping[str, Any], key: str, where: str) -> str:
    text = tables[key]
    if not isinstance(text, str) or not text.strip() or "\0" in text or is_url(text):
        raise InputError(f"{where}: '{key}' must be the name of a local folder, not {text!r}")
    return text


def _groups(
    table: Mapping[str, Any], kinds: tuple[type[Options], ...], where: str, base: Path
) -> dict[type[Options], Any]:
    """Share one table among option groups."""
    values = {name.replace("-", "_"): value for name, value in table.items()}
    if isinstance(values.get("no_report"), bool):
        values["report"] = not values.pop("no_report")
    known = [name for kind in kinds for name in kind.model_fields]
    for name in sorted(values.keys() - set(known)):
        hint = did_you_mean(name.lower(), known)
        raise InputError(f"{where}{': ' if where else ''}unknown option '{name}'{hint}")
    shares = {kind: {name: values[name] for name in values if name in kind.model_fields} for kind in kinds}
    return {kind: _anchored(kind.parse(share, where), base, where) for kind, share in shares.items()}


def _anchored(options: Group, base: Path, where: str) -> Group:
    paths = {name: _absolute(base, value) for name, value in options if isinstance(value, Path)}
    for name, path in paths.items():
        if isinstance(options, ImageOptions) and not os.path.exists(path):  # noqa: PTH110 - never raises
            raise InputError(f"{where}{': ' if where else ''}option '{name}': {path}: no such file")
    return options.model_copy(update=paths)


def _absolute(base: Path, name: str | Path) -> Path:
    path = base / os.path.expanduser(name)  # noqa: PTH111 - leaves an unknown ~user as it is
    return path.resolve() if ".." in path.parts else path


def _expand(patterns: Any, base: Path, output: Path, where: str) -> list[str]:
    patterns = [patterns] if isinstance(patterns, str) else patterns
    if not isinstance(patterns, list) or not patterns or not all(isinstance(p, str) and p for p in patterns):
        raise InputError(
            f"""{where}: 'inputs' must be a list of files or patterns, such as ["data/sb*.ms"]"""
        )
    found: list[str] = []
    for pattern in patterns:
        matches = _remote(pattern, where) if is_url(pattern) else _local(pattern, base, output)
        if not matches:
            place = "" if is_url(pattern) or Path(pattern).is_absolute() else f" in {base}"
            raise InputError(f"{where}: input '{pattern}' matches no file{place}")
        found += sorted(matches, key=_natural)
    return list(dict.fromkeys(found))


def _local(pattern: str, base: Path, output: Path) -> list[str]:
    if "\0" in pattern:
        return []
    literal = _absolute(base, pattern)
    if os.path.lexists(literal):  # a real name may hold [ and ]
        return [str(literal)]
    names = glob.glob(os.path.expanduser(pattern), root_dir=base, recursive=True)  # noqa: PTH111, PTH207
    return [str(path) for name in names if not _is_product(path := _absolute(base, name), output)]


def _is_product(path: Path, output: Path) -> bool:
    """The output folder, or what a run wrote in it, which a pattern with ** would match on resuming."""
    return path == output or (path.is_relative_to(output) and path.name in listed(path.parent / SUMMARY))


def _remote(pattern: str, where: str) -> list[str]:
    import fsspec

    if not glob.has_magic(pattern):
        return [pattern.rstrip("/")]
    try:
        system, path = fsspec.url_to_fs(pattern.rstrip("/"))
        return [system.unstrip_protocol(name) for name in system.glob(path)]
    except (ImportError, OSError, ValueError) as error:
        raise InputError(f"{where}: input '{pattern}': {error}") from None


def _natural(name: str) -> list[Any]:
    """Sorts sb2 before sb10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))]


def _named(inputs: list[str], where: str) -> dict[str, str]:
    subbands: dict[str, str] = {}
    taken: dict[str, str] = {}
    for source in inputs:
        name = PurePosixPath(source).stem
        if not name or name.startswith(".") or name.lower() in FILES:
            raise InputError(f"{where}: {source} cannot have the product folder '{name}'; rename it")
        # Some file systems ignore letter case.
        if (other := taken.setdefault(name.casefold(), source)) != source:
            raise InputError(
                f"{where}: {other} and {source} would share the product folder '{name}'; "
                "rename one, or link to it under another name"
            )
        subbands[name] = source
    return subbands


def _check_output(output: Path, subbands: Mapping[str, str], where: str) -> None:
    if os.path.isfile(output):  # noqa: PTH113 - never raises
        raise InputError(f"{where}: the output {output} must be a folder, and this is a file")
    for name, source in subbands.items():
        if not is_url(source) and (output / name).resolve().is_relative_to(Path(source).resolve()):
            raise InputError(f"{where}: the output {output} would change the input {source}")
