"""Signatures that come back, on a line of antennas that runs east and west."""

import numpy as np
import pytest

from distimg.kernels.stillness import Candidates, recurring

HOUR_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 32)
LINES = {"regular": 700.0 * np.arange(14), "random": np.random.default_rng(0).uniform(0, 9000, 14)}


def turns(line, dec, offset=0.0):
    """(integration, antenna) of a source, over the ground."""
    return np.outer(np.cos(dec) * np.sin(HOUR_ANGLES + offset), line)


def judged(line, dec, phases):
    """For phases (integration, series, antenna), with the centre of the field as the only rival."""
    vectors = np.exp(-2j * np.pi * phases)[..., None] / np.sqrt(len(line))
    values = np.ones((*phases.shape[:2], 1))
    found = Candidates(values, vectors, turns(line, dec)[None], np.ones(phases.shape[1]))
    return recurring(found, values[..., 0] / 2)


@pytest.mark.parametrize("line", LINES.values(), ids=LINES)
@pytest.mark.parametrize("dec", [0.3, 0.7, 1.1])
def test_a_source_does_not_recur_though_grating_lobes_bring_its_phases_back(line, dec):
    offsets = np.random.default_rng(1).uniform(-0.01, 0.01, (100, 2))
    sources = np.stack([turns(line, dec + north, east) for east, north in offsets], axis=1)
    assert not judged(line, dec, sources).any()


def test_a_mast_that_is_mostly_off_recurs_and_the_source_between_does_not():
    line, on = LINES["random"], np.isin(np.arange(32), [3, 9, 14, 15, 22, 30])
    phases = np.where(on[:, None], np.random.default_rng(2).random(14), turns(line, 0.705, 0.004))
    assert np.array_equal(judged(line, 0.7, phases[:, None])[:, 0], on)
