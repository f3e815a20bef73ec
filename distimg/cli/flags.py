"""Command-line flags, generated from the option declarations."""

import argparse
from collections.abc import Collection
from typing import Literal, TypeVar, get_args, get_origin

from pydantic.fields import FieldInfo

from distimg.cli.parser import CommandParser
from distimg.core.options import Options

Group = TypeVar("Group", bound=Options)

# An option that is not here shows its own name.
_PLACEHOLDERS = {
    name: placeholder
    for placeholder, names in {
        "A:B": "epochs channels",
        "A,B": "spw reference_antennas",
        "ADDRESS": "scheduler dashboard_address",
        "ANGLE": "scale taper longitude latitude ra dec",
        "HZ": "sample_rate frequency",
        "TIME": "start integration",
        "FILE": "caltable sky_model layout performance_report",
        "FITS": "mask",
        "FLUX": "threshold",
        "N": "size niter nmiter solint channels_out subband rcu_mode threads workers fft_channels taps",
        "NAME": "field data_column output_column station antenna_set",
        "FRACTION": "gain mgain",
        "SIGMA": "auto_threshold auto_mask",
        "auto|N": "rank spectral_terms",
        "MIN:MAX": "uv_range",
        "RA,DEC": "centre",
    }.items()
    for name in names.split()
}


def add_options(
    parser: CommandParser, group: type[Options], skip: Collection[str] = (), hide: Collection[str] = ()
) -> None:
    """Add a flag for each option, among the common ones or under the heading of its class.

    Those to `hide` are left out of the help, and the declaration says why it refuses them.
    """
    for kind in group.__mro__[: group.__mro__.index(Options)]:
        assert issubclass(kind, Options)
        inherited = {name for base in kind.__bases__ for name in getattr(base, "model_fields", ())}
        section = parser.add_argument_group((kind.__doc__ or "").splitlines()[0].rstrip("."))
        for name, field in kind.model_fields.items():
            if name not in inherited and name not in skip:
                action = _add_flag(parser if name in parser.common else section, name, field)
                action.help = argparse.SUPPRESS if name in hide else action.help


def add_output(parser: argparse.ArgumentParser, placeholder: str, meaning: str) -> None:
    """Add -o and --overwrite."""
    parser.add_argument("-o", "--output", required=True, metavar=placeholder, help=meaning)
    parser.add_argument("--overwrite", action="store_true", help="replace finished output")


def given(args: argparse.Namespace, group: type[Options]) -> dict[str, object]:
    """The options of a group that were typed, unchecked."""
    return {name: value for name, value in vars(args).items() if name in group.model_fields}


def parse_options(args: argparse.Namespace, group: type[Group]) -> Group:
    """The checked options of a group."""
    return group.parse(given(args, group))


def _add_flag(
    section: CommandParser | argparse._ArgumentGroup, name: str, field: FieldInfo
) -> argparse.Action:
    """Values stay text, and absent flags stay absent: the declaration checks and fills them in."""
    flag, meaning = name.replace("_", "-"), (field.description or "").replace("%", "%%")
    if field.annotation is bool:
        flag, meaning = (f"no-{flag}", f"do not {meaning}") if field.default else (flag, meaning)
        action = "store_false" if field.default else "store_true"
        return section.add_argument(
            f"--{flag}", dest=name, action=action, default=argparse.SUPPRESS, help=meaning
        )
    if field.annotation == bool | None:
        switch = argparse.BooleanOptionalAction
        return section.add_argument(
            f"--{flag}", dest=name, action=switch, default=argparse.SUPPRESS, help=meaning
        )
    if field.default and not field.is_required():
        meaning += f" (default: {field.default})"
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    placeholder = "|".join(map(str, choices)) or _PLACEHOLDERS.get(name)
    return section.add_argument(
        f"--{flag}", dest=name, metavar=placeholder, default=argparse.SUPPRESS, help=meaning
    )
