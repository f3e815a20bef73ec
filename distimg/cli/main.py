"""The `distimg` command. Only the chosen command's module is imported, so `--help` is instant."""

import argparse
import atexit
import gc
import importlib
import os
import shlex
import sys
import traceback
from collections.abc import Sequence

from distimg.cli.commands import COMMANDS
from distimg.cli.display import printable, reporting
from distimg.cli.parser import CommandParser, Parser
from distimg.cli.spelling import unknown_flag
from distimg.core.errors import InputError, did_you_mean
from distimg.core.version import __version__

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# Before the first full one, in place of 10. The imports make under a hundred.
YOUNG_COLLECTIONS = 200


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    if argv is None:
        # Searching the imported modules for cycles, again and again and then at exit, would take a second.
        gc.set_threshold(*gc.get_threshold()[:2], YOUNG_COLLECTIONS)
        atexit.register(gc.freeze)
        sys.excepthook = lambda _, error, __: _fail(
            "".join(traceback.format_exception(error)).rstrip(), FAILED
        )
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
    module = importlib.import_module(f"distimg.cli.{COMMANDS[name].module}")
    parser = CommandParser(name)
    getattr(module, f"add_{name}_arguments")(parser)
    parser.finish()
    if not {"-h", "--help"} & {*words} and (message := unknown_flag(words[1:], parser.flags)):
        parser.error(message)
    args, unknown = parser.parse_known_intermixed_args(words[1:])
    if unknown:
        parser.error(f"unknown argument '{unknown[0]}'")
    args.command_line = shlex.join(["distimg", *words])
    with reporting(quiet=args.quiet, verbose=args.verbose):
        return getattr(module, f"execute_{name}")(args)


def _overview(words: list[str]) -> int:
    listing = "\n".join(f"  {name:<10}{command.purpose}" for name, command in COMMANDS.items())
    examples = "\n  distimg ".join(["Examples:", "demo", "inspect obs.ms", "image obs.ms -o images"])
    parser = Parser(
        "distimg",
        usage=argparse.SUPPRESS,
        description="Radio imaging with spatial filtering of interference (RFI).\n\n"
        f"{examples}\n\nusage: distimg COMMAND [options]\n\ncommands:\n{listing}",
        epilog="'distimg COMMAND --help' has a command's examples and options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"distimg {__version__}")
    if words and not words[0].startswith("-"):
        hint = did_you_mean(words[0], COMMANDS, "start with one, as in 'distimg inspect obs.ms'")
        parser.error(f"unknown command '{words[0]}'{hint}")
    if len(words) > 1 and not {"-h", "--help", "--version"} & {*words}:
        parser.error("the command comes first, as in 'distimg image obs.ms -o images'")
    parser.parse_args(words)
    parser.print_help(sys.stderr)
    return BAD_INPUT


def _fail(message: str, status: int) -> int:
    print(f"distimg: {printable(message, lines=True)}", file=sys.stderr)
    return status
