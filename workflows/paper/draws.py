"""The errors of maximum likelihood over many draws of the four-source scene, against the Cramér-Rao bound.

python workflows/paper/draws.py [--draws 400]
"""

import argparse

import numpy as np

import distimg
from distimg.core.options import Resources
from distimg.pipeline.cluster.connect import connect
from distimg.simulate.scenes import four_sources

ERRORS = ["flux_err", "ra_err_arcsec", "dec_err_arcsec"]


def sources(scene):
    return distimg.image(distimg.simulate(scene), method="aml", size=64, scale="4arcsec")


def errors(found, true):
    """For each true source, the nearest found one's actual and stated errors: (2, quantity, source)."""
    found, true = found.rename(source="found"), true.rename(source="true")
    east = (found.ra_deg - true.ra_deg) * np.cos(np.radians(true.dec_deg)) * 3600
    north = (found.dec_deg - true.dec_deg) * 3600
    nearest = np.hypot(east, north).argmin("found")
    actual = [offset.isel(found=nearest) for offset in (found.flux - true.flux, east, north)]
    return np.array([actual, [found[name].isel(found=nearest) for name in ERRORS]])


def main(draws):
    bound = distimg.cramer_rao_bound(four_sources())
    runs = [sources(four_sources(seed=seed)) for seed in range(draws)]
    actual, stated = np.concatenate([errors(run, bound) for run in runs], axis=-1)
    print(f"{sum(run.sizes['source'] == 4 for run in runs)} of {draws} draws list exactly four sources")
    print(f"{'':8}{'rms error':>12}{'bound':>10}{'ratio':>8}{'bias':>22}{'within 1σ':>12}")
    for name, label, values, sigmas in zip(
        ERRORS, ("flux %", "east ″", "north ″"), actual, stated, strict=True
    ):
        unit = 100 / bound.flux.mean().item() if name == "flux_err" else 1
        rms, least = unit * np.sqrt(np.mean(values**2)), unit * np.sqrt(np.mean(bound[name].values ** 2))
        bias = f"{unit * values.mean():+.3f} ± {unit * values.std() / np.sqrt(len(values)):.3f}"
        covered = np.mean(abs(values) < sigmas)
        print(f"{label:8}{rms:12.3f}{least:10.3f}{rms / least:8.3f}{bias:>22}{covered:12.1%}")
    empty = [sources(four_sources(seed=seed).changed(sources=[])) for seed in range(draws, 2 * draws)]
    print(f"Without sources, {sum(run.sizes['source'] > 0 for run in empty)} of {draws} draws list one")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=400)
    with connect(Resources()):
        main(parser.parse_args().draws)
