"""Kill `image`, `filter` and a survey at random moments, and check that each resumes to the same result.

python workflows/benchmarks/resilience.py [--only image,filter,survey] [--trials 20] [--seed 0]
"""

import argparse
import io
import json
import logging
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import distributed
import numpy as np
import xarray as xr
from astropy.io import fits
from casacore.tables import table

import distimg
from distimg.cli.main import main

EXAMPLE = Path(__file__).resolve().parents[1] / "survey" / "make_subbands.py"
# Single precision is the finest that the FITS files can show.
TOLERANCE = 1e-6


def start(folder: Path, output: str) -> subprocess.Popen[str]:
    """Start the survey of `folder`/data, and return once it is past its imports."""
    workflow = folder / f"{output}.toml"
    workflow.write_text(f'inputs = ["data/*"]\noutput = "{output}"\n[image]\nsize = 96\nscale = "3arcsec"\n')
    command = [sys.executable, "-m", "distimg", "run", str(workflow), "--no-dashboard", "--threads", "2"]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    process.stderr.readline()
    return process


def finish(process: subprocess.Popen[str]) -> str:
    log = process.communicate()[1]
    assert process.returncode == 0, log
    return log


def finished(output: Path) -> dict[Path, int]:
    """The modification times of the files of every finished subband."""
    folders = [summary.parent for summary in output.glob("*/summary.json")]
    return {path: path.stat().st_mtime_ns for folder in folders for path in folder.glob("[!.]*")}


def difference(output: Path, reference: Path) -> float:
    """The largest difference between any two images, over that image's peak."""
    names = [sorted(path.relative_to(root) for path in root.rglob("*.fits")) for root in (output, reference)]
    assert names[0] == names[1]
    pairs = [(fits.getdata(output / name), fits.getdata(reference / name)) for name in names[0]]
    tables = [
        np.genfromtxt(root / "sources.csv", delimiter=",", skip_header=1) for root in (output, reference)
    ]
    np.testing.assert_allclose(*tables, rtol=TOLERANCE)
    return float(np.max([np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs]))


def kill(folder: Path, output: str, lines: int, delay: float) -> None:
    """Kill a fresh survey `delay` seconds after some lines of its log, or sooner if it ends before that."""
    while True:
        process = start(folder, output)
        for _ in range(lines):
            process.stderr.readline()
        time.sleep(delay)
        process.kill()
        log = process.communicate()[1]
        if process.returncode < 0:
            return
        assert process.returncode == 0, log
        shutil.rmtree(folder / output)
        lines, delay = lines - 1, delay / 2


def trials(folder: Path, count: int, seed: int) -> None:
    """Each trial starts afresh, is killed once and runs again.

    The moments are spread over the lines of the log, as the clock says little on a busy machine.
    """
    length = finish(start(folder, "reference")).count("\n")
    random = np.random.default_rng(seed)
    for trial in range(count):
        name, lines = f"trial{trial}", int(length * (trial + random.random()) / count)
        kill(folder, name, lines, random.uniform(0, 0.3))
        before = finished(folder / name)
        log = finish(start(folder, name))
        assert before.items() <= finished(folder / name).items(), "a finished subband was redone"
        error = difference(folder / name, folder / "reference")
        print(
            f"killed after line {lines} of {length}: "
            f"{len({path.parent for path in before})} subbands kept, "
            f"{log.count('resuming from')} resumed midway, difference {error:.1e}"
        )
        assert error <= TOLERANCE


SKY = {"count": 8, "brightest": 0.3, "decades": 2, "half_width": "4arcmin"}
TRACK = {
    "array": {"antennas": 20, "radius": 1000},
    "epochs": 96,
    "channels": 8,
    "channel_width": "20MHz",
    "hands": 2,
    "samples": 100000,
    "gains": {"phase": 10},
    "population": SKY,
    "interferers": [{"inr": 10}],
}
SCANS = {
    "array": {"antennas": 27, "radius": 1000},
    "dec": -30,
    "duration": "2h",
    "epochs": 128,
    "scans": 8,
    "integration_time": "8s",
    "channels": 8,
    "channel_width": "209kHz",
    "hands": 2,
    "population": SKY | {"brightest": 0.01},
    "interferers": [{"inr": -10, "azimuth": 130, "distance": "40km", "sidelobes": "5min"}],
}
GRID = "--size 192 --scale 4arcsec"


@dataclass(frozen=True)
class Case:
    """A command on a simulated observation."""

    verb: str
    scene: dict
    source: str
    output: str
    flags: str = ""

    def words(self, folder: Path) -> list[str]:
        paths = [str(folder / self.source), "-o", str(folder / "out" / self.output)]
        return [self.verb, *paths, *self.flags.split(), "--threads", "2", "--no-dashboard", "--verbose"]


CASES = [
    Case("image", TRACK, "track.ms", "one", f"{GRID} --selfcal complex --solint 8"),
    Case(
        "image",
        TRACK | {"gains": {}},
        "track.zarr",
        "cube",
        f"{GRID} --channels-out 4 --join-channels --pol IQ --primary-beam airy:25m --weight briggs:0",
    ),
    Case("filter", SCANS, "scans.ms", "copy.ms"),
    Case("filter", SCANS, "scans.ms", "cube.zarr"),
    Case("filter", TRACK, "track.zarr", "modelled.ms", f"{GRID} --selfcal phase --solint 8"),
]


class Log(io.StringIO):
    """Notes when each line ends."""

    def __init__(self) -> None:
        super().__init__()
        self.times: list[float] = []

    def write(self, text: str) -> int:
        self.times += [time.perf_counter()] * text.count("\n")
        return super().write(text)


def run_here(words: list[str]) -> Log:
    """Run a command to its end in this process, which saves starting one."""
    with redirect_stdout(io.StringIO()), redirect_stderr(Log()) as log:
        status = main(words)
    assert status == 0, log.getvalue()
    log.times.append(time.perf_counter())
    return log


def kill_at(words: list[str], reference: Log, fraction: float) -> None:
    """Kill a command where the reference was at this fraction of its time, going by the log."""
    moment = reference.times[0] + fraction * (reference.times[-1] - reference.times[0])
    lines = int(np.searchsorted(reference.times, moment, "right"))
    command = [sys.executable, "-m", "distimg", *words]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        ours = (line for line in process.stderr if " - distributed." not in line)
        for _ in range(lines):
            next(ours, None)
        time.sleep(moment - reference.times[lines - 1])
        process.kill()
        log = process.communicate()[1]
    assert process.returncode <= 0, log


def content(path: Path) -> dict[str, object]:
    """All that is below a folder. Times are left out, and of hidden files and the report only names count."""
    if path.name.startswith("."):
        return {}
    if path.suffix == ".ms":
        with table(str(path), ack=False) as rows:
            return {key: rows.getcol(key) for key in rows.colnames() if rows.iscelldefined(key, 0)}
    if path.suffix == ".zarr":
        return {
            key: values.values for key, values in xr.open_zarr(path, consolidated=False).variables.items()
        }
    if path.is_dir():
        parts = {each.name: content(each) for each in path.iterdir()}
        return {
            f"{name}/{key}": value
            for name, part in parts.items()
            for key, value in (part or {"": ""}).items()
        }
    if path.name == "summary.json":
        return {key: value for key, value in json.loads(path.read_text()).items() if "seconds" not in key}
    return {"": "" if path.suffix == ".html" else path.read_bytes()}


def stamps(path: Path) -> dict[Path, int]:
    """casacore writes its lock file even when it only reads."""
    return {f: f.stat().st_mtime_ns for f in path.rglob("*") if f.is_file() and f.name != "table.lock"}


def command_trials(folder: Path, case: Case, count: int, seed: int, warm: bool = False) -> list[bool]:
    """Kill a command at moments spread over its run, and run it again. Gives whether each run resumed."""
    source, out, words = folder / case.source, folder / "out", case.words(folder)
    if not source.exists():
        distimg.simulate(case.scene, source)
    whole = out / case.output / "summary.json" if case.verb == "image" else out / case.output
    if warm:  # so that no import or compilation counts in the reference's time
        run_here(words)
        shutil.rmtree(out)
    before, reference, expected, resumed = stamps(source), run_here(words), content(out), []
    for trial, offset in enumerate(np.random.default_rng(seed).random(count)):
        fraction = (trial + offset) / count
        while True:
            shutil.rmtree(out, ignore_errors=True)
            kill_at(words, reference, fraction)
            if not whole.exists():
                break
            # Too late. What looks whole must then be so.
            shown = {key: value for key, value in content(out).items() if "distimg-" not in key}
            np.testing.assert_equal(shown, expected)
            fraction *= 0.9
        log = run_here(words)
        np.testing.assert_equal(content(out), expected)
        said = [line.partition(" ")[2] for line in log.getvalue().splitlines() if "resuming" in line]
        share = (log.times[-1] - log.times[0]) / (reference.times[-1] - reference.times[0])
        print(f"{case.output}: killed at {fraction:.0%}, identical after {share:.0%} more; {'; '.join(said)}")
        resumed.append(bool(said))
    assert stamps(source) == before, "the input changed"
    shutil.rmtree(out)
    return resumed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="image,filter,survey")
    parser.add_argument("--trials", type=int, default=20, help="for each command")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.getLogger(distributed.__name__).setLevel(logging.ERROR)
    for verb in args.only.split(","):
        with tempfile.TemporaryDirectory() as scratch:
            if verb == "survey":
                runpy.run_path(str(EXAMPLE))["make_subbands"](Path(scratch) / "data")
                trials(Path(scratch), args.trials, args.seed)
            cases = [case for case in CASES if case.verb == verb]
            for number, case in enumerate(cases):
                command_trials(
                    Path(scratch), case, len(range(number, args.trials, len(cases))), args.seed, warm=True
                )
        print(f"{verb}: all {args.trials} trials gave the result of an unbroken run.")
