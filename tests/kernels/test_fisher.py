"""Every derivative against finite differences, and the information against the paper's Kronecker form."""

import numpy as np
import pytest

from distimg.core.geometry import lmn_from
from distimg.kernels import fisher
from distimg.kernels.likelihood import candidate_terms, likelihood_gain, likelihood_weights
from tests.oracles import h, normal, sample_covariances, steering

SIZE, SOURCES, FREQUENCY = 6, 3, 1e8
RANDOM = np.random.default_rng(0)
UVW = RANDOM.normal(0, 4, (2, SIZE, 3))
# Flux, l and m of each source; noise powers; logarithms of the gains' amplitudes; phases.
TRUTH = np.concatenate(
    [
        [1, 0.5, 0.2],
        RANDOM.uniform(-0.5, 0.5, 6),
        RANDOM.uniform(0.5, 2, SIZE),
        RANDOM.normal(0, 0.2, 2 * SIZE),
    ]
)


def parts(parameters):
    flux, l, m, noise, amplitude, phase = np.split(parameters, np.cumsum([SOURCES] * 3 + [SIZE] * 2))
    vectors = np.exp(amplitude + 1j * phase)[:, None] * [steering(x, FREQUENCY, l, m).T for x in UVW]
    return vectors, lmn_from(l, m), flux, (vectors * flux) @ h(vectors), noise


def covariance(parameters):
    *_, sky, noise = parts(parameters)
    return sky + np.diag(noise)


def likelihood(model, measured):
    return -np.sum(np.linalg.slogdet(model)[1] + np.einsum("nii->n", np.linalg.solve(model, measured)).real)


def differences(function):
    return np.array(
        [(function(TRUTH + step) - function(TRUTH - step)) / 2e-6 for step in 1e-6 * np.eye(len(TRUTH))]
    )


def all_derivatives():
    vectors, lmn, flux, sky, _ = parts(TRUTH)
    sources = fisher.source_derivatives(vectors, UVW, np.full(2, FREQUENCY), lmn, flux)
    return sources, sources + fisher.noise_derivatives(sky) + fisher.gain_derivatives(sky)


def kronecker_information(jacobian, inverse):
    return sum(
        (
            jacobian[:, k].reshape(len(jacobian), -1).conj()
            @ np.kron(w, w.T)
            @ jacobian[:, k].reshape(len(jacobian), -1).T
        ).real
        for k, w in enumerate(inverse)
    )


def test_the_score_is_the_slope_of_the_likelihood():
    model = covariance(TRUTH)
    measured, inverse = sample_covariances(np.random.default_rng(1), model, 20), np.linalg.inv(model)
    weighted = inverse @ (measured - model) @ inverse
    numeric = differences(lambda parameters: likelihood(covariance(parameters), measured))
    assert fisher.score(all_derivatives()[1], weighted).sum(axis=0) == pytest.approx(numeric, abs=1e-6)
    vectors, lmn, flux, *_ = parts(TRUTH)
    fast = fisher.source_score(vectors[:, None], weighted[:, None], UVW, np.array([FREQUENCY]), lmn, flux)
    assert fast == pytest.approx(numeric[: 3 * SOURCES], abs=1e-6)


def test_the_information_is_the_papers():
    jacobian, inverse = differences(covariance), np.linalg.inv(covariance(TRUTH))
    sources, everything = all_derivatives()
    assert fisher.information(everything, inverse) == pytest.approx(
        kronecker_information(jacobian, inverse), abs=1e-6
    )

    count, expected = 3 * SOURCES, 0
    for k in range(2):
        whole = kronecker_information(jacobian[: count + SIZE, k : k + 1], inverse[k : k + 1])
        expected += np.linalg.inv(np.linalg.inv(whole)[:count, :count])
    fixed, free = fisher.both_informations(sources, inverse)
    assert free == pytest.approx(expected, abs=1e-4)
    assert fisher.information_without_noise(sources, inverse) == pytest.approx(expected, abs=1e-4)
    assert fixed == pytest.approx(
        kronecker_information(jacobian[:count] * (1 - np.eye(SIZE)), inverse), abs=1e-6
    )


@pytest.mark.parametrize("project", [False, True])
def test_rank_one_updates_give_the_inverse(project):
    model, factor = covariance(TRUTH), normal(np.random.default_rng(2), 2, SIZE, 2)
    inverse, logdet = likelihood_weights(model, np.einsum("nii->ni", model).real, factor, project)
    power = 1e8 if project else 1
    whole = model + power * factor @ h(factor)
    assert inverse == pytest.approx(np.linalg.inv(whole), abs=1e-6)
    assert logdet + 2 * np.log(power) == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-5)


def test_the_single_source_gain_is_the_change_in_likelihood():
    model, random = covariance(TRUTH), np.random.default_rng(3)
    measured, inverse, vector = (
        sample_covariances(random, model, 20),
        np.linalg.inv(model),
        normal(random, 2, SIZE, 1),
    )
    terms = candidate_terms(vector, inverse, inverse @ (measured - model) @ inverse)
    change = likelihood(model + 0.3 * vector @ h(vector), measured) - likelihood(model, measured)
    assert likelihood_gain(*terms, np.ones(2), np.array([0.3]))[0] == pytest.approx(change)
