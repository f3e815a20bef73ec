"""`distimg inspect`."""

import argparse
import os
import textwrap
from itertools import count
from typing import TYPE_CHECKING, Any

from distimg.cli.display import pasteable, print_facts, print_warnings, say
from distimg.cli.flags import add_options, given, parse_options
from distimg.cli.parser import CommandParser
from distimg.core.options import ReadOptions, flag_words

if TYPE_CHECKING:
    from distimg.core.arrays import Array
    from distimg.pipeline.inspection import Inspection

_BARS = "▁▂▃▄▅▆▇█"
_COLUMNS, _TEXT_WIDTH = 56, 100
_POSSIBLE = {"yes": "possible", "limited": "possible, within limits", "no": "not possible"}


def add_inspect_arguments(parser: CommandParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a cube or telescope file")
    parser.add_argument("--json", action="store_true", help="print strict JSON instead of text")
    add_options(parser, ReadOptions)


def execute_inspect(args: argparse.Namespace) -> int:
    options = parse_options(args, ReadOptions)

    from distimg.io.inputs import open_observation
    from distimg.pipeline.inspection import inspect_observation
    from distimg.pipeline.output.files import to_json
    from distimg.report.facts import observation_facts

    found = inspect_observation(open_observation(args.inputs, options))
    if args.json:
        say(to_json(found.summary))
        return 0
    contents = [("File", found.header.name), *observation_facts(found.header)]
    contents += _quality(found.summary) + _eigenvalues(found) + _filtering(found.summary["filtering"])
    print_facts(contents + _suggestion(found.summary))
    print_warnings(found.summary["warnings"])
    verdict = found.summary["verdict"]
    say("\n" + textwrap.fill(f"Verdict: {verdict['text']}", _TEXT_WIDTH, break_on_hyphens=False))
    if verdict["rfi"] != "no data" and found.summary["suggested"]:
        _print_commands(args, found.summary)
    return 0


def _print_commands(args: argparse.Namespace, summary: dict[str, Any]) -> None:
    """With the selection that was inspected, and outputs that replace nothing."""
    chosen = [word for name, value in given(args, ReadOptions).items() for word in flag_words(name, value)]
    image = ["image", *args.inputs, "-o", _unused("images", ""), *_grid(summary["suggested"]), *chosen]
    say(f"\nTo image it:\n  {pasteable(['distimg', *image])}")
    if summary["verdict"]["rfi"] == "found":
        copy = ["filter", *args.inputs, "-o", _unused("filtered", ".ms"), *chosen]
        say(f"For raw data, or another imager:\n  {pasteable(['distimg', *copy])}")


def _unused(stem: str, suffix: str) -> str:
    names = (f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def _quality(summary: dict[str, Any]) -> list[tuple[str, str]]:
    from distimg.report.numbers import number

    fraction = summary["sampled_fraction"]
    part = f"{number(min(100 * fraction, 99.9))}% of the data, from start to end"
    facts = [
        ("Longest baseline", f"{summary['longest_baseline_m']:,.0f} m"),
        ("Samples", f"{summary['samples']:,.0f} per covariance"),
        ("Sampled", "all the data" if fraction == 1 else part),
        (
            "Flagged",
            f"{summary['flagged_fraction']:.1%}; {summary['absent_fraction']:.1%} of baselines absent",
        ),
        ("Dead antennas", ", ".join(summary["dead_antennas"]) or "none"),
    ]
    odd = [
        (f"{kind.capitalize()} antennas", ", ".join(summary[f"{kind}_antennas"])) for kind in ("weak", "hot")
    ]
    return facts + [(label, names) for label, names in odd if names]


def _eigenvalues(found: "Inspection") -> list[tuple[str, str]]:
    import numpy as np

    values = found.summary["eigenvalues"]
    if values is None:
        return []
    strongest, by_channel = values["strongest"], values["largest_by_channel"]
    where = f"integration {strongest['epoch']}, channel {strongest['channel']}"
    facts = [
        ("Eigenvalues", f"with a unit diagonal; noise alone gives up to {values['noise_edge']:.3g}"),
        ("  median", "  ".join(f"{value:.3g}" for value in values["median"])),
        ("  strongest", "  ".join(f"{value:.3g}" for value in strongest["values"]) + f"  ({where})"),
    ]
    if len(found.integrations) > 1:
        facts.append(("  over time", _sparkline(values["largest_by_epoch"])))
    if len(found.channels) > 1:
        top = [index for index in np.argsort(-by_channel)[:5] if np.isfinite(by_channel[index])]
        facts.append(("  over frequency", _sparkline(by_channel)))
        facts.append(("  top channels", ", ".join(f"{found.channels[k]} ({by_channel[k]:.3g})" for k in top)))
    return facts


def _sparkline(values: "Array") -> str:
    """The largest eigenvalue along an axis, as a row of bars that rise from 1."""
    import numpy as np

    columns = min(len(values), _COLUMNS)
    peaks = np.fmax.reduceat(values, np.arange(columns) * len(values) // columns)
    heights = np.clip((peaks - 1) / max(np.nanmax(peaks) - 1, 1), 0, 1) * (len(_BARS) - 1)
    bars = "".join(" " if np.isnan(height) else _BARS[round(height)] for height in heights)
    return f"{bars}  {np.nanmin(values):.3g} to {np.nanmax(values):.3g}"


def _filtering(found: dict[str, Any]) -> list[tuple[str, str]]:
    from distimg.report.facts import counted
    from distimg.report.numbers import number

    verdict = _POSSIBLE[found["possible"]]
    if found["noise_factor"]:
        verdict += f"; one transmitter raises the noise {found['noise_factor']:.3f} times"
    scans = f"{found['scans']:,}, typically of {counted(found['integrations_per_scan'], 'integration')}"
    model = "`filter` needs no sky model" if found["scans_suffice"] else "`filter` makes a sky model first"
    facts = [("Filtering", verdict), ("  scans", f"{scans}; {model}")]
    for label, key in (
        ("in an integration", "turns_per_integration"),
        ("across a channel", "turns_per_channel"),
    ):
        median, longest = number(found[key]["median"], 2), number(found[key]["longest"], 2)
        turns = "1 turn" if median == "1" else f"{median} turns"
        turns += f" on the median baseline, and {longest} on the longest"
        facts.append((f"  {label}", f"a mast's phase makes up to {turns}"))
    return facts + [("  limit", text) for text in found["limits"].values()]


def _suggestion(summary: dict[str, Any]) -> list[tuple[str, str]]:
    image = summary["suggested"]
    return [] if image is None else [("Suggested image", " ".join(_grid(image)))]


def _grid(image: dict[str, Any]) -> list[str]:
    return [
        "--size",
        str(image["size"]),
        *(["--all-sky"] if image["all_sky"] else ["--scale", image["scale"]]),
    ]
