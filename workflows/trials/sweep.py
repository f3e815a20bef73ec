"""Map where the filter works, changing one thing at a time about a mast at -10 dB, 8 s and 209 kHz.

python workflows/trials/sweep.py [--seed 0] [--only inr,kind:echo] [--folder sweep] [--no-peer]

The array is of MeerKAT's size. Each image is compared with the same imager's unfiltered image of the twin:
the noise is the ratio of the residuals' rms, the flux error is the worst of the five brightest sources, and
a false source is a peak of over 6 σ that is more than a beam from every true one.

The peer is AOFlagger's default strategy and then WSClean. Its results are kept in the folder, by scene and
options. AOFlagger has few samples to work with here, so this does not show what it can do on a wide band.
"""

import argparse
import hashlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from judging import markdown, read_pixels, warns_of_rfi
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter
from scipy.ndimage import maximum_filter
from scipy.stats import median_abs_deviation

import distimg
from distimg.core.options import Resources
from distimg.pipeline.cluster.connect import connect

SIZE, PIXEL = 512, 2
FLUXES, BRIGHT = np.geomspace(1e-3, 1e-5, 20), 5
FALSE_SIGMAS = 6
WSCLEAN = (
    f"-size {SIZE} {SIZE} -scale {PIXEL}asec -pol xx -weight natural -use-wgridder -wgridder-accuracy 2e-3 "
    "-mgain 0.9 -auto-threshold 5 -niter 100000 -no-update-model-required"
)
OURS, UNFILTERED, PEER = "distimg", "--filter none", "AOFlagger + WSClean"
WANDERING = {"inr": -10, "sidelobes": "5min", "flicker": 0.5}
MAST = WANDERING | {"azimuth": 130, "distance": "40km"}
SATELLITE = WANDERING | {"azimuth": 200, "elevation": 50}
KINDS = {
    "navigation": SATELLITE | {"orbit": "navigation"},
    "low-orbit": SATELLITE | {"orbit": "low"},
    "8km": MAST | {"distance": "8km"},
    "part-channel": MAST | {"band": ["1227.05MHz", "1227.13MHz"]},
    "carrier": MAST | {"carrier": "1227.07MHz"},
    "pulsed": MAST | {"pulse": 0.4},
    "echo": MAST | {"echoes": [{"delay": "30us", "gain": -10, "azimuth": 250, "distance": "15km"}]},
}
TITLES = {
    "inr": "INR (dB)",
    "time": "Integration (s)",
    "width": "Channel (kHz)",
    "count": "Masts",
    "kind": "Kind of transmitter",
}


@dataclass(frozen=True)
class Point:
    """One place on the map."""

    axis: str
    value: float | str
    transmitters: list = field(default_factory=lambda: [MAST])
    correlator: dict = field(default_factory=dict)

    @property
    def name(self):
        return f"{self.axis}:{self.value}"


def masts(count):
    """The first, and others a golden angle apart, each further away."""
    others = range(1, count)
    return [MAST, *(MAST | {"azimuth": (130 + 137.5 * n) % 360, "distance": 4e4 + 5e3 * n} for n in others)]


POINTS = [
    *(Point("inr", inr, [MAST | {"inr": inr}]) for inr in range(-30, 31, 10)),
    *(Point("time", time, correlator={"integration_time": time}) for time in (0.5, 2, 4, 8, 16)),
    *(Point("width", width, correlator={"channel_width": width * 1000}) for width in (26, 104, 209, 1000)),
    *(Point("count", count, masts(count)) for count in (1, 2, 3, 5, 8)),
    *(Point("kind", kind, [transmitter]) for kind, transmitter in KINDS.items()),
]


def offsets(seed):
    """East and north of the sources, in whole pixels."""
    return np.random.default_rng(seed).integers(-0.4 * SIZE, 0.4 * SIZE, (len(FLUXES), 2))


def twin_of(point, seed):
    return {
        "seed": seed,
        "dec": -45,
        "duration": "6h",
        "epochs": 16,
        "scans": 2,
        "integration_time": 8,
        "frequency": "1227MHz",
        "channels": 4,
        "channel_width": 209_000,
        "array": {"antennas": 64, "radius": "4km", "core": 44, "core_radius": "500m"}
        | {"longitude": 21.44, "latitude": -30.71},
        "sources": [
            {"flux": flux, "east": f"{east}arcsec", "north": f"{north}arcsec"}
            for flux, (east, north) in zip(FLUXES.tolist(), (PIXEL * offsets(seed)).tolist(), strict=True)
        ],
    } | point.correlator


def measure(restored, residual, beam, seed):
    """The noise, the bright fluxes and the number of false sources. `beam` is the major axis in pixels."""
    east, north = offsets(seed).T
    x, y = SIZE // 2 - east, SIZE // 2 + north
    noise = float(median_abs_deviation(residual, axis=None, scale="normal"))
    highest = restored == maximum_filter(restored, 1 + 2 * round(beam / 2))
    rows, columns = np.nonzero(highest & (restored > FALSE_SIGMAS * noise))
    nearest = np.hypot(rows[:, None] - y, columns[:, None] - x).min(axis=1)
    fluxes = read_pixels(restored, x, y)[:BRIGHT]
    return {"noise": noise, "fluxes": fluxes.tolist(), "false": int((nearest > beam).sum())}


@cache
def ours(scene_json, **options):
    scene = json.loads(scene_json)
    result = distimg.image(distimg.simulate(scene), size=SIZE, scale=f"{PIXEL}arcsec", **options)
    plane, summary = result.isel(frequency=0), result.attrs["summary"]
    beam = np.nan_to_num(plane.beam_major_arcsec.item()) / PIXEL
    found = measure(plane.image.values, plane.residual.values, beam, scene["seed"])
    return found | {"warned": warns_of_rfi(summary["warnings"])}


def peer(scene_json, folder):
    """WSClean's image of a scene, after AOFlagger if it has transmitters."""
    kept = folder / f"peer-{hashlib.sha256((scene_json + WSCLEAN).encode()).hexdigest()[:16]}.json"
    if kept.exists():
        return json.loads(kept.read_text())
    scene = json.loads(scene_json)
    commands = [["aoflagger"]] if "interferers" in scene else []
    with tempfile.TemporaryDirectory() as scratch:
        distimg.simulate(scene, Path(scratch) / "scene.ms")
        for words in [*commands, ["wsclean", *WSCLEAN.split()]]:
            environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            done = subprocess.run(
                [*words, "scene.ms"], capture_output=True, text=True, cwd=scratch, env=environment
            )
            if done.returncode:
                sys.exit(f"{words[0]} failed:\n{done.stdout[-1000:]}{done.stderr[-1000:]}")
        restored, header = fits.getdata(f"{scratch}/wsclean-image.fits", header=True)
        residual = fits.getdata(f"{scratch}/wsclean-residual.fits")
        found = measure(restored[0, 0], residual[0, 0], header["BMAJ"] * 3600 / PIXEL, scene["seed"])
    kept.write_text(json.dumps(found))
    return found


def compared(found, reference):
    error = np.abs(np.divide(found["fluxes"], reference["fluxes"]) - 1).max()
    return found | {"ratio": found["noise"] / reference["noise"], "error": 100 * error}


def run(point, seed, folder, with_peer):
    """The figures of each way of imaging, by its name."""
    quiet = twin_of(point, seed)
    twin, scene = json.dumps(quiet), json.dumps(quiet | {"interferers": point.transmitters})
    reference = ours(twin, filter="none")
    row = {
        OURS: compared(ours(scene), reference),
        UNFILTERED: compared(ours(scene, filter="none"), reference),
    }
    if with_peer:
        row[PEER] = compared(peer(scene, folder), peer(twin, folder))
    return row


def table(results):
    ways = " / ".join(results[0][1])
    rows = [["Point", "Noise / twin's", "Worst flux error (%)", "False sources", "Warned"], ["---"] * 5]
    for point, row in results:
        cells = [
            " / ".join(format(found[key], style) for found in row.values())
            for key, style in (("ratio", ",.2f"), ("error", ",.1f"), ("false", "d"))
        ]
        rows.append([point.name, *cells, "yes" if row[OURS]["warned"] else "no"])
    return f"Each cell is {ways}.\n\n{markdown(rows)}"


def draw(results, path):
    """A column for each axis: the noise above, and the flux error below."""
    columns = {}
    for point, row in results:
        columns.setdefault(point.axis, []).append((str(point.value), row))
    widths = [len(column) + 1 for column in columns.values()]
    figure = Figure(figsize=(max(7.5, 0.42 * sum(widths)), 6), layout="constrained")
    grid = figure.subplots(2, len(columns), sharex="col", sharey="row", squeeze=False, width_ratios=widths)
    quantities = (("ratio", "Noise / twin's", 1), ("error", "Worst flux error (%)", 2))
    for panels, (key, label, goal) in zip(grid, quantities, strict=True):
        for axes, (axis, column) in zip(panels, columns.items(), strict=True):
            for way, marker in zip(column[0][1], "os^", strict=False):
                # An error of nothing has no place on a logarithmic axis.
                y = np.maximum([row[way][key] for _, row in column], 0.01)
                line = "" if axis == "kind" else "-"
                axes.plot([value for value, _ in column], y, marker + line, label=way, alpha=0.85)
            warned = [
                (n, max(row[OURS][key], 0.01)) for n, (_, row) in enumerate(column) if row[OURS]["warned"]
            ]
            axes.plot(*np.reshape(warned, (-1, 2)).T, "ko", fillstyle="none", markersize=12, label="warned")
            axes.axhline(goal, color="grey", linestyle=":")
            axes.set(yscale="log", xlim=(-0.5, len(column) - 0.5))
        panels[0].set_ylabel(label)
        panels[0].yaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
    for axes, axis in zip(grid[1], columns, strict=True):
        axes.set_xlabel(TITLES[axis])
        axes.tick_params("x", rotation=60 if axis == "kind" else 0)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default=",".join(TITLES), help="axes or points, such as inr,kind:echo")
    parser.add_argument(
        "--folder", type=Path, default=Path("sweep"), help="for the map and the peer's results"
    )
    parser.add_argument("--no-peer", action="store_true", help="leave out AOFlagger and WSClean")
    args = parser.parse_args()
    wanted, names = set(args.only.split(",")), [*TITLES, *(point.name for point in POINTS)]
    if unknown := wanted - set(names):
        parser.error(f"--only has no {', '.join(sorted(unknown))}; there are {', '.join(names)}")
    if not args.no_peer and not (shutil.which("aoflagger") and shutil.which("wsclean")):
        parser.error("install aoflagger and wsclean, or give --no-peer")
    args.folder.mkdir(parents=True, exist_ok=True)
    results = []
    with connect(Resources()):
        for point in POINTS:
            if wanted & {point.axis, point.name}:
                print(point.name, file=sys.stderr, flush=True)
                results.append((point, run(point, args.seed, args.folder, not args.no_peer)))
    print(table(results))
    draw(results, args.folder / f"map-{args.seed}.png")


if __name__ == "__main__":
    main()
