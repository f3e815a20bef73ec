"""Judge the default filter on seeded random scenes. The rules are in judging.py.

python workflows/trials/random_scenes.py [--first 0] [--count 300] [--processes 1] [--results FILE]
python workflows/trials/random_scenes.py --show SEED

Either takes --flares or --variable. Seeds that are in the results file are not run again, so give a new
file for those, and after a change to distimg.
The exit status is 1 if the scenes do not pass.
"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from pprint import pprint

from drawing import draw, with_flare, with_variable
from judging import describe, judge, passes, table

from distimg.core.options import Resources
from distimg.pipeline.cluster.connect import connect


def run(trials):
    """Yield the result of each, from one cluster of one thread."""
    with connect(Resources(threads=1)):
        yield from map(judge, trials)


def record(trials, path):
    for result in run(trials):
        # One write to a file opened for appending keeps the lines of several processes apart.
        with path.open("ab", buffering=0) as file:
            file.write(f"{json.dumps(result)}\n".encode())
        print(describe(result), file=sys.stderr, flush=True)


def recorded(path):
    lines = path.read_text().splitlines() if path.exists() else []
    return {result["seed"]: result for result in map(json.loads, lines)}


def survey(trials, path, processes):
    """Their results, running those that the file lacks."""
    known = recorded(path)
    missing = [trial for trial in trials if trial.seed not in known]
    if processes == 1:
        record(missing, path)
    else:
        shares = [missing[start::processes] for start in range(processes)]
        with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
            list(pool.map(record, shares, [path] * processes))
    results = recorded(path)
    return [results[trial.seed] for trial in trials]


def show(trial):
    (result,) = run([trial])
    for name, value in (("scene", trial.scene), ("options", trial.options), ("result", result)):
        print(f"{name} = ", end="")
        pprint(value, width=110, compact=True, sort_dicts=False)
    print(f"# {describe(result)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--results", type=Path, default=Path("random-scenes.jsonl"), metavar="FILE")
    parser.add_argument("--show", type=int, metavar="SEED", help="print one scene and its result in full")
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--flares", action="store_true", help="add a flaring point to each scene")
    kinds.add_argument("--variable", action="store_true", help="let a source vary, and leave out the RFI")
    args = parser.parse_args()
    if args.first < 0 or min(args.count, args.processes) < 1:
        parser.error("--first must be at least 0, and --count and --processes at least 1")
    seeds = range(args.first, args.first + args.count) if args.show is None else [args.show]
    trials = [draw(seed) for seed in seeds]
    if args.flares or args.variable:
        trials = list(map(with_flare if args.flares else with_variable, trials))
    if args.show is not None:
        show(trials[0])
        return 0
    results = survey(trials, args.results, args.processes)
    print(table(results), end="\n\n")
    for result in results:
        if result["broken"]:
            print(f"- {describe(result)}")
    seconds = sum(result["seconds"] for result in results) / len(results)
    print(f"\n{'Passed' if passes(results) else 'Failed'}, at {seconds:.1f} s of processor time a scene.")
    return 0 if passes(results) else 1


if __name__ == "__main__":
    sys.exit(main())
