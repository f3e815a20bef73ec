"""The source list of a run, from those of its planes."""

from collections.abc import Sequence
from statistics import median

from distimg.core.products import ROUGH, Plane
from distimg.core.sky import Source
from distimg.solvers.crossmatch import merge_catalogues, named, unmatched

ROUGH_CONTINUUM = (
    "The whole band's image is far rougher than the planes', as when some channels keep their RFI. Do not "
    "trust continuum.fits. The sources are listed from the planes alone."
)


def is_spoilt(continuum: Plane | None, planes: Sequence[Plane]) -> bool:
    """Whether it is rough beside the planes, although it has all their data."""
    return continuum is not None and continuum.rms > ROUGH * median(each.rms for each in planes if each.beam)


def source_list(planes: Sequence[Plane], continuum: Plane | None) -> list[Source]:
    """Brightest first. Joined planes add to the continuum's list only what that lacks, such as a line."""
    imaged = [plane for plane in planes if plane.beam]
    if len(planes) == 1:
        return named(planes[0].sources)
    radius = max(plane.beam.major for plane in imaged if plane.beam) / 2
    known = continuum.sources if continuum else []
    lists = [(plane.frequency, unmatched(plane.sources, known, radius)) for plane in imaged]
    return named([*known, *merge_catalogues(lists, radius)])
