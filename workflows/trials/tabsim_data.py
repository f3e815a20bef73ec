"""Measurement Sets from tabsim, a simulator that shares no code with ours: MeerKAT under three satellites.

python -m venv tabsim-env && tabsim-env/bin/pip install tabsim
tabsim-env/bin/python workflows/trials/tabsim_data.py FOLDER [--amplitudes 10 300] [--seed 0]

It writes tabsim10.ms and tabsim300.ms, in which the RFI's mean amplitude is that many janskys, their twin
tabsim-quiet.ms with the same noise, and the sources as tabsim.txt. They have one channel, one correlation,
no autocorrelations and unit gains. Image them with --size 1024 --scale 2arcsec.
"""

import argparse
from importlib.resources import files
from pathlib import Path

import dask
import dask.array as da
import jax
import numpy as np
from astropy.utils import iers
from tabsim.dask.observation import Observation
from tabsim.jax.coordinates import orbit
from tabsim.write import write_ms

LATITUDE, LONGITUDE, HEIGHT = -30.713, 21.444, 1050.0
# The field is near its transit at the start.
RA, DEC, START_MJD = 27.0, -45.0, 60000.58
FREQUENCY, WIDTH, SECONDS, SEFD = 1.227e9, 209e3, 2.0, 420.0
# A satellite's fringe turns up to ten times in an integration, which tabsim averages by sampling it.
SUBSAMPLES = 65
ORBIT_HEIGHT, INCLINATION, LOWEST_ELEVATION = 20.2e6, 55.0, 30
FLUXES, REACH = np.array([1.0, 0.5, 0.2, 0.1, 0.05]), 0.2


def observe(integrations, seed):
    return Observation(
        LATITUDE,
        LONGITUDE,
        HEIGHT,
        RA,
        DEC,
        freqs=np.array([FREQUENCY]),
        SEFD=np.array([SEFD]),
        times_mjd=START_MJD + SECONDS * np.arange(integrations) / 86400,
        int_time=SECONDS,
        chan_width=WIDTH,
        ITRF_path=str(files("tabsim.data") / "telescopes" / "MeerKAT.itrf.txt"),
        random_seed=seed,
        n_int_samples=SUBSAMPLES,
    )


def visible_orbit(rng, site):
    """The ascending node and the starting angle of a random navigation orbit that starts high over `site`."""
    while True:
        angles = rng.uniform(0, 360, 2)
        towards = np.asarray(orbit(np.zeros(1), ORBIT_HEIGHT, INCLINATION, *angles))[0] - site
        if towards @ site > np.sin(np.radians(LOWEST_ELEVATION)) * np.linalg.norm(towards) * np.linalg.norm(
            site
        ):
            return angles


def held(array, factor=1):
    """A Dask array that is computed once."""
    return da.from_array(factor * np.asarray(array), chunks=array.chunks)


def write(observation, path):
    data = observation.calculate_vis(flags=False)
    # tabsim would fill CORRECTED_DATA, which imagers prefer, with zeros.
    write_ms(data, str(path), overwrite=True, vis_corr=data.vis_calibrated.data)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--amplitudes", type=float, nargs="+", default=[10, 300], metavar="JY")
    parser.add_argument("--integrations", type=int, default=90, help="of 2 s each")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    dask.config.set(scheduler="synchronous")
    iers.conf.auto_download = False

    rng, observation = np.random.default_rng(args.seed), observe(args.integrations, args.seed)
    east, north = rng.uniform(-REACH, REACH, (2, len(FLUXES)))
    ra, dec = RA + east / np.cos(np.radians(DEC)), DEC + north
    observation.addAstro(FLUXES[:, None, None], ra, dec)
    heading = "RA and Dec in degrees, and flux in janskys before the primary beam"
    np.savetxt(args.folder / "tabsim.txt", np.c_[ra, dec, FLUXES], fmt="%.8f", header=heading)
    observation.vis_ast = held(observation.vis_ast)
    write(observation, args.folder / "tabsim-quiet.ms")

    site = np.asarray(observation.ants_xyz[0]).mean(axis=0)
    nodes, starts = np.transpose([visible_orbit(rng, site) for _ in range(3)])
    each = np.ones(3)
    observation.addSatelliteRFI(each[:, None, None], ORBIT_HEIGHT * each, INCLINATION * each, nodes, starts)
    rfi = held(observation.vis_rfi)
    for amplitude in args.amplitudes:
        observation.vis_rfi = held(rfi, amplitude / np.abs(np.asarray(rfi)).mean())
        write(observation, args.folder / f"tabsim{amplitude:g}.ms")


if __name__ == "__main__":
    main()
