"""The `distimg` command. Only the chosen command's module is imported, so `--help` is instant."""

import argparse
import importlib
import os
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

from distimg.core.errors import InputError, did_you_mean
from distimg.core.version import __version__

# Command: its module, which has add_<command>_arguments and execute_<command>, and what it does.
COMMANDS = {
    "demo": ("demo", "run the four-source experiment, end to end, with no input"),
    "image": ("image", "remove RFI, image and deconvolve an observation"),
    "inspect": ("inspect", "show an observation's contents, flags and eigenvalues"),
    "filter": ("convert", "copy an observation with its RFI removed, for other imagers"),
    "ingest": ("convert", "turn telescope files or antenna voltages into a covariance cube"),
    "simulate": ("convert", "turn a scene file into a cube or a Measurement Set"),
    "run": ("survey", "image a survey of many subbands; the same command resumes it"),
    "submit": ("survey", "run a survey as a batch job"),
}
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class Parser(argparse.ArgumentParser):
    """Reports bad usage in a line or two."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    try:
        return _dispatch(list(sys.argv[1:] if argv is None else argv))
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except KeyboardInterrupt:
        return _fail("interrupted", INTERRUPTED)
    except MemoryError:
        return _fail("out of memory; try a smaller --size, or set --memory to what is free", FAILED)
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), FAILED)


def _dispatch(words: list[str]) -> int:
    if not words or words[0] not in COMMANDS:
        return _overview(words)
    name = words[0]
    module = importlib.import_module(f"distimg.cli.{COMMANDS[name][0]}")
    parser = Parser(f"distimg {name}", description=COMMANDS[name][1].capitalize() + ".", allow_abbrev=False)
    getattr(module, f"add_{name}_arguments")(parser)
    parser.add_argument("-q", "--quiet", action="store_true", help="show only results, warnings and errors")
    parser.add_argument("-v", "--verbose", action="store_true", help="log every step")
    args, unknown = parser.parse_known_intermixed_args(words[1:])
    if unknown:
        flags = [word for word in parser.format_help().replace(",", " ").split() if word.startswith("--")]
        parser.error(f"unknown argument '{unknown[0]}'{did_you_mean(unknown[0].partition('=')[0], flags)}")
    args.command_line = shlex.join(["distimg", *words])

    from distimg.cli.display import reporting

    with reporting(quiet=args.quiet, verbose=args.verbose):
        return getattr(module, f"execute_{name}")(args)


def _overview(words: list[str]) -> int:
    listing = "\n".join(f"  {name:<10}{purpose}" for name, (_, purpose) in COMMANDS.items())
    parser = Parser(
        "distimg",
        usage="distimg COMMAND [options]",
        description=f"Radio imaging with spatial filtering of interference (RFI).\n\ncommands:\n{listing}",
        epilog="Start with 'distimg demo'. 'distimg COMMAND --help' lists a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"distimg {__version__}")
    if words and not words[0].startswith("-"):
        parser.error(f"unknown command '{words[0]}'{did_you_mean(words[0], COMMANDS)}")
    parser.parse_args(words)
    parser.print_help(sys.stderr)
    return BAD_INPUT


def _fail(message: str, status: int) -> int:
    print(f"distimg: {message}", file=sys.stderr)
    return status
