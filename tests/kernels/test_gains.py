import numpy as np
import pytest

from distimg.kernels.gains import iterate_gains, rank_one_gains, refer_phases, relative_errors
from distimg.kernels.matrices import unpack
from tests.oracles import hermitian, normal


def referred(gains):
    return refer_phases(gains, np.ones(gains.shape, bool))[0]


def test_the_direct_solution_starts_and_the_iteration_reaches_least_squares():
    random = np.random.default_rng(0)
    gains = np.exp(0.2 * random.normal(size=(300, 12)) + 6j * random.random((300, 12)))
    model = unpack(normal(random, 300, 66))
    data = gains[:, :, None] * model * gains.conj()[:, None] + 0.05 * hermitian(random, 300, 12)
    product, norm = data * model.conj(), np.abs(model) ** 2
    start = rank_one_gains(product / np.where(norm > 0, norm, 1), norm)
    assert np.median(np.abs(referred(start) / referred(gains) - 1)) < 0.15
    best = iterate_gains(product, norm, start, phase_only=False)
    misfit = (data - best[:, :, None] * model * best.conj()[:, None]) * model.conj()
    assert np.abs(misfit @ best[..., None]).max() < 1e-5
    errors = relative_errors(norm, best, np.full(300, 0.05**2))
    assert np.std((np.abs(best / gains) - 1) / errors) == pytest.approx(np.sqrt(0.5), rel=0.15)
    assert np.abs(iterate_gains(product, norm, start, phase_only=True)) == pytest.approx(1)


def test_another_reference_is_taken_where_the_usual_one_is_missing():
    solved = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1], [1, 0, 0], [1, 0, 1], [0, 0, 0]], bool)
    gains, reference = refer_phases(np.exp(1j * np.arange(18).reshape(6, 3)), solved)
    assert reference.tolist() == [0, 1, 0, 0, 0, -1]
    assert gains[np.arange(5), reference[:5]] == pytest.approx(1)
