"""Where the default filter fails: transmitters that an integration smears, and sky that looks like RFI.

    python workflows/benchmarks/limits.py [--only mast,satellite,maser,compact_core] [--seeds 1,2,3,4]

The scenes come from a simulator that shares no code with distimg. It is kept beside the checkout, with the
real telescope files.
"""

import argparse
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord

import distimg

SIMULATOR = Path(__file__).resolve().parents[3] / "shared" / "scenes" / "scenes.py"
SMEARED = {name: {"size": 1024, "scale": "2arcsec"} for name in ("mast", "satellite")}
QUIET = {
    "maser": {"size": 512, "scale": "10arcsec"},
    "compact_core": {"size": 512, "scale": "3arcsec", "weight": "briggs:0"},
}


def false_sources(result, truth):
    """The number of listed sources that are more than a restoring beam from every true one."""
    listed = SkyCoord(result.ra_deg.values, result.dec_deg.values, unit="deg")
    apart = listed[:, None].separation(SkyCoord(truth[:, 0], truth[:, 1], unit="deg")).arcsec
    return int(np.sum(apart.min(axis=1) > result.beam_major_arcsec.item()))


def smeared(folder, name):
    """Against the same noise without the transmitter."""
    quiet = distimg.image(folder / f"{name}-quiet.ms", filter="none", **SMEARED[name])
    result = distimg.image(folder / f"{name}.ms", **SMEARED[name])
    false = false_sources(result, np.loadtxt(folder / f"{name}.txt"))
    return result, f"noise {(result.rms / quiet.rms).item():.1f} × that without RFI, {false} false sources"


def erased(folder, name):
    """There is no transmitter, so the default should equal --filter none."""
    plain = distimg.image(folder / f"{name}.ms", filter="none", **QUIET[name])
    result = distimg.image(folder / f"{name}.ms", **QUIET[name])
    worst = (plain.image - result.image).argmax(...)
    return (
        result,
        f"the source that loses most keeps {(result.image / plain.image)[worst].item():.0%} of its peak",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default=",".join(SMEARED | QUIET))
    parser.add_argument("--seeds", default="1,2,3,4")
    parser.add_argument("--simulator", type=Path, default=SIMULATOR, help="the script that writes the scenes")
    args = parser.parse_args()
    if not args.simulator.is_file():
        parser.error(f"{args.simulator} is absent; give --simulator")
    for name, seed in product(args.only.split(","), args.seeds.split(",")):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, args.simulator, folder, name, seed], check=True)
            result, outcome = (smeared if name in SMEARED else erased)(Path(folder), name)
        summary = result.attrs["summary"]
        print(f"{name}, seed {seed}: {outcome}; mean rank {summary['mean_rank']:.2f}", flush=True)
        for warning in summary["warnings"]:
            print(f"  warning: {warning}")


if __name__ == "__main__":
    main()
