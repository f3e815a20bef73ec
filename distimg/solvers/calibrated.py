"""The last evidence, where fringe rates decide nothing: behind calibrated gains, sky forms sources.

A trial nulls what stands above the noise, is unlike the sky model and forms no source. It counts only if
what is left proves the gains, by a source that is far too sharp for random ones.
"""

from dataclasses import replace

import numpy as np

from distimg.core.products import ROUGH, Gains
from distimg.equation.data import Data
from distimg.kernels.matrices import live_antennas
from distimg.kernels.restoring import fit_beam
from distimg.kernels.steering import chance_overlap
from distimg.solvers.cycles import MajorCycles, Measured
from distimg.solvers.images import residual_image
from distimg.solvers.psfs import unfiltered_psf

# For each source that raw gains have spoilt.
FALSE_ALARM = 1e-4
# Their median is then known to a tenth.
SCRAMBLES = 5
# With fewer, random phases too often look like a source.
FEWEST_ANTENNAS = 8
# The least that a peak must gain on the scrambled ones. The formula gives less for under 12 antennas, and
# holds there only in a snapshot.
SHARPER = 1.7
# A few transmitters fill few dimensions, and diffuse sky fills many.
MOST_DIMENSIONS = 1 / 4
# Nor does diffuse sky end so abruptly that the visibilities' scatter falls by this factor.
GAP = 10.0


def antennas_of(data: Data) -> int:
    """Those that are in the image."""
    return int((live_antennas(data.contents.baseline_weight) & ~data.setup.references).sum())


def proves_the_gains(trial: MajorCycles) -> bool:
    """Whether its first image has a far higher peak than the same data have behind gains of random phase."""
    data, first = trial.data, trial.residual().gridded
    antennas, grid = antennas_of(data), data.setup.grid
    if not _are_few(trial):
        return False
    beam, visible = fit_beam(unfiltered_psf(data, trial.state, first.weight), grid.scale), grid.visible()
    beams = max(grid.beams(beam), 2)

    def peak(chance: float) -> float:
        """That of a source of unit flux behind such gains, which it passes with this chance."""
        return float(chance_overlap(chance / beams, antennas))

    scrambled = [
        residual_image(data, replace(trial.state.solution, gains=_random_gains(data, seed)))
        .image[visible]
        .max()
        for seed in range(SCRAMBLES)
    ]
    sharper = max(peak(FALSE_ALARM) / peak(np.log(2)), SHARPER)
    return bool(first.image[visible].max() > sharper * np.median(scrambled))


def _random_gains(data: Data, seed: int) -> Gains:
    """They are the same in both polarisations and at all times, which keeps the most of a source."""
    header, integrations = data.header, len(data.header.times)
    intervals = 1 + data.setup.intervals(integrations, integrations)[-1]
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(header.antennas)))
    values = np.tile(phases, (intervals, len(data.setup.pols), 1))
    unused = np.zeros(values.shape[:2], int), np.zeros(intervals)
    return Gains(values, np.zeros(values.shape, bool), *unused, integrations)


def _are_few(trial: MajorCycles) -> bool:
    """A matrix that was flagged had more than half of its dimensions filled."""
    counts, antennas = trial.state.counts, antennas_of(trial.data)
    filled = (counts.rank + antennas * counts.abandoned) / max(counts.matrices + counts.abandoned, 1)
    return filled <= MOST_DIMENSIONS * antennas


def explains(trial: MajorCycles, left: Measured, thermal: float, before: Measured) -> bool:
    """Whether a finished trial leaves noise, or far less than was left `before`."""
    quiet = left.rms < ROUGH * thermal or GAP * left.gridded.noise < before.gridded.noise
    return quiet and trial.state.counts.rank > 0 and _are_few(trial)
