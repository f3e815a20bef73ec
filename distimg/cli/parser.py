"""A command's parser, whose help starts with examples and the common options."""

import argparse
import re
from typing import Any, NoReturn

from distimg.cli.commands import COMMANDS
from distimg.core.errors import InputError


class Parser(argparse.ArgumentParser):
    """Reports bad usage in a line or two."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee '{self.prog} --help'.")


class CommandParser(Parser):
    """Arguments that are added to it directly are the common ones."""

    def __init__(self, name: str) -> None:
        super().__init__(f"distimg {name}", allow_abbrev=False, add_help=False)
        self.command, self.common = COMMANDS[name], COMMANDS[name].common.split()
        self._first = self.add_argument_group("Common options")
        # argparse would take a negative value with a unit, such as -30deg, for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
        return self._first.add_argument(*names, **settings)

    def finish(self) -> None:
        """Add the flags of every command, and a usage line without the flags that the help lists anyway."""
        last = self.add_argument_group("Messages")
        last.add_argument("-q", "--quiet", action="store_true", help="show only results, warnings and errors")
        last.add_argument("-v", "--verbose", action="store_true", help="log every step")
        last.add_argument("-h", "--help", action="help", help="show this help")
        needed = [
            " ".join([*action.option_strings[:1], f"{action.metavar}{'...' * (action.nargs == '+')}"])
            for action in self._actions
            if action.required
        ]
        self.usage = " ".join([self.prog, *needed, "[options]"])

    @property
    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]

    def format_help(self) -> str:
        purpose, examples = self.command.purpose, self.command.examples.items()
        lines = [f"  # {what}\n  {self.prog} {words}".rstrip() for what, words in examples]
        return "\n".join(
            [f"{purpose[0].upper()}{purpose[1:]}.\n\nExamples:", *lines, "", super().format_help()]
        )
