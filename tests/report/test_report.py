"""The report: what it says, where it draws it, and that a browser shows it."""

import base64
import io
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy.coordinates import Angle, SkyCoord
from astropy.wcs import WCS
from PIL import Image

from distimg.core.geometry import zenith
from distimg.core.grid import Grid
from distimg.core.text.units import ARCSEC
from distimg.io.fits import sky_cards
from distimg.report import charts
from distimg.report.facts import position_text, source_rows
from distimg.report.imaging import render_report
from distimg.report.landmarks import bright_sources
from distimg.report.raster import MAX_PIXELS, Scale, shrink_image
from distimg.report.sky import sky_plot
from distimg.report.svg import WIDTH
from tests.made_up import PEAK, made_up_products

HOSTILE = "<script>console.error(1)</script> $x^$ {{ 1 }} \"é'"


def labels(plot):
    """The place of each text, in the plot's pixels."""
    texts = ElementTree.fromstring(plot.render("")).iter("text")
    return {text.text: np.array(re.findall(r"[-\d.]+", text.get("transform"))[:2], float) for text in texts}


def picture(plot):
    """The colour levels (y, x) of a plot's image, with y rising. NaN is 255."""
    content = base64.b64decode(re.findall(r'base64,([^"]+)', plot.render(""))[0])
    return np.array(Image.open(io.BytesIO(content)))[::-1]


def blank_sky(header, grid):
    return sky_plot(np.zeros((8, 8)), header, grid, Scale(0, 1), "Jy")


def test_a_browser_shows_every_plot_and_users_text_stays_text(tmp_path, browser):
    products = made_up_products(frequencies=[1.3e9, 1.4e9], array={"name": "wsrt"})
    antennas = (HOSTILE, "<b>", *products.header.antennas[2:])
    products.header = replace(products.header, name="<i>x.ms", field=HOSTILE, antennas=antennas)
    products.summary.update(warnings=[HOSTILE], command=HOSTILE, options={"field": HOSTILE})
    (tmp_path / "report.html").write_text(render_report(products), encoding="utf-8")
    browser.get_log("browser")
    browser.get((tmp_path / "report.html").as_uri())
    sizes = browser.execute_async_script(
        """Promise.all([...document.querySelectorAll('image')].map(async element => {
            const image = new Image(); image.src = element.getAttribute('href'); await image.decode();
            return image.width * element.getBoundingClientRect().width; })).then(arguments[0])"""
    )
    assert len(browser.find_elements("css selector", "svg.plot")) == 14 and min(sizes) > 0
    assert browser.get_log("browser") == []
    assert browser.find_element("tag name", "body").text.count(HOSTILE) == 3
    assert not browser.find_elements("css selector", "script, i, svg b")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


@pytest.mark.parametrize(("ra", "dec", "scale"), [(32, 60, 3), (0, 0, 40), (200, -75, 900), (10, 30, 1e-4)])
def test_sky_ticks_are_where_astropy_puts_them(ra, dec, scale):
    header, grid = made_up_products(ra=ra, dec=dec).header, Grid(64, scale * ARCSEC)
    sky, seen = WCS(sky_cards(header.centre, grid)), set()
    for text, (across, down) in labels(blank_sky(header, grid)).items():
        if re.match(r"\d\dh", text):
            found = sky.pixel_to_world(across / WIDTH * 64 - 0.5, -0.5)
            tick = SkyCoord(Angle(text), found.dec, frame="fk5")
        elif re.match(r"[+−]\d\d°", text):
            found = sky.pixel_to_world(-0.5, (1 - down / WIDTH) * 64 - 0.5)
            tick = SkyCoord(found.ra, Angle(text), frame="fk5")
        else:
            continue
        assert found.separation(tick).arcsec < 0.1 * scale
        seen.add("h" in text)
    assert seen == {True, False}


def test_the_picture_has_north_up_and_east_left():
    page = render_report(made_up_products())
    picture = base64.b64decode(re.findall(r'base64,([^"]+)', page)[2])  # after filtering
    levels = np.array(Image.open(io.BytesIO(picture)))
    assert levels[63 - (32 + PEAK[1]), 32 + PEAK[0]] == levels.max()


def test_all_sky_plots_have_the_compass_and_the_sources_that_are_up():
    header = made_up_products(epochs=1, duration=1, start="2017-06-21T07:26:34").header
    header = replace(header, centre=zenith(header.positions.mean(axis=0), header.times[0]))
    at = labels(blank_sky(header, Grid(64, 1 / 32, all_sky=True)))
    assert at["N"][1] < 10 and at["S"][1] > WIDTH - 10 and at["E"][0] < 10 and at["W"][0] > 0.9 * WIDTH
    assert {"Cas A", "Cyg A", "Sun"} <= at.keys() and not {"Cen A", "Vir A"} & at.keys()
    assert at["Sun"][0] < WIDTH / 4  # a summer morning
    # Three hours after the solstice.
    assert np.degrees(bright_sources(header)["Sun"]) == pytest.approx([89.9, 23.44], abs=0.1)


@pytest.mark.parametrize(
    "shape",
    [
        {"epochs": 1, "channels": 1, "hands": 1},
        {"epochs": 1},
        {"channels": 1, "epochs": 2000},
        {"size": 9, "dec": 90},
        {"scale": 1 / 20},
    ],
)
def test_odd_shapes_and_empty_planes_draw(shape):
    products = made_up_products(frequencies=[1.3e9, 1.4e9], **shape)
    empty = products.planes[0]
    empty.beam, empty.rms, empty.cycles, empty.gains = None, np.nan, [], None
    empty.images = {name: np.full_like(image, np.nan) for name, image in empty.images.items()}
    products.diagnostics.eigenvalue[:] = np.nan
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'base64,[^"]+', "", render_report(products)))


def test_a_blank_image_without_filter_or_sources_draws():
    products = made_up_products()
    (plane,) = products.planes
    plane.images = {name: np.zeros((64, 64)) for name in ("dirty", "psf", "image")}
    plane.rms, plane.gains, products.diagnostics, products.sources = 0.0, None, None, None
    page = render_report(products)
    assert "Dirty image" in page and "Before filtering" not in page


def test_shrinking_keeps_point_sources_and_calms_the_noise():
    image = np.random.default_rng(1).normal(size=(2000, 2000))
    image[1234, 77] = 9
    small = shrink_image(image, 1.0)
    assert max(small.shape) <= MAX_PIXELS and small.max() == 9 and small.std() < 0.5


def test_positions_round_without_reaching_sixty():
    assert position_text(2 * np.pi - 1e-9, np.radians(-0.5) + 1e-9) == ("00h00m00.00s", "−00°30′00.0″")


def test_the_uv_plot_has_each_baseline_and_its_opposite():
    header = made_up_products(epochs=1, channels=1).header
    header = replace(header, antennas=header.antennas[:2], uvw=np.array([[[0, 0, 0], [900, 400, 0.0]]]))
    levels = picture(charts.uv_plot(header))
    places = (np.argwhere(levels != 255) + 0.5) / len(levels) * 2 - 1
    assert places * 1.05 * 900 == pytest.approx(np.array([[-400, -900], [400, 900]]), abs=20)


def test_a_long_waterfall_keeps_a_short_burst_at_its_time():
    header = made_up_products(epochs=2000, duration="10h").header
    values = np.ones((2000, 5))
    values[1501, 3] = 9
    plot = charts.waterfall(values, header, "Eigenvalue")
    levels = picture(plot)
    ((channel, column),) = np.argwhere(levels > levels.min())
    assert channel == 3 and column / levels.shape[1] == pytest.approx(0.75, abs=0.01)
    at = labels(charts.waterfall(values * 100, header, "Eigenvalue"))
    assert any(text.startswith("Hours since") for text in at)
    assert at["6"][0] == pytest.approx(0.6 * WIDTH, abs=2)


def test_gain_phases_rise_with_the_colour_scale():
    products = made_up_products()
    gains = products.planes[0].gains
    levels = picture(charts.gain_plot(gains, 1, products.header.antennas, phase=True)).T
    solved = ~gains.flagged[:, 1]
    assert np.array_equal(levels != 255, solved)
    assert np.corrcoef(levels[solved], np.angle(gains.values[:, 1])[solved])[0, 1] > 0.999


def test_the_source_table_has_each_error_in_its_column():
    (row,) = source_rows(made_up_products().sources)
    assert [float(cell) for cell in row[3:]] == [0.11, 0.14, 2, 0.01]
