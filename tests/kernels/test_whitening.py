"""Whitening against generalised least squares, written out with the whole covariance of the noise."""

import numpy as np
import pytest

from distimg.kernels.matrices import pack
from distimg.kernels.smeared.whitening import whiten
from tests.oracles import h, hermitian, normal, sample_covariances


def weighted_by_the_inverse_covariance(matrix, present, covariance):
    """Entries (i, j) and (k, l) of a sample covariance have the covariance C[i, k] conj(C[j, l])."""
    kept, result = present.ravel(), np.zeros(matrix.size, complex)
    noise = np.kron(covariance, covariance.conj())[np.ix_(kept, kept)]
    result[kept] = np.linalg.solve(noise, matrix.ravel()[kept])
    return result.reshape(matrix.shape)


@pytest.mark.parametrize("flagged", [0, 0.2])
@pytest.mark.parametrize("rank", [1, 4, 9])
def test_it_is_the_inverse_covariance_of_the_entries_that_are_present(flagged, rank):
    random = np.random.default_rng(rank)
    matrix, roots = hermitian(random, 9), normal(random, 9, rank) * np.geomspace(5, 0.1, rank)
    present = np.triu(random.random((9, 9)) >= flagged, 1)
    expected = weighted_by_the_inverse_covariance(matrix, present | present.T, np.eye(9) + roots @ h(roots))
    found = whiten(pack(matrix)[None], 3.0 * pack(present)[None], roots[None])
    assert found[0] == pytest.approx(pack(expected), abs=2e-3 * np.abs(expected).max())


def test_it_is_symmetric_under_weights_that_are_no_product_of_antennas():
    random = np.random.default_rng(0)
    first, second = pack(hermitian(random, 2, 1, 8))
    weight, roots = random.uniform(0.05, 1, first.shape) * (random.random(28) > 0.1), normal(random, 1, 8, 3)
    one, other = (
        np.vdot(a * weight, whiten(b, weight, roots)).real for a, b in ((first, second), (second, first))
    )
    assert one == pytest.approx(other, rel=1e-3)
    assert whiten(first, weight, 0 * roots) == pytest.approx(first * (weight > 0))


def test_it_leaves_the_noise_of_the_dimensions_that_a_strong_transmitter_does_not_fill():
    random, samples = np.random.default_rng(1), 2000
    roots = np.repeat(30 * normal(random, 1, 24, 6), 20, axis=0)
    covariances = np.eye(24) + roots @ h(roots)
    noise = pack(sample_covariances(random, covariances, samples) - covariances).astype(np.complex64)
    left = whiten(noise, np.ones(noise.shape, np.float32), roots.astype(np.complex64))
    assert np.mean(np.abs(noise) ** 2) * samples > 1e6
    # The unknown diagonal takes 24 of the 18² numbers.
    assert np.mean(np.abs(left) ** 2) * samples == pytest.approx((18**2 - 24) / (24 * 23), rel=0.05)
