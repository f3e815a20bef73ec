"""The primary beam. Imaging works in apparent fluxes, which are corrected afterwards."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyfit

from distimg.core.arrays import Array
from distimg.core.errors import InputError
from distimg.core.geometry import Direction
from distimg.core.grid import Grid
from distimg.core.model import STOKES
from distimg.core.observation import Header
from distimg.core.options import ImageOptions
from distimg.core.products import Plane, stokes_name
from distimg.core.sky import Source
from distimg.core.table import SourceTable
from distimg.core.text.units import parse_angle, parse_frequency
from distimg.kernels.beams import Airy, Gaussian, MeerKat
from distimg.solvers.restore import band

# Under this fraction of the peak, no model of a beam is good to a tenth. Corrected images are blank there.
CUT_OFF = 0.05
# No flux is raised by more than 1 over this, which is WSClean's limit.
FLOOR = 0.005
# A beam file with one plane earns a warning if the band is wider than this fraction of its frequency.
NARROW_BAND = 0.05
NODES = 12  # frequencies that stand for a band
# A beam is smooth, so it is computed on so many pixels a side at most, and at so many radii.
SIDE, RADII = 257, 2048
MEERKAT_BANDS = {"L": (856e6, 1712e6), "UHF": (544e6, 1088e6)}
# Their stations are phased dipoles, whose beams change as they are steered.
APERTURE_ARRAYS = ("LOFAR", "MWA", "LWA", "AAVS", "EDA", "SKA-LOW", "SKA1-LOW", "NENUFAR", "PAPER", "OSKAR")


@dataclass(frozen=True, eq=False)
class PrimaryBeam:
    """Of one pointing."""

    name: str  # as --primary-beam would give it
    power: Callable[[Array, Array, float], Array]  # at a right ascension, declination and frequency
    warnings: tuple[str, ...] = ()

    def at(self, sources: Sequence[Source], frequencies: Array) -> Array:
        """(source, frequency)."""
        ra, dec = np.array([source.ra for source in sources]), np.array([source.dec for source in sources])
        return np.transpose([self.power(ra, dec, frequency) for frequency in frequencies])

    def warnings_for(self, sources: Sequence[Source]) -> list[str]:
        """Of a run that found these."""
        far = sum(source.primary_beam < CUT_OFF for source in sources)
        limits = f"The primary beam is under {CUT_OFF:g} at {far} of the sources, whose fluxes are uncertain."
        return [*self.warnings, *[limits] * bool(far)]

    def attenuated(self, sources: Sequence[Source], header: Header) -> list[Source]:
        """An input sky model as the antennas see it, with polynomials for spectra."""
        if not sources:
            return []
        middle, width = band(header)
        frequencies = middle + width / 2 * np.polynomial.chebyshev.chebpts1(NODES)
        spectra = SourceTable.of(sources, header.centre).spectra(frequencies) * self.at(sources, frequencies)
        terms = polyfit(frequencies / middle - 1, spectra.T, min(2 + int(8 * width / middle), 7)).T.tolist()
        return [
            replace(
                source, flux=flux, spectral_terms=tuple(rest), logarithmic=False, reference_frequency=middle
            )
            for source, (flux, *rest) in zip(sources, terms, strict=True)
        ]

    def correct(self, plane: Plane, header: Header, weights: Array, grid: Grid) -> None:
        """Add the beam and corrected images to a plane with these channel weights, and correct its list."""
        frequencies, weights = _nodes(header.frequencies, weights)
        logs = np.log(frequencies / plane.frequency)
        side = min(grid.size, SIDE)
        places = header.centre.to_radec(*grid.to_lm(*np.indices((side, side)) * (grid.size - 1) / (side - 1)))
        powers = np.array([self.power(*places, frequency) for frequency in frequencies])
        beam = np.where(
            grid.visible(), _enlarged(np.tensordot(weights, powers, 1), grid.size), np.nan
        ).astype(np.float32)
        plane.images = images = {**plane.images, **corrected_images(plane.images, beam), "primary_beam": beam}
        if "spectral_index" in images:
            slopes = _log_fit(logs, weights, powers.reshape(len(logs), -1).T, 1)[:, 1].reshape(side, side)
            images["spectral_index_pb"] = np.where(
                beam >= CUT_OFF, images["spectral_index"] - _enlarged(slopes, grid.size), np.nan
            )
        if plane.sources:
            seen = self.at(plane.sources, frequencies)
            plane.sources = [
                _corrected(*both, logs, weights) for both in zip(plane.sources, seen, strict=True)
            ]


def corrected_images(images: Mapping[str, Array], beam: Array) -> dict[str, Array]:
    """image_pb, for each Stokes parameter among a plane's images."""
    usable, names = np.where(beam >= CUT_OFF, beam, np.nan), {stokes_name("image", s): s for s in STOKES}
    return {stokes_name("image_pb", s): images[name] / usable for name, s in names.items() if name in images}


def choose_beam(header: Header, options: ImageOptions) -> PrimaryBeam | None:
    """The antennas are taken to point at the phase centre of `header`."""
    if isinstance(options.primary_beam, Path):
        return _from_file(options.primary_beam, header)
    (kind, _, size), telescope, warnings = options.primary_beam.partition(":"), header.telescope.upper(), []
    if kind == "none":
        return None
    if kind == "auto" and "MEERKAT" in telescope:
        kind = "meerkat"
    elif kind == "auto":
        if header.all_sky or not header.diameter or telescope.startswith(APERTURE_ARRAYS):
            raise InputError(
                f"{header.name}: --primary-beam auto needs dishes whose diameter the file gives. "
                "Give airy:DIAMETER, gaussian:FWHM or a FITS file"
            )
        kind, size = "airy", f"{header.diameter:g}m"
        warnings.append(
            f"The primary beam is that of an evenly lit dish of {header.diameter:g} m. A real one can be "
            "a fifth wider, so fluxes far from the pointing may be too high. If you know it, "
            "give gaussian:FWHM or a file."
        )
    shape: Callable[[Array, float], Array]
    if kind == "meerkat":
        shape = MeerKat(_meerkat_band(header))
    elif kind == "airy":
        shape = Airy(float(size[:-1]))
    else:
        width, _, frequency = size.partition("@")
        frequency = frequency or f"{band(header)[0] / 1e6:.9g}MHz"
        shape, size = Gaussian(parse_angle(width), parse_frequency(frequency)), f"{width}@{frequency}"
    return PrimaryBeam(f"{kind}:{size}".rstrip(":"), partial(_round, shape, header.centre), tuple(warnings))


def _from_file(path: Path, header: Header) -> PrimaryBeam:
    from distimg.io.beam import read_beam

    image, (middle, width) = read_beam(path, header.centre), band(header)
    if not image(np.array([header.centre.ra]), np.array([header.centre.dec]), middle)[0] > CUT_OFF:
        raise InputError(f"{path}: the primary beam does not cover the phase centre of {header.name}")
    known, warnings = image.frequencies, []
    if len(known) > 1 and not known[0] - np.diff(known)[0] < middle < known[-1] + np.diff(known)[-1]:
        raise InputError(
            f"{path}: the beam is for {known[0] / 1e6:g} to {known[-1] / 1e6:g} MHz, "
            f"and the data are at {middle / 1e6:g} MHz"
        )
    if len(known) == 1 and width > NARROW_BAND * middle:
        warnings.append(f"{path} has one plane, so spectral indices are not corrected for the primary beam.")
    return PrimaryBeam(str(path), image, tuple(warnings))


def _meerkat_band(header: Header) -> str:
    for name, (low, high) in MEERKAT_BANDS.items():
        if 0.999 * low <= header.frequencies[0] and header.frequencies[-1] <= 1.001 * high:
            return name
    raise InputError(
        f"{header.name}: MeerKAT's beam is known in its UHF and L bands only. Give a FITS file, or airy:13.5m"
    )


def _round(
    shape: Callable[[Array, float], Array], pointing: Direction, ra: Array, dec: Array, frequency: float
) -> Array:
    lmn = pointing.to_lmn(ra, dec)
    offsets = np.hypot(lmn[..., 0], lmn[..., 1]).clip(0, 1)
    # Crowded towards the pointing, so that a few far sources do not coarsen the main lobe.
    radii = np.linspace(0, 1, RADII) ** 2 * offsets.max(initial=1e-12)
    return np.interp(offsets, radii, shape(radii, frequency)) * (lmn[..., 2] > 0)


def _nodes(frequencies: Array, weights: Array) -> tuple[Array, Array]:
    """The mean frequencies of runs of channels, and their fractions of the weight."""
    runs = np.array_split(np.flatnonzero(weights), min(NODES, int(np.count_nonzero(weights))))
    means = np.array([np.average(frequencies[run], weights=weights[run]) for run in runs])
    return means, np.array([weights[run].sum() for run in runs]) / weights.sum()


def _enlarged(image: Array, size: int) -> Array:
    from scipy.ndimage import zoom

    return (
        image if len(image) == size else zoom(image, size / len(image), np.float32, order=1, mode="nearest")
    )


def _log_fit(logs: Array, weights: Array, powers: Array, degree: int) -> Array:
    """Polynomials (row, order) in `logs` for the logarithms of powers (row, frequency)."""
    powers = np.maximum(powers, FLOOR / 10)
    design, importance = logs[:, None] ** np.arange(degree + 1), weights * powers**2
    return np.linalg.solve(
        design.T * importance[:, None] @ design, (importance * np.log(powers) @ design)[..., None]
    )[..., 0]


def _corrected(source: Source, powers: Array, logs: Array, weights: Array) -> Source:
    gain, terms = float(weights @ powers), source.spectral_terms
    if terms and gain >= FLOOR:
        level, *slopes = _log_fit(logs, weights, powers[None], len(terms))[0]
        gain = float(np.exp(level))
        terms = tuple(
            term - float(slope * np.log(10) ** n)
            for n, (term, slope) in enumerate(zip(terms, slopes, strict=True))
        )
    scale = 1 / max(gain, FLOOR)
    fluxes = {name: getattr(source, name) * scale for name in ("flux", "flux_err", "peak_flux")}
    return replace(source, **fluxes, spectral_terms=terms, primary_beam=gain)
