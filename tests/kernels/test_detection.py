import numpy as np
import pytest

from distimg.kernels.detection import Matrices, find_rfi
from distimg.kernels.eigen import extreme_eigenpairs
from distimg.kernels.matrices import pack, unpack
from distimg.kernels.noise import hot_receiver_weights
from tests.oracles import h, hermitian, normal, sample_covariances


def evidence(matrices, samples, present=None, autos=True, dtype=np.complex64):
    count, size, _ = matrices.shape
    weight = np.broadcast_to(1 - np.eye(size) if present is None else present, matrices.shape).astype("f4")
    power = np.einsum("nii->ni", matrices).real * (1 if autos else np.nan)
    return Matrices(pack(matrices * weight).astype(dtype), pack(weight), power, np.full(count, samples))


def above_the_ceiling(spectra, active):
    """A judge for whom there is no sky."""
    counts = (spectra.values[active] > spectra.ceiling[active, None]).sum(axis=-1)
    return counts, np.zeros(len(active), bool)


def nearly_wishart(random, covariances, samples):
    """The limit of many samples, without drawing each."""
    root, (count, size, _) = np.linalg.cholesky(covariances), covariances.shape
    return root @ (np.eye(size) + hermitian(random, count, size) / np.sqrt(samples)) @ h(root)


def signatures(random, count, size, decibels):
    return np.exp(2j * np.pi * random.random((count, size, len(decibels)))) * 10 ** (np.array(decibels) / 20)


@pytest.mark.parametrize("size", [3, 14, 64])
@pytest.mark.parametrize("strength", [0, 3, 1e4])
def test_lanczos_finds_both_ends_of_the_spectrum(strength, size):
    random = np.random.default_rng(0)
    spike, scale = normal(random, 50, size, 1), random.uniform(0.8, 1.2, (50, size)).astype("f4")
    packed = pack(hermitian(random, 50, size) + strength * spike @ h(spike)).astype("c8")
    values, vectors = np.linalg.eigh(unpack(packed).astype(complex) * scale[:, :, None] * scale[:, None])
    lowest, highest, top = extreme_eigenpairs(packed, scale, 2)
    assert np.mean(lowest / values[:, 0]) == pytest.approx(1, abs=0.02)
    assert highest[:, 0] == pytest.approx(values[:, -1], rel=1e-5 if strength else 0.1)
    if strength:
        assert np.abs(np.vecdot(top[..., 0], vectors[..., -1])) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("dtype", "error"), [("c8", 2e-5), ("c16", 1e-12)])
@pytest.mark.parametrize("size", [2, 5, 16])
def test_the_eigenpairs_of_small_matrices_are_exact_with_dead_antennas_and_any_scale(size, dtype, error):
    random = np.random.default_rng(1)
    packed = pack(hermitian(random, 500, size)).astype(dtype)
    scale = (random.random((500, size)) > 0.1) * 10 ** random.uniform(-3, 3, (500, 1))
    matrices = unpack(packed).astype(complex) * scale[:, :, None] * scale[:, None]
    values, (lowest, highest, top) = np.linalg.eigvalsh(matrices), extreme_eigenpairs(packed, scale, 4)
    errors = np.column_stack([lowest - values[:, 0], highest - values[:, :-5:-1]])
    assert (np.abs(errors) <= error * values[:, -1:]).all()
    assert (np.abs(matrices @ top - top * highest[:, None]).max(axis=1) <= 10 * error * values[:, -1:]).all()
    assert np.linalg.norm(top, axis=1)[highest > 0.01 * values[:, -1:]] == pytest.approx(1, abs=10 * error)


@pytest.mark.parametrize(("size", "samples"), [(5, 1000), (8, 100), (14, 1000), (27, 200)])
def test_noise_alone_is_nulled_in_at_most_one_matrix_of_a_thousand(size, samples):
    random = np.random.default_rng(size)
    noise = np.broadcast_to(np.diag(random.uniform(0.65, 1.35, size)), (4000, size, size))
    found = find_rfi(evidence(sample_covariances(random, noise, samples), samples), above_the_ceiling)
    # Ten or more of 4000 would come about once in a hundred tries.
    assert np.count_nonzero(found.rank) < 10


@pytest.mark.parametrize("inr", [-5, 0, 10, 20, 30])
def test_residual_interference_follows_the_papers_law(inr):
    random, size, samples, power = np.random.default_rng(inr + 5), 8, 100, 10 ** (inr / 10)
    signature = signatures(random, 3000, size, [inr])
    matrices = sample_covariances(random, signature @ h(signature) + np.eye(size), samples)
    factor = find_rfi(evidence(matrices, samples), 1).signatures
    left = signature - factor @ np.linalg.pinv(factor) @ signature
    residual = np.mean(np.sum(np.abs(left) ** 2, axis=(1, 2))) / (size - 1)
    assert 10 * np.log10(residual * samples / (1 + 1 / (size * power))) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("autos", [True, False])
@pytest.mark.parametrize("flagged", [0, 0.2])
def test_interferers_and_noise_are_found_in_incomplete_matrices(autos, flagged):
    random, count, size = np.random.default_rng(1), 100, 27
    factor, noise = signatures(random, count, size, [20, 0, -15]), random.uniform(0.65, 1.35, size)
    present = unpack(1.0 * (random.random((count, 351)) >= flagged))
    present[:, 3] = present[:, :, 3] = 0
    matrices = nearly_wishart(random, factor @ h(factor) + np.diag(noise), 1e5)
    found = find_rfi(evidence(matrices, 1e5, present, autos), above_the_ceiling)
    assert (found.rank == 3).all() and not found.noise_power[:, 3].any()
    assert np.std((matrices - found.signatures @ h(found.signatures))[present > 0]) < 1.1 / np.sqrt(1e5)
    if autos:
        assert np.delete(np.median(found.noise_power, axis=0) / noise, 3) == pytest.approx(1, abs=0.01)


def test_a_wrong_sample_count_changes_nothing():
    random = np.random.default_rng(2)
    factor = signatures(random, 200, 14, [-10]) * (np.arange(200) % 2)[:, None, None]
    matrices = nearly_wishart(random, factor @ h(factor) + np.eye(14), 1e4)
    for stated in (1e2, 1e4, 1e8):
        assert (
            np.mean(find_rfi(evidence(matrices, stated), above_the_ceiling).rank == np.arange(200) % 2) > 0.98
        )


def test_gain_errors_stay_under_the_ceiling_and_what_a_judge_spares_is_undecided():
    random = np.random.default_rng(3)
    source = signatures(random, 100, 20, [-5])
    seen = source * np.exp(0.1 * random.normal(size=source.shape) + 0.35j * random.normal(size=source.shape))
    matrices = nearly_wishart(random, seen @ h(seen) + np.eye(20), 1e5)
    unmodelled = find_rfi(evidence(matrices, 1e5), lambda _, active: np.zeros((2, len(active)), bool))
    assert not unmodelled.rank.any() and unmodelled.undecided.all()
    assert find_rfi(evidence(matrices - source @ h(source), 1e5), above_the_ceiling).rank.mean() < 0.1


def test_matrices_with_more_transmitters_than_half_of_the_antennas_are_abandoned():
    random = np.random.default_rng(4)
    factor = signatures(random, 50, 14, [10] * 12)
    stack = evidence(nearly_wishart(random, factor @ h(factor) + np.eye(14), 1e5), 1e5)
    found = find_rfi(stack, lambda _, active: (np.ones(len(active), int), np.zeros(len(active), bool)))
    assert found.abandoned.all() and not found.rank.any()


def test_only_noise_that_the_weights_miss_is_turned_down():
    level = np.array([[1.0, 1, 1, 1, 1, 1, 20]])
    equal = 1 - np.eye(7)[None]
    assert hot_receiver_weights(level, equal)[0] == pytest.approx([1] * 6 + [0.1])
    assert hot_receiver_weights(level, equal / np.outer(level, level)) == pytest.approx(1)
