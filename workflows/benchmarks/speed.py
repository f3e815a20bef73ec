"""Whole commands, Measurement Set to FITS, against WSClean on the same cores. Linux, on an idle machine.

    python workflows/benchmarks/speed.py [--repeats 3] [--only main,small,all-sky,aml,mvdr,start]

The commands of a scene take turns, and each figure is the median of its repeats.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore.tables import table

from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.grid import Grid
from distimg.core.text.units import parse_angle
from distimg.io.ms.write import write_ms
from distimg.kernels.beamformers import Snapshot, minimum_variance
from distimg.kernels.gridding import Gridder
from distimg.kernels.restoring import robust_rms
from distimg.pipeline.cluster.budget import single_threaded_blas
from distimg.simulate import Scene, simulate

THREADS = len(os.sched_getaffinity(0))
COMMON = {"samples": 100000, "hands": 2, "interferers": [{"inr": 10}, {"inr": 0}]}
# Scene, pixels on a side, and pixel size.
SCENES = {
    "main": (
        {
            "array": {"antennas": 64, "radius": 2500},
            "duration": "8h",
            "epochs": 240,
            "channels": 16,
            "population": {"count": 100, "brightest": 0.02, "decades": 2.5, "half_width": "30arcmin"},
        },
        2048,
        "2.5asec",
    ),
    "small": (
        {
            "epochs": 720,
            "channels": 16,
            "population": {"count": 20, "brightest": 0.02, "decades": 2, "half_width": "15arcmin"},
        },
        512,
        "5asec",
    ),
    "all-sky": (
        {
            "array": {"antennas": 96, "radius": 32},
            "all_sky": True,
            "frequency": "60MHz",
            "duration": "2h",
            "epochs": 720,
            "population": {"count": 20, "brightest": 0.01, "decades": 2, "half_width": "0.55rad"},
        },
        256,
        "0.44deg",
    ),
}
# The main scene's sky, drawn together to fit a quarter of the area.
SCENES["aml"] = (
    SCENES["main"][0] | {"population": SCENES["main"][0]["population"] | {"half_width": "19arcmin"}},
    1024,
    "2.5asec",
)


@dataclass
class Command:
    words: list
    residual: Path | None = None
    summary: Path | None = None
    times: list = field(default_factory=list)
    peaks: list = field(default_factory=list)

    def run(self):
        started = time.perf_counter()
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.Popen(
            [str(word) for word in self.words], stdout=subprocess.DEVNULL, env=environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{self.words} failed")
        self.times.append(time.perf_counter() - started)
        self.peaks.append(usage.ru_maxrss / 1e3)

    @property
    def seconds(self):
        return float(np.median(self.times))

    @property
    def noise(self):
        image = fits.getdata(self.residual)[0, 0].astype(float)
        return robust_rms(np.where(image == 0, np.nan, image))

    def line(self):
        text = f"{self.seconds:6.1f} s {max(self.peaks):6.0f} MB"
        if self.residual:
            text += f"  noise {self.noise:.3g}"
        if self.summary:
            summary = json.loads(self.summary.read_text())
            stages = ", ".join(f"{name} {value:.1f}" for name, value in summary["stage_seconds"].items())
            text += f"  {summary['major_cycles']} cycles, {summary['sources']} sources, "
            text += f"rank {summary['mean_rank']:.2f}\n{'':24}by stage: {stages}"
        return text


def measurement_sets(folder, name):
    """The scene without and with its interferers. They are written by a child, to keep this process small."""
    paths = folder / f"{name}-clean.ms", folder / f"{name}-rfi.ms"
    if not all(path.exists() for path in paths):
        subprocess.run([sys.executable, __file__, "--folder", folder, "--write", name], check=True)
    return paths


def write_scene(folder, name):
    scene = Scene.parse(COMMON | SCENES[name][0])
    for label, version in (("clean", scene.twin()), ("rfi", scene)):
        write_ms(simulate(version), folder / f"{name}-{label}.ms", overwrite=True)


def ours(folder, name, label, path, *flags):
    _, size, scale = SCENES[name]
    output = folder / f"{name}-{label}"
    words = [sys.executable, "-m", "distimg", "image", path, "-o", output, "--size", size, "--scale", scale]
    residual = None if "dirty" in flags else output / "residual.fits"
    return Command([*words, "--no-report", "--overwrite", "-q", *flags], residual, output / "summary.json")


def wsclean(folder, name, label, path, flags):
    _, size, scale = SCENES[name]
    prefix = folder / f"{name}-{label}"
    words = ["wsclean", "-j", THREADS, "-name", prefix, "-size", size, size, "-scale", scale]
    words += ["-weight", "natural", "-temp-dir", folder, "-no-update-model-required", *flags.split(), path]
    return Command(words, Path(f"{prefix}-residual.fits") if "-niter" in flags else None)


def race(commands, repeats):
    for _ in range(repeats):
        for command in commands.values():
            command.run()
    for label, command in commands.items():
        print(f"  {label:<22}{command.line()}")


def floor(path, size, scale):
    """Reading the data once, and one bare ducc0 gridding at our accuracy for the dirty image."""
    started = time.perf_counter()
    with table(str(path), ack=False) as rows:
        data, _, uvw = rows.getcol("DATA"), rows.getcol("FLAG"), rows.getcol("UVW")
        frequencies = rows.SPECTRAL_WINDOW.getcol("CHAN_FREQ")[0]
    reading, started = time.perf_counter() - started, time.perf_counter()
    Gridder(Grid(size, parse_angle(scale)), 1e-4, THREADS).image(uvw, frequencies, data[..., 0].copy())
    print(f"  floor: reading {reading:.1f} s, one gridding {time.perf_counter() - started:.1f} s")


def against_wsclean(folder, name, repeats):
    clean, rfi = measurement_sets(folder, name)
    deconvolve = "-use-wgridder -niter 20000 -auto-threshold 5 -mgain 0.8"
    if SCENES[name][0].get("all_sky"):
        # WSClean diverges if it may clean near the horizon.
        deconvolve += " -horizon-mask 30deg"
    commands = {
        "wsclean dirty": wsclean(folder, name, "ws-dirty", clean, "-make-psf"),
        "wsclean dirty wgridder": wsclean(folder, name, "ws-dirty", clean, "-make-psf -use-wgridder"),
        "dirty": ours(folder, name, "dirty", clean, "--filter", "none", "--method", "dirty"),
        "wsclean clean": wsclean(folder, name, "ws-clean", clean, deconvolve),
        "clean": ours(folder, name, "clean", clean, "--filter", "none"),
        "filtered clean": ours(folder, name, "filtered", rfi),
    }
    race(commands, repeats)
    subprocess.run([sys.executable, __file__, "--folder", folder, "--floor", name], check=True)
    faster = min(commands[label].seconds for label in ("wsclean dirty", "wsclean dirty wgridder"))
    print(f"  dirty / WSClean: time {commands['dirty'].seconds / faster:.2f}")
    for label in ("clean", "filtered clean"):
        command, theirs = commands[label], commands["wsclean clean"]
        time_ratio, noise_ratio = command.seconds / theirs.seconds, command.noise / theirs.noise
        print(f"  {label} / WSClean: time {time_ratio:.2f}, noise {noise_ratio:.2f}")


def aml(folder, repeats):
    for path, flags in zip(measurement_sets(folder, "aml"), (["--filter", "none"], []), strict=True):
        commands = {m: ours(folder, "aml", m, path, "--method", m, *flags) for m in ("clean", "aml")}
        race(commands, repeats)
        print(f"  AML / CLEAN on {path.name}: {commands['aml'].seconds / commands['clean'].seconds:.1f}")


def mvdr(repeats):
    """The mean image of 16 matrices with their interferers, w term included, on one thread."""
    for name in ("small", "all-sky"):
        observation = simulate(Scene.parse(COMMON | SCENES[name][0] | {"epochs": 16, "channels": 1}))
        covariances, header = observation.covariances()[:, 0, 0].astype(complex), observation.header
        grid, alive = Grid(256, parse_angle(SCENES[name][2])), np.ones(len(header.antennas), bool)
        snapshots = [Snapshot(grid, uvw, header.frequencies[0]) for uvw in header.uvw]
        ways = plain_mvdr, partial(minimum_variance, "mvdr", alive=alive, samples=1e5)
        times, images = [], []
        with single_threaded_blas():
            for way in ways * repeats:
                started = time.perf_counter()
                images.append(sum(map(way, snapshots, covariances)))
                times.append(time.perf_counter() - started)
        slow, quick = np.median(np.reshape(times, (-1, 2)), axis=0) / len(snapshots) / grid.size**2 * 1e9
        error = np.abs(images[1] / images[0] - 1)[grid.visible()].max()
        print(f"  {len(alive)} antennas: {slow:.0f} / {quick:.1f} ns = {slow / quick:.0f}; error {error:.0e}")


def plain_mvdr(snapshot, covariance):
    lmn = lmn_from(*np.meshgrid(*snapshot.grid.axes())) - [0, 0, 1]
    vectors = np.exp(-2j * np.pi * snapshot.frequency / LIGHT_SPEED * (lmn @ snapshot.uvw.T))
    return 1 / np.sum((vectors.conj() @ np.linalg.inv(covariance)) * vectors, axis=-1).real


def start(folder, repeats, snapshot):
    """`snapshot` is the arguments that name a LOFAR station file."""
    distimg = [sys.executable, "-m", "distimg"]
    commands = {"--help": Command([*distimg, "--help"])}
    commands["demo"] = Command([*distimg, "demo", "-o", folder / "demo", "--overwrite", "-q"])
    if snapshot:
        flags = ["-o", folder / "snapshot", "--all-sky", "--overwrite", "-q"]
        commands["LOFAR snapshot"] = Command([*distimg, "image", *snapshot.split(), *flags])
    for _ in range(repeats):
        for command in commands.values():
            command.run()
    for label, command in commands.items():
        print(f"  {label}: {command.seconds:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="start,main,small,all-sky,aml,mvdr")
    parser.add_argument("--folder", type=Path, help="keeps the Measurement Sets for another run")
    parser.add_argument("--snapshot", help='a LOFAR station file with its options: "FILE --caltable TABLE"')
    parser.add_argument("--write", help=argparse.SUPPRESS)
    parser.add_argument("--floor", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.write:
        return write_scene(args.folder, args.write)
    if args.floor:
        return floor(args.folder / f"{args.floor}-clean.ms", *SCENES[args.floor][1:])
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.only.split(","):
            print(f"{name}:")
            if name == "start":
                start(folder, args.repeats, args.snapshot)
            elif name == "aml":
                aml(folder, args.repeats)
            elif name == "mvdr":
                mvdr(args.repeats)
            else:
                against_wsclean(folder, name, args.repeats)


if __name__ == "__main__":
    main()
