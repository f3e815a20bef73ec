"""Whitening: subtraction, with the antennas weighted by their measured noise."""

import numpy as np

from distimg.core.arrays import Array
from distimg.equation.filters import project
from distimg.equation.filters.subtract import Subtraction
from distimg.kernels.matrices import baseline_product, ratio
from distimg.kernels.noise import trusted_noise


class Whitening(Subtraction):
    """`Nulls`."""

    def _by_noise(self, weight: Array, noise_power: Array) -> Array:
        inverse = ratio(1.0, trusted_noise(noise_power.mean(axis=2)))
        relative = ratio(inverse, inverse.mean(axis=-1, keepdims=True)).astype(np.float32)
        whitened = (weight > 0) * weight.mean(axis=-1, keepdims=True) * baseline_product(relative)
        return np.where(
            self.measured.reshape(noise_power.shape[:3]).all(axis=2, keepdims=True), whitened, weight
        )


class Filter(project.Filter):
    """`SpatialFilter`."""

    nulls = Whitening
    weights_by_power = True
