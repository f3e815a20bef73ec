"""`distimg image`."""

import argparse

from distimg.cli.display import print_facts, print_warnings
from distimg.cli.flags import add_options, add_output, parse_options
from distimg.cli.parser import CommandParser
from distimg.core.dashboard import DashboardOptions
from distimg.core.options import ImageOptions, Resources


def add_image_arguments(parser: CommandParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a cube, or telescope files of one field")
    add_output(parser, "DIR", "folder for the images, source list and report")
    for group in (ImageOptions, Resources, DashboardOptions):
        add_options(parser, group)


def execute_image(args: argparse.Namespace) -> int:
    options = parse_options(args, ImageOptions)
    resources, dashboard = parse_options(args, Resources), parse_options(args, DashboardOptions)

    from distimg.pipeline.cluster.small import runtime_for
    from distimg.pipeline.imaging.run import image_to_folder
    from distimg.pipeline.output.staging import local_folder
    from distimg.report.facts import result_facts
    from distimg.report.verdict import judged

    folder = local_folder(args.output)
    with runtime_for(args.inputs, resources, dashboard) as runtime:
        products = image_to_folder(
            args.inputs, folder, options, runtime, overwrite=args.overwrite, command=args.command_line
        )
    written = [("Products", f"{args.output} ({products.summary['seconds']:.1f} s)")]
    if options.report:
        written.append(("Report", str(folder / "report.html")))
    print_facts([("Verdict", judged(products)[1]), *result_facts(products), *written])
    print_warnings(products.summary["warnings"])
    return 0
