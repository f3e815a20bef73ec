"""`distimg simulate`, `distimg ingest` and `distimg filter`."""

import argparse

from distimg.cli.display import print_facts, print_warnings
from distimg.cli.flags import add_options, add_output, parse_options
from distimg.cli.parser import CommandParser
from distimg.core.dashboard import DashboardOptions
from distimg.core.options import ONLY_FOR_IMAGES, FilterOptions, ReadOptions, Resources

_OUTPUT = "a name that ends in .zarr for a cube, or in .ms for a Measurement Set"


def add_simulate_arguments(parser: CommandParser) -> None:
    parser.add_argument("scene", metavar="SCENE.toml", help="the array, sky and transmitters")
    _add_shared(parser)


def execute_simulate(args: argparse.Namespace) -> int:
    cluster = _cluster(args)

    from distimg.io.scene import read_scene
    from distimg.pipeline.cluster.connect import connect
    from distimg.pipeline.convert.commands import Destination
    from distimg.report.facts import observation_facts
    from distimg.simulate import simulate

    destination = Destination.checked(args.output, args.overwrite, [args.scene])
    observation = simulate(read_scene(args.scene))
    with connect(*cluster):
        destination.write(observation, repeat=True)
    print_facts([*observation_facts(observation.header), ("Written", args.output)])
    print_warnings(observation.header.warnings)
    return 0


def add_ingest_arguments(parser: CommandParser) -> None:
    from distimg.io.voltages import VoltageOptions

    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="telescope files, or voltages (.npy, zarr)"
    )
    parser.add_argument("--cross-hands", action="store_true", help="also keep XY and YX, or RL and LR")
    add_options(parser, ReadOptions)
    add_options(parser, VoltageOptions)
    _add_shared(parser)


def execute_ingest(args: argparse.Namespace) -> int:
    from distimg.io.voltages import VoltageOptions

    options, recording = parse_options(args, ReadOptions), parse_options(args, VoltageOptions)
    cluster = _cluster(args)

    from distimg.pipeline.cluster.connect import connect
    from distimg.pipeline.convert.commands import Destination, open_for_ingest
    from distimg.report.facts import observation_facts

    destination = Destination.checked(args.output, args.overwrite, args.inputs, options, recording)
    observation = open_for_ingest(args.inputs, options, recording, args.cross_hands)
    with connect(*cluster):
        destination.write(observation)
    print_facts([*observation_facts(observation.header), ("Written", args.output)])
    print_warnings(observation.header.warnings)
    return 0


def add_filter_arguments(parser: CommandParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a cube or telescope file")
    add_options(parser, FilterOptions, skip=["report"], hide=ONLY_FOR_IMAGES)
    _add_shared(parser)


def execute_filter(args: argparse.Namespace) -> int:
    options, cluster = parse_options(args, FilterOptions), _cluster(args)

    from distimg.pipeline.cluster.small import runtime_for
    from distimg.pipeline.convert.commands import Destination
    from distimg.pipeline.convert.filter_command import filter_inputs
    from distimg.report.facts import rfi_facts

    destination = Destination.checked(args.output, args.overwrite, args.inputs, options)
    with runtime_for(args.inputs, *cluster) as runtime:
        _, summary = filter_inputs(args.inputs, options, runtime, destination)
    print_facts(
        [
            *rfi_facts(summary),
            ("Cross-hands", summary["cross_hands"]),
            ("Written", args.output + (f": {summary['copy']}" if "copy" in summary else "")),
            *([("Listed in", summary["transmitters_file"])] if "transmitters_file" in summary else []),
        ]
    )
    print_warnings(summary["warnings"])
    return 0


def _add_shared(parser: CommandParser) -> None:
    add_output(parser, "OUT", _OUTPUT)
    add_options(parser, Resources)
    add_options(parser, DashboardOptions)


def _cluster(args: argparse.Namespace) -> tuple[Resources, DashboardOptions]:
    return parse_options(args, Resources), parse_options(args, DashboardOptions)
