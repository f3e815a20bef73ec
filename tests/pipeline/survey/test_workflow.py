"""Workflow files: what they may hold, and what is refused before any work."""

import pytest

from distimg.cli.main import main
from distimg.core.errors import InputError
from distimg.pipeline.survey.workflow import read_workflow

START = 'inputs = ["data/*.ms"]\noutput = "out"\n'


@pytest.fixture
def write(tmp_path):
    for name in ("data/sb10.ms", "data/sb2.ms", "data/sb[1].ms", "other/SB2.zarr", "other/cube.fits.ms"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "sky.csv").write_text("ra_deg,dec_deg,flux\n1,2,3\n")

    def write(text, encoding="utf-8"):
        (tmp_path / "survey.toml").write_text(text, encoding=encoding)
        return tmp_path / "survey.toml"

    return write


def test_paths_are_relative_to_the_file_and_in_natural_order(write, tmp_path):
    text = START + '[image]\nsky-model = "sky.csv"\nthreads = 1\nno-report = true\n'
    workflow = read_workflow(write(text.replace("\n", "\r\n"), "utf-16"))
    assert list(workflow.subbands) == ["sb2", "sb10", "sb[1]"]
    assert workflow.subbands["sb2"] == str(tmp_path / "data" / "sb2.ms")
    assert (workflow.output, workflow.image.sky_model) == (tmp_path / "out", tmp_path / "sky.csv")
    assert (workflow.resources.threads, workflow.image.report) == (1, False)


def test_a_literal_name_wins_over_a_pattern_and_counts_once(write):
    path = write('inputs = ["data/sb[1].ms", "data/sb*].ms"]\noutput = "out"')
    assert list(read_workflow(path).subbands) == ["sb[1]"]


def test_flags_take_the_place_of_the_file(write):
    path = write(START + '[image]\nthreads = 1\nmemory = "2GB"')
    resources = read_workflow(path, {"threads": "3"}).resources
    assert (resources.threads, resources.memory) == (3, "2GB")
    assert read_workflow(path, {"scheduler": "tcp://127.0.0.1:1"}).resources.memory is None


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (START + "[image]\nsise = 4", "unknown option 'sise'; did you mean 'size'"),
        (START + "[image]\nworker = 4", "did you mean 'workers'"),
        (START + "[image]\nsize = 'big'", "option 'size'"),
        (START + "[image]\nmask = 'none.fits'", "none.fits: no such file"),
        (START + "[imaging]\nsize = 64", "did you mean 'image'"),
        (START + "size = 64", r"belongs under \[image\]"),
        (START + "image = 3", "must be a table"),
        (START + "parallel = 0", "option 'parallel'"),
        ("[image]\n" + START, "belongs at the top"),
        ('inputs = ["data/*.ms"]', "'output' is missing"),
        ('inputs = []\noutput = "out"', "must be a list"),
        ('inputs = ["data/*.ms"]\noutput = 3', "must be the name"),
        ('inputs = ["data/*.uvh5"]\noutput = "out"', "matches no file"),
        ('inputs = ["data/*", "other/*.zarr"]\noutput = "out"', "would share the product folder"),
        ('inputs = ["other/*.ms"]\noutput = "out"', "cannot have the product folder"),
        ('inputs = ["data/*.ms"]\noutput = "data/sb2.ms/out"', "would change the input"),
        ('inputs = ["data/*.ms"]\noutput = "sky.csv"', "this is a file"),
    ],
)
def test_refusals_name_the_file_and_the_cause(write, text, message):
    with pytest.raises(InputError, match=f"survey.toml.*{message}"):
        read_workflow(write(text))


def test_a_refused_run_leaves_nothing(write, tmp_path, capsys):
    assert main(["run", str(write(START + "[image]\nsise = 4"))]) == 2
    assert "did you mean 'size'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("sources.csv", START + "[image]\nsky_model = 'out/sources.csv'"),
        ("cube.fits", 'inputs = ["out/cube.fits"]\noutput = "out"'),
    ],
)
def test_a_survey_never_removes_a_file_that_it_reads(write, tmp_path, capsys, name, text):
    (tmp_path / "out").mkdir()
    (tmp_path / "sky.csv").rename(tmp_path / "out" / name)
    assert main(["run", str(write(text)), "--overwrite", "--no-dashboard"]) == 2
    assert (tmp_path / "out" / name).exists()
    assert "would replace the input" in capsys.readouterr().err


def test_a_pattern_does_not_match_the_products_of_an_earlier_run(write, tmp_path):
    path = write('inputs = ["other/**/*.zarr", "other/**/*.fits"]\noutput = "other"')
    (tmp_path / "other/night.fits").touch()
    for folder, name in (("other", "image.fits"), ("other/SB2", "gains.zarr"), ("other/night", "psf.fits")):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / name).touch()
        (tmp_path / folder / "summary.json").write_text(f'{{"files": ["{name}"]}}')
    assert list(read_workflow(path).subbands) == ["SB2", "night"]
