"""The verbs. Options are keywords, named as on the command line with _ for -."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import xarray as xr

from distimg.api.datasets import inspection_dataset, products_dataset, sources_dataset
from distimg.core.arrays import Array
from distimg.core.dashboard import DashboardOptions
from distimg.core.errors import InputError
from distimg.core.options import FilterOptions, ImageOptions, Options, ReadOptions, Resources
from distimg.core.runtime import Runtime
from distimg.io.cube.dataset import to_dataset
from distimg.io.inputs import open_observation
from distimg.io.scene import read_scene
from distimg.io.voltages import VoltageOptions
from distimg.pipeline.bounds import scene_bounds
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.convert.commands import Destination, open_for_ingest
from distimg.pipeline.convert.filter_command import filter_inputs
from distimg.pipeline.imaging.demo import demo_to_folder, run_demo
from distimg.pipeline.imaging.run import image_observation, image_to_folder
from distimg.pipeline.inspection import inspect_observation
from distimg.pipeline.output.files import plain
from distimg.pipeline.output.staging import local_folder
from distimg.simulate import Scene
from distimg.simulate import simulate as observe

Input: TypeAlias = str | Path | xr.Dataset
Inputs: TypeAlias = Input | Sequence[Input]
Output: TypeAlias = str | Path | None
Group = TypeVar("Group", bound=Options)


def image(inputs: Inputs, output: Output = None, *, overwrite: bool = False, **options: Any) -> xr.Dataset:
    """Filter, image and deconvolve files or cubes. With `output`, also write that folder of products.

    The result has the images (frequency, y, x), the source table (source), any gains, and the
    content of summary.json as `attrs["summary"]`.
    """
    cluster = _cluster(options)
    settings, given = ImageOptions.parse(options), _listed(inputs)
    paths = [name for name in given if isinstance(name, str | Path)]
    folder = None if output is None else local_folder(output)
    with cluster as runtime:
        if folder is None:
            products = image_observation(open_observation(given, settings), settings, runtime, paths)
        else:
            products = image_to_folder(
                given, folder, settings, runtime, overwrite=overwrite, in_memory=True, behind=_stores(given)
            )
    return products_dataset(products)


def filter(inputs: Inputs, output: Output = None, *, overwrite: bool = False, **options: Any) -> xr.Dataset:
    """The lazy cube with its RFI removed. With `output` (.ms or .zarr), also write it.

    It takes the options of `image`, and `output_column`. `attrs["summary"]` says what was done. A cube
    holds one field, so of a Measurement Set that is copied with several, the first is returned.
    """
    cluster = _cluster(options)
    settings, given = FilterOptions.parse(options), _listed(inputs)
    destination = Destination.checked(output, overwrite, given + _stores(given), settings) if output else None
    with cluster as runtime:
        open_result, summary = filter_inputs(given, settings, runtime, destination)
    cube = to_dataset(open_result()).assign_attrs(summary=plain(summary))
    if destination:
        cube.encoding["source"] = destination.place
    return cube


def ingest(
    inputs: Inputs | Array,
    output: Output = None,
    *,
    overwrite: bool = False,
    cross_hands: bool = False,
    **options: Any,
) -> xr.Dataset:
    """The lazy cube of telescope files or antenna voltages; with `output`, stored and read from there."""
    cluster, recording = _cluster(options), _take(options, VoltageOptions)
    settings, given = ReadOptions.parse(options), _listed(inputs, arrays=True)
    observation = open_for_ingest(given, settings, recording, cross_hands)
    if output is None:
        return to_dataset(observation)
    destination = Destination.checked(output, overwrite, given + _stores(given), settings, recording)
    with cluster:
        destination.write(observation)
    return _reopened(destination)


def simulate(
    scene: str | Path | Mapping[str, Any] | Scene,
    output: Output = None,
    *,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """The lazy cube of a scene, a TOML file or a dict; with `output`, stored and read from there."""
    cluster = _cluster_only(options)
    observation = observe(_scene(scene))
    if output is None:
        return to_dataset(observation)
    destination = Destination.checked(output, overwrite, [scene])
    with cluster:
        destination.write(observation, repeat=True)
    return _reopened(destination)


def inspect(inputs: Inputs, **options: Any) -> xr.Dataset:
    """Eigenvalues of a sample of the data. `attrs["summary"]` is what `distimg inspect --json` prints."""
    return inspection_dataset(
        inspect_observation(open_observation(_listed(inputs), ReadOptions.parse(options)))
    )


def demo(output: Output = None, *, overwrite: bool = False, **options: Any) -> xr.Dataset:
    """Two simulated scenes: the first one's filtered run as from `image`, and the other runs' images."""
    folder = local_folder(output) if output else None
    with _cluster_only(options) as runtime:
        runs = demo_to_folder(folder, runtime, overwrite=overwrite) if folder else run_demo(runtime)
    result = products_dataset(runs.pop("filtered"))
    images = {name: products_dataset(products)["image"] for name, products in runs.items()}
    # The smeared mast's scene has a grid of its own.
    own = {name: f"smeared_{name}" for name in ("frequency", "y", "x", "l", "m")}
    return result.assign(
        {name: each.rename(own) if name.startswith("smeared_") else each for name, each in images.items()}
    )


def cramer_rao_bound(scene: str | Path | Mapping[str, Any] | Scene) -> xr.Dataset:
    """The source table of a scene, with the least errors that an unbiased estimator can have."""
    return sources_dataset(scene_bounds(_scene(scene)))


def _scene(scene: str | Path | Mapping[str, Any] | Scene) -> Scene:
    if isinstance(scene, str | Path):
        return read_scene(scene)
    return scene if isinstance(scene, Scene) else Scene.parse(scene)


def _cluster(options: dict[str, Any]) -> AbstractContextManager[Runtime]:
    """Take out the keywords that say where to compute. Nothing starts until the result is entered."""
    return connect(_take(options, Resources), _dashboard(options))


def _cluster_only(options: dict[str, Any]) -> AbstractContextManager[Runtime]:
    """The same for a verb that has no other options, so that any other keyword is refused."""
    dashboard = _dashboard(options)
    return connect(Resources.parse(options), dashboard)


def _dashboard(options: dict[str, Any]) -> DashboardOptions:
    """Off unless asked for: a script's calls are many and short."""
    options.setdefault("dashboard", options.get("dashboard_address") is not None)
    return _take(options, DashboardOptions)


def _take(options: dict[str, Any], group: type[Group]) -> Group:
    return group.parse({name: options.pop(name) for name in group.model_fields if name in options})


def _listed(inputs: Any, *, arrays: bool = False) -> list[Any]:
    given = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    for each in given:
        if not (isinstance(each, str | Path | xr.Dataset) or (arrays and hasattr(each, "shape"))):
            raise InputError(f"inputs must be a path, a cube or a list of them, not {type(each).__name__}")
    return given


def _stores(inputs: list[Any]) -> list[Any]:
    """The files behind lazy datasets, which are inputs too."""
    sources = (given.encoding.get("source") for given in inputs if isinstance(given, xr.Dataset))
    return [source for source in sources if source]


def _reopened(destination: Destination) -> xr.Dataset:
    cube = to_dataset(open_observation([destination.place], ReadOptions.parse({}), cross_hands=True))
    cube.encoding["source"] = destination.place
    return cube
