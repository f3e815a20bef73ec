"""The report's figures of the sky."""

from collections.abc import Sequence

import numpy as np

from distimg.core.arrays import Array
from distimg.core.grid import Beam
from distimg.core.products import Products
from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.report.facts import flux_text, flux_unit
from distimg.report.page import Figure
from distimg.report.raster import COOL, SIGNED, Scale, extremes, shrink_image
from distimg.report.sky import MAX_MARKS, flux_scale, sky_plot
from distimg.report.svg import WIDTH, Plot

_FINAL = {
    "clean": ("Restored image", "The CLEAN model at the restoring beam (lower left), plus the residual."),
    "aml": ("Restored image", "The maximum-likelihood sources at the restoring beam, plus the residual."),
    "mvdr": ("MVDR image", "The power of a minimum-variance beam in each direction, noise included."),
    "aar": ("AAR image", "The power of a unit-norm minimum-variance beam in each direction, noise included."),
}


class SkyFigures:
    """The images of a run. Several planes are shown as their mean."""

    def __init__(self, products: Products) -> None:
        self.products = products
        self._field = products.header, products.grid
        self.planes = [plane for plane in products.planes if plane.beam is not None] or products.planes
        self.names = set.intersection(*(set(plane.images) for plane in self.planes))
        self.noise = self._noise()

    def before_and_after(self) -> list[Figure]:
        """The dirty image without and with the filter, on one colour scale."""
        after = self._shown("dirty")
        seen = self.products.diagnostics
        if "unfiltered" not in self.names or seen is None:
            made = "No filter was used" if seen is None else "The filter found nothing to remove"
            if seen is not None and (seen.rank > 0).any():
                made = "The RFI is removed"
            caption = f"{made}. {self._peak(after)}"
            return [Figure("Dirty image", caption, self._flux_plot(after, [after]))]
        before = self._shown("unfiltered")
        return [
            Figure(
                "Before filtering",
                f"The dirty image that an ordinary imager makes. {self._peak(before)}",
                self._flux_plot(before, [before, after]),
            ),
            Figure(
                "After filtering",
                f"The dirty image with the RFI removed, on the same scale. {self._peak(after)}",
                self._flux_plot(after, [before, after]),
            ),
        ]

    def final(self, method: str) -> list[Figure]:
        """The result of the method and, after deconvolution, what it left."""
        if method not in _FINAL:
            return []
        (title, caption), image = _FINAL[method], self._shown("image")
        if "residual" not in self.names:
            plot = sky_plot(image, *self._field, Scale(*extremes(image)), "Power")
            return [Figure(title, caption, plot)]
        sources = self.products.sources or []
        if sources:
            which = f"the {MAX_MARKS} brightest sources" if len(sources) > MAX_MARKS else "the sources"
            caption += f" Numbered rings mark {which} in the table."
        plot = self._flux_plot(image, [image], sources, self.planes[0].beam)
        return [Figure(title, caption, plot), self._residual()]

    def response(self) -> list[Figure]:
        """The sensitivity that the filter leaves."""
        if "response" not in self.names:
            return []
        response = shrink_image(self._mean("response"), np.inf)
        low, high = extremes(response)
        if 0.999 < low <= high < 1.001:
            return []
        caption = (
            f"The sensitivity left in each direction, from {low:.2f} to {high:.2f}; 1 means no loss. "
            "It dips where the sky looks like a transmitter to the array."
        )
        scale = Scale(min(low, 0.9), max(high, 1.0), COOL)
        return [Figure("Response", caption, sky_plot(response, *self._field, scale, "Relative sensitivity"))]

    def psf(self) -> Figure:
        """The middle of the point spread function."""
        grid, beam = self.products.grid, self.planes[0].beam
        middle = grid.size // 2
        half = int(
            min(
                max(8 * beam.major / grid.scale if beam else 0, 16), middle - 1, 300, max(0.6 / grid.scale, 1)
            )
        )
        cut = slice(middle - half, middle + half + 1)
        reach = (half + 0.5) * grid.scale / ARCSEC
        size, unit = (3600, "°") if reach > 7200 else (60, "′") if reach > 240 else (1, "″")
        plot = Plot((reach / size, -reach / size), (-reach / size, reach / size), height=WIDTH)
        plot.image(self._mean("psf")[cut, cut], Scale(-0.2, 1, knee=0.2), "Relative to the peak")
        plot.axes(f"Offset east ({unit})", f"Offset north ({unit})")
        return Figure(
            "Point spread function (PSF)", "The dirty image of a unit source at the phase centre.", plot
        )

    def _noise(self) -> float:
        """Measured anew for a mean of planes, as sidelobes do not average down."""
        if len(self.planes) == 1:
            return float(np.nan_to_num(self.planes[0].rms))
        sample = self._mean("residual" if "residual" in self.names else "dirty")[::3, ::3]
        sample = sample[np.isfinite(sample)]
        return 1.4826 * float(np.median(np.abs(sample - np.median(sample)))) if sample.size else 0.0

    def _residual(self) -> Figure:
        size, unit = flux_unit(5 * self.noise, self.products.header.unit, "/beam")
        reach = 5 * self.noise / size or 1.0
        plot = sky_plot(self._shown("residual") / size, *self._field, Scale(-reach, reach, SIGNED), unit)
        caption = "What the model leaves, over ±5 times its rms: ideally noise, and any diffuse emission."
        return Figure("Residual", caption, plot)

    def _flux_plot(
        self, image: Array, shared: list[Array], sources: Sequence[Source] = (), beam: Beam | None = None
    ) -> Plot:
        size, unit = flux_unit(extremes(*shared)[1], self.products.header.unit, "/beam")
        scale = flux_scale(self.noise / size, *(other / size for other in shared))
        return sky_plot(image / size, *self._field, scale, unit, sources=sources, beam=beam)

    def _peak(self, image: Array) -> str:
        return f"Its peak is {flux_text(extremes(image)[1], self.products.header.unit, '/beam')}."

    def _shown(self, name: str) -> Array:
        return shrink_image(self._mean(name), self.noise)

    def _mean(self, name: str) -> Array:
        return sum((plane.images[name] for plane in self.planes[1:]), self.planes[0].images[name]) / len(
            self.planes
        )
