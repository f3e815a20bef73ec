"""Arguments, messages and exit statuses, with no imaging."""

import errno
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from pydantic import Field

from distimg.cli import display, image
from distimg.cli.display import pasteable, print_facts, print_warnings, reporting
from distimg.cli.main import COMMANDS, main
from distimg.cli.spelling import unknown_flag
from distimg.core.errors import InputError
from distimg.core.options import ImageOptions
from distimg.core.progress import log, step

DOCS = Path(__file__).parents[2] / "docs"


def help_text(command, capsys):
    with pytest.raises(SystemExit) as stop:
        main([command, "--help"])
    assert stop.value.code == 0
    return capsys.readouterr().out


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "distimg", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and all(command in done.stdout for command in COMMANDS)
    assert not re.search(r"\| +(numpy|pydantic|rich|dask)$", done.stderr, re.MULTILINE)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_starts_with_examples_that_parse_and_then_the_common_options(command, capsys, monkeypatch):
    top, _, rest = help_text(command, capsys).partition(f"usage: distimg {command}")
    common = rest.split("\n\n")[1]
    assert common.startswith("Common options:")
    assert all(f"  --{name.replace('_', '-')} " in common for name in COMMANDS[command].common.split())
    monkeypatch.setattr(f"distimg.cli.{COMMANDS[command].module}.execute_{command}", lambda _: 0)
    examples = re.findall(r"^  distimg (.*)", top, re.MULTILINE)
    assert examples and not any(main(shlex.split(example)) for example in examples)


def test_the_help_of_filter_leaves_out_what_it_refuses(capsys):
    assert "--taper" in help_text("image", capsys) and "--taper" not in help_text("filter", capsys)
    assert main(["filter", "obs.ms", "-o", "out.ms", "--taper", "5arcsec"]) == 2
    assert "it shapes an image" in capsys.readouterr().err


def test_a_new_option_gets_its_flag_its_help_and_its_hints(capsys, monkeypatch):
    class More(ImageOptions):
        """More options."""

        sharpness_limit: str = Field("auto", description="how sharp")

    monkeypatch.setattr(image, "ImageOptions", More)
    assert "how sharp (default: auto)" in help_text("image", capsys)
    assert main(["image", "x.ms", "-sharpnes-limit", "3"]) == 2
    assert "did you mean '--sharpness-limit'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("-multiscale", "--scales"),
        ("--multiscale-scales", "--scales"),
        ("-auto-mask", "--auto-mask"),
        ("-join-channels", "--join-channels"),
        ("-fit-spectral-pol", "--spectral-terms"),
        ("-taper-gaussian", "--taper"),
        ("-minuv-l", "--uv-range"),
        ("-shift", "--centre"),
        ("-apply-primary-beam", "--primary-beam"),
    ],
)
def test_a_wsclean_flag_leads_to_ours_only_where_that_exists(theirs, ours):
    assert f"did you mean '{ours}" in unknown_flag([theirs], [ours, "--scale"])
    assert ours not in unknown_flag([theirs], ["--field"]).partition(";")[2]


def test_joined_short_flags_and_negative_values_are_no_mistakes():
    words = ["-qv", "-oimages", "--dec=-30d", "--dec", "-30.5", "-A project", "--", "-size"]
    assert unknown_flag(words, ["-q", "-v", "-o", "--dec", "--size"]) is None


@pytest.mark.parametrize("command", [name for name in COMMANDS if COMMANDS[name].module != "survey"])
def test_every_flag_is_in_the_reference(command, capsys):
    flags = set(
        re.findall(r"(?:^  |, )(--[a-z-]+)(?= [A-Z]| +[a-z]|,|$)", help_text(command, capsys), re.MULTILINE)
    )
    pages = "".join((DOCS / name).read_text(encoding="utf-8") for name in ("commands.md", "voltages.md"))
    assert flags and flags <= set(re.findall(r"--[a-z-]+", pages))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("imag x", "did you mean 'image'"),
        ("image x.ms", "required: -o"),
        ("image x.ms -o out --weigth uniform", "did you mean '--weight'"),
        ("obs.ms", "as in 'distimg inspect obs.ms'"),
        ("-size 512 512 obs.ms", "the command comes first"),
        ("image -name field -size 512 512 x.ms", "did you mean '--output DIR'"),
        ("image x.ms -o out -niter 10", "did you mean '--niter'"),
        ("image x.ms -o out -quiet", "did you mean '--quiet'"),
        ("image x.ms -o out -overwrite", "did you mean '--overwrite'"),
        ("image x.ms -o out --auto_threshold=3", "did you mean '--auto-threshold'"),
        ("image x.ms -o out -use-wgridder", "always used"),
        ("image x.ms -o out --scale 2", "such as 2arcsec"),
        ("image x.ms -o out --rank many", "auto or a number"),
        ("image x.ms -o out --method magic", "'clean'"),
        ("image x.ms -o out --memory lots", "4GB"),
        ("filter x.ms -o out.fits", "must end in .ms or .zarr"),
        ("ingest x.ms -o out.zarr --sample-rate 1MHz", "only to antenna voltages"),
        ("simulate none.toml -o out.zarr", "none.toml"),
        ("inspect x.ms", "x.ms: no such file"),
    ],
)
def test_bad_usage_gives_status_2_and_a_short_message(words, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(words.split()) == 2
    out, error = capsys.readouterr()
    assert message in error and len(error.splitlines()) <= 2 and not out
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (OSError(errno.ENOSPC, "No space left", "out"), 1, "out: No space left"),
    ],
)
def test_other_failures_have_their_own_status(failure, status, message, capsys, monkeypatch):
    def fail(_):
        raise failure

    monkeypatch.setattr(image, "execute_image", fail)
    assert main(["image", "x.ms", "-o", "out"]) == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [False, True])
def test_bars_are_drawn_only_on_a_terminal(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setenv("TERM", "xterm")
    with reporting(), step("Gridding [/x].ms", 2) as advance:
        advance()
        log.info("halfway")
    advance()  # a late callback
    shown = screen.getvalue()
    assert "halfway" in shown and ("\x1b[" in shown) == ("Gridding [/x].ms" in shown) == terminal


def test_a_long_step_tells_the_time_left(monkeypatch, capsys):
    now = [0.0]
    clock = SimpleNamespace(monotonic=lambda: now[0], strftime=lambda *_: "", localtime=lambda _: None)
    monkeypatch.setattr(display, "time", clock)
    with reporting(), step("Gridding", 5) as advance:
        for _ in range(5):
            now[0] += 60
            advance()
    lines = [line.partition("Gridding: ")[2] for line in capsys.readouterr().err.splitlines()]
    assert [lines[0], *lines[3:]] == ["1 of 5, about 4 min left", "4 of 5, about 60 s left", "5 of 5"]


CODES = "a\x1b]0;title\x07\x9b2J\r\u202eb"


@pytest.mark.parametrize("terminal", [False, True])
def test_a_name_cannot_drive_the_terminal(terminal, monkeypatch):
    def execute(_):
        print_facts([("Field", CODES + "\nVerdict")])
        print_warnings([CODES])
        with step(CODES, 1):
            log.info("%s", CODES)
        raise InputError(CODES)

    screen = io.StringIO()
    screen.isatty = lambda: terminal
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, screen)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(image, "execute_image", execute)
    assert main(["image", "x.ms", "-o", "out"]) == 2
    shown = screen.getvalue()
    assert not re.search("\x1b]|[\x07\x9b\u202e]|\nVerdict", shown) and shown.count(r"a\x1b]0;title") >= 4


def test_a_pasted_command_gives_the_shell_the_same_words(program):
    words = ["nuit d'été", "$HOME", CODES + "'\\é0"]
    line = pasteable(["printf", "%s|", *words])
    done = subprocess.run([program("bash"), "-c", line], capture_output=True)
    assert line.isprintable() and done.stdout.decode().split("|")[:-1] == words


def test_a_negative_value_may_have_a_unit(monkeypatch):
    seen = []
    monkeypatch.setattr("distimg.cli.convert.execute_ingest", lambda args: seen.append(args) or 0)
    assert main(["ingest", "v.npy", "-o", "v.zarr", "--dec", "-30d42m", "--longitude", "-107.6deg"]) == 0
    assert (seen[0].dec, seen[0].longitude) == ("-30d42m", "-107.6deg")


@pytest.mark.parametrize("directive", ["--qos=long", "--nodes=3", "-V"])
def test_a_directive_that_looks_like_a_flag_is_answered_with_its_spelling(directive, capsys):
    assert main(["submit", "survey.toml", "--directives", directive]) == 2
    assert f"write --directives={directive}" in capsys.readouterr().err


@pytest.mark.parametrize("words", [["image", "obs.ms"], ["demo"]])
def test_a_folder_of_products_is_no_url(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main([*words, "-o", "memory://night/images"]) == 2
    assert "must be a local folder" in capsys.readouterr().err and not any(tmp_path.iterdir())
