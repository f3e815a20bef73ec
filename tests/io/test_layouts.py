import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from hypothesis import given
from hypothesis import strategies as st
from lofarantpos.geo import localnorth_to_etrs

from distimg.core.errors import InputError
from distimg.core.layout import Location
from distimg.io.layouts import read_layout
from distimg.simulate.arrays import WSRT
from tests.io.damage import damaged

# On the equator at longitude 0, ITRF's x, y and z are up, east and north.
SITE = Location(0, 0)
POSITIONS = [[6378137.25, 1.5, -2], [6378137, 30, 40.5]]
FORMS = {
    "simms": "6378137.25 1.5 -2 25 A ALT-AZ\n6378137 30 40.5 25 B ALT-AZ\n",
    "name first": "A 6378137.25 1.5 -2\nB 6378137 30 40.5  # moved\n",
    "index and name": "idx name E N U\n0 A 1.5 -2 0.25\n1 B 30 40.5 0\n",
    "any order": "Survey of 2024\n\nUP (m),North (m),EAST (m),Name\n0.25,-2,1.5,A\n,,,\n0,40.5,30,B\n",
    "decimal commas": "sep=;\nname;east;north;up\nA;1,5;-2;0,25\nB;30;40,5;0\n",
    "tabs": "A\t1,5\t−2\t0,25\nB\t30\t40,5\t0\n",
    "quoted": '"name","x_km","y_km","z_km"\n"A","6378.13725",".0015","-.002"\n"B",6378.137,.03,.0405',
    "easting": "name,Easting,Northing,Elevation\nA,1.5,-2,.25\nB,30,40.5,0",
    "total row": "name,east,north,z (cm)\n"
    "A,1.5,-2,25\nB,30,40.5,0\nTotal,31.5,38.5,25\nMean,15.75,19.25,12.5",
    "casa": "# observatory=X\n# coordsys=LOC (local)\n# x y z diam pad#\n1.5 -2 .25 12. A\n30 40.5 0 12. B",
}


def read(tmp_path, text, site=SITE):
    (path := tmp_path / "array.txt").write_text(text, encoding="utf-8")
    return read_layout(path, site)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_array(tmp_path, form):
    layout = read(tmp_path, FORMS[form])
    assert layout.names == ("A", "B")
    np.testing.assert_allclose(layout.positions, POSITIONS, rtol=0, atol=1e-6)


def test_a_casa_file_names_its_site(tmp_path):
    np.testing.assert_allclose(
        read(tmp_path, "# COFA=0,0\n" + FORMS["casa"], None).positions, POSITIONS, atol=1e-6
    )
    layout = read(tmp_path, FORMS["casa"].replace("=X", "=ALMA"), None)
    assert layout.telescope == "ALMA"
    assert EarthLocation.from_geocentric(*layout.positions[0], "m").lat.deg == pytest.approx(-23.02, abs=0.01)


@pytest.mark.parametrize(("name", "table"), [("VLA", "vlad"), ("WSRT", "wsrt"), ("MeerKAT", "meerkat")])
def test_an_observatory_stands_among_its_real_antennas(data, tmp_path, name, table):
    real = np.loadtxt(next((data / "layouts/simms").glob(f"{table}*")), usecols=(0, 1, 2))
    layout = read(tmp_path, FORMS["casa"].replace("=X", f"={name}"), None)
    assert np.linalg.norm(real - layout.positions[0], axis=1).min() < 1000


def test_longitudes_and_latitudes(tmp_path):
    expected = np.transpose(
        [each.value for each in EarthLocation.from_geodetic([20, 21], [-30, -31], [9, 0]).geocentric]
    )
    np.testing.assert_allclose(read(tmp_path, "lat lon height\n-30 20 9\n-31 21 0").positions, expected)
    typed = "lat;lon;height\n30°00'00″S;20:00:00;9\n31.0 S;21E;0"
    np.testing.assert_allclose(read(tmp_path, typed).positions, expected)
    radians = f"lat_rad,lon_rad,height\n{-np.pi / 6}rad,{np.pi / 9},9\n-31deg,21deg,0"
    np.testing.assert_allclose(read(tmp_path, radians).positions, expected)
    (tmp_path / "position.txt").write_text("20, -30")
    (tmp_path / "layout_wgs84.txt").write_text("20, -30, 9\n21, -31")
    np.testing.assert_allclose(read_layout(tmp_path).positions, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A 1 2 0\nB 3 4 0", "site is needed"),
        ("name x y z\nA 1 2 0\nB 3 4", "line 3: z is missing"),
        ("name x y z\nA 1 2O 0\nB 3 4 0", "line 2: y '2O' is not a number"),
        ("name x y z\nA 1 2 0\nA 3 4 0", "line 3: .* used twice"),
        ("name p q r\nA 1 2 0\nB 3 4 0", "line 1: the columns must include"),
        ("1,234;2;0\n3;4;0", "line 1: .*ambiguous"),
        ("6378137 0 0\n6378137 9 0\n637813 0 0", "line 3: .*not on the Earth"),
        ("6,378,137.0\t10\t0\t25\n6,378,137.0\t9\t0\t25", "line 1: x '6,378,137.0' is not a number"),
        ("6 378 137,0\t10\t0\t25\n6 378 137,0\t9\t0\t25", "line 1: x '6 378 137,0' is not a number"),
        ("# coordsys=UTM\n1 2 3\n4 5 6", "UTM is not supported"),
        ("A,52.9,6.6,10\nB,52.901,6.602,10\nC,52.902,6.601,11", "look like degrees"),
        ("-107.6 34.1 2100\n-118.3 37.2 1200\n-91.6 41.8 220", "look like degrees"),
        ("3828.76 442.45 5064.92\n3828.75 442.59 5064.92", "ITRF positions in km"),
        ("easting northing\n338900 5865400\n339000 5865400", "line 2: .*such as UTM"),
        ("easting northing\n338900 865400\n339000 865400", "such as UTM"),
        ("east north hieght\n1 2 3\n4 5 6", "line 1: .*'hieght' is not known"),
        ("east north up(yards)\n1 2 3\n4 5 6", "line 1: .*unit that is not known"),
        ("# observatory=MEERCAT\n1 2 3\n40 5 6", "did you mean 'MEERKAT'"),
        ("1 -120.5 33.2\n2 40.1 -80\n3 75 12", "line 1: .*the antennas' numbers"),
        ("11 -120.5 33.2 0.1\n12 40.1 -80 0.3\n14 75 12 0", "line 1: .*the antennas' numbers"),
        ("just words", "no antenna layout"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=f"array.txt.*{message}"):
        read(tmp_path, text, None)


def test_real_itrf_tables(data):
    for path in (data / "layouts/simms").glob("*.txt"):
        layout = read_layout(path)
        np.testing.assert_array_equal(layout.positions, np.loadtxt(path, usecols=(0, 1, 2)))
        assert list(layout.names) == [
            line.split()[4] for line in path.read_text().splitlines() if line[0] != "#"
        ]
    wsrt = read_layout(data / "layouts/simms/wsrt.itrf.txt").positions
    np.testing.assert_allclose(list(WSRT.values()), wsrt, rtol=0, atol=1e-3)


def test_real_local_tables(data):
    for folder in (data / "layouts").glob("oskar-*"):
        place = EarthLocation.from_geodetic(*np.loadtxt(folder / "position.txt"))
        origin = np.array([each.value for each in place.geocentric])
        local = (read_layout(folder).positions - origin) @ localnorth_to_etrs(origin)
        np.testing.assert_allclose(local[:, :2], np.loadtxt(folder / "layout.txt"), atol=1e-3)
    eda = read_layout(data / "layouts/eda2/antenna_locations.txt", SITE)
    assert (len(eda.names), eda.names[0]) == (256, "Ant061")
    np.testing.assert_allclose(eda.positions[0] - [6378137, 0, 0], [-0.026, 6.437, 4.975], atol=1e-6)


@given(st.sampled_from(sorted(FORMS)).flatmap(lambda form: damaged(FORMS[form].encode())))
def test_damaged_layouts_give_a_result_or_a_message(tmp_path_factory, raw):
    (path := tmp_path_factory.getbasetemp() / "damaged.cfg").write_bytes(raw)
    try:
        assert np.isfinite(read_layout(path, SITE).positions).all()
    except InputError as error:
        assert "damaged.cfg" in str(error)
