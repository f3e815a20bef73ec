from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies

from distimg.core.errors import InputError
from distimg.core.sky import Source
from distimg.io.scene import read_scene
from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources
from tests.io.damage import damaged

EXAMPLES = Path(__file__).parents[2] / "workflows" / "scenes"


def first_matrix(path):
    return simulate(read_scene(path)).loader(slice(0, 1), slice(0, 1))()


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_run(path):
    assert np.isfinite(first_matrix(path).data).all()


def test_the_four_source_example_is_the_built_in_scene():
    assert read_scene(EXAMPLES / "four-sources.toml").changed(name="four sources") == four_sources()


def test_files_are_relative_to_the_scene(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/array.csv").write_text("name,east,north\nA,0,0\nB,30,40\n")
    (tmp_path / "sky.csv").write_text("ra_deg,dec_deg,flux\n32.1,60,2\n")
    (path := tmp_path / "scene.toml").write_text(
        "sky_model = 'sky.csv'\nra = '02h08m'\n[[sources]]\nflux = '3mJy'\n"
        "[array]\nfile = 'parts\\array.csv'\nlongitude = 20\nlatitude = '-30deg'\n"
    )
    observation = simulate(read_scene(path))
    assert observation.header.antennas == ("A", "B")
    assert np.linalg.norm(np.diff(observation.header.positions, axis=0)) == pytest.approx(50)
    assert observation.header.positions[0, 2] < 0
    found = [(np.degrees(source.ra), source.flux) for source in observation.truth.sources]
    np.testing.assert_allclose(found, [(32, 0.003), (32.1, 2)])


@pytest.mark.parametrize(("hands", "stokes"), [(2, (0, 0, 0)), (4, (0.1, 0.2, 0.3))])
def test_a_source_list_is_polarised_only_with_cross_hands(tmp_path, monkeypatch, hands, stokes):
    source = Source("A", 0.5, 1.0, 2.0, polarisation=(0.1, 0.2, 0.3))
    monkeypatch.setattr("distimg.io.scene.read_sky_model", lambda path: [source])
    (tmp_path / "sky.txt").touch()
    (path := tmp_path / "scene.toml").write_text(f"sky_model = 'sky.txt'\nhands = {hands}")
    assert simulate(read_scene(path)).truth.sources[0].polarisation == stokes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("skymodel = 'a'", "did you mean 'sky_model'"),
        ("sky_model = 'absent.txt'", "absent.txt does not exist"),
        ("[array]\nfile = 3", "file name in quotes"),
        ("epochs = 1_000_000\nchannels = 100_000", "limits are"),
    ],
)
def test_refusals(tmp_path, text, message):
    (path := tmp_path / "scene.toml").write_text(text)
    with pytest.raises(InputError, match=f"scene.toml.*{message}"):
        read_scene(path)


@pytest.mark.parametrize("name", ["bright-sky", "mast-and-satellite", "raw-scan"])
@given(data=strategies.data())
def test_damaged_scenes_give_a_result_or_a_message(tmp_path_factory, name, data):
    raw = data.draw(damaged((EXAMPLES / f"{name}.toml").read_bytes()))
    (path := tmp_path_factory.getbasetemp() / "damaged.toml").write_bytes(raw)
    try:
        assert np.isfinite(first_matrix(path).data).all()
    except InputError as error:
        assert "damaged.toml" in str(error)
