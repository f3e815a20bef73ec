"""One imaging run, from files to a folder of products."""

import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from distimg.core.observation import Observation
from distimg.core.options import ImageOptions, Options, flag_words
from distimg.core.products import Products
from distimg.core.progress import collected_warnings
from distimg.core.runtime import Runtime
from distimg.core.version import __version__
from distimg.io.emptiness import naming_a_dead_feed
from distimg.io.inputs import open_observation
from distimg.pipeline.imaging.products import make_products
from distimg.pipeline.output.beside import TRANSMITTERS, originals
from distimg.pipeline.output.files import FILES, write_products, write_summary
from distimg.pipeline.output.staging import WORKSPACE, staged_folder, writing
from distimg.pipeline.resume.runs import resumable
from distimg.pipeline.unused import unused_options

Inputs = Sequence[str | Path]


def image_to_folder(
    inputs: Sequence[Any],
    folder: str | Path,
    options: ImageOptions,
    runtime: Runtime,
    *,
    overwrite: bool = False,
    command: str = "",
    in_memory: bool = False,
    behind: Inputs = (),
) -> Products:
    """Image the inputs as one observation, and write the products into `folder`. A killed run resumes.

    The result's images can be used only if they are wanted `in_memory`. Inputs may be datasets, with the
    files that are `behind` them.
    """
    started, folder = time.perf_counter(), Path(folder)
    paths = [name for name in inputs if isinstance(name, str | Path)]
    with (
        output_folder(folder, [*paths, *behind], options, overwrite) as stage,
        resumable(folder / WORKSPACE, folder, inputs, options) as checkpoints,
    ):
        observation, runtime = open_observation(inputs, options), replace(runtime, checkpoints=checkpoints)
        products = image_observation(observation, options, runtime, paths, in_memory=in_memory)
        if len(paths) == len(inputs):
            products.summary["command"] = command or command_line(paths, folder, options)
        save(products, stage, folder, started, report=options.report)
    return products


def image_observation(
    observation: Observation,
    options: ImageOptions,
    runtime: Runtime,
    inputs: Inputs = (),
    *,
    in_memory: bool = False,
) -> Products:
    """As `make_products`, with the record of the run in the summary."""
    started = time.perf_counter()
    with collected_warnings() as of_files:
        known = prior_knowledge(options)
    with naming_a_dead_feed(observation):
        products = make_products(observation, options, runtime, in_memory=in_memory, **known)
    products.summary["warnings"] += [*of_files, *unused_options(options)]
    products.summary.update(
        seconds=round(time.perf_counter() - started, 3),
        version=__version__,
        inputs=[str(name) for name in inputs],
        options=options.model_dump(mode="json"),
    )
    return products


def prior_knowledge(options: ImageOptions) -> dict[str, Any]:
    """The `sky` and `mask` arguments of the pipeline, from the files that the options name."""
    known: dict[str, Any] = {}
    if options.sky_model is not None:
        from distimg.io.skymodel import read_sky_model

        known["sky"] = read_sky_model(options.sky_model)
    if options.mask is not None:
        from distimg.io.mask import read_mask

        known["mask"] = read_mask(options.mask)
    return known


@contextmanager
def output_folder(folder: Path, inputs: Inputs, options: Options, overwrite: bool) -> Iterator[Path]:
    """The staging folder of an imaging run."""
    read, copies = files_read(inputs, options), [TRANSMITTERS] if originals(folder) else []
    with staged_folder(folder, FILES, overwrite=overwrite, inputs=read, copies=copies) as stage:
        yield stage


def save(products: Products, stage: Path, folder: Path, started: float, *, report: bool) -> None:
    """Write the products of a run that began at `started` into the stage of `folder`."""
    with writing(folder):
        write_products(products, stage, report=report)
        products.summary["seconds"] = round(time.perf_counter() - started, 3)
        write_summary(products.summary, stage)


def files_read(inputs: Inputs, options: Options) -> Inputs:
    """The inputs, and the files that options name."""
    return [*inputs, *(value for _, value in options if isinstance(value, Path))]


def command_line(inputs: Inputs, output: str | Path, options: Options) -> str:
    """The shell command that does the same run."""
    words = ["distimg", "image", *map(str, inputs), "-o", str(output)]
    for name, value in options.model_dump(mode="json", exclude_defaults=True).items():
        words += flag_words(name, value)
    return shlex.join(words)
