"""Arguments, messages and exit statuses, with no imaging."""

import errno
import io
import re
import subprocess
import sys
from pathlib import Path

import pytest

from distimg.cli import image
from distimg.cli.display import reporting
from distimg.cli.main import COMMANDS, main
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
def test_every_command_has_help(command, capsys):
    assert f"usage: distimg {command}" in help_text(command, capsys)


@pytest.mark.parametrize("command", [name for name, (module, _) in COMMANDS.items() if module != "survey"])
def test_every_flag_is_in_the_reference(command, capsys):
    flags = set(re.findall(r"--[a-z][a-z-]*[a-z](?!-)\b", help_text(command, capsys).partition("\n\n")[0]))
    assert flags and flags <= set(
        re.findall(r"--[a-z-]+", (DOCS / "commands.md").read_text(encoding="utf-8"))
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("imag x", "did you mean 'image'"),
        ("image x.ms", "required: -o"),
        ("image x.ms -o out --weigth uniform", "did you mean '--weight'"),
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
