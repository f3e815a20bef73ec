"""The default deconvolution on extended, wide-band and polarised skies from an independent simulator.

    python workflows/trials/skies.py [--only extended,shell] [--first 0] [--count 3] [--wsclean]

A seed draws the declination, the sources, and the size and place of each shape. The simulator is kept
beside the checkout, with the real telescope files.
"""

import argparse
import os
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import erfa
import numpy as np
from astropy.io import fits
from independent import VLA, parse_with_simulator
from judging import markdown

import distimg
from distimg.core.options import Resources
from distimg.kernels.restoring import robust_rms
from distimg.pipeline.cluster.connect import connect

BRIGHT = 5
BEAM = 3000  # of the polarised scene's primary beam, in arcseconds
WSCLEAN = (
    "-size 512 512 -weight natural -use-wgridder -mgain 0.8 -niter 1000000 -auto-mask 4 -auto-threshold 1"
)
SHAPES = ("extended", "shell", "jet", "halo", "wide_halo")
CORES = {"halo": (50, 80), "wide_halo": (80, 130)}  # in arcseconds


def shaped(name, seed):
    """The VLA scene's points, and one shape that is made of Gaussians."""
    import scenes

    random = np.random.default_rng(seed)
    dec, place, turn = random.uniform(20, 75), random.uniform(-500, 500, 2), random.uniform(0, 2 * np.pi)
    if name == "extended":
        return replace(scenes.extended(seed), dec=dec)
    if name == "shell":
        angles, radius = np.linspace(0, 2 * np.pi, 48, endpoint=False), random.uniform(150, 300)
        offsets = radius * np.exp(1j * angles)
        flux, widths = 1 + 0.4 * np.cos(angles - turn), np.full(48, random.uniform(50, 90))
    elif name == "jet":
        along = np.linspace(0, 1, 24)
        offsets = random.uniform(400, 900) * along * np.exp(1j * (turn + random.uniform(-0.6, 0.6) * along))
        flux, widths = 1 + along, 40 + random.uniform(40, 120) * along
    else:
        # Their sum falls off as an exponential does.
        widths = random.uniform(*CORES[name]) * np.array([1, 2, 4, 7])
        offsets, flux = np.zeros(4, complex), np.array([0.04, 0.21, 0.48, 0.27])
    rows = np.column_stack([place[0] + offsets.real, place[1] + offsets.imag, 0.05 * flux / flux.sum()])
    return scenes.with_gaussians(replace(scenes.vla(seed), dec=dec), rows, np.outer(widths, [1, 1, 0]))


def image(scene, path, **options):
    from observe import write_ms

    result = distimg.image(write_ms(path, scene), **VLA | options)
    summary = result.attrs["summary"]
    return result, summary["residual_rms"] / (summary["thermal_rms"] or np.nan)


def nearest(result, scene, count):
    """The rows of the list for the sources that look brightest, and their numbers in the scene."""
    apparent = scene.fluxes(scene.freqs.mean()).copy()
    chosen = np.argsort(-apparent)[:count]
    ra, dec = np.radians(scene.radec())[:, chosen, None]
    apart = erfa.seps(ra, dec, *np.radians([result.ra_deg.values, result.dec_deg.values]))
    return result.isel(source=apart.argmin(axis=1)), chosen


def by_wsclean(path, thermal, *words):
    """Its residual over the thermal noise, and its model's flux."""
    command = ["wsclean", *WSCLEAN.split(), *words, "-quiet", "-name", str(path.with_suffix("")), str(path)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    stem = f"{path.with_suffix('')}{'-MFS' * ('-join-channels' in words)}"
    residual, model = (fits.getdata(f"{stem}-{name}.fits")[0, 0] for name in ("residual", "model"))
    return robust_rms(residual) / thermal, model.sum()


def rows_text(result, scene):
    """How the list accounts for the points, each within half a beam, and what else it has."""
    ra, dec = np.radians(scene.radec())[:, scene.shapes[:, 0] == 0, None]
    apart = np.degrees(erfa.seps(ra, dec, *np.radians([result.ra_deg.values, result.dec_deg.values]))) * 3600
    beam, major = float(result.beam_major_arcsec[0]), result.major_arcsec.values
    close = (apart < beam / 2) & (major < beam)
    others = ~close.any(axis=0)
    return (
        f"{close.any(axis=1).sum()} of {len(ra)} points, {(others & (major > 0)).sum()} extended rows "
        f"and {(others & (major == 0)).sum()} false points"
    )


def flux_bound(path, scene, thermal):
    """The Cramér-Rao error of a halo's flux, if only its Gaussians' fluxes and widths were unknown."""
    from casacore.tables import table

    with table(str(path), ack=False) as rows:
        uvw = rows.getcol("UVW")[rows.getcol("ANTENNA1") != rows.getcol("ANTENNA2")]
    waves = np.hypot(*uvw.T[:2]) * scene.freqs.mean() / erfa.CMPS
    squares = np.outer(waves, np.radians(scene.shapes[scene.shapes[:, 0] > 0, 0] / 3600)) ** 2
    units = np.exp(-(np.pi**2) / np.log(16) * squares)
    total = np.linalg.pinv(np.hstack([units, units * squares]))[: units.shape[1]].sum(axis=0)
    return thermal * np.sqrt(len(waves)) * np.linalg.norm(total)


def extended(name, seed, folder, peer):
    import scenes

    scene = shaped(name, seed)
    result, noise = image(scene, folder / "quiet.ms")
    true, summary = scene.sources[:, 2].sum(), result.attrs["summary"]
    mast = replace(scenes.MAST, azimuth=np.random.default_rng(seed).uniform(0, 360))
    spoilt = image(replace(scene, transmitters=(mast,)), folder / "mast.ms")[0]
    text = (
        f"residual {noise:.2f}, model flux {float(result.model.sum()) / true:.3f}, listed flux "
        f"{float(result.flux.sum()) / true:.3f}, {rows_text(result, scene)}; "
        f"under a mast, {float(spoilt.rms[0] / result.rms[0]):.2f} times that residual "
        f"and {float(spoilt.model.sum()) / true:.3f}"
    )
    if name in CORES:
        text += f"; bound {flux_bound(folder / 'quiet.ms', scene, summary['thermal_rms']) / true:.4f}"
    if any("extrapolated" in warning for warning in summary["warnings"]):
        text += "; warned that the flux is extrapolated"
    if peer:
        theirs = by_wsclean(folder / "quiet.ms", summary["thermal_rms"], "-scale", "10asec", "-multiscale")
        text += f"; WSClean {theirs[0]:.2f} and {theirs[1] / true:.3f}"
    return text


def wide_band(_, seed, folder, peer):
    import scenes

    scene = replace(scenes.wide_band(seed), dec=np.random.default_rng(seed).uniform(20, 75))
    result, noise = image(scene, folder / "wide.ms", scale="8arcsec")
    rows, chosen = nearest(result, scene, BRIGHT)
    error = np.abs(rows.source_spectral_index.values - scene.alpha[chosen]).max()
    text = f"residual {noise:.2f}, indices within {error:.4f}, {result.sizes['source']} rows"
    if peer:
        words = "-scale 8asec -channels-out 8 -join-channels -fit-spectral-pol 4"
        theirs = by_wsclean(folder / "wide.ms", result.attrs["summary"]["thermal_rms"], *words.split())
        text += f"; WSClean {theirs[0]:.2f}"
    return text


def polarised(_, seed, folder, peer):
    import scenes

    random = np.random.default_rng(seed)
    scene = replace(scenes.polarised(seed), dec=random.uniform(20, 75), beam_fwhm=BEAM)
    scene = replace(scene, transmitters=(replace(scene.transmitters[0], azimuth=random.uniform(0, 360)),))
    result, noise = image(scene, folder / "pol.ms", pol="IQUV", primary_beam=f"gaussian:{BEAM}arcsec")
    rows, chosen = nearest(result, scene, BRIGHT)
    found = np.array([rows[name].values for name in ("flux", "flux_q", "flux_u", "flux_v")])
    errors = found / scene.sources[chosen, 2] - np.vstack([np.ones(BRIGHT), scene.stokes[chosen].T])
    sigmas = np.abs(errors * scene.sources[chosen, 2] / rows.flux_err.values).max()
    worst = ", ".join(f"{each:.2%}" for each in np.abs(errors).max(axis=1))
    return f"residual {noise:.2f}, worst errors of I, Q, U and V over I: {worst}; {sigmas:.1f} σ"


TRIALS = dict.fromkeys(SHAPES, extended) | {"wide_band": wide_band, "polarised": polarised}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default=",".join(TRIALS), help="names of scenes")
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=3)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--wsclean", action="store_true", help="run it too")
    args = parse_with_simulator(parser)
    if unknown := set(names := args.only.split(",")) - set(TRIALS):
        parser.error(f"--only has no {', '.join(sorted(unknown))}; there are {', '.join(TRIALS)}")
    print(markdown([["Scene", "Seed", "Result; residuals are over thermal noise"], ["---"] * 3]))
    with connect(Resources(threads=args.threads)):
        for name in names:
            for seed in range(args.first, args.first + args.count):
                with tempfile.TemporaryDirectory() as folder:
                    print(
                        markdown([[name, seed, TRIALS[name](name, seed, Path(folder), args.wsclean)]]),
                        flush=True,
                    )


if __name__ == "__main__":
    main()
