"""Noise in a covariance's entries, against the inverse of the same matrix without it."""

import numpy as np
import pytest

from distimg.kernels.matrices import unpack
from distimg.kernels.rounding import mending

SIZE = 40


def beams(matrices):
    """MVDR and AAR times the antennas (method, matrix, direction): at the source, and in its nulls."""
    steering = np.fft.fft(np.eye(SIZE))
    solved = np.linalg.solve(matrices, steering)
    first = (steering.conj() * solved).sum(axis=-2).real
    return np.array([SIZE / first, first / (np.abs(solved) ** 2).sum(axis=-2)])


@pytest.mark.parametrize("flux", [0.03, 0.2])
@pytest.mark.parametrize("spread", [0.0, 0.1, 0.3, 2.0])
def test_a_source_reads_its_flux_over_the_pedestal(flux, spread):
    """`spread` is the variance of the noise's eigenvalues. At 2 the matrices are far from covariances."""
    random, power = np.random.default_rng(0), np.full((300, SIZE), 1 + flux)
    noise = random.normal(0, np.sqrt(spread / SIZE / 2), (300, SIZE * (SIZE - 1))).view(complex)
    entries = unpack(flux + noise)
    found = mending(entries, power, np.full(300, spread / SIZE / (1 + flux) ** 2))
    mvdr, aar = beams(entries + np.eye(SIZE) * (power * (1 + found.load[:, None]))[..., None])
    # The formulae are those of large matrices, and hold to order 1 / p.
    for image in mvdr, aar * found.gain[:, None]:
        assert image[:, 0].mean() - image[:, 1:].mean() == pytest.approx(SIZE * flux, rel=2 / SIZE)
        pedestal = image[:, 1:].mean() - found.surplus.mean() * (1 + flux)
        assert pedestal == pytest.approx(1, abs=2 / SIZE * (1 + flux) * (1 + found.load.mean()))
    if spread == 0.3:
        assert beams(entries + np.eye(SIZE) * (1 + flux))[1, :, 0].mean() < 0.7 * (1 + SIZE * flux)


def test_a_dead_antenna_changes_nothing():
    entries = unpack(np.random.default_rng(1).normal(0, 0.1, (1, 45)))
    alone = mending(entries, np.ones((1, 10)), np.array([0.01]))
    beside = mending(np.pad(entries, [(0, 0), (0, 3), (0, 3)]), 1.0 * (np.arange(13) < 10), np.array([0.01]))
    assert [*beside.load, *beside.gain] == pytest.approx([*alone.load, *alone.gain], rel=1e-5)
    assert alone.gain > 1.05
