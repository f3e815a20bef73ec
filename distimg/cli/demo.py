"""`distimg demo`."""

import argparse

from distimg.cli.display import print_facts, print_table, say
from distimg.cli.flags import add_options, parse_options
from distimg.cli.parser import CommandParser
from distimg.core.options import Resources


def add_demo_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "-o", "--output", default="distimg-demo", metavar="DIR", help="folder (default: distimg-demo)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace output that is not an earlier demo")
    add_options(parser, Resources)


def execute_demo(args: argparse.Namespace) -> int:
    resources = parse_options(args, Resources)

    from distimg.pipeline.cluster.connect import connect
    from distimg.pipeline.imaging.demo import demo_to_folder
    from distimg.pipeline.output.staging import local_folder
    from distimg.report.demo import HEADING, flux_rows, smeared_facts

    folder = local_folder(args.output)
    with connect(resources) as runtime:
        runs = demo_to_folder(folder, runtime, overwrite=args.overwrite)
    say("\nFour sources at -20 dB and a transmitter at +5 dB, seen by WSRT. True and found fluxes in mJy:\n")
    print_table(HEADING, flux_rows(runs["filtered"].summary["demo"]))
    smeared = runs["filtered"].summary["demo_smeared"]
    say("\nA mast at -10 dB and azimuth 130°, smeared by 8 s and 209 kHz, seen by 27 antennas. In mJy:\n")
    print_table(HEADING, flux_rows(smeared["sources"], 3))
    say()
    print_facts(smeared_facts(smeared))
    say()
    print_facts(
        [
            ("The images", f"{folder / 'demo.png'}, or {folder / 'demo.html'} in a browser"),
            (
                "The first filtered run",
                f"{folder / 'report.html'}, with image.fits and sources.csv beside it",
            ),
        ]
    )
    return 0
