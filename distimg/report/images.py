"""The report's images of the sky."""

from functools import reduce

import numpy as np

from distimg.core.arrays import Array
from distimg.core.products import Products
from distimg.report import charts
from distimg.report.colours import MAX_PIXELS, Stretch, noise_stretch, shrunk
from distimg.report.facts import flux_text, flux_unit
from distimg.report.levels import extremes, rms
from distimg.report.page import Chart
from distimg.report.sky import Panel, panel

_FINAL = {
    "clean": ("Restored image", "The CLEAN model at the restoring beam (lower left), plus the residual."),
    "aml": ("Restored image", "The maximum-likelihood sources at the restoring beam, plus the residual."),
    "mvdr": ("MVDR image", "The power of a minimum-variance beam in each direction, noise included."),
    "aar": ("AAR image", "The power of a unit-norm minimum-variance beam in each direction, noise included."),
}
_LESSER_PIXELS = 768  # for the dirty and residual images, to keep the page light
_SMOOTH_PIXELS = 256  # for what has no sources to zoom in on
_FLAT = 0.02  # a response that varies by less is one colour, and the verdict has its cost
_SIGNED_REACH = 5  # times the noise


class SkyImages:
    """The images of a run. Several planes are shown as their mean."""

    def __init__(self, products: Products) -> None:
        self.products, self._unit = products, products.header.unit
        self.planes = [plane for plane in products.planes if plane.beam is not None] or products.planes
        self.names = set.intersection(*(set(plane.images) for plane in self.planes))
        self.image = self.mean("image")
        # Measured anew for a mean of planes, as sidelobes do not average down.
        self.noise = float(np.nan_to_num(self.planes[0].rms))
        if len(self.planes) > 1:
            self.noise = rms(self.mean("residual") if "residual" in self.names else self.image)

    def before_and_after(self) -> list[Panel]:
        """The dirty image without and with the filter, on the stretch of the second."""
        after, seen = self.mean("dirty"), self.products.diagnostics
        if "unfiltered" not in self.names or seen is None:
            made = "No filter was used" if seen is None else "The filter found nothing to remove"
            if seen is not None and (seen.rank > 0).any():
                made = "The RFI is removed"
            return [self.flux_panel("Dirty image", f"{made}.", after, rms(after))]
        noise = rms(after)
        stretch = noise_stretch(after, noise)
        before, ordinary = self.mean("unfiltered"), "The dirty image that an ordinary imager makes."
        return [
            self.flux_panel("Before filtering", ordinary, before, rms(before), stretch),
            self.flux_panel(
                "After filtering", "The same without the RFI, on one scale.", after, noise, stretch
            ),
        ]

    def final(self, method: str) -> list[Panel]:
        """The result of the method and, after deconvolution, what it left."""
        if method not in _FINAL:
            return []
        title, caption = _FINAL[method]
        if "residual" not in self.names:
            return [panel(title, caption, shrunk(self.image, 0.0), Stretch(*extremes(self.image)), "Power")]
        left = "What the model leaves: ideally noise, and any diffuse emission."
        return [
            self.flux_panel(title, caption, self.image, self.noise, restored=True),
            self._signed("Residual", left, self.mean("residual"), self.noise),
        ]

    def others(self) -> list[Panel]:
        """What only some runs make."""
        found, most = [], MAX_PIXELS // 2
        if "image_pb" in self.names:
            caption = "True fluxes, on the scale of the restored image. The noise rises outwards."
            image, stretch = self.mean("image_pb"), noise_stretch(self.image, self.noise)
            title = "Corrected for the primary beam"
            found.append(self.flux_panel(title, caption, image, rms(image), stretch, most=most))
        if "primary_beam" in self.names:
            beam, scale = shrunk(self.mean("primary_beam"), most=_SMOOTH_PIXELS), Stretch(0, 1, "viridis")
            found.append(panel("Primary beam", "Apparent over true flux.", beam, scale, "Relative power"))
        name = "spectral_index_pb" if "spectral_index_pb" in self.names else "spectral_index"
        if name in self.names and np.isfinite(index := self.mean(name)).any():
            caption = "α, with flux ∝ frequency^α. It is not measured where it is grey."
            caption += " It is corrected for the primary beam." * name.endswith("_pb")
            scale = Stretch(-2, 1, "viridis")
            found.append(panel("Spectral index", caption, _measured(index), scale, "α"))
        for stokes in "QUV":
            if f"image_{stokes}" in self.names:
                image = self.mean(f"image_{stokes}")
                found.append(self._signed(f"Stokes {stokes}", "", image, rms(image), most))
        return found

    def response(self) -> list[Panel]:
        """The sensitivity that the filter leaves."""
        if "response" not in self.names:
            return []
        response = shrunk(self.mean("response"), most=_SMOOTH_PIXELS)
        low, high = extremes(response)
        if high - low < _FLAT:
            return []
        caption = (
            f"The sensitivity left in each direction, from {low:.2f} to {high:.2f}; 1 means no loss. "
            "It dips where the sky looks like a transmitter to the array."
        )
        stretch = Stretch(min(low, 0.9), max(high, 1.0), "viridis")
        return [panel("Response", caption, response, stretch, "Relative sensitivity")]

    def psf(self) -> Chart:
        """The middle of the point spread function."""
        grid, beam = self.products.grid, self.planes[0].beam
        middle, wanted = grid.size // 2, max(8 * beam.major / grid.scale if beam else 0, 16)
        half = int(min(wanted, middle - 1, max(0.6 / grid.scale, 1)))
        step = 1 + 2 * half // _SMOOTH_PIXELS
        half -= half % step
        cut = slice(middle - half, middle + half + 1, step)
        psf = self.mean("psf")[cut, cut]
        caption = "The dirty image of a unit source at the phase centre."
        return Chart("Point spread function (PSF)", caption, charts.psf_plot(psf, step * grid.scale))

    def flux_panel(
        self,
        title: str,
        caption: str,
        image: Array,
        noise: float,
        stretch: Stretch | None = None,
        *,
        restored: bool = False,
        most: int = _LESSER_PIXELS,
    ) -> Panel:
        """An image in flux per beam, by default on the stretch of its own noise."""
        small = shrunk(image, noise, MAX_PIXELS if restored else most)
        stretch = stretch or noise_stretch(small, noise)
        size, unit = flux_unit(stretch.high, self._unit, "/beam")
        peak, level = (flux_text(x, self._unit, "/beam") for x in (max(extremes(image), key=abs), noise))
        caption = f"{caption} Peak {peak}, rms {level}."
        return panel(title, caption, small / size, stretch.in_units(size), unit, restored=restored)

    def mean(self, name: str) -> Array:
        total = reduce(np.add, (plane.images[name] for plane in self.planes))
        return total / len(self.planes) if len(self.planes) > 1 else total

    def _signed(
        self, title: str, caption: str, image: Array, noise: float, most: int = _LESSER_PIXELS
    ) -> Panel:
        reach = _SIGNED_REACH * noise or 1.0
        return self.flux_panel(title, caption, image, noise, Stretch(-reach, reach, "RdBu_r"), most=most)


def _measured(image: Array) -> Array:
    """Every so many pixels: a mean would let the blanks swallow the few that are measured."""
    picks = ((np.arange(side := min(len(image), MAX_PIXELS)) + 0.5) * len(image) / side).astype(int)
    return image[np.ix_(picks, picks)]
