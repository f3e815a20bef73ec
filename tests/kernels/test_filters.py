import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from distimg.kernels.filters import null_basis, project_cross_hands, subtract_powers, turn_down
from distimg.kernels.matrices import COMPILED_FROM, baseline_product, pack, unpack
from distimg.kernels.projection import polish_signatures, project_out
from distimg.kernels.subspace import fit_tangent
from tests.oracles import form, h, hermitian, normal


def apply_filter(kind, matrices, weight, signatures, noise):
    if kind in ("subtract", "whiten"):
        return turn_down(matrices, weight, signatures, noise)
    if kind == "project":
        return matrices - fit_tangent(matrices, weight, signatures)
    return subtract_powers(matrices, weight, signatures)


def paper_weight(kind, factor):
    """W = LᴴL, for noise of unit power."""
    values, vectors = np.linalg.eigh(factor @ h(factor))
    if kind == "project":
        return np.eye(len(factor)) - factor @ np.linalg.pinv(factor)
    if kind == "whiten":
        return np.linalg.inv(factor @ h(factor) + np.eye(len(factor)))
    # Subtraction: L = I − α u uᴴ, with λ (2α − α²) equal to the interferer's power.
    alpha = 1 - np.sqrt(1 - values / (values + 1))
    filter = np.eye(len(factor)) - (vectors * alpha) @ h(vectors)
    return h(filter) @ filter


@pytest.mark.parametrize("kind", ["project", "subtract", "whiten"])
@pytest.mark.parametrize(("size", "rank"), [(8, 1), (8, 3), (20, 2)])
def test_on_whole_matrices_the_filters_are_the_papers(kind, size, rank):
    random = np.random.default_rng(0)
    factor, matrix, vector = (
        normal(random, size, rank),
        hermitian(random, size),
        np.exp(6j * random.random(size)),
    )
    ones, weight = np.ones((1, size, size)), paper_weight(kind, factor)
    filtered = apply_filter(kind, matrix[None], ones, factor[None], ones[:, 0])[0]
    assert np.abs(filtered - weight @ matrix @ weight).max() < 1e-6
    blind = null_basis(ones - np.eye(size), factor[None], None if kind == "project" else ones[:, 0])[0]
    assert 1 - np.sum(np.abs(h(blind) @ vector) ** 2) == pytest.approx(form(vector, weight) / size, rel=1e-6)


@given(st.integers(0, 1000), st.sampled_from(["project", "reference"]), st.integers(1, 3), st.floats(0, 0.3))
def test_with_any_weights_a_filter_is_symmetric_and_nulls_the_interferers(seed, kind, rank, flagged):
    random, size = np.random.default_rng(seed), 16
    weight = unpack(random.uniform(0.1, 1, (1, 120)) * (random.random(120) > flagged))
    factor, (first, second) = normal(random, 1, size, rank), hermitian(random, 2, 1, size)

    def operator(matrix):
        return weight * apply_filter(kind, matrix, weight, factor, np.ones((1, size)))

    assert np.vdot(first, operator(second)) == pytest.approx(np.vdot(operator(first), second), abs=1e-5)
    assert np.abs(operator(factor @ hermitian(random, rank) @ h(factor))).max() < 1e-5
    # What a flagged entry holds never matters.
    assert np.abs(operator(first + 100 * second * (weight == 0)) - operator(first)).max() < 1e-9


@pytest.mark.parametrize(("dtype", "error"), [("c8", 2e-3), ("c16", 1e-6)])
@pytest.mark.parametrize(("size", "rank", "count"), [(5, 1, 2), (14, 3, 18), (40, 9, 10)])
def test_the_compiled_projection_is_the_plain_formula(size, rank, count, dtype, error):
    random, baselines = np.random.default_rng(size), size * (size - 1) // 2
    weight = random.uniform(0.1, 1, (count // 2, baselines)) * (random.random(baselines) > 0.1) * 1e20
    factor = normal(random, count, size, rank) * (np.arange(rank) < np.arange(count)[:, None, None] % 5)
    matrices, dense = hermitian(random, count, size), unpack(weight.repeat(2, axis=0))
    values, columns = pack(matrices + factor @ h(factor)), factor.swapaxes(1, 2).astype(dtype)
    found = unpack(project_out(values, weight, columns, subtracted=rank))
    assert np.abs(found - apply_filter("project", matrices, dense, factor, None))[dense > 0].max() < error


def test_cross_hands_lose_the_interferer_and_keep_the_rest():
    random, size = np.random.default_rng(1), 24
    x, y, sky = normal(random, 1, size, 1), normal(random, 1, size, 1), normal(random, 1, size, size)
    cross, present = sky + 1e4 * x @ h(y), 1 - np.eye(size)[None]
    filtered = project_cross_hands(cross, cross, present, (x, y)) * present
    kept = np.vdot(sky, filtered).real / np.vdot(sky, sky * present).real
    assert kept == pytest.approx(1 - 2 / size, abs=0.03)
    assert np.abs(filtered).max() < 4


@pytest.mark.parametrize("size", [2, 9, 14, 64])
def test_the_compiled_products_of_antennas_are_the_plain_ones(size):
    values = normal(np.random.default_rng(0), size, 4 * COMPILED_FROM // size**2 + 1).astype(np.complex64).T
    first, second = np.triu_indices(size, 1)
    assert np.allclose(baseline_product(values), values[:, first] * values[:, second].conj(), atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_signature_is_made_no_worse_under_a_sky_model_that_is_too_bright(seed):
    random = np.random.default_rng(seed)
    signatures, source = (np.exp(2j * np.pi * random.random((20, 12, 1))) for _ in range(2))
    values = pack(signatures @ h(signatures) - 5 * source @ h(source))
    present = np.ones(values.shape)
    better, left = polish_signatures(values, present, np.ones((20, 12)), signatures)
    assert left == pytest.approx(values - pack(better @ h(better)), abs=1e-9)
    assert (np.linalg.norm(left, axis=-1) < 1.01 * 5 * np.sqrt(66)).all()
