"""transmitters.csv: its rows, their directions, and where it is written."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import distimg
from distimg.api.datasets import products_dataset
from distimg.core.options import ImageOptions
from distimg.core.products import Track
from distimg.io.transmitters import HEADING
from distimg.pipeline.imaging.run import output_folder
from distimg.pipeline.imaging.transmitters import merge_tracks
from distimg.pipeline.output.beside import check_beside, write_beside
from distimg.pipeline.output.files import write_products
from distimg.report.imaging import render_report
from distimg.report.transmitters import field_track
from distimg.simulate import simulate
from tests.oracles import solved
from tests.pipeline.masts import GRID, MAST, mast_scene

TIMES = np.arange(8) * 1000.0 + 30


def track(scan, span=0, azimuth=np.nan, kind="fixed", inr=0.1, elevation=0.0):
    place = np.radians([azimuth, elevation if np.isfinite(azimuth) else np.nan])
    return Track(
        kind, *place, np.nan, 1e3 * scan, 1e3 * scan + 60, 1e9 + 1e6 * span, 1e9 + 1e6 * (span + 1), inr
    )


def test_a_mast_in_the_north_is_one_row_despite_a_stray_and_a_missing_direction():
    tracks = [track(scan, span, (-0.2, 0.2)[scan % 2] % 360) for scan in range(8) for span in range(4)]
    tracks[5], tracks[9] = track(1, 1, 2.5, elevation=9), track(2, 1)
    (row,) = merge_tracks(tracks[::-1], TIMES)
    assert abs(np.sin(row.azimuth)) < np.radians(0.21) and row.elevation == 0
    assert (row.start, row.end, row.low, row.high, row.inr) == pytest.approx((0, 7060, 1e9, 1.004e9, 0.1))


def test_a_faint_mast_is_one_row_as_far_as_its_errors_allow():
    tracks = [track(scan, 0, azimuth) for scan, azimuth in enumerate([128, 130, 132.5, 130])]
    assert len(merge_tracks(tracks, TIMES)) == 2
    (row,) = merge_tracks([replace(each, error=np.radians(1)) for each in tracks], TIMES)
    assert np.degrees(row.azimuth) == pytest.approx(130, abs=0.05)


def test_a_poor_direction_does_not_pull_a_good_one_and_is_not_given_alone():
    good, poor = (
        replace(track(scan, 0, at), error=np.radians(e)) for scan, at, e in ((0, 250, 1), (1, 220, 15))
    )
    assert [np.degrees(row.azimuth) for row in merge_tracks([good, poor], TIMES)] == pytest.approx([250])
    assert np.isnan(merge_tracks([poor], TIMES)[0].azimuth)


def test_two_masts_that_are_heard_together_are_two_rows_whatever_their_errors():
    tracks = [
        replace(track(0, 0, azimuth), error=np.radians(error)) for azimuth, error in [(100, 0.1), (115, 4)]
    ]
    assert np.degrees([row.azimuth for row in merge_tracks(tracks, TIMES)]) == pytest.approx([100, 115])


def test_a_satellite_has_a_row_for_each_few_degrees():
    rows = merge_tracks([track(scan, 0, 200, "moving", elevation=10 + 2 * scan) for scan in range(8)], TIMES)
    assert np.degrees([row.elevation for row in rows]) == pytest.approx([11, 15, 19, 23])


def test_transmitters_without_directions_are_told_apart():
    both = [track(scan, span, inr=inr) for scan in range(8) for span in range(2) for inr in (1, 10)]
    assert [row.inr for row in merge_tracks(both, TIMES)] == pytest.approx([10, 1])
    assert len(merge_tracks([track(0, 0), track(0, 5)], TIMES)) == 2
    assert [row.end for row in merge_tracks([track(0), track(2), track(7)], TIMES)] == [2060, 7060]


@pytest.mark.parametrize("seed", range(4))
def test_a_mast_is_found_within_a_degree(seed):
    azimuth, dec = np.random.default_rng(seed).uniform([0, -75], [360, 10])
    scene = mast_scene(seed=seed, dec=dec, interferers=[MAST | {"azimuth": azimuth}])
    (row,) = solved(simulate(scene), **GRID).summary["transmitters"]
    assert row["kind"] == "fixed" and abs((row["azimuth_deg"] - azimuth + 180) % 360 - 180) < 1
    assert row["inr_db"] == pytest.approx(-10, abs=1.5)


def test_a_satellite_moves_in_the_file_the_dataset_and_the_report(tmp_path):
    satellite = {"inr": -10, "orbit": "navigation", "azimuth": 200, "elevation": 50, "sidelobes": "5min"}
    products = solved(simulate(mast_scene(start="2024-03-01T12:00:00", interferers=[satellite])), **GRID)
    write_products(products, tmp_path, report=False)
    rows = list(csv.DictReader((tmp_path / "transmitters.csv").read_text().splitlines()))
    assert {row["kind"] for row in rows} == {"moving"}
    (middle,) = (row for row in rows if row["start"].startswith("2024-03-01T13:00:00"))
    assert [float(middle[key]) for key in ("azimuth_deg", "elevation_deg")] == pytest.approx([200, 50], abs=1)
    assert (middle["end"], float(middle["low_hz"])) == ("2024-03-01T13:01:04.000", 1.4e9 - 2 * 209e3)
    assert products_dataset(products).transmitter_inr_db.values.tolist() == [float(r["inr_db"]) for r in rows]
    page = render_report(products)
    assert page.count("<td>moving</td>") == len(rows) and "Sky and horizon" in page
    write_products(replace(products, transmitters=[]), tmp_path, report=False)
    assert (tmp_path / "transmitters.csv").read_text() == HEADING


def test_the_field_transits_in_the_south():
    azimuth, elevation = field_track(simulate(mast_scene(epochs=101, scans=None)).header)
    assert (azimuth[elevation.argmax()], elevation.max()) == pytest.approx((180, 90 - 45 + 30.71), abs=1)


def test_filter_lists_them_beside_its_output(runtime, tmp_path):
    distimg.simulate(mast_scene(epochs=8, scans=1), tmp_path / "raw.ms")
    summary = distimg.filter(tmp_path / "raw.ms", tmp_path / "a.ms").attrs["summary"]
    (row,) = csv.DictReader((tmp_path / "transmitters.csv").read_text().splitlines())
    assert float(row["azimuth_deg"]) == summary["transmitters"][0]["azimuth_deg"] == pytest.approx(130, abs=1)
    assert summary["audit"] == {"outcome": "not needed", "matrices": 0, "put_back": []}
    again = distimg.filter(tmp_path / "raw.ms", tmp_path / "b.zarr").attrs["summary"]
    assert "b.zarr.transmitters.csv" in again["warnings"][-1]


def test_a_list_costs_no_other_file(tmp_path):
    shared, first, second = tmp_path / "transmitters.csv", tmp_path / "a.ms", tmp_path / "b.ms"
    for output, text, kept in ((first, "1", "1"), (second, "2", "1"), (first, "3", "3"), (second, "4", "3")):
        check_beside(output, overwrite=False)
        own = write_beside(output, HEADING + text)[0]
        assert (own.read_text(), shared.read_text()) == (HEADING + text, HEADING + kept)
    with output_folder(tmp_path, [], ImageOptions(), overwrite=False) as stage:
        (stage / shared.name).write_text("from image")
    write_beside(first, HEADING)
    assert shared.read_text() == "from image"
    (tmp_path / "c.ms.transmitters.csv").write_text("notes")
    with pytest.raises(distimg.InputError, match="--overwrite"):
        check_beside(tmp_path / "c.ms", overwrite=False)
