"""The images that the solvers ask of the data, in flux per beam."""

from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.core.geometry import lmn_from
from distimg.core.model import SkyModel
from distimg.equation.data import Data, NothingLeft
from distimg.equation.setup import COARSE
from distimg.equation.solution import Solution
from distimg.equation.statistics.images import ImageSum, Psf, ResidualImage
from distimg.equation.statistics.loss import Loss
from distimg.kernels.restoring import median

# The response is sampled on a square of this many directions a side. Where the samples differ by
# less than FLAT, they may stand for the whole image.
PROBES, FLAT = 4, 0.01


@dataclass(frozen=True, eq=False)
class Gridded:
    """An image in which an unfiltered point source peaks at its flux."""

    image: Array
    weight: float
    noise: float  # the rms that the image would have if the visibilities were incoherent
    higher: Array | None = None  # (term, y, x) the same for the spectral terms after the first
    probed: Array | None = None  # (channel, probe) each channel's part of the image in some directions
    by_channel: Array | None = None  # in proportion to each channel's part of the noise's variance

    @classmethod
    def of(cls, sums: ImageSum) -> "Gridded":
        weight = float(sums.weight)
        if sums.image is None or not weight > 0:
            raise NothingLeft
        if not np.isfinite(sums.image.sum(dtype=float)):
            raise FloatingPointError("the gridder gave an image that is not finite")
        images, noise = (
            sums.image.reshape(-1, *sums.image.shape[-2:]) / weight,
            np.sqrt(sums.scatter / 2) / weight,
        )
        probed = None if sums.probed is None else sums.probed / weight
        return cls(images[0], weight, float(noise), images[1:], probed, sums.by_channel)

    @property
    def terms(self) -> Array:
        """(term, y, x)."""
        if self.higher is None or not len(self.higher):
            return self.image[None]
        return np.concatenate([self.image[None], self.higher])


def without_sky(at: Solution) -> Solution:
    """The same gains and filters."""
    return replace(at, sky=SkyModel(), others={})


def residual_image(data: Data, at: Solution, accuracy: float = COARSE) -> Gridded:
    """The image of data less model, through the filters."""
    return Gridded.of(data.reduce(ResidualImage(accuracy), at))


def psf_image(data: Data, at: Solution, source: tuple[float, float] | None = None) -> Array:
    """See `Psf`."""
    return Gridded.of(data.reduce(Psf(source), without_sky(at))).image


def response_image(data: Data, at: Solution, roughly: bool = False) -> Array:
    """The peak of a source's PSF in each direction, over that without filters.

    With x the fraction of a steering vector that a filter takes, this is the mean of (1 − x)². The
    mean of x is gridded; its variance changes slowly over the sky, and is sampled.
    """
    grid, chosen, roughly = data.setup.grid, data.setup.filter, roughly and not data.setup.small
    spots = np.linspace(-0.33, 0.33, PROBES) * grid.size * grid.scale
    sums = data.reduce(
        Loss(lmn_from(*np.meshgrid(spots, spots)).reshape(-1, 3), not roughly), without_sky(at)
    )
    assert chosen is not None and sums.moments is not None
    mean, (first, second) = float(sums.mean / sums.weight), sums.moments / sums.weight
    if not np.isfinite(mean):
        raise FloatingPointError("the filters gave a response that is not finite")
    if roughly and np.ptp(first) > FLAT:
        return response_image(data, at)
    loss = np.full((grid.size,) * 2, first.mean(), np.float32) if roughly else Gridded.of(sums).image + mean
    return chosen.response(loss, float(np.mean(second - first**2)))


def usable_response(response: Array) -> Array:
    """The response, held up inside the nulls, where dividing by it would only raise what is left."""
    return np.maximum(response, max(0.8 * median(response[::4, ::4]), 1e-3))
