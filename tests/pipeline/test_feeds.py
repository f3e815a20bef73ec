"""Feeds that are turned on their mounts: from a Measurement Set, through copies, to the warning."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import distimg
from distimg.io.cube.store import write_cube
from distimg.io.ms import write_ms
from distimg.pipeline.imaging.feeds import feed_warnings
from distimg.simulate import Scene, simulate
from tests.visibilities import observation, read

TRUTH = observation()


def turned(path, degrees, observed=TRUTH, **columns):
    write_ms(observed, path)
    with tables.table(str(path / "FEED"), readonly=False, ack=False) as feed:
        feed.putcol("RECEPTOR_ANGLE", feed.getcol("RECEPTOR_ANGLE") + np.radians(degrees).reshape(-1, 1))
        for key, values in columns.items():
            feed.putcol(key, values)
    return path


def angles(*paths):
    return np.degrees(read(*paths).header.feed_angles).tolist()


def test_an_angle_outlives_copies_and_joins(tmp_path):
    write_cube(read(turned(tmp_path / "a.ms", -90)), tmp_path / "a.zarr")
    write_ms(read(tmp_path / "a.zarr"), tmp_path / "b.ms")
    assert angles(tmp_path / "a.ms") == angles(tmp_path / "b.ms") == pytest.approx([90])
    assert angles(tmp_path / "a.zarr", turned(tmp_path / "c.ms", 0)) == pytest.approx([0, 90])


def test_only_the_feeds_of_the_window_count(tmp_path):
    path = turned(tmp_path / "a.ms", [10, 20, 30, 40, np.nan], SPECTRAL_WINDOW_ID=[-1, 0, 1, 2, 0])
    assert angles(path) == pytest.approx([10, 20])


@pytest.mark.parametrize(
    ("degrees", "pol", "stokes", "expected"),
    [
        ([0], "XX", "IQUV", None),
        ([45], "XX", "IV", None),
        ([45], "XX", "U", "at 45.0° on their mounts, and distimg does not apply that. Q and U"),
        ([-89, 90], "XX", "I", None),
        (
            [0, 30],
            "XX",
            "I",
            "at 0.0° to 30.0° on their mounts, and distimg does not apply that. Even Stokes I",
        ),
        ([0, 30], "RR", "I", None),
        ([0, 30], "RR", "Q", "Q and U"),
    ],
)
def test_a_warning_only_where_the_image_changes(degrees, pol, stokes, expected):
    header = replace(
        TRUTH.header.cut(slice(1), slice(None)), feed_angles=tuple(np.radians(degrees)), pols=(pol,)
    )
    assert [expected in text for text in feed_warnings(header, stokes)] == ([True] if expected else [])


def test_a_run_warns_of_the_feeds_and_of_the_parallactic_angle(tmp_path):
    scene = simulate(Scene.parse({"epochs": 8, "hands": 4, "sources": [{"flux": 0.1}]}))
    path = turned(tmp_path / "a.ms", -45, scene)
    result = distimg.image(path, pol="Q", method="dirty", filter="none", size=32, scale="8arcsec", threads=1)
    warnings = " ".join(result.attrs["summary"]["warnings"])
    assert "feeds are at -45.0°" in warnings and "parallactic angle changes" in warnings
