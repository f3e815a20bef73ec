"""Lines beside steady transmitters, where no fringes turn."""

import numpy as np
import pytest

from distimg.simulate import Scene, simulate
from tests.oracles import solved

STATION = {"size": 64, "all_sky": True}


def line_source(east, north, flux, frequency):
    line = {"frequency": frequency, "width": "100kHz", "flux": flux}
    return {"flux": flux / 100, "east": f"{east}rad", "north": f"{north}rad", "lines": [line]}


def station(seed, line, inrs, **changes):
    """A second on 24 antennas, with a line in one of 21 channels, a steady source, and masts."""
    random = np.random.default_rng(seed)
    (east, north), (other_east, other_north) = random.uniform(-0.5, 0.5, (2, 2))
    steady = {"flux": line / 10, "east": f"{other_east}rad", "north": f"{other_north}rad"}
    scene = {"seed": seed, "all_sky": True, "frequency": "50MHz", "channels": 21, "channel_width": "100kHz"}
    scene |= {"duration": "1s", "epochs": 1, "samples": 20_000, "array": {"antennas": 24, "radius": "15m"}}
    scene["sources"] = [line_source(east, north, line, "50.1MHz"), steady]
    scene["interferers"] = [{"inr": inr, "amplitude_spread": 0.2} for inr in inrs]
    return Scene.parse(scene | changes)


def compared(scene, **options):
    """The summary, and the image over the twin's at the twin's peak."""
    found, twin = solved(simulate(scene), **options), solved(simulate(scene.twin()), filter="none", **options)
    image, expected = (np.nan_to_num(each.planes[0].images["image"]).ravel() for each in (found, twin))
    return found.summary, image[expected.argmax()] / expected.max()


@pytest.mark.parametrize("seed", range(3))
def test_a_mast_s_sidelobes_do_not_hide_a_line_from_the_audit(seed):
    summary, kept = compared(station(seed, 0.3, [0]), **STATION)
    assert kept == pytest.approx(1, abs=0.02)
    assert summary["mean_rank"] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("seed", range(2))
def test_a_line_does_not_hide_a_weaker_mast(seed):
    summary, kept = compared(station(seed, 5, [-12], duration="100s", epochs=3), **STATION)
    assert kept == pytest.approx(1, abs=0.02)
    assert summary["mean_rank"] > 0.5


@pytest.mark.parametrize(("duration", "warned"), [("2min", True), ("12h", False)])
def test_a_line_of_antennas_that_sees_one_hour_angle_says_that_its_image_is_ambiguous(duration, warned):
    scene = {"duration": duration, "epochs": 24, "samples": 10**5, "sources": [{"flux": 0.02}]}
    warnings = solved(simulate(Scene.parse(scene)), size=128, scale="4arcsec").summary["warnings"]
    assert any("more than one image" in each for each in warnings) == warned


def test_a_line_is_found_among_the_carriers_of_a_wide_image():
    """A transmitter fills a third of the band, and the image is too wide to make of every matrix."""
    scene = {"dec": 50, "channels": 144, "channel_width": "100kHz", "frequency": "1400MHz"}
    scene |= {"duration": "1s", "epochs": 1, "samples": 20_000, "array": {"antennas": 27, "radius": "1km"}}
    bands = [[f"{low}MHz", f"{low + 0.2}MHz"] for low in np.arange(1392.9, 1406.8, 0.6).round(1)]
    scene["interferers"] = [{"inr": 0, "azimuth": 70, "band": band} for band in bands]
    scene["sources"] = [line_source(0.005, -0.003, 0.3, "1399.85MHz")]
    products = solved(simulate(Scene.parse(scene)), size=512, scale="7arcsec")
    # The band's mean is the continuum, and the area of the Gaussian line over the band's width.
    assert products.sources[0].flux == pytest.approx(
        0.003 + 0.3 * np.sqrt(np.pi / np.log(16)) / 144, rel=0.02
    )
    assert products.summary["mean_rank"] == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.parametrize("seed", range(12))
def test_a_bright_source_that_clean_misplaces_along_a_ridge_is_not_nulled(seed):
    """Ten seconds on a line of antennas. What the model then leaves turns faster than any source."""
    random = np.random.default_rng(seed)
    array = {"positions": [[east, 0, 0] for east in random.uniform(-1200, 1200, 17)], "latitude": -50}
    scene = {"seed": seed, "frequency": "730MHz", "channel_width": "500kHz", "dec": -45, "array": array}
    scene |= {"epochs": 7, "scans": 1, "duration": "10s", "integration_time": "1.3s", "flagged": 0.15}
    east, north = random.uniform(-0.002, 0.002), random.uniform(0.001, 0.0028)
    scene["sources"] = [{"flux": random.uniform(0.1, 1), "east": f"{east}rad", "north": f"{north}rad"}]
    assert solved(simulate(Scene.parse(scene)), size=128, scale="5e-5rad").summary["mean_rank"] == 0


def test_a_raw_station_warns_that_it_may_have_removed_a_line_though_the_rest_of_its_sky_is_noise():
    source = line_source(0.2, -0.3, 1, "50.1MHz") | {"flux": 1e-9}
    summary = solved(simulate(station(0, 1, [], gains={"raw": True}, sources=[source])), **STATION).summary
    assert summary["mean_rank"] > 0
    assert any("a flare would look the same" in each for each in summary["warnings"])
