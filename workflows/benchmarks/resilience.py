"""Kill a survey with SIGKILL at random moments, and check that it always resumes to the same result.

python workflows/benchmarks/resilience.py [--trials 20] [--seed 0]
"""

import argparse
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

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
    tables = [np.loadtxt(root / "sources.csv", delimiter=",", skiprows=1) for root in (output, reference)]
    np.testing.assert_allclose(*tables, rtol=TOLERANCE)
    return float(np.max([np.abs(ours - theirs).max() / np.abs(theirs).max() for ours, theirs in pairs]))


def trials(folder: Path, count: int, seed: int) -> None:
    """Each trial starts afresh, is killed once and runs again. The moments cover the whole run."""
    process, started = start(folder, "reference"), time.monotonic()
    finish(process)
    seconds, random = time.monotonic() - started, np.random.default_rng(seed)
    for trial in range(count):
        name, moment = f"trial{trial}", seconds * (trial + random.random()) / count
        process = start(folder, name)
        time.sleep(moment)
        process.kill()
        process.communicate()
        before = finished(folder / name)
        log = finish(start(folder, name))
        assert before.items() <= finished(folder / name).items(), "a finished subband was redone"
        error = difference(folder / name, folder / "reference")
        print(
            f"killed at {moment:5.2f} of {seconds:.2f} s (status {process.returncode}): "
            f"{len({path.parent for path in before})} subbands kept, "
            f"{log.count('resuming from')} resumed midway, difference {error:.1e}"
        )
        assert error <= TOLERANCE


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        runpy.run_path(str(EXAMPLE))["make_subbands"](Path(scratch) / "data")
        trials(Path(scratch), args.trials, args.seed)
    print(f"All {args.trials} trials resumed to the uninterrupted result.")
