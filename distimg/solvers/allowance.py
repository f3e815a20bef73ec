"""How much of an eigenvalue the sky outside the model could explain; see docs/filtering.md."""

import warnings

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from distimg.core.arrays import Array
from distimg.core.observation import Header
from distimg.equation.data import Data
from distimg.equation.solution import Solution
from distimg.equation.statistics.diagnostics import ChannelSum, Excess
from distimg.kernels.detection import excess_flux
from distimg.kernels.matrices import ratio, unpack
from distimg.kernels.noise import masked_median

# In less time than this, the Earth's turning may not take a transmitter out of the image.
SHORT_SECONDS = 3600
NEIGHBOURS = 8
# Several sources, or one between pixels, give more than the peak.
IMAGE_MARGIN = 3
SPECTRUM_MARGIN = 2
MAX_SUMMED_ENTRIES = 4_000_000
# The fraction of the matrices with a transmitter that makes it worth looking again without it.
SHIELDING = 0.25
MAX_ROUNDS = 4


def is_short(header: Header) -> bool:
    """Whether the image alone cannot tell sky from RFI."""
    return bool(np.ptp(header.times) < SHORT_SECONDS)


def sky_allowance(data: Data, at: Solution, peak: float, uncalibrated: bool = False) -> Array:
    """The flux (channel, polarisation) up to which an eigenvalue is kept, given the residual image's peak."""
    header = data.header
    imaged = np.full((len(header.frequencies), header.polarisations), IMAGE_MARGIN * max(peak, 0))
    assert data.setup.filter is not None
    if data.setup.filter.rank is not None or not (is_short(header) or uncalibrated):
        return imaged
    stride, above = 1 + imaged.size * header.baselines // MAX_SUMMED_ENTRIES, None
    for _ in range(MAX_ROUNDS):
        if above is None:
            sums = data.reduce(Excess(stride), Solution(at.sky, at.gains))
        else:
            sums = data.search(at, above, Excess(stride))[1]
        # Sky that the image misses, being uncalibrated or outside it, still stays put in time.
        allowance = np.fmax(imaged, SPECTRUM_MARGIN * _steady_level(sums.channels, imaged.shape))
        if not is_short(header):
            break
        # And the sky can be no more than what the quiet integrations and the neighbouring channels show.
        excess = _joined(sums.excess, header)
        allowance = np.fmin(allowance, SPECTRUM_MARGIN * _quiet_level(excess))
        allowance = allowance if above is None else np.fmin(allowance, above)
        # A strong transmitter does not wholly average out, and what is left of it would shield weaker ones.
        shielded = (excess > allowance) & (allowance > 2 * imaged)
        if uncalibrated or shielded.sum() < SHIELDING * np.isfinite(excess).sum():
            break
        above = allowance
    return allowance


def _steady_level(channels: dict[int, ChannelSum], shape: tuple[int, ...]) -> Array:
    """The excess of the mean matrix over time; NaN where there is none to go by."""
    levels = np.full(shape, np.nan)
    for channel, sums in channels.items():
        if sums.count.any():
            mean = sums.residual * ratio(1.0, sums.count.astype(sums.noise_power.dtype))
            levels[channel] = excess_flux(unpack(mean), sums.noise_power)
    sampled = np.flatnonzero(np.isfinite(levels[:, 0]))
    if len(sampled):
        smooth = _among_neighbours(levels[sampled])
        levels = np.transpose(
            [np.interp(np.arange(len(levels)), sampled, polarisation) for polarisation in smooth.T]
        )
    return levels


def _joined(pieces: list[tuple[slice, slice, Array]], header: Header) -> Array:
    excess = np.full((len(header.times), len(header.frequencies), header.polarisations), np.nan)
    for integrations, channels, values in pieces:
        excess[integrations, channels] = values
    return excess


def _quiet_level(excess: Array) -> Array:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # channels without data
        return _among_neighbours(np.nanquantile(excess, 0.25, axis=0, method="lower"))


def _among_neighbours(levels: Array) -> Array:
    """The running median along the channels."""
    padded = np.pad(levels, ((NEIGHBOURS, NEIGHBOURS), (0, 0)), constant_values=np.nan)
    windows = sliding_window_view(padded, 2 * NEIGHBOURS + 1, axis=0)
    return masked_median(windows, np.isfinite(windows))[..., 0]
