"""How memory and time grow with the data, the output, the subbands and the workers. Linux only.

    python workflows/benchmarks/scaling.py [--quick] [--only memory,planes,...] [--folder DIR]

Use an idle machine. --quick runs the same steps on small data, to check the script: its ratios mean little.
"""

import argparse
import itertools
import json
import os
import re
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from distimg.core.options import ImageOptions, Resources
from distimg.core.text.units import format_bytes, parse_bytes
from distimg.io.ms.write import write_ms
from distimg.pipeline.cluster.connect import connect
from distimg.pipeline.imaging.run import image_to_folder
from distimg.simulate import Scene, simulate

EXAMPLE = Path(__file__).resolve().parents[1] / "survey" / "make_subbands.py"
MEMORY, SIZE = "1GB", 1024


def measurement_set(
    folder: Path, epochs: int, antennas: int = 64, channels: int = 16, brightest: float = 0.02
) -> Path:
    """Four correlations, with 30 sources and two transmitters."""
    scene = {
        "array": {"antennas": antennas, "radius": 2500},
        "duration": "8h",
        "epochs": epochs,
        "channels": channels,
        "hands": 2,
        "samples": 100000,
        "population": {"count": 30, "brightest": brightest, "decades": 2, "half_width": "15arcmin"},
        "interferers": [{"inr": 10}, {"inr": 0}],
    }
    if not (path := folder / f"{antennas}x{epochs}x{channels}-{brightest:g}Jy.ms").exists():
        with connect(Resources()):
            write_ms(simulate(Scene.parse(scene)), path)
    return path


def resident(process: psutil.Process, peak: bool) -> int:
    """Bytes now, or at their `peak` so far, which the kernel records. 0 once the process has ended."""
    with suppress(OSError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        if found := re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+) kB", status):
            return int(found[1]) * 1024
    return 0


def watch(*words: object, peak: bool = False) -> Iterator[int]:
    """Run distimg, and yield the resident bytes of all its processes fifty times a second."""
    process = psutil.Popen(
        [sys.executable, "-m", "distimg", *map(str, words), "-q"], stdout=subprocess.DEVNULL
    )
    for sample in itertools.takewhile(lambda _: process.poll() is None, itertools.count()):
        with suppress(psutil.NoSuchProcess):
            if sample % 50 == 0:  # finding them reads every process of the machine
                children = process.children(recursive=True)
            yield resident(process, peak) + sum(resident(child, peak) for child in children)
        time.sleep(0.02)
    if process.returncode:
        sys.exit(f"distimg {words[0]} ended with status {process.returncode}")


def image(path: Path, memory: str, *flags: object) -> tuple[float, float]:
    """Image within `memory`, and print how that went. Gives the seconds, and those of the CPUs."""
    with tempfile.TemporaryDirectory(dir=path.parent) as output:
        started, before = time.perf_counter(), os.times()
        peak = max(watch("image", path, "-o", output, "--memory", memory, *flags, peak=True))
        seconds, cpu = time.perf_counter() - started, sum(os.times()[2:4]) - sum(before[2:4])
        cycles = json.loads((Path(output) / "summary.json").read_text())["major_cycles"]
        sizes = f"{stored(path)} in, {stored(Path(output))} out"
    print(f"  {sizes}: {seconds:.1f} s, {cpu:.1f} s of CPU, {cycles} cycles, peak {peak / 1e6:.0f} MB")
    print(f"Peak memory / --memory {memory}: {peak / parse_bytes(memory):.2f} (target: at most 1)")
    return seconds, cpu


def stored(folder: Path) -> str:
    return format_bytes(sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()))


def memory(folder: Path, quick: bool) -> None:
    """A Measurement Set larger than --memory, against a tenth of it."""
    epochs, flags = 40 if quick else 640, ["--size", SIZE, "--scale", "2.5arcsec", "--no-report"]
    # The first run compiles the kernels, and is not counted.
    _, small, large = (
        image(measurement_set(folder, n), MEMORY, *flags) for n in (epochs // 10, epochs // 10, epochs)
    )
    seconds, cpu = np.divide(large, small)
    print(f"Time for ten times the data: {seconds:.1f} ×, and {cpu:.1f} × the CPU (target: at most 11)")


def planes(folder: Path, quick: bool) -> None:
    """A cube that is several times --memory. As in a line cube, only some planes have anything to clean."""
    count = 8 if quick else 256
    flags = ["--size", SIZE, "--scale", "2.5arcsec", "--channels-out", count, "--primary-beam", "airy:25m"]
    image(measurement_set(folder, 48, 27, count, brightest=4e-5), "2GB", *flags, "--weight", "briggs:0")


def large(folder: Path, quick: bool) -> None:
    """An image of which the memory holds only one task, with the default options."""
    image(
        measurement_set(folder, 16 if quick else 64),
        "8GB",
        "--size",
        2048 if quick else 8192,
        "--scale",
        "1arcsec",
    )


def survey(folder: Path, quick: bool) -> None:
    """The memory of one process that is client, scheduler and worker, as the subbands go by."""
    count = 24 if quick else 200
    runpy.run_path(str(EXAMPLE))["make_subbands"](folder / f"data{count}", count, spacing=2e6)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        workflow, output = Path(scratch) / "survey.toml", Path(scratch) / "out"
        workflow.write_text(
            f'inputs = "../data{count}/*"\noutput = "out"\n[image]\nsize = 256\nscale = "3arcsec"'
        )
        peaks, done, started = np.zeros(count + 1), 0, time.perf_counter()
        for sample, held in enumerate(watch("run", workflow, "--no-dashboard")):
            if sample % 5 == 0:
                done = len(list(output.glob("*/summary.json")))
            peaks[done] = max(peaks[done], held)
    early, late = peaks[: count // 4].max(), peaks[-count // 4 :].max()
    print(f"  {count} subbands in {time.perf_counter() - started:.0f} s")
    print(f"  peak {early / 1e6:.0f} MB in the first quarter, {late / 1e6:.0f} MB from the last on")
    print(f"Client memory, last quarter / first: {late / early:.2f} (target: flat)")


def workers(folder: Path, quick: bool) -> None:
    """One single-thread worker process against two, after a run that starts and warms them."""
    epochs, repeats = (40, 1) if quick else (480, 3)
    path, warm_up = measurement_set(folder, epochs), measurement_set(folder, epochs // 10)
    options = ImageOptions.parse({"size": SIZE, "scale": "2.5arcsec", "report": False})
    seconds: dict[int, list[float]] = {1: [], 2: []}
    for count in [1, 2] * repeats:
        with connect(Resources.parse({"workers": count, "threads": count})) as runtime:
            image_to_folder([warm_up], folder / "image", options, runtime, overwrite=True)
            started = time.perf_counter()
            image_to_folder([path], folder / "image", options, runtime, overwrite=True)
            seconds[count].append(time.perf_counter() - started)
    one, two = (float(np.median(times)) for times in seconds.values())
    print(f"  one worker {one:.1f} s, two workers {two:.1f} s (medians of {repeats})")
    print(f"Two workers against one: {one / two:.2f} × as fast (target: at least 1.7)")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, planes, large, survey, workers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small data, to check the script")
    parser.add_argument("--only", default=",".join(parts), help="some of " + ",".join(parts))
    parser.add_argument("--folder", type=Path, help="keep the simulated data here, for the next run")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        (place := args.folder or Path(temporary)).mkdir(parents=True, exist_ok=True)
        for name in args.only.split(","):
            parts[name](place.resolve(), args.quick)
