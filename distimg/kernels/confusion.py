"""The noise that a source's fit meets, which is more than the residual's rms and redder than the PSF.

Sources under the threshold, and the errors of those over it, reach every pixel through the PSF. They so
add noise with the correlation PSF ⊛ PSF, the *echo*, which is strongest on the shortest baselines.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.multiscale import seen
from distimg.kernels.shapes import Fitted, Patch

# Correlations are measured on at most so many pixels a side, which give them to a percent.
SIDE = 1024
# A residual beyond so many σ is a source's own, and no noise.
OUTLIER = 4.0
# Fits that would take more of the noise than this overlap, so that their shares do not add.
MOST_ABSORBED = 0.5


def autocorrelation(image: Array) -> Array:
    """The sum of the products of the middle's pixels at each lag, laid out as a PSF."""
    edge = max(len(image) // 2 - SIDE // 2, 0)
    middle = image[edge : edge + SIDE, edge : edge + SIDE]
    return np.fft.fftshift(np.fft.irfft2(np.abs(np.fft.rfft2(middle)) ** 2, middle.shape))


@dataclass(frozen=True, eq=False)
class Noise:
    """Of one image, in units of its residual's rms."""

    crowding: float  # that in a point's flux
    covariance: Array  # between two pixels, laid out as a PSF

    @classmethod
    def of(cls, residual: Array, psf: Array, rms: float, fits: Sequence[tuple[Patch, Fitted]]) -> "Noise":
        echo, left = autocorrelation(psf), autocorrelation((residual / (rms or 1)).clip(-OUTLIER, OUTLIER))
        taken = sum(float(np.vdot(*patch.sandwich(fit, echo))) for patch, fit in fits)
        absorbed = np.clip(taken / (np.count_nonzero(residual) or 1), 0, MOST_ABSORBED)
        # The fits took that out of the residual, and their sidelobes put as much into one another.
        added = float(2 * absorbed / (1 - absorbed))
        return cls(float(np.sqrt(1 + added)), left / (left.max() or 1) + added / echo.max() * echo)

    def of_gaussian(self, psf: Array, width: float) -> float:
        """That in a Gaussian's flux, over what the PSF alone would give."""
        measured, thermal = (seen(each, np.sqrt(2) * width) for each in (self.covariance, psf))
        return float(np.sqrt(max(measured / thermal if thermal > 0 else 0, self.crowding**2)))

    def errors(self, patch: Patch, fit: Fitted) -> Array:
        """(source, 3) of flux, y and x."""
        spread, scatter = patch.sandwich(fit, self.covariance)
        variances = np.zeros(fit.rows.shape)
        variances[fit.free] = np.diag(spread @ scatter @ spread)
        # CLEAN takes noise on wide scales too, so the residual is not believed where it shows less.
        return np.sqrt(np.maximum(variances, self.crowding**2 * fit.variances))[:, :3]
