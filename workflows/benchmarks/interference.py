"""What spatial filtering costs, and where it fails. The last part needs aoflagger and wsclean.

python workflows/benchmarks/interference.py [-o docs/figures] [--only rank,sweep,gains,flagging]
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

import distimg
from distimg.core.geometry import LIGHT_SPEED
from distimg.core.options import Resources
from distimg.kernels.restoring import robust_rms
from distimg.pipeline.cluster.connect import connect

ANTENNAS, RADIUS, SIZE, PIXEL = 27, 1000, 256, 4
FLUX = 0.03
# The brightest source lies on a pixel, so that every imager's peak reads its flux.
EAST, NORTH = 30, 20
SCENE = {
    "array": {"antennas": ANTENNAS, "radius": RADIUS},
    "duration": "8h",
    "epochs": 120,
    "samples": 100000,
    "sources": [{"flux": FLUX, "east": f"{EAST * PIXEL}arcsec", "north": f"{NORTH * PIXEL}arcsec"}],
    "population": {"count": 10, "brightest": FLUX / 3, "decades": 1.5, "half_width": "7arcmin"},
}
NOISE, FLUX_RATIO = "Noise / noise without RFI", "Flux / true flux"


def measure(restored, residual):
    return robust_rms(residual), restored[SIZE // 2 + NORTH, SIZE // 2 - EAST] / FLUX


def ours(data, **options):
    """The noise, the brightest source's flux over its true flux, and the mean rank."""
    data = distimg.simulate(SCENE | data) if isinstance(data, dict) else data
    result = distimg.image(data, size=SIZE, scale=f"{PIXEL}arcsec", **options)
    return (*measure(result.image.values[0], result.residual.values[0]), result.attrs["summary"]["mean_rank"])


def plot(path, label, x, panels):
    """Draw and print `panels`: by y label, the curves by name."""
    figure = Figure(figsize=(4.4 * len(panels), 3.5), layout="constrained")
    print(f"  {label:<64}" + "".join(f"{value:9.3g}" for value in x))
    for axes, (quantity, curves) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        for name, y in curves.items():
            axes.plot(x, y, "k:" if name == "predicted" else "o-", label=name)
            print(f"  {f'{quantity}: {name}':<64}" + "".join(f"{value:9.3f}" for value in y))
        axes.set(xlabel=label, ylabel=quantity)
        if quantity == FLUX_RATIO:
            axes.set_ylim(min(axes.get_ylim()[0], 0.9), max(axes.get_ylim()[1], 1.1))
        elif quantity == NOISE and axes.get_ylim()[1] > 10:
            axes.set_yscale("log")
            axes.yaxis.set(major_locator=LogLocator(), major_formatter=FormatStrFormatter("%g"))
            axes.yaxis.set_minor_formatter(NullFormatter())
        if len(curves) > 1:
            axes.legend()
    figure.savefig(path, dpi=80)


def rank(folder):
    counts = np.array([0, 1, 2, 4, 6, 8, 10])
    noise, flux, nulled = np.transpose([ours({"interferers": [{"inr": 10}] * count}) for count in counts])
    # Of the (p − q)² numbers that a filter leaves, p are the unknown noise powers.
    predicted = np.sqrt((ANTENNAS**2 - ANTENNAS) / ((ANTENNAS - counts) ** 2 - ANTENNAS))
    panels = {
        NOISE: {"measured": noise / noise[0], "predicted": predicted},
        FLUX_RATIO: {"measured": flux},
        "Dimensions nulled": {"measured": nulled},
    }
    plot(folder / "rank.png", "Transmitters at +10 dB", counts, panels)


def sweep(folder):
    fringes = np.array([0, 0.01, 0.1, 0.3, 1, 2, 4, 6])
    degrees = np.degrees(fringes * LIGHT_SPEED / 1.4e9 / (2 * RADIUS))
    runs = {
        name: np.transpose([ours({"interferers": [{"inr": 20, "sweep": d}]}, rank=choice) for d in degrees])
        for name, choice in (("--rank auto", "auto"), ("--rank 1", 1))
    }
    quiet = ours({})[0]
    panels = {
        NOISE: {name: values[0] / quiet for name, values in runs.items()},
        "Dimensions nulled": {name: values[2] for name, values in runs.items()},
    }
    plot(folder / "sweep.png", "Beam widths crossed in one integration", fringes, panels)


def gains(folder):
    phases = np.array([0, 1, 3, 10, 20, 30])
    errors = [
        {"gains": {"phase": phase, "amplitude": phase / 200, "interval": 10}} for phase in phases.tolist()
    ]
    spoilt = [scene | {"interferers": [{"inr": 10}]} for scene in errors]
    runs = {
        "no RFI, no filter": np.transpose([ours(scene, filter="none") for scene in errors]),
        "filtered": np.transpose([ours(scene) for scene in spoilt]),
        "filtered, with --selfcal": np.transpose([ours(s, selfcal="complex", solint=10) for s in spoilt]),
    }
    quiet = ours({})[0]
    panels = {
        NOISE: {name: values[0] / quiet for name, values in runs.items()},
        FLUX_RATIO: {name: values[1] for name, values in runs.items()},
        "Dimensions nulled": {name: values[2] for name, values in runs.items()},
    }
    plot(folder / "gains.png", "Phase errors (degrees rms)", phases, panels)


def flag_and_clean(path):
    """AOFlagger's default strategy, then WSClean."""
    prefix = path.with_suffix("")
    image = f"-size {SIZE} {SIZE} -scale {PIXEL}asec -weight natural -use-wgridder -no-small-inversion"
    clean = "-niter 20000 -auto-threshold 5 -mgain 0.8 -no-update-model-required"
    for words in (["aoflagger"], ["wsclean", "-name", prefix, *image.split(), *clean.split()]):
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run([*words, path], check=True, capture_output=True, cwd=path.parent, env=environment)
    return measure(*(fits.getdata(f"{prefix}-{name}.fits")[0, 0] for name in ("image", "residual")))


def flagging(folder):
    duties = np.array([0, 0.05, 0.2, 0.5, 0.8, 1])
    for band, channels in (("wide", "0:32"), ("narrow", "14:17")):
        rows = []
        for duty in duties:
            interferers = [{"inr": 0, "duty": duty, "channels": channels}] if duty else []
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(scratch) / "scene.ms"
                distimg.simulate(SCENE | {"channels": 32, "hands": 2, "interferers": interferers}, path)
                rows.append([ours(path)[:2], flag_and_clean(path)])
        runs = dict(zip(("distimg", "AOFlagger and WSClean"), np.transpose(rows, (1, 2, 0)), strict=True))
        panels = {
            NOISE: {name: values[0] / values[0, 0] for name, values in runs.items()},
            FLUX_RATIO: {name: values[1] for name, values in runs.items()},
        }
        plot(
            folder / f"flagging-{band}.png",
            f"Fraction of the time with {band}-band RFI",
            duties,
            panels,
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (rank, sweep, gains, flagging)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-o", "--output", type=Path, default=Path("interference-figures"))
    parser.add_argument("--only", default=",".join(parts), help="some of " + ",".join(parts))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    with connect(Resources()):
        for name in args.only.split(","):
            print(f"{name}:", flush=True)
            parts[name](args.output)
