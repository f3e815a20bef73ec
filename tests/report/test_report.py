"""The report: what it says, where it draws it, and that a browser shows it."""

import base64
import io
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib as mpl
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
from distimg.report.canvas import drawing
from distimg.report.colours import MAX_PIXELS, Stretch, noise_stretch, shrunk
from distimg.report.images import SkyImages
from distimg.report.imaging import render_report
from distimg.report.landmarks import bright_sources
from distimg.report.numbers import position_text
from distimg.report.sky import HEIGHT, LEFT, SIDE, SkyView
from distimg.report.sources import MAX_ROWS, source_table
from distimg.report.verdict import survey_verdict, verdict
from tests.made_up import PEAK, made_up_products

HOSTILE = "<script>console.error(1)</script> $x^$ {{ 1 }} \"é'"
SVG = "{http://www.w3.org/2000/svg}"


def content(url):
    return base64.b64decode(url.partition(",")[2])


def picture(url):
    """The colour levels (y, x) of a PNG, with y rising."""
    return np.array(Image.open(io.BytesIO(content(url))))[::-1]


def chart_picture(url):
    """The colours (y, x, RGBA) of a chart's image, with y rising."""
    image = next(ElementTree.fromstring(content(url)).iter(f"{SVG}image"))
    upwards = float(re.findall(r"[-\d.e]+", image.get("transform").partition("(")[2])[3]) < 0
    return picture(image.get("{http://www.w3.org/1999/xlink}href"))[:: -1 if upwards else 1]


def labels(url):
    """The place of each text, in points from the left and the top."""
    texts = ElementTree.fromstring(content(url)).iter(f"{SVG}text")
    return {text.text: (float(text.get("x", "nan")), float(text.get("y", "nan"))) for text in texts}


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    products = made_up_products(frequencies=[1.3e9, 1.4e9], array={"name": "wsrt"})
    antennas = ("$x^$ <b>\x1b", *products.header.antennas[1:])
    products.header = replace(products.header, name="<i>x.ms", field=HOSTILE, antennas=antennas)
    products.summary.update(warnings=[HOSTILE], command=HOSTILE, options={"field": HOSTILE})
    (first,) = products.sources
    products.sources = [
        replace(first, name=HOSTILE),
        replace(first, flux=1.1, dec=first.dec - 60 * ARCSEC),
        replace(first, flux=0.3, dec=first.dec - 30 * ARCSEC),
    ]
    path = tmp_path_factory.mktemp("page") / "report.html"
    with mpl.rc_context({"text.usetex": True}):  # a user's own setting
        path.write_text(render_report(products), encoding="utf-8")
    return path.as_uri(), products


def test_a_browser_shows_every_plot_and_users_text_stays_text(page, browser):
    browser.get_log("browser")
    browser.get(page[0])
    assert len(browser.find_elements("css selector", "img.plot")) == 14
    assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
    assert browser.get_log("browser") == []
    assert browser.find_element("tag name", "body").text.count(HOSTILE) == 4
    assert len(browser.find_elements("css selector", "script, i")) == 1
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.find_element("css selector", "h1 + *").get_attribute("class").startswith("verdict")


def test_the_page_fits_a_phone(page, browser):
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        browser.get(page[0])
        assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_on_a_phone_no_flag_is_broken_and_no_label_is_cut(tmp_path, browser):
    products = made_up_products(
        size=64, scale=1 / 32, all_sky=True, epochs=1, duration=1, start="2017-06-21T09:00"
    )
    header = products.header
    products.header = replace(header, centre=zenith(header.positions.mean(axis=0), header.times[0]))
    flags = " ".join(f"{'x' * k} --sky-model" for k in range(30))
    products.summary.update(warnings=[flags], command=flags)
    (tmp_path / "report.html").write_text(render_report(products), encoding="utf-8")
    phone = {"width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    try:
        browser.get((tmp_path / "report.html").as_uri())
        lines = browser.execute_script(
            "return [...document.querySelectorAll('.flag')].map(e => e.getClientRects().length)"
        )
        window, ring, label = browser.execute_script(
            """const mark = [...document.querySelectorAll('.landmark')].find(e => e.textContent == 'Cyg A');
            const text = document.createRange();
            text.selectNodeContents(mark);
            return [mark.closest('.window'), mark, text].map(each => each.getBoundingClientRect());"""
        )
    finally:
        browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert lines == [1] * 60
    assert window["left"] < label["left"] < label["right"] < ring["left"]
    assert ring["right"] + label["width"] > window["right"] - 0.1 * window["width"]  # no room on that side


@pytest.mark.parametrize(("rank", "said"), [("auto", "Not needed"), (2, "None: a fixed --rank")])
def test_a_fixed_rank_is_not_passed_off_as_proven(rank, said):
    products = made_up_products()
    products.summary.update(options={"rank": rank}, audit={"matrices": 0, "put_back": []})
    assert dict(verdict(products).facts)["Audit"].startswith(said)


def test_a_heading_sorts_the_sources_by_value(page, browser):
    def order(heading):
        browser.find_element("xpath", f"//table[@id='sources']//button[starts-with(., '{heading}')]").click()
        return [cell.text for cell in browser.find_elements("css selector", "#sources tbody td:nth-child(2)")]

    browser.get(page[0])
    assert [order("S/N"), order("S/N"), order("Dec")] == [["3", "2", "1"], ["1", "2", "3"], ["2", "3", "1"]]


def test_planes_are_sorted_by_value_whatever_their_units(tmp_path, browser):
    products = made_up_products(frequencies=[1.3e9, 1.4e9])
    for plane, rms, arcsec in zip(products.planes, (2e-3, 9e-4), (180, 100), strict=True):
        plane.rms, plane.beam = rms, replace(plane.beam, major=arcsec * ARCSEC)
    (tmp_path / "report.html").write_text(render_report(products), encoding="utf-8")
    for heading in ("Residual rms", "Restoring beam"):
        browser.get((tmp_path / "report.html").as_uri())
        button = browser.find_element("xpath", f"//th/button[. = '{heading}']")
        button.click()
        assert button.find_element("xpath", "ancestor::table/tbody//td").text == "1400"


def test_a_cut_out_zooms_every_image_to_its_source(page, browser):
    browser.get(page[0])
    browser.find_element("css selector", "#sources a").click()
    window, ring = (
        browser.find_element("css selector", f"#restored .{k}").rect for k in ("window", "source")
    )
    for start, length in (("x", "width"), ("y", "height")):
        assert ring[start] + ring[length] / 2 == pytest.approx(window[start] + window[length] / 2, abs=1.5)
    sky = browser.find_element("css selector", ".sky")
    widths = [field.rect["width"] for field in sky.find_elements("css selector", ".field")]
    assert widths == pytest.approx([2 * window["width"]] * 4, abs=2)
    shown = SkyCoord(*sky.find_element("tag name", "output").text.partition(",")[0].split())
    source = page[1].sources[0]
    assert shown.separation(SkyCoord(source.ra, source.dec, unit="rad")).arcsec < 0.1


def test_a_double_click_zooms_and_a_drag_pans(page, browser):
    from selenium.webdriver import ActionChains

    browser.get(page[0])
    window, field = (browser.find_element("css selector", name) for name in (".window", ".field"))
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", window)
    # Chromedriver's own is timed, and becomes two single clicks on a busy machine.
    box = browser.execute_script("return arguments[0].getBoundingClientRect()", window)
    click = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2, "button": "left"}
    for count, kind in product((1, 2), ("mousePressed", "mouseReleased")):
        browser.execute_cdp_cmd("Input.dispatchMouseEvent", click | {"type": kind, "clickCount": count})
    before = field.rect
    ActionChains(browser, 0).drag_and_drop_by_offset(window, 40, -25).perform()
    assert before["width"] == pytest.approx(2 * window.rect["width"], abs=2)
    assert [field.rect[axis] - before[axis] for axis in "xy"] == pytest.approx([40, -25], abs=1)


@pytest.mark.parametrize(("ra", "dec", "scale"), [(32, 60, 3), (0, 0, 40), (200, -75, 60), (10, 30, 1e-3)])
def test_ticks_and_marks_are_where_the_fits_file_puts_them(ra, dec, scale):
    products = made_up_products(ra=ra, dec=dec, scale=scale * ARCSEC)
    with drawing():
        view = SkyView(products.header, products.grid, sources=products.sources)
    sky = WCS(sky_cards(products.header.centre, products.grid))
    ticks = {text: x for text, (x, _) in labels(view.frame).items() if re.match(r"\d+h", text)}
    assert ticks
    for text, x in ticks.items():
        found = sky.pixel_to_world((x / 72 - LEFT) / SIDE * 64 - 0.5, -0.5)
        assert found.separation(SkyCoord(Angle(text), found.dec, frame="fk5")).arcsec < 0.2 * scale
    (mark,) = view.sources
    assert [64 * mark.x - 0.5, 63.5 - 64 * mark.y] == pytest.approx(np.add(32, PEAK), abs=0.01)


def test_before_and_after_share_the_stretch_and_have_north_up_and_east_left():
    with drawing():
        before, after = SkyImages(made_up_products()).before_and_after()
    levels = picture(after.url)
    assert levels[32 + PEAK[1], 32 + PEAK[0]] == levels.max() > levels[32 - PEAK[1], 32 + PEAK[0]]
    assert before.bar == after.bar and np.isin(picture(before.url), (0, 127)).mean() > 0.9


def test_a_bright_source_does_not_hide_a_faint_one():
    image = np.random.default_rng(1).normal(size=(200, 200))
    image[50, 50], image[20, 150] = 1e6, 7
    levels = picture(noise_stretch(image, 1.0).png_url(image))
    assert levels[20, 150] > np.median(levels) + 40 and levels.std() > 5


def test_all_sky_plots_have_the_compass_and_the_sources_that_are_up():
    header = made_up_products(epochs=1, duration=1, start="2017-06-21T07:26:34").header
    header = replace(header, centre=zenith(header.positions.mean(axis=0), header.times[0]))
    with drawing():
        view = SkyView(header, Grid(64, 1 / 32, all_sky=True))
    at, marks = labels(view.frame), {mark.label: mark for mark in view.landmarks}
    assert at["N"][1] < 20 and at["S"][1] > 0.9 * 72 * HEIGHT and at["E"][0] < 72 * LEFT < 300 < at["W"][0]
    assert {"Cas A", "Cyg A", "Sun"} <= marks.keys() and not {"Cen A", "Vir A"} & marks.keys()
    assert marks["Sun"].x < 1 / 4  # a summer morning
    # Three hours after the solstice.
    assert np.degrees(bright_sources(header)["Sun"]) == pytest.approx([89.9, 23.44], abs=0.1)


def test_odd_shapes_and_empty_planes_draw_in_threads():
    def text(shape):
        products = made_up_products(frequencies=[1.3e9, 1.4e9], **shape)
        empty = products.planes[0]
        empty.beam, empty.rms, empty.cycles = None, np.nan, []
        empty.gains = products.planes[1].gains = None
        empty.images = {name: np.full_like(image, np.nan) for name, image in empty.images.items()}
        products.diagnostics.eigenvalue[:] = np.nan
        return re.sub(r'base64,[^"]+', "", render_report(products))

    shapes = [
        {"epochs": 1, "channels": 1, "hands": 1, "size": 9, "dec": 90},
        {"epochs": 1, "scale": 1 / 20},
        {"channels": 1, "epochs": 2000},
    ]
    with ThreadPoolExecutor(3) as pool:
        assert not re.search(r"\b(nan|inf)\b", "".join(pool.map(text, shapes)))


@pytest.mark.parametrize(("channels", "said"), [(1, "Gaps have no data"), (2, "Grey cells have no data")])
def test_only_a_waterfall_is_said_to_have_grey_cells(channels, said):
    products = made_up_products(channels=channels)
    products.diagnostics.rank[0] = -1
    assert said in render_report(products)


def test_a_blank_image_without_filter_or_sources_draws():
    products = made_up_products()
    (plane,) = products.planes
    plane.images = {name: np.zeros((64, 64)) for name in ("dirty", "psf", "image")}
    plane.rms, plane.gains, products.diagnostics, products.sources = 0.0, None, None, None
    page = render_report(products)
    assert "Dirty image" in page and "Before filtering" not in page


def test_beams_spectra_and_stokes_planes_are_shown_if_they_were_made():
    products = made_up_products()
    images = products.planes[0].images
    bright = images["image"] > 1
    images |= {
        "image_pb": 2 * images["image"],
        "primary_beam": np.full((64, 64), 0.5),
        "spectral_index": np.where(bright, -0.5, np.nan),
        "image_U": -images["image"],
    }
    with drawing():
        corrected, beam, index, stokes = SkyImages(products).others()
    assert "Peak 4" in corrected.caption and (picture(beam.url) == 64).all()
    assert np.array_equal(picture(index.url) == 64, bright)
    assert stokes.title == "Stokes U" and not picture(stokes.url)[bright].any()


def test_shrinking_keeps_point_sources_and_calms_the_noise():
    image = np.random.default_rng(1).normal(size=(2100, 2100))
    image[1234, 77], image[5, 2099] = 9, -8
    small = shrunk(image, 1.0)
    assert len(small) <= MAX_PIXELS and (small[411, 25], small[1, 699]) == (9, -8) and small.std() < 0.5


def test_positions_round_without_reaching_sixty():
    assert position_text(2 * np.pi - 1e-9, np.radians(-0.5) + 1e-9) == ("00h00m00.00s", "−00°30′00.0″")


@drawing()
def test_the_uv_plot_has_each_baseline_and_its_opposite():
    header = made_up_products(epochs=1, channels=1).header
    header = replace(header, antennas=header.antennas[:2], uvw=np.array([[[0, 0, 0], [900, 400, 0.0]]]))
    opaque = chart_picture(charts.uv_plot(header))[..., 3] > 0
    places = (np.argwhere(opaque) + 0.5) / len(opaque) * 2 - 1
    assert places * 1.05 * 900 == pytest.approx(np.array([[-400, -900], [400, 900]]), abs=20)


@drawing()
def test_a_long_waterfall_keeps_a_short_burst_at_its_time():
    header = made_up_products(epochs=2000, duration="10h").header
    values = np.ones((2000, 5))
    values[1501, 3] = 9
    plot = charts.waterfall(values, header, "Eigenvalue")
    green = chart_picture(plot)[..., 1]
    ((channel, column),) = np.argwhere(green > green.min())
    assert channel == 3 and column / green.shape[1] == pytest.approx(0.75, abs=0.01)
    assert any(text.startswith("Hours since") for text in labels(plot))


@drawing()
def test_gain_phases_rise_with_the_colour_scale():
    products = made_up_products()
    gains = products.planes[0].gains
    colours = chart_picture(charts.gain_plot(gains, 1, products.header.antennas, phase=True))
    solved = ~gains.flagged[:, 1]
    assert np.array_equal(colours[..., 3].T > 0, solved)
    # The green of viridis rises evenly.
    assert np.corrcoef(colours[..., 1].T[solved], np.angle(gains.values[:, 1])[solved])[0, 1] > 0.99


def test_the_source_table_has_each_error_in_its_column_and_the_source_in_its_cut_out():
    products = made_up_products()
    (source,) = products.sources
    products.sources = [source, replace(source, dec=0.0)] * MAX_ROWS
    with drawing():
        table = source_table(SkyImages(products), SkyView(products.header, products.grid))
    inside, outside = table.rows[:2]
    cells = {
        name: getattr(cell, "text", cell) for name, cell in zip(table.heading, inside.cells, strict=True)
    }
    assert [cells[name] for name in ("Flux (Jy)", "± RA (″)", "± Dec (″)")] == [
        "2.000 ± 0.010",
        "0.11",
        "0.14",
    ]
    levels = picture(inside.cut_out)
    assert levels[20, 20] == levels.max() and outside.mark is None and len(table.rows) == MAX_ROWS


def test_the_table_has_what_the_list_knows_of_peak_shape_spectrum_and_polarisation():
    products = made_up_products()
    known = {"peak_flux": 1.5, "snr": 42.0, "major": 9 * ARCSEC, "minor": 4 * ARCSEC}
    known |= {"spectral_terms": (-0.7,), "spectral_index_err": 0.1, "polarisation": (0, -0.25, 0)}
    products.sources = [SimpleNamespace(**vars(products.sources[0]) | known)]
    with drawing():
        table = source_table(SkyImages(products), SkyView(products.header, products.grid))
    cells = dict(zip(table.heading, (getattr(c, "text", c) for c in table.rows[0].cells), strict=True))
    shown = [cells[name] for name in ("Peak (Jy/beam)", "S/N", "Size", "α", "U/I (%)")]
    assert shown == ["1.5", "42", "9″ × 4″", "−0.70 ± 0.10", "−25"] and "Q/I (%)" not in cells


def test_the_verdict_says_what_the_filter_did_and_what_to_do():
    products = made_up_products()
    products.summary["thermal_rms"] = 0.009
    facts = dict(verdict(products).facts)
    # A ripple of 9 Jy on a source of 2 Jy at its trough.
    assert re.search(
        r"from [\d.]+ Jy/beam to 1\d(\.\d)? mJy/beam, and its peak from 9\.\d+ Jy", facts["Effect"]
    )
    assert facts["Next"].startswith("Use image.fits")
    products.summary["thermal_rms"] = 0.001
    assert dict(verdict(products).facts)["Next"].startswith("Do not trust")


@pytest.mark.parametrize(
    ("last", "grade"),
    [
        ({}, "good"),
        ({"thermal_rms": None}, "unsure"),
        ({"residual_rms": 3}, "bad"),
        ({"residual_rms": 1.6, "warnings": ["The residual image is 1.6 times as rough as noise"]}, "bad"),
        ({"status": "failed"}, "bad"),
    ],
)
def test_one_subband_decides_a_surveys_verdict(last, grade):
    row = {"status": "done", "residual_rms": 1.1, "thermal_rms": 1, "mean_rank": 0}
    summary = {
        "residual_rms": 0.6,
        "unit": "Jy",
        "options": {"filter": "project"},
        "warnings": [],
        "sources": 1,
    }
    assert survey_verdict(summary | {"subbands": [row, row, row | last]}).grade == grade


@pytest.mark.parametrize(
    ("warnings", "grade", "ending"),
    [([], "unsure", "noise."), (["The image is 150 times as rough as noise"], "bad", "; 1 is rough.")],
)
def test_a_survey_of_dirty_images_is_rough_only_where_a_subband_says_so(warnings, grade, ending):
    row = {"status": "done", "residual_rms": 150, "thermal_rms": 1, "mean_rank": 0}
    summary = {"residual_rms": 90, "unit": "Jy", "options": {"filter": "none"}, "warnings": warnings}
    found = survey_verdict(summary | {"sources": None, "subbands": [row, row | {"warnings": warnings}]})
    assert found.grade == grade
    assert found.headline.endswith(ending)


@pytest.mark.parametrize("knee", [None, 0.1])
def test_a_blank_pixel_has_neither_the_lowest_colour_nor_the_highest(knee):
    url = Stretch(-1, 1, knee=knee).png_url(np.array([[-9, np.nan, 9]]))
    low, blank, high = np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))))[0]
    assert low < high < blank
