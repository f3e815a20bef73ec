"""Image a simulated file as it is, with Dysco, and with independent noise as large as Dysco's in each entry.

python workflows/trials/dysco.py [--seed 100] [--methods aar,mvdr] [--size 128] [--repeats 3]

The third file keeps its autocorrelations, so it shows what the quantisation noise alone does.
"""

import argparse
import logging
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from casacore import tables

import distimg
from distimg.core.options import Resources
from distimg.io.ms import write_ms
from distimg.pipeline.cluster.connect import connect
from distimg.simulate import Scene, simulate

# DP3's defaults.
DYSCO = {"dataBitCount": 10, "weightBitCount": 12, "normalization": "AF", "studentTNu": 0.0}
DYSCO |= {"distribution": "TruncatedGaussian", "distributionTruncation": 2.5}
# Antennas, samples, and the transmitter's power over the noise in dB.
CASES = [
    (14, 10_000, None),
    (24, 100_000, 0),
    (14, 1000, 10),
    (14, 10_000, 10),
    (28, 2000, 10),
    (40, 5000, 10),
    (64, 3000, 10),
    (24, 100_000, 10),
]


def scene(antennas, samples, inr, seed):
    interferers = [] if inr is None else [{"inr": inr, "amplitude_spread": 0.3}]
    base = {"epochs": 16, "channels": 4, "hands": 2, "sources": [{"flux": 0.1}], "interferers": interferers}
    return base | {"array": {"antennas": antennas}, "samples": samples, "seed": seed}


def three_files(folder, scene):
    """The paths of the plain file, the compressed one, and the one with independent noise."""
    plain, packed, noisy = (Path(folder) / f"{name}.ms" for name in ("plain", "packed", "noisy"))
    write_ms(simulate(Scene.parse(scene)), plain)
    for path in packed, noisy:
        shutil.copytree(plain, path)
    with tables.table(str(packed), readonly=False, ack=False) as main:
        data = main.getcol("DATA")
        main.removecols("DATA")
        column = tables.makearrcoldesc("DATA", 0j, shape=list(data.shape[1:]), valuetype="complex", options=5)
        main.addcols(column, {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": DYSCO})
        main.putcol("DATA", data)
    with tables.table(str(packed), ack=False) as main:
        crossed = main.getcol("ANTENNA1") != main.getcol("ANTENNA2")
        error = (main.getcol("DATA") - data) * crossed[:, None, None]
    signs = np.random.default_rng(0).choice([-1, 1], (2, *data.shape))
    with tables.table(str(noisy), readonly=False, ack=False) as main:
        main.putcol("DATA", data + signs[0] * error.real + 1j * signs[1] * error.imag)
    return plain, packed, noisy


def measure(paths, method, size=32):
    """For each file: the source over the background, the background, and the CPU seconds."""
    found = []
    for path in paths:
        start = time.process_time()
        image = distimg.image(path, method=method, size=size, scale="8arcsec").image.values.squeeze()
        background = np.median(image)
        found.append((image[size // 2, size // 2] - background, background, time.process_time() - start))
    return np.transpose(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--methods", default="aar,mvdr")
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--repeats", type=int, default=3, help="of which the shortest time counts")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print("Over the plain file's: with Dysco (with independent noise)")
    with connect(Resources(threads=1)):
        for number, case in enumerate(CASES):
            with tempfile.TemporaryDirectory() as folder:
                paths = three_files(folder, scene(*case, args.seed + number))
                for method in args.methods.split(","):
                    runs = [measure(paths, method, args.size) for _ in range(args.repeats)]
                    flux, level, seconds = (each / each[0] for each in np.min(runs, axis=0))
                    shown = f"{case} {method}: flux {flux[1]:.3f} ({flux[2]:.3f}), time {seconds[1]:.2f}"
                    pedestal = f", pedestal {level[1]:.2f} ({level[2]:.2f})" * (method in ("aar", "mvdr"))
                    print(shown + pedestal, flush=True)


if __name__ == "__main__":
    main()
