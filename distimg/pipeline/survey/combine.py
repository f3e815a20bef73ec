"""The subbands' images as a cube on a common beam, and as one noise-weighted image."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.observation import Header
from distimg.core.products import Plane, stokes_name
from distimg.core.progress import step
from distimg.core.runtime import Runtime
from distimg.equation.sums import add
from distimg.graph.tree import Call, Submitter
from distimg.io.fits import write_fits
from distimg.kernels.restoring import robust_rms
from distimg.kernels.smoothing import common_beam
from distimg.pipeline.cluster.pool import Pool, PoolClient
from distimg.pipeline.imaging.primary import corrected_images
from distimg.pipeline.survey.marks import Mark
from distimg.pipeline.survey.planes import BYTES_PER_PIXEL, Aligned, SubbandPlane, take
from distimg.pipeline.survey.subband import Record

Band = tuple[float, float]  # centre and width in Hz


@dataclass
class Layer:
    """A plane of the cube. One that belongs to no subband is NaN."""

    frequency: float
    bandwidth: float
    subband: str | None = None
    index: int = 0  # among the subband's planes
    rms: float = float("nan")  # on the common beam
    weight: float = 0.0  # its fraction of the combined image


def reference_of(records: Mapping[str, Record]) -> str:
    """The subband whose centre is nearest the middle of them all. It gives the cube its header."""
    vectors = np.array([record.centre.axes()[2] for record in records.values()])
    distances = np.linalg.norm(vectors - np.median(vectors, axis=0), axis=1)
    return list(records)[int(np.argmin(distances))]


def misfit(record: Record, reference: Record) -> str:
    """Why a subband cannot be stacked with the reference, or nothing."""
    if record.grid != reference.grid:
        return "it has another grid"
    if record.unit != reference.unit:
        return f"its unit is {record.unit}, not {reference.unit}"
    if record.centre.separation(reference.centre) > record.grid.size * record.grid.scale / 4:
        return "it shows another field"
    return ""


def coarseness(records: Mapping[str, Record]) -> dict[str, float]:
    """Each subband's beam over the usual one, both scaled to one frequency."""
    sizes = {
        name: max(plane.beam.major * plane.frequency for plane in record.planes if plane.beam)
        for name, record in records.items()
    }
    usual = median_low(sizes.values())
    return {name: size / usual for name, size in sizes.items()}


def layers_of(records: Mapping[str, Record], missing: Sequence[Band], unknown: int) -> list[Layer]:
    """The cube's planes by rising frequency, with blank ones that keep a regular axis regular.

    `missing` are the bands of subbands without an image, and `unknown` counts the planes of those
    whose header could not be read, for which any gap in a regular axis is kept.
    """
    layers = [Layer(*band) for band in missing]
    for name, record in records.items():
        layers += [
            Layer(plane.frequency, plane.bandwidth, name if plane.beam else None, index)
            for index, plane in enumerate(record.planes)
        ]
    layers.sort(key=lambda layer: layer.frequency)
    frequencies = np.array([layer.frequency for layer in layers])
    if len(layers) > 1 and (spacing := np.diff(frequencies).min()) > 0:
        places = (frequencies - frequencies[0]) / spacing
        slots = np.rint(places).astype(int)
        if np.abs(places - slots).max() < 1e-3 and slots[-1] + 1 <= len(layers) + unknown:
            gaps = np.setdiff1d(np.arange(slots[-1]), slots)
            layers += [Layer(float(frequencies[0] + gap * spacing), layers[0].bandwidth) for gap in gaps]
    return sorted(layers, key=lambda layer: layer.frequency)


@dataclass(frozen=True)
class Crew:
    """Those who align the planes: workers that see the `mark`, or else one thread of this process."""

    runtime: Runtime = field(default_factory=lambda: Runtime(PoolClient(Pool(1, "")), 1, 1, 0))
    mark: Mark | None = None

    def task(self, function: Callable[..., Any], *arguments: Any) -> tuple[Call]:
        return (Call(self.mark.guard, function, *arguments) if self.mark else Call(function, *arguments),)


@dataclass
class Stack:
    """Streams the layers into the cube and the weighted sum, so that it holds a few images at most."""

    output: Path
    spool: Path  # a folder for planes on their way to the cube
    records: Mapping[str, Record]
    layers: list[Layer]
    header: Header
    grid: Grid
    smoothed: bool  # false for images whose resolution no beam describes
    stokes: str = "I"  # the subbands' files have these. The first sets the weights.

    def write(self, stage: Path, command: str, crew: Crew) -> Plane:
        """Write cube.fits and image.fits, fill in the layers' noise and weight, and return the image."""
        beam = common_beam([self._beam(layer) for layer in self.layers if layer.subband])
        planes = [Plane(layer.frequency, layer.bandwidth, {}, beam, np.nan, "") for layer in self.layers]
        means: dict[str, Array] = {}
        images = self._images(beam, means, crew)
        write_fits(stage / "cube.fits", "image", self.header, self.grid, planes, "", self.stokes, images)
        total = sum(layer.weight for layer in self.layers)
        for layer in self.layers:
            layer.weight /= total
        used = [layer for layer in self.layers if layer.weight]
        span = used[-1].frequency - used[0].frequency + (used[-1].bandwidth + used[0].bandwidth) / 2
        frequency = sum(layer.weight * layer.frequency for layer in used)
        plane = replace(planes[0], frequency=frequency, bandwidth=span, rms=robust_rms(means.pop("residual")))
        plane.images = {"image": means[stokes_name("image", self.stokes[0])]} | means
        if "primary_beam" in means:
            plane.images = {**plane.images, **corrected_images(plane.images, means["primary_beam"])}
        for name in {"image", "image_pb", "primary_beam"} & plane.images.keys():
            write_fits(stage / f"{name}.fits", name, self.header, self.grid, [plane], command, self.stokes)
        return plane

    def _images(self, beam: Beam, means: dict[str, Array], crew: Crew) -> Iterator[Array]:
        """Each layer's image. The weighted means of a Stokes parameter follow its last one."""
        with step("Combining subbands", len(self.layers) * len(self.stokes)) as advance:
            for number, stokes in enumerate(self.stokes):
                sums: dict[str, Array] = {}
                files = self._aligned(beam, number, sums, crew)
                for layer in self.layers:
                    advance()
                    if layer.subband:
                        yield take(next(files), self.grid)
                    else:
                        yield np.full((self.grid.size, self.grid.size), np.nan, np.float32)
                weight, sums[stokes_name("image", stokes)] = sums.pop("weight"), sums.pop("image")
                with np.errstate(invalid="ignore"):
                    means |= {name: np.divide(total, weight, out=total) for name, total in sums.items()}

    def _aligned(self, beam: Beam, stokes: int, sums: dict[str, Array], crew: Crew) -> Iterator[Path]:
        """The files of the subbands' layers, made as many at a time as the cluster holds."""
        runtime, layers = crew.runtime, [layer for layer in self.layers if layer.subband]
        width = max(min(runtime.threads, runtime.memory // (BYTES_PER_PIXEL * self.grid.size**2) - 1), 1)
        for first in range(0, len(layers), width):
            batch = layers[first : first + width]
            tasks = [
                crew.task(self._plane(each, beam).aligned, stokes, (each.rms, each.weight), self.spool)
                for each in batch
            ]
            done: Aligned = Submitter(runtime).tree("combine", tasks).result()
            for layer, noise in zip(batch, done.noise, strict=True):
                layer.rms, layer.weight = noise
            while done.sums:
                name, term = done.sums.popitem()
                sums[name] = add(sums.get(name), term)
            yield from done.files

    def _plane(self, layer: Layer, beam: Beam) -> SubbandPlane:
        name, beams = layer.subband or "", (self._beam(layer), beam) if self.smoothed else None
        centres = self.records[name].centre, self.header.centre
        return SubbandPlane(self.output / name, layer.index, self.grid, beams, centres)

    def _beam(self, layer: Layer) -> Beam:
        beam = self.records[layer.subband or ""].planes[layer.index].beam
        assert beam is not None
        return beam
