"""A polyphase filter bank and a correlator: from voltages to covariance matrices."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distimg.core.arrays import Array

# Over so many, one dot product for each sum is faster than running across a short frame.
MANY_TAPS = 32


@dataclass(frozen=True)
class FilterBank:
    """Critically sampled channels, in each of which white noise keeps its variance.

    They tile the band: 0 to ½ cycles per sample for real input, and −½ to ½ for complex input.
    """

    channels: int
    taps: int = 8
    real: bool = False

    @property
    def step(self) -> int:
        """Input samples from one frame to the next."""
        return self.channels * (2 if self.real else 1)

    @property
    def centres(self) -> Array:
        """(channel,) in cycles per sample, ascending."""
        return (np.arange(self.channels) + 0.5) / self.step - (0 if self.real else 0.5)

    def span(self, frames: int) -> int:
        """The input samples that give so many frames."""
        return (frames + self.taps - 1) * self.step

    def prototype(self) -> Array:
        """The low-pass filter: a sinc one channel wide under a Hann window, of unit energy."""
        length = self.span(1)
        if self.taps == 1 or self.step == 1:  # a plain Fourier transform, or nothing to separate
            window = np.ones(length) if self.taps == 1 else np.eye(1, length, length // 2)[0]
        else:
            window = (
                np.sinc((np.arange(length) - (length - 1) / 2) / self.step) * np.hanning(length + 2)[1:-1]
            )
        return window / np.linalg.norm(window)

    def channelise(self, samples: Array) -> Array:
        """Spectra (..., frame, channel) of samples (..., sample), phased to each frame's first sample."""
        from scipy import fft

        blocks = samples[..., : samples.shape[-1] // self.step * self.step]
        blocks = blocks.reshape(*samples.shape[:-1], -1, self.step)
        # The shift to the first channel's centre splits into a sign per tap and a ramp within a frame.
        per_tap = np.exp(-2j * np.pi * self.centres[0] * self.step * np.arange(self.taps)).real
        ramp = np.exp(-2j * np.pi * self.centres[0] * np.arange(self.step))
        precision = np.result_type(samples.dtype, np.complex64)
        weights = (self.prototype().reshape(self.taps, self.step) * per_tap[:, None]).astype(
            np.finfo(precision).dtype
        )
        if self.taps > max(self.step, MANY_TAPS):
            series = sliding_window_view(np.ascontiguousarray(blocks.mT, precision), self.taps, axis=-1)
            folded = np.vecdot(np.ascontiguousarray(weights.T, precision)[:, None], series).mT
        else:
            folded = np.einsum("...st,ts->...s", sliding_window_view(blocks, self.taps, axis=-2), weights)
        return fft.fft(folded * ramp.astype(precision), overwrite_x=True)[..., : self.channels]


def correlate(spectra: Array) -> Array:
    """Sums over frames of x xᴴ: (channel, ..., antenna, antenna) from (..., antenna, frame, channel)."""
    series = np.ascontiguousarray(np.moveaxis(spectra, -1, 0))
    return series @ series.conj().swapaxes(-1, -2)
