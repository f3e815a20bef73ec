"""Judge the default filter on seeded random scenes. The rules are in judging.py.

python workflows/trials/random_scenes.py [--first 0] [--count 300] [--processes 1] [--results FILE]
python workflows/trials/random_scenes.py --show SEED

Seeds that are in the results file are not run again, so give a new file after a change to distimg.
The exit status is 1 if the scenes do not pass.
"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from pprint import pprint

from drawing import draw
from judging import describe, judge, passes, table

from distimg.core.options import Resources
from distimg.pipeline.cluster.connect import connect


def run(seeds):
    """Yield the result of each seed, from one cluster of one thread."""
    with connect(Resources(threads=1)):
        for seed in seeds:
            yield judge(draw(seed))


def record(seeds, path):
    for result in run(seeds):
        # One write to a file opened for appending keeps the lines of several processes apart.
        with path.open("ab", buffering=0) as file:
            file.write(f"{json.dumps(result)}\n".encode())
        print(describe(result), file=sys.stderr, flush=True)


def recorded(path):
    lines = path.read_text().splitlines() if path.exists() else []
    return {result["seed"]: result for result in map(json.loads, lines)}


def survey(seeds, path, processes):
    """The results of the seeds, running those that the file lacks."""
    missing = sorted(set(seeds) - recorded(path).keys())
    if processes == 1:
        record(missing, path)
    else:
        shares = [missing[start::processes] for start in range(processes)]
        with ProcessPoolExecutor(processes, mp_context=get_context("spawn")) as pool:
            list(pool.map(record, shares, [path] * processes))
    results = recorded(path)
    return [results[seed] for seed in seeds]


def show(seed):
    trial, (result,) = draw(seed), run([seed])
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
    args = parser.parse_args()
    if args.first < 0 or min(args.count, args.processes) < 1:
        parser.error("--first must be at least 0, and --count and --processes at least 1")
    if args.show is not None:
        show(args.show)
        return 0
    results = survey(range(args.first, args.first + args.count), args.results, args.processes)
    print(table(results), end="\n\n")
    for result in results:
        if result["broken"]:
            print(f"- {describe(result)}")
    seconds = sum(result["seconds"] for result in results) / len(results)
    print(f"\n{'Passed' if passes(results) else 'Failed'}, at {seconds:.1f} s of processor time a scene.")
    return 0 if passes(results) else 1


if __name__ == "__main__":
    sys.exit(main())
