"""Whole commands, Measurement Set to FITS, against WSClean on the same cores. Linux, on an idle machine.

    python workflows/benchmarks/speed.py [--repeats 3] [--release CHECKOUT] [--folder DIR] [--snapshot FILE]
        [--only main,meerkat,filter,threads,extended,small,all-sky,aml,mvdr,start]

The commands of a scene take turns, and each figure is the median of its repeats. WSClean grids to the same
accuracy as distimg, and cleans to the same threshold. `meerkat` and `extended` come from the simulator that
is kept beside the checkout.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from casacore.tables import table

from distimg.core.geometry import LIGHT_SPEED, lmn_from
from distimg.core.grid import Grid
from distimg.core.text.units import parse_angle
from distimg.equation.setup import COARSE, FINE
from distimg.io.ms.write import write_ms
from distimg.kernels.beamformers import Snapshot, minimum_variance
from distimg.kernels.gridding import Gridder
from distimg.kernels.restoring import robust_rms
from distimg.pipeline.cluster.budget import single_threaded_blas
from distimg.simulate import Scene, simulate

CHECKOUT = Path(__file__).resolve().parents[2]
SIMULATOR = CHECKOUT.parent / "shared" / "scenes"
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
SCENES |= {"meerkat": (None, 2048, "2asec"), "extended": (None, 512, "10asec")}


@dataclass
class Command:
    words: list
    residual: Path | None = None
    summary: Path | None = None
    checkout: Path | None = None  # of distimg; none for another program
    before: object = None  # what to call first, outside the time
    times: list = field(default_factory=list)
    peaks: list = field(default_factory=list)

    def run(self):
        if self.before:
            self.before()
        started = time.perf_counter()
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        if self.checkout:
            # `python -m` would otherwise prefer a package in the working folder.
            environment |= {"PYTHONPATH": str(self.checkout), "PYTHONSAFEPATH": "1"}
        process = subprocess.Popen(
            [str(word) for word in self.words], stdout=subprocess.DEVNULL, env=environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{self.words} failed")
        self.times.append(time.perf_counter() - started)
        self.peaks.append(usage.ru_maxrss / 1e3)

    def of_release(self, checkout):
        """The same command, run by another checkout into a folder of its own."""
        words = list(self.words)
        if "-o" in words:
            at = words.index("-o") + 1
            words[at] = output = words[at].with_stem(f"{words[at].stem}-release")
        files = (path and output / path.name for path in (self.residual, self.summary))
        return Command(words, *files, checkout, self.before)

    @property
    def seconds(self):
        return float(np.median(self.times))

    @property
    def noise(self):
        image = fits.getdata(self.residual)[0, 0].astype(float)
        return robust_rms(np.where(image == 0, np.nan, image))

    def line(self):
        text = f"{self.seconds:6.2f} s {max(self.peaks):6.0f} MB"
        if self.residual:
            text += f"  noise {self.noise:.3g}"
        if self.summary:
            summary = json.loads(self.summary.read_text())
            stages = ", ".join(f"{name} {value:.1f}" for name, value in summary["stage_seconds"].items())
            text += f"  {summary['major_cycles']} cycles, {summary['sources']} sources, "
            text += f"rank {summary['mean_rank']:.2f}\n{'':28}by stage: {stages}"
        return text


def measurement_sets(folder, name):
    """The scene without and with its transmitters. A child writes them, to keep this process small."""
    paths = folder / f"{name}-clean.ms", folder / f"{name}-rfi.ms"
    if not all(path.exists() for path in paths):
        subprocess.run([sys.executable, __file__, "--folder", folder, "--write", name], check=True)
    return paths


def write_independent_scene(folder, name):
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(SIMULATOR))
    import observe
    import scenes

    scene = getattr(scenes, name)()
    if name == "meerkat":
        scene = replace(scene, epochs=240, freqs=scene.freqs[0] + scene.width * np.arange(16))
    for label, version in (("clean", replace(scene, transmitters=())), ("rfi", scene)):
        observe.write_ms(folder / f"{name}-{label}.ms", version)


def write_scene(folder, name):
    if SCENES[name][0] is None:
        return write_independent_scene(folder, name)
    scene = Scene.parse(COMMON | SCENES[name][0])
    for label, version in (("clean", scene.twin()), ("rfi", scene)):
        write_ms(simulate(version), folder / f"{name}-{label}.ms", overwrite=True)


def ours(folder, name, label, path, *flags):
    _, size, scale = SCENES[name]
    output = folder / f"{name}-{label}"
    words = [sys.executable, "-m", "distimg", "image", path, "-o", output, "--size", size, "--scale", scale]
    residual = None if "dirty" in flags else output / "residual.fits"
    words += ["--no-report", "--overwrite", "-q", *flags]
    return Command(words, residual, output / "summary.json", CHECKOUT)


def wsclean(folder, name, label, path, accuracy, flags):
    _, size, scale = SCENES[name]
    prefix = folder / f"{name}-{label}"
    words = ["wsclean", "-j", THREADS, "-name", prefix, "-size", size, size, "-scale", scale]
    words += ["-use-wgridder", "-wgridder-accuracy", accuracy]
    words += ["-weight", "natural", "-temp-dir", folder, "-no-update-model-required", *flags.split(), path]
    return Command(words, Path(f"{prefix}-residual.fits") if "-niter" in flags else None)


def race(commands, args):
    """Run the commands in turn, with the release's twin after each of ours, and print their figures."""
    runners = {}
    for label, command in commands.items():
        runners[label] = command
        if args.release and command.checkout:
            runners[f"{label}, release"] = command.of_release(args.release)
    for _ in range(args.repeats):
        for command in runners.values():
            command.run()
    for label, command in runners.items():
        print(f"  {label:<26}{command.line()}")
    for label, command in commands.items():
        if released := runners.get(f"{label}, release"):
            compare(f"{label} / release", command, released)


def compare(title, command, other):
    noise = f", residual noise {command.noise / other.noise:.2f}" if command.residual else ""
    print(f"  {title}: time {command.seconds / other.seconds:.2f}{noise}")


def floor(path, size, scale):
    """Reading the data once, and one bare gridding at our accuracy for the dirty image."""
    started = time.perf_counter()
    with table(str(path), ack=False) as rows:
        data, _, uvw = rows.getcol("DATA"), rows.getcol("FLAG"), rows.getcol("UVW")
        frequencies = rows.SPECTRAL_WINDOW.getcol("CHAN_FREQ")[0]
    reading, started = time.perf_counter() - started, time.perf_counter()
    gridder = Gridder(Grid(size, parse_angle(scale)), FINE, THREADS)
    gridder.image(uvw, frequencies, data[..., 0].copy())
    print(f"  floor: reading {reading:.1f} s, one gridding {time.perf_counter() - started:.1f} s")


def print_floor(folder, name):
    subprocess.run([sys.executable, __file__, "--folder", folder, "--floor", name], check=True)


def as_deep(folder, name, clean):
    """WSClean's -auto-threshold may stop among the sidelobes, so it gets the flux at which ours stops: 5σ."""
    trial = ours(folder, name, "trial", clean, "--filter", "none")
    trial.run()
    return f"-niter 100000 -nmiter 30 -threshold {5 * trial.noise:.3g} -mgain 0.9"


def aoflagger(folder, path):
    """On a fresh copy, as it writes its flags into the file."""
    copy = folder / "flagged.ms"
    fresh = partial(shutil.copytree, path, copy, dirs_exist_ok=True)
    return Command(["aoflagger", "-j", THREADS, copy], before=fresh)


def meerkat(folder, args):
    """The peers work on the twin, as they would flag nearly all of the data that have the transmitters."""
    clean, rfi = measurement_sets(folder, "meerkat")
    flag, image = (
        aoflagger(folder, clean),
        wsclean(folder, "meerkat", "ws", clean, COARSE, as_deep(folder, "meerkat", clean)),
    )
    both = ours(folder, "meerkat", "filtered", rfi)
    race({"aoflagger": flag, "wsclean": image, "defaults with RFI": both}, args)
    print_floor(folder, "meerkat")
    ratios = both.seconds / (flag.seconds + image.seconds), both.noise / image.noise
    print("  defaults with RFI / AOFlagger + WSClean: time {:.2f}, residual noise {:.2f}".format(*ratios))


def filtering(folder, args):
    rfi = measurement_sets(folder, "meerkat")[1]
    words = [
        sys.executable,
        "-m",
        "distimg",
        "filter",
        rfi,
        "-o",
        folder / "filtered.ms",
        "--overwrite",
        "-q",
    ]
    commands = {"aoflagger": aoflagger(folder, rfi), "filter": Command(words, checkout=CHECKOUT)}
    race(commands, args)
    compare("filter / AOFlagger", commands["filter"], commands["aoflagger"])
    with table(str(rfi), ack=False) as rows:
        count = rows.nrows() * rows.getcell("FLAG", 0).size
    print(f"  {count / commands['filter'].seconds / THREADS:.3g} visibilities a second and core")


def threads(folder, args):
    for name in ("main", "meerkat"):
        rfi = measurement_sets(folder, name)[1]
        commands = {f"--threads {n}": ours(folder, name, f"t{n}", rfi, "--threads", n) for n in (1, 2)}
        race(commands, args)
        compare(f"one thread / two on {name}", *commands.values())


def extended(folder, args):
    clean = measurement_sets(folder, "extended")[0]
    # With -mgain 0.9 it stops at seven times this residual.
    flags = "-niter 1000000 -mgain 0.8 -multiscale -auto-mask 4 -auto-threshold 1"
    commands = {
        "wsclean multi-scale": wsclean(folder, "extended", "ws", clean, COARSE, flags),
        "defaults": ours(folder, "extended", "defaults", clean),
    }
    race(commands, args)
    print_floor(folder, "extended")
    compare("defaults / WSClean", commands["defaults"], commands["wsclean multi-scale"])


def against_wsclean(folder, name, args):
    clean, rfi = measurement_sets(folder, name)
    deconvolve = as_deep(folder, name, clean)
    if SCENES[name][0].get("all_sky"):
        # WSClean diverges if it may clean near the horizon.
        deconvolve += " -horizon-mask 30deg"
    print(f"  WSClean's options: {deconvolve}")
    commands = {
        "wsclean dirty": wsclean(folder, name, "ws-dirty", clean, FINE, "-make-psf"),
        "dirty": ours(folder, name, "dirty", clean, "--filter", "none", "--method", "dirty"),
        "wsclean clean": wsclean(folder, name, "ws-clean", clean, COARSE, deconvolve),
        "no filter": ours(folder, name, "unfiltered", clean, "--filter", "none"),
        "defaults": ours(folder, name, "defaults", clean),
        "defaults with RFI": ours(folder, name, "filtered", rfi),
    }
    race(commands, args)
    print_floor(folder, name)
    compare("dirty / WSClean", commands["dirty"], commands["wsclean dirty"])
    for label in ("no filter", "defaults", "defaults with RFI"):
        compare(f"{label} / WSClean", commands[label], commands["wsclean clean"])


def aml(folder, args):
    for path, flags in zip(measurement_sets(folder, "aml"), (["--filter", "none"], []), strict=True):
        commands = {m: ours(folder, "aml", m, path, "--method", m, *flags) for m in ("clean", "aml")}
        race(commands, args)
        compare(f"AML / CLEAN on {path.name}", commands["aml"], commands["clean"])


def mvdr(repeats):
    """The mean image of 16 matrices with their transmitters, w term included, on one thread."""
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


def start(folder, args):
    """Short commands, whose time is mostly imports and the cluster's start."""
    lines = {"--help": ["--help"], "demo": ["demo", "-o", folder / "demo", "--overwrite", "-q"]}
    if args.snapshot:
        flags = ["-o", folder / "snapshot", "--all-sky", "--overwrite", "-q"]
        lines["LOFAR snapshot"] = ["image", *args.snapshot.split(), *flags]
    distimg = [sys.executable, "-m", "distimg"]
    race({label: Command(distimg + words, checkout=CHECKOUT) for label, words in lines.items()}, args)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="start,main,meerkat,filter,threads,extended,small,all-sky,aml,mvdr")
    parser.add_argument("--folder", type=Path, help="keeps the Measurement Sets for another run")
    parser.add_argument("--snapshot", help='a LOFAR station file with its options: "FILE --caltable TABLE"')
    parser.add_argument("--release", type=Path, help="another checkout, to run each of our commands too")
    parser.add_argument("--write", help=argparse.SUPPRESS)
    parser.add_argument("--floor", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.release and not (args.release / "distimg" / "__main__.py").is_file():
        parser.error(f"{args.release} is not a checkout of distimg")
    if args.write:
        return write_scene(args.folder, args.write)
    if args.floor:
        return floor(args.folder / f"{args.floor}-clean.ms", *SCENES[args.floor][1:])
    for checkout in filter(None, (CHECKOUT, args.release)):
        # pip does this on installing. Under PYTHONDONTWRITEBYTECODE, every run would parse the source anew.
        compileall.compile_dir(checkout / "distimg", quiet=1)
    races = {each.__name__: each for each in (start, aml, meerkat, threads, extended)} | {"filter": filtering}
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for name in args.only.split(","):
            print(f"{name}:")
            if name in races:
                races[name](folder, args)
            elif name == "mvdr":
                mvdr(args.repeats)
            else:
                against_wsclean(folder, name, args)


if __name__ == "__main__":
    main()
