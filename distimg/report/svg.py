"""Plots as inline SVG. Matplotlib would take longer to import than the whole report takes to draw."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup, escape
from numpy.typing import ArrayLike

from distimg.core.arrays import Array
from distimg.report.raster import Scale, png_uri
from distimg.report.ticks import Ticks, linear_ticks, scale_ticks

Span = tuple[float, float]
SERIES = ("#1f6fb2", "#d9730d", "#2b8a57", "#9c4dab", "#b3372f", "#6b7280")
WIDTH = 400
_LEFT, _RIGHT, _TOP, _BOTTOM = 80, 90, 24, 46


class Plot:
    """One pair of axes. Coordinates are data values; the styles are classes in style.css."""

    def __init__(self, x: Span, y: Span, *, height: int = 240) -> None:
        self.x, self.y, self.height = _widened(x), _widened(y), height
        self._clipped: list[str] = []
        self._above: list[str] = []

    def image(self, values: Array, scale: Scale, label: str, ticks: Ticks | None = None) -> None:
        """Fill the axes with an array (y, x), and add its colour bar."""
        self._clipped.append(_image(0, WIDTH, self.height, png_uri(values, scale)))
        ramp = png_uri(np.linspace(0, 1, 255)[:, None], Scale(0, 1, scale.colours))
        self._above.append(_image(WIDTH + 10, 12, self.height, ramp))
        for value, text in scale_ticks(scale) if ticks is None else ticks:
            y = self.height * (1 - float(scale.fraction(value)))
            self._above.append(f'<path class="tick" d="M{WIDTH + 22} {y:.1f}h4"/>')
            self._above.append(_text(WIDTH + 28, y, text, "start"))
        self._above.append(_text(WIDTH + _RIGHT - 9, self.height / 2, label, "title", turn=True))

    def line(self, x: ArrayLike, y: ArrayLike, style: str = "series", colour: str = "") -> None:
        """A curve, broken where a value is NaN."""
        across, down = self._place(x, y)
        known = np.isfinite(across) & np.isfinite(down)
        joined = np.append(False, known[:-1])
        steps = zip(joined[known], across[known], down[known], strict=True)
        self._path("".join(f"{'L' if join else 'M'}{a:.1f} {b:.1f}" for join, a, b in steps), style, colour)

    def dots(self, x: ArrayLike, y: ArrayLike, colour: str = SERIES[0]) -> None:
        """A dot at each point."""
        points = np.column_stack(self._place(x, y))
        self._path(
            "".join(f"M{a:.1f} {b:.1f}h0" for a, b in points[np.isfinite(points).all(1)]), "dots", colour
        )

    def ring(self, x: float, y: float, label: str = "", style: str = "source") -> None:
        """A circle round a point, with a label on the side that has room."""
        a, b = map(float, self._place(x, y))
        self._clipped.append(f'<circle class="{style}" cx="{a:.1f}" cy="{b:.1f}" r="11"/>')
        side, shift = ("start", 12) if a < 0.8 * WIDTH else ("end", -12)
        lift = 11 if style == "source" else -11
        self._above.append(_text(a + shift, b + lift, label, f"on-image {style} {side}") if label else "")

    def ellipse(self, x: float, y: float, width: float, height: float, degrees: float) -> None:
        """A filled ellipse, turned anticlockwise. Its sizes are in units of x."""
        a, b = map(float, self._place(x, y))
        unit = WIDTH / abs(self.x[1] - self.x[0]) / 2
        self._clipped.append(
            f'<ellipse class="beam" rx="{width * unit:.1f}" ry="{height * unit:.1f}" '
            f'transform="translate({a:.1f} {b:.1f}) rotate({-degrees:.1f})"/>'
        )

    def text(self, x: float, y: float, label: str, style: str = "on-image") -> None:
        """A label centred on a point."""
        a, b = map(float, self._place(x, y))
        self._above.append(_text(a, b, label, style))

    def legend(self, labels: Sequence[str]) -> None:
        """Name the curves that were drawn in the colours of SERIES."""
        for row, (label, colour) in enumerate(zip(labels, SERIES, strict=False)):
            y = 10 + 18 * row
            self._above.append(f'<path class="dots" stroke="{colour}" d="M{WIDTH + 12} {y}h0"/>')
            self._above.append(_text(WIDTH + 20, y, label, "start"))

    def axes(self, x_title: str, y_title: str, x: Ticks | None = None, y: Ticks | None = None) -> None:
        """Frame the plot. Ticks fall on round numbers unless they are given."""
        self._above.append(f'<rect class="tick" width="{WIDTH}" height="{self.height}"/>')
        for value, text in linear_ticks(*sorted(self.x)) if x is None else x:
            a = float(self._place(value, 0)[0])
            self._above += [
                f'<path class="tick" d="M{a:.1f} {self.height}v4"/>',
                _text(a, self.height + 15, text),
            ]
        for value, text in linear_ticks(*sorted(self.y)) if y is None else y:
            b = float(self._place(0, value)[1])
            self._above += [f'<path class="tick" d="M0 {b:.1f}h-4"/>', _text(-6, b, text, "end")]
        self._above.append(_text(WIDTH / 2, self.height + 35, x_title, "title"))
        self._above.append(_text(8 - _LEFT, self.height / 2, y_title, "title", turn=True))

    def render(self, description: str) -> Markup:
        """The SVG element. `description` is for screen readers."""
        view = f"{-_LEFT} {-_TOP} {WIDTH + _LEFT + _RIGHT} {self.height + _TOP + _BOTTOM}"
        return Markup(
            f'<svg class="plot" role="img" aria-label="{escape(description)}" viewBox="{view}">'
            f'<svg width="{WIDTH}" height="{self.height}">{"".join(self._clipped)}</svg>'
            f"{''.join(self._above)}</svg>"
        )

    def _path(self, steps: str, style: str, colour: str) -> None:
        stroke = f' stroke="{colour or SERIES[0]}"' if style in ("series", "dots") else ""
        if steps:
            self._clipped.append(f'<path class="{style}"{stroke} d="{steps}"/>')

    def _place(self, x: ArrayLike, y: ArrayLike) -> tuple[Array, Array]:
        across = (np.asarray(x, float) - self.x[0]) / (self.x[1] - self.x[0]) * WIDTH
        return across, (self.y[1] - np.asarray(y, float)) / (self.y[1] - self.y[0]) * self.height


def padded(low: float, high: float) -> Span:
    """A range with some room at its ends."""
    return low - (high - low) / 16, high + (high - low) / 16


def _widened(span: Span) -> Span:
    return span if span[0] != span[1] else (span[0] - 0.5, span[1] + 0.5)


def _image(x: float, width: float, height: float, uri: str) -> str:
    return f'<image x="{x}" width="{width}" height="{height}" preserveAspectRatio="none" href="{uri}"/>'


def _text(x: float, y: float, label: str, style: str = "", turn: bool = False) -> str:
    place = f"translate({x:.1f} {y:.1f})" + (" rotate(-90)" if turn else "")
    return f'<text class="{style}" transform="{place}">{escape(label)}</text>'
