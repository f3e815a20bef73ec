"""The subbands' images as a cube on a common beam, and as one noise-weighted image."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam, Grid
from distimg.core.observation import Header
from distimg.core.products import Plane, stokes_name
from distimg.core.progress import step
from distimg.io.fits import write_fits
from distimg.io.stack import read_plane
from distimg.kernels.restoring import robust_rms
from distimg.kernels.smoothing import common_beam, recentre, smooth
from distimg.pipeline.imaging.primary import corrected_images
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


@dataclass
class Stack:
    """Streams the layers into the cube and the weighted sum, so that it holds a few images at most."""

    output: Path
    records: Mapping[str, Record]
    layers: list[Layer]
    header: Header
    grid: Grid
    smoothed: bool  # false for images whose resolution no beam describes
    stokes: str = "I"  # the subbands' files have these. The first sets the weights.

    def write(self, stage: Path, command: str) -> Plane:
        """Write cube.fits and image.fits, fill in the layers' noise and weight, and return the image."""
        beam = common_beam([self._beam(layer) for layer in self.layers if layer.subband])
        planes = [Plane(layer.frequency, layer.bandwidth, {}, beam, np.nan, "") for layer in self.layers]
        means: dict[str, Array] = {}
        images = self._images(beam, means)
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

    def _images(self, beam: Beam, means: dict[str, Array]) -> Iterator[Array]:
        """Each layer's image, added as it passes to the weighted means."""
        with step("Combining subbands", len(self.layers) * len(self.stokes)) as advance:
            for number, stokes in enumerate(self.stokes):
                sums: dict[str, Array] = {}
                for layer in self.layers:
                    image = self._read(layer, "image", beam, number)
                    if layer.subband:
                        images = {stokes_name("image", stokes): image} | (
                            {} if number else self._weigh(layer, image, beam)
                        )
                        known = np.all(np.isfinite(list(images.values())), axis=0)
                        for name, term in (images | {"weight": known}).items():
                            sums.setdefault(name, np.zeros(known.shape))[known] += (
                                np.float64(layer.weight) * term[known]
                            )
                    advance()
                    yield image
                with np.errstate(invalid="ignore"):
                    means |= {
                        name: total / sums["weight"] for name, total in sums.items() if name != "weight"
                    }

    def _weigh(self, layer: Layer, image: Array, beam: Beam) -> dict[str, Array]:
        """Set a layer's noise and weight, and give its other images."""
        folder = self.output / (layer.subband or "")
        images = {
            "residual": self._read(layer, "residual", beam) if (folder / "residual.fits").exists() else image
        }
        if (folder / "primary_beam.fits").exists():
            images["primary_beam"] = self._read(layer, "primary_beam", None)
        layer.rms = robust_rms(images["residual"])
        # An image without noise is still uncertain by its rounding.
        rounding = np.finfo(np.float32).eps * float(np.nanmax(np.abs(image)))
        layer.weight = float(np.fmax(layer.rms, rounding) or 1.0) ** -2
        return images

    def _read(self, layer: Layer, name: str, beam: Beam | None, stokes: int = 0) -> Array:
        if not layer.subband:
            return np.full((self.grid.size, self.grid.size), np.nan, np.float32)
        image = read_plane(self.output / layer.subband / f"{name}.fits", layer.index, stokes)
        if self.smoothed and beam:
            image = smooth(image, self.grid, self._beam(layer), beam)
        centre = self.records[layer.subband].centre
        return recentre(image, self.grid, centre, self.header.centre)

    def _beam(self, layer: Layer) -> Beam:
        beam = self.records[layer.subband or ""].planes[layer.index].beam
        assert beam is not None
        return beam
