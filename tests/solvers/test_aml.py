import numpy as np
import pytest

import distimg
from distimg.core.grid import Beam
from distimg.core.model import Points, SkyModel
from distimg.core.options import ImageOptions
from distimg.core.text.units import ARCSEC
from distimg.equation.solution import Solution
from distimg.kernels.matrices import unpack
from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources
from distimg.solvers.aml import MaximumLikelihood
from distimg.solvers.refine import Refiner
from distimg.solvers.state import State
from tests import oracles
from tests.oracles import form, local_data, matched, solved
from tests.visibilities import load

SMALL = {"size": 64, "scale": "4arcsec"}
BOUND = np.array([0.029, 0.24, 0.28])


@pytest.mark.parametrize(("interferer", "expected"), [(True, BOUND), (False, [0.027, 0.22, 0.26])])
def test_the_cramer_rao_bound(interferer, expected):
    bound = distimg.cramer_rao_bound(four_sources(interferer=interferer))
    found = [(bound.flux_err / bound.flux).mean(), bound.ra_err_arcsec.mean(), bound.dec_err_arcsec.mean()]
    assert np.array(found) == pytest.approx(expected, rel=0.03)


def test_errors_reach_the_bound_and_are_stated_honestly():
    """A small sample; workflows/paper/draws.py draws the full one. The margins are 3σ for its size."""
    observations = [simulate(four_sources(seed=seed)) for seed in range(25)]
    runs = [solved(observation, method="aml", **SMALL) for observation in observations]
    assert [len(run.sources) for run in runs] == [4] * 25
    rows = np.concatenate(list(map(matched, runs, observations)))
    errors, stated = rows[:, :3] - [1, 0, 0], rows[:, 3:]
    assert stated.mean(axis=0) == pytest.approx(BOUND, rel=0.05)
    assert np.sqrt(np.mean((errors / BOUND) ** 2)) == pytest.approx(1, abs=3 / np.sqrt(2 * 300))
    assert np.abs(errors.mean(axis=0) / BOUND).max() < 3 / np.sqrt(100)
    assert np.mean(np.abs(errors) < stated) == pytest.approx(0.68, abs=3 * np.sqrt(0.68 * 0.32 / 300))


def test_noise_alone_gives_no_sources():
    scenes = [four_sources(seed=seed).changed(sources=[], epochs=40) for seed in range(20)]
    assert sum(bool(solved(simulate(scene), method="aml", **SMALL).sources) for scene in scenes) <= 1


def test_a_pair_within_the_beam():
    """The beam is 24″ east to west. The other source pulls CLEAN's first component aside."""
    sources = [{"flux": 0.3, "east": "-9arcsec"}, {"flux": 0.2, "east": "8arcsec"}]
    observation = simulate(four_sources(samples=10000).changed(sources=sources))
    products = solved(observation, method="aml", **SMALL)
    rows = matched(products, observation)
    assert len(products.sources) == 2 and (np.abs(rows[:, :3] - [1, 0, 0]) < 4 * rows[:, 3:]).all()
    assert rows[:, 4].max() < 0.03
    first = solved(observation, niter=1, size=256, scale="0.25arcsec")
    east = first.grid.to_lm(*np.argwhere(first.planes[0].images["model"])[0])[0] / ARCSEC
    assert abs(east + 9) > 10 * rows[0, 4]


def test_what_new_filters_leave_of_a_point_is_not_fitted_as_a_second(monkeypatch):
    observation, options = simulate(four_sources(samples=100_000)), {"method": "aml"} | SMALL
    right, fitted, climb = solved(observation, **options), [], Refiner.climb
    method = MaximumLikelihood(local_data(observation, **options), ImageOptions.parse(options), None)
    lmn = observation.header.centre.to_lmn(*np.array([[each.ra, each.dec] for each in right.sources]).T)
    flux = np.array([each.flux for each in right.sources])
    state = State(Solution(SkyModel(points=Points.of(0.9 * flux, *lmn.T[:2]))))
    state.cycles += [right.planes[0].cycles[0], right.planes[0].cycles[-1]]
    monkeypatch.setattr(
        Refiner,
        "climb",
        lambda self, model, *rest: fitted.append(len(model.points)) or climb(self, model, *rest),
    )
    assert method.minor_cycle(state, method.residual(state, True)) is None
    assert fitted == [4] and state.sky.points.flux == pytest.approx(flux, rel=0.01)


def test_the_gridded_score_picks_what_the_full_search_picks():
    """The paper's table, with every pixel tried: C takes in each source, and Δ = R̂ − C.

    The sources lie on pixels, as that search knows no other directions.
    """
    sources = [
        {"flux": flux, "east": f"{east}arcsec", "north": f"{north}arcsec"}
        for flux, east, north in ((0.1, 40, 24), (0.03, -48, 44), (0.01, 12, -60))
    ]
    observation = simulate(four_sources(interferer=False).changed(sources=sources, epochs=30))
    options = {"method": "aml", "filter": "none", "size": 48, "scale": "4arcsec"}
    data = local_data(observation, **options)
    method, state = MaximumLikelihood(data, ImageOptions.parse(options), None), State()
    vectors = [oracles.pixel_steering(uvw, 1.4e9, data.setup.grid) for uvw in observation.header.uvw]
    measured, noise = observation.covariances()[:, 0, 0], np.array([np.eye(14, dtype=complex)] * 30)
    for _ in sources:
        inverse = np.linalg.inv(noise)
        alpha = np.array(list(map(form, vectors, inverse)))
        beta = np.array(list(map(form, vectors, inverse @ measured @ inverse)))
        power = np.mean((beta - alpha) / alpha**2, axis=0).clip(0)
        cost = np.sum(np.log(1 + power * alpha) - power * beta / (1 + power * alpha), axis=0)
        y, x = np.unravel_index(cost.argmin(), cost.shape)
        residual = method.residual(state, None)
        best = method.propose(state, residual, residual.threshold, 1)
        assert np.ravel(data.setup.grid.to_pixel(best.l, best.m)) == pytest.approx([y, x], abs=0.6)
        assert best.flux[0] == pytest.approx(power[y, x], rel=0.12)
        noise += power[y, x] * np.array([np.outer(a[y, x], a[y, x].conj()) for a in vectors])
        chosen = Points(np.array([[power[y, x], *data.setup.grid.to_lm(y, x)]]))
        state.sky = SkyModel(points=state.sky.points + chosen)


@pytest.mark.parametrize("flagged", [0, 0.1])
def test_fisher_scoring_climbs_to_the_top_of_the_likelihood(flagged):
    """By the likelihood written out: the diagonal is as measured, and a flagged entry is the model's."""
    observation = simulate(four_sources(samples=10000, interferer=False).changed(flagged=flagged, epochs=40))
    data = local_data(observation, method="aml", filter="none", **SMALL)
    header, sources = observation.header, observation.truth.sources
    present = unpack(load(observation).weight[:, 0, 0] > 0) | np.eye(14, dtype=bool)
    measured = observation.covariances()[:, 0, 0]

    def model(table):
        vectors = np.array([oracles.steering(uvw, 1.4e9, *table[:, 1:].T).T for uvw in header.uvw])
        return np.where(np.eye(14), measured, (vectors * table[:, 0]) @ oracles.h(vectors))

    def likelihood(table, fill):
        covariance, filled = model(table), np.where(present, measured, model(fill))
        trace = np.einsum("kii", np.linalg.solve(covariance, filled)).real
        return -10000 * np.sum(np.linalg.slogdet(covariance)[1] + trace)

    l, m, _ = header.centre.to_lmn([s.ra for s in sources], [s.dec for s in sources]).T
    start = Points.of(np.array([0.003, 0.03, 0.01, 0.001]), l + 9 * ARCSEC, m - 7 * ARCSEC)
    refiner = Refiner(data, Solution(), Beam(28 * ARCSEC, 24 * ARCSEC, 0), "likelihood")
    fit = refiner.climb(SkyModel(points=start), 0.0)
    best = fit.points.table
    assert (np.abs(best - Points.of(np.full(4, 0.01), l, m).table) < 4 * fit.errors).all()
    for step in np.eye(12).reshape(12, 4, 3) * fit.errors:
        lower, upper = (likelihood(best + sign * step, best) - likelihood(best, best) for sign in (-1, 1))
        # One σ from the top it is down by a half, or by more where the parameters are correlated.
        assert abs(upper - lower) < 0.3 and -0.8 < (upper + lower) / 2 < -0.4


def test_mvdr_separates_a_pair_that_the_dirty_image_does_not():
    sources = [{"flux": 10, "east": "-8arcsec"}, {"flux": 10, "east": "8arcsec"}]
    observation = simulate(four_sources(interferer=False).changed(sources=sources, epochs=30))
    for method, separated in (("dirty", False), ("mvdr", True), ("aar", True)):
        row = (
            solved(observation, method=method, filter="none", size=32, scale="2arcsec")
            .planes[0]
            .images["image"][16]
        )
        assert (row[16] < 0.8 * min(row[12], row[20])) == separated


@pytest.mark.parametrize("filter", ["project", "subtract", "whiten", "reference"])
def test_mvdr_through_each_filter_is_that_of_the_twin(filter):
    scene = four_sources(samples=100000).changed(epochs=30, reference={"count": 1})
    options = {"method": "mvdr", "reference_antennas": "REF0", **SMALL}
    twin = solved(simulate(scene.twin()), filter="none", **options).planes[0].images["image"]
    filtered = solved(simulate(scene), filter=filter, **options).planes[0].images["image"]
    assert np.abs(filtered - twin).max() < 0.03 * np.ptp(twin)


def test_mvdr_says_that_it_needs_autocorrelations(runtime):
    with pytest.raises(distimg.InputError, match="needs autocorrelations"):
        oracles.image(
            runtime, simulate(four_sources().changed(autocorrelations=False)), method="mvdr", **SMALL
        )
