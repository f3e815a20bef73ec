"""Minor cycles. A deconvolver sees images and a model, and nothing of the data."""

from distimg.core.options import ImageOptions
from distimg.solvers.deconvolvers.base import Deconvolver
from distimg.solvers.deconvolvers.clark import Clark


def choose_deconvolver(options: ImageOptions) -> Deconvolver:
    """The deconvolver that the options ask for."""
    return Clark(options.gain)
