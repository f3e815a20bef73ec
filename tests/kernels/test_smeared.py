"""The smeared model, its gradient and its projection against plain formulas, and the slow sky."""

from dataclasses import replace

import numpy as np
import pytest

from distimg.kernels.descent import minimise
from distimg.kernels.loops.descent import direct, remember
from distimg.kernels.matrices import baseline_product
from distimg.kernels.projection import project_out
from distimg.kernels.smeared.fit import Problem
from distimg.kernels.smeared.identify import Verdict, could_be_random, could_be_sky, fits_better, identify
from distimg.kernels.smeared.leverage import leverage
from distimg.kernels.smeared.model import Transmitter, smearing_of
from distimg.kernels.smeared.remainder import TRIAL, Remainder
from distimg.kernels.smeared.roughness import Course
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.search import search
from distimg.kernels.smeared.start import Starter
from distimg.kernels.smeared.steps import ghosts
from distimg.kernels.smeared.surfaces import Freedom
from distimg.kernels.smeared.wavefront import best_plane, best_sphere, neighbour_sums, spherical_path
from tests.oracles import normal

ANTENNAS, INTEGRATIONS, CHANNELS = 9, 10, 3
FIRST, SECOND = np.triu_indices(ANTENNAS, 1)


def noise_scan(random, **changes):
    shape = INTEGRATIONS, CHANNELS, len(FIRST)
    weight = random.uniform(0.5, 1, shape) * (random.random(shape) > 0.1)
    values = normal(random, INTEGRATIONS, CHANNELS, 2, len(FIRST)) * (weight > 0)[:, :, None]
    uvw = np.tile(random.uniform(-1e3, 1e3, (ANTENNAS, 3)), (INTEGRATIONS, 1, 1))
    frequencies = 1.4e9 + 1e6 * np.arange(CHANNELS)
    return replace(
        Scan(values, weight, 8.0 * np.arange(INTEGRATIONS), 8, frequencies, 1e6, uvw, 0.01), **changes
    )


def transmitter(random):
    signatures = normal(random, INTEGRATIONS, CHANNELS, 2, ANTENNAS)
    smearing = random.normal(size=(4, ANTENNAS)) * [[1], [1], [0], [0.1]]
    return Transmitter(signatures, smearing, random.uniform(0.5, 1, CHANNELS), np.zeros(ANTENNAS), None)


@pytest.mark.parametrize("size", [0, 1e-4, 1, 30])
def test_smearing_is_the_mean_of_the_phasors_over_channel_and_integration(size):
    turns = np.random.default_rng(0).normal(size=(2, ANTENNAS)) * size
    within = (np.arange(20_000) + 0.5) / 20_000 - 0.5
    means = np.exp(2j * np.pi * (turns[:, FIRST] - turns[:, SECOND])[..., None] * within).mean(axis=-1)
    assert smearing_of(turns) == pytest.approx(means.prod(axis=0), abs=1e-6)


def test_the_misfit_is_that_of_least_squares_with_a_free_slow_sky():
    random = np.random.default_rng(1)
    scan, both = noise_scan(random), [transmitter(random), transmitter(random)]
    modes = SlowSky(scan).modes(np.full((3, len(FIRST)), np.inf))
    problem, left = Problem(scan, modes, 0, both, None), scan.values - sum(t.visibilities(scan) for t in both)
    expected = 0
    for channel, polarisation, baseline in np.ndindex(left.shape[1:]):
        root = np.sqrt(scan.weight[:, channel, baseline])
        powers = np.vander(scan.clock, 3) * root[:, None]
        expected += np.linalg.lstsq(powers, left[:, channel, polarisation, baseline] * root)[1][0]
    assert problem.evaluate(problem.start)[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_agrees_with_finite_differences(seed):
    random = np.random.default_rng(seed)
    scan, both = noise_scan(random), [transmitter(random), transmitter(random)]
    modes = SlowSky(scan).modes(random.uniform(0, 5, (2, len(FIRST))))
    problem = Problem(scan, modes, 1, both, Freedom.whole(ANTENNAS))
    pull = problem.evaluate(problem.start)[1]
    # Every number of the smearing and the filling, and some of the signatures.
    numbers = np.flatnonzero(pull)  # the rest are padding
    assert len(numbers) == 2 * (2 * both[0].signatures.size + 4 * ANTENNAS + CHANNELS)
    for n in [*random.choice(numbers, 20), *numbers[-2 * (4 * ANTENNAS + CHANNELS) :]]:
        step = np.zeros_like(pull)
        step[n] = 1e-6
        above, below = (problem.evaluate(problem.start + sign * step)[0] for sign in (1, -1))
        assert (above - below) / 2e-6 == pytest.approx(-2 * pull[n], rel=1e-4, abs=1e-4)


def test_a_signature_is_smooth_whatever_its_power_and_rough_where_it_changes_fast():
    random = np.random.default_rng(4)
    scan, each = noise_scan(random), replace(transmitter(random), rate=random.normal(size=ANTENNAS) * 0.01)
    paths = scan.uvw[..., 2] + np.outer(scan.seconds, each.rate)
    track = np.exp(2j * np.pi * paths[:, None, None] * scan.frequencies[:, None, None] / 299_792_458)
    sidelobes = each.signatures[0] + 0.1 * np.multiply.outer(scan.clock, each.signatures[1])
    each = replace(each, signatures=track * sidelobes * normal(random, INTEGRATIONS, CHANNELS, 2, 1))
    course, fast = Course(each, scan), track * normal(random, *each.signatures.shape)
    assert np.linalg.norm(course.rough(each.signatures)) < 0.01 * np.linalg.norm(each.signatures)
    # Three polynomials take three of an antenna's ten numbers.
    assert np.var(course.rough(fast)) == pytest.approx(0.7 * np.var(fast), rel=0.1)


@pytest.mark.parametrize(("size", "plain"), [(0, 0), (0.3, 0), (0.3, 1)])
def test_the_projection_is_the_weighted_fit_of_the_tangent_space(size, plain):
    random = np.random.default_rng(2)
    values, weight = normal(random, 1, len(FIRST)), random.uniform(0.5, 1, (1, len(FIRST)))
    signature, basis = np.exp(2j * np.pi * random.random(ANTENNAS)), normal(random, ANTENNAS, plain)
    smear = smearing_of(turns := random.normal(size=(2, ANTENNAS)) * size)
    tangents = np.transpose(
        [
            (a[FIRST] * x[SECOND].conj() + x[FIRST] * a[SECOND].conj()) * factor
            for a, factor in [(signature, smear), *((column, 1) for column in basis.T)]
            for x in [*np.eye(ANTENNAS), *(1j * np.eye(ANTENNAS))]
        ]
    )
    gram, pull = ((tangents.conj().T * weight @ right).real for right in (tangents, values[0]))
    expected = values[0] - tangents @ np.linalg.lstsq(gram, pull, 1e-10)[0]
    found = project_out(values, weight, np.array([[signature, *basis.T]]), turns[None, None])[0]
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("radius", [0.003, 0.01])
def test_sky_at_the_edge_of_the_field_is_slow_and_the_ground_is_not(radius):
    scan = noise_scan(np.random.default_rng(3), radius=radius)
    lengths = np.linalg.norm(scan.uvw[0, FIRST] - scan.uvw[0, SECOND], axis=-1) / 0.214

    def fast_share(offset):
        turns = np.multiply.outer(scan.seconds, 7.292e-5 * lengths * offset)[:, None, None]
        fringes = np.exp(2j * np.pi * turns) * (scan.values != 0)
        return np.linalg.norm(SlowSky(scan).fast(fringes)) ** 2 / np.linalg.norm(fringes) ** 2

    assert fast_share(radius) < 1e-3 and fast_share(0.5) > 0.4


def test_a_baseline_with_one_visibility_has_no_fast_part_however_bright():
    scan = noise_scan(np.random.default_rng(4))
    scan.weight[1:, :, 0] = 0
    assert not SlowSky(scan).fast(1e12 * scan.values)[..., 0].any()


@pytest.mark.parametrize(
    ("scatter", "other", "freedom", "proven"),
    [
        (0.01, 0.1, 7, True),
        (0.01, 0.1, 5, False),
        (0.06, 0.1, 99, False),
        (1, 4, 99, False),
        (1e9, 1e-6, 99, False),
    ],
)
def test_a_track_is_proven_if_it_is_coherent_far_better_and_no_chance(scatter, other, freedom, proven):
    assert fits_better(scatter, other, freedom) == proven


@pytest.mark.parametrize("distance", [3e3, 8e3, 1e5])
@pytest.mark.parametrize("azimuth", [0.3, 2, 4])
def test_the_wave_from_a_near_mast_is_found(distance, azimuth):
    places = np.random.default_rng(5).uniform(-1e3, 1e3, (30, 2))
    places -= np.median(places, axis=0)
    towards, (first, second) = np.array([np.sin(azimuth), np.cos(azimuth)]), np.triu_indices(30, 1)
    paths, per_metre = np.hypot(*(places - distance * towards).T) - distance, 1e-3
    assert spherical_path(places, -towards, 1 / distance) == pytest.approx(paths)
    product = np.exp(2j * np.pi * per_metre * (paths[first] - paths[second]))
    slope = best_plane(product, places, 1.5 * per_metre)[0] / per_metre
    assert np.ptp(best_sphere(product, places, slope, per_metre) - paths) < 1


def in_single(scan):
    return replace(scan, values=scan.values.astype(np.complex64), weight=scan.weight.astype(np.float32))


def test_single_precision_gives_the_misfit_and_the_gradient_of_double():
    random = np.random.default_rng(5)
    scan, both = noise_scan(random), [transmitter(random), transmitter(random)]
    power, found = random.uniform(0, 5, (2, len(FIRST))), []
    for each in (scan, in_single(scan)):
        problem = Problem(each, SlowSky(each).modes(power), 1, both, Freedom.whole(ANTENNAS))
        found.append(problem.evaluate(problem.start))
    (cost, pull), (single_cost, single_pull) = found
    assert single_pull.dtype == np.float32 and single_cost == pytest.approx(cost, rel=1e-5)
    assert np.linalg.norm(single_pull - pull) < 1e-4 * np.linalg.norm(pull)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_sums_over_neighbours_are_the_plain_ones(axis):
    scan = noise_scan(np.random.default_rng(6))
    values = np.moveaxis(scan.values * scan.weight[:, :, None], axis, 0)
    products = values[1:] * values[:-1].conj()
    real, imag = neighbour_sums(scan.values, scan.weight, axis).sum(axis=0)[:2]
    assert real + 1j * imag == pytest.approx(products.sum(axis=(0, 1, 2)))


def test_the_power_of_a_scan_is_the_plain_one():
    scan = noise_scan(np.random.default_rng(6))
    expected = (np.abs(scan.values) ** 2).mean(axis=2) * scan.weight
    assert scan.power(scan.values) == pytest.approx(expected)
    assert in_single(scan).power(scan.values) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("free", [None, Freedom.whole(ANTENNAS)])
def test_the_preconditioner_is_symmetric_and_positive_and_holds_what_is_not_free(free):
    random = np.random.default_rng(8)
    scan, both = noise_scan(random), [transmitter(random), transmitter(random)]
    problem = Problem(scan, SlowSky(scan).free, 1, both, free)
    first, second = random.normal(size=(2, len(problem.start))) * (problem.evaluate(problem.start)[1] != 0)
    step = problem.precondition(first)
    assert step @ second == pytest.approx(first @ problem.precondition(second)) and step @ first > 0
    for before, after in zip(both, problem.transmitters(problem.start + step), strict=True):
        assert np.array_equal(before.smearing, after.smearing) == (free is None)
        assert np.array_equal(before.filling, after.filling) == (free is None)


@pytest.mark.parametrize("steps", [1, 3, 9])
def test_the_direction_of_descent_is_that_of_bfgs_from_the_last_steps(steps):
    random, size, memory = np.random.default_rng(9), 20, 4
    root, scales = random.normal(size=(2 * size, size)), random.uniform(0.5, 2, size)
    points = random.normal(size=(steps + 1, size))
    pulls = -points @ root.T @ root
    states = list(zip(points, pulls, pulls * scales, strict=True))
    history, direction = (np.empty((memory, 2, size)), np.empty((memory, memory, 2))), np.empty(size)
    for n in range(steps):
        assert remember(*history, n, states[n], states[n + 1], np.empty((3, size)))
    direct(*history, steps, *states[-1][1:], np.empty((memory, 2)), direction)

    moves, changes = np.diff(points, axis=0)[-memory:], -np.diff(pulls, axis=0)[-memory:]
    inverse = np.diag(scales) * (moves[-1] @ changes[-1]) / (changes[-1] ** 2 @ scales)
    for move, change in zip(moves, changes, strict=True):
        turn = np.eye(size) - np.outer(move, change) / (move @ change)
        inverse = turn @ inverse @ turn.T + np.outer(move, move) / (move @ change)
    assert direction == pytest.approx(inverse @ pulls[-1])


def test_descent_finds_the_bottom_of_a_narrow_valley():
    random = np.random.default_rng(7)
    matrix, target = random.normal(size=(60, 30)) * np.geomspace(1, 30, 30), random.normal(size=60)

    def evaluate(point):
        return float(np.sum((target - matrix @ point) ** 2)), matrix.T @ (target - matrix @ point)

    found = minimise(evaluate, lambda pull: pull / (matrix**2).sum(axis=0), np.zeros(30), 1e-13, 100)[0]
    assert found == pytest.approx(np.linalg.lstsq(matrix, target)[0], abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_first_guess_never_has_the_rate_of_one_transmitter_and_the_delay_of_another(seed):
    random, count = np.random.default_rng(seed), 24
    places, (first, second) = random.uniform(-1000, 1000, (count, 2)), np.triu_indices(count, 1)
    seconds, frequencies = 4.0 * np.arange(12), 1.4e9 + 1e5 * np.arange(4)
    rates, delays = places @ [[0, 1e-4], [0, 5e-5]], places @ [[0.9, -0.5], [0.3, 0.4]]
    paths = delays + seconds[:, None, None, None] * rates
    signatures = np.exp(2j * np.pi * paths * frequencies[:, None, None] / 299_792_458)
    values = (signatures[:, :, first] * signatures[:, :, second].conj()).sum(axis=-1)[:, :, None]
    uvw = np.tile(np.c_[places, np.zeros(count)], (len(seconds), 1, 1))
    scan = Scan(values, np.ones(values[:, :, 0].shape), seconds, 4, frequencies, 1e5, uvw, 0.01)
    guess = Starter(scan).steady_guess(values, values, 1e-3)
    by_rate, by_delay = (
        np.std(truth - found[:, None], axis=0).argmin()
        for truth, found in ((rates, guess.rate), (delays, guess.delay))
    )
    assert by_rate == by_delay


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [0, 1e-21, 1e-12])
def test_a_signature_that_has_faded_away_overflows_nothing_in_single_precision(size):
    scan, faded = in_single(noise_scan(random := np.random.default_rng(8))), transmitter(random)
    signatures = (faded.signatures * size).astype(np.complex64)
    rest = Remainder(scan, SlowSky(scan))
    again = Starter(scan).guess(scan.values, faded.rate, 1, False, signatures)
    assert identify(replace(faded, signatures=signatures), scan, Starter(scan))[1] == Verdict.NOISE
    for start in (replace(faded, signatures=signatures), again):
        assert rest.fitted(Freedom.whole(ANTENNAS), TRIAL, [start]).unexplained < 1.01 * rest.unexplained


def test_a_fit_that_is_not_finite_never_passes_for_one_that_leaves_noise():
    scan, spoilt = noise_scan(random := np.random.default_rng(9)), transmitter(random)
    spoilt.signatures[0, 0, 0, 0] = np.nan
    rest = Remainder(scan, SlowSky(scan), [spoilt])
    assert not rest.is_noise() and rest.unexplained > rest.of([]).unexplained


def ground_scan(random, visibilities, count=20, noise=5e-3):
    """Twelve integrations of one channel. `visibilities` gets the fringe stopping's turns at some seconds."""
    places, seconds = random.uniform(-1500, 1500, (count, 2)), 4.0 * np.arange(12)
    uvw = np.array([np.c_[places, places[:, 0] * 7e-5 * second] for second in seconds])
    values = visibilities(lambda when: np.multiply.outer(when, places[:, 0]) * 7e-5 / 0.214, seconds)
    values = (values + noise * normal(random, *values.shape))[:, None, None]
    return Scan(values, np.ones(values[:, :, 0].shape), seconds, 4, np.array([1.4e9]), 1e3, uvw, 0.002)


def test_a_transmitter_whose_power_changes_within_the_integrations_is_one_and_leaves_noise():
    random = np.random.default_rng(10)
    gains = normal(random, 20)

    def averaged(turns, seconds):
        when = seconds[:, None] + 4 * ((np.arange(200) + 0.5) / 200 - 0.5)
        voltages = gains * np.exp(2j * np.pi * turns(when)) * (1.5 + np.sin(when / 10))[..., None]
        return baseline_product(voltages).mean(axis=1)

    found = search(ground_scan(random, averaged))
    assert len(found.transmitters) == 1 and not found.doubtful
    assert found.variance < 1.2 * 5e-3**2
    # The logarithm of the power changes by 2 π tilt in an integration.
    slopes = 0.8 * np.cos(0.4 * np.arange(12)) / (1.5 + np.sin(0.4 * np.arange(12)))
    assert 2 * np.pi * np.abs(found.transmitters[0].tilts[:, 0, 0, 1]) == pytest.approx(
        np.abs(slopes), abs=0.03
    )


@pytest.mark.parametrize("speed", [0, 1])
def test_two_fits_that_mix_could_be_sky_only_if_their_sum_is_slow(speed):
    random = np.random.default_rng(11)
    scan = ground_scan(random, lambda turns, seconds: np.zeros((12, 190)))
    ground = np.exp(2j * np.pi * scan.uvw[..., 2] / 0.214)[..., None]
    turns = np.linalg.qr(normal(random, 12, 2, 2))[0]
    mast, mixed = 10 * normal(random, 20, 1) * ground, normal(random, 20, 2) * ground**speed @ turns
    proven, *others = (
        Transmitter(each[:, None, None], np.zeros((4, 20)), np.ones(1), np.zeros(20), None)
        for each in np.moveaxis(np.concatenate([mast, mixed + 0.1 * mast], axis=-1), -1, 0)
    )
    assert could_be_sky(others, [proven], scan, scan.values).item() == (speed == 0)


@pytest.mark.parametrize("modelled", [False, True])
def test_what_gain_errors_leave_of_a_modelled_flare_could_be_sky(modelled):
    random = np.random.default_rng(11)
    scan = ground_scan(random, lambda turns, seconds: np.zeros((12, 190)))
    mast, on = normal(random, 20) * np.exp(2j * np.pi * scan.uvw[..., 2] / 0.214), np.arange(12)[:, None] == 5
    proven, left = (
        Transmitter(each[:, None, None], np.zeros((4, 20)), np.ones(1), np.zeros(20), None)
        for each in (mast, 0.3 * normal(random, 20) * on)
    )
    scan = replace(scan, model=np.ones_like(scan.values) * on[..., None, None] * modelled)
    assert could_be_sky([left], [proven], scan, 0 * scan.values).item() == modelled


def test_the_leverage_is_the_diagonal_of_the_hat_matrix():
    strength = 10 ** np.random.default_rng(0).uniform(-2, 3, len(FIRST))
    first, second = np.eye(ANTENNAS)[[FIRST, SECOND]] * np.sqrt(strength)[:, None]
    design = np.block([[first + second, 0 * first], [0 * first, first - second]])
    hat = design @ np.linalg.inv(design.T @ design + np.eye(2 * ANTENNAS)) @ design.T
    assert leverage(strength) == pytest.approx(np.diag(hat).reshape(2, -1).mean(axis=0))


@pytest.mark.parametrize("antennas", [6, 9, 16])
def test_random_phases_pass_for_the_best_of_many_planes_once_in_a_thousand(antennas):
    """The step between two integrations, against planes that make up to two turns over the array."""
    random, slopes = np.random.default_rng(antennas), np.linspace(-2, 2, 81)
    places = random.uniform(-0.5, 0.5, (antennas, 2))
    planes = 2 * np.pi * np.stack(np.meshgrid(slopes, slopes)).reshape(2, -1).T @ places.T
    power = np.abs(np.exp(2j * np.pi * random.random((1000, antennas))) @ np.exp(1j * planes.T)) ** 2
    scatter = -np.log((power.max(axis=1) - antennas) / (antennas**2 - antennas))
    apart = planes.var(axis=1)[power.argmax(axis=1)]
    assert sum(not could_be_random(*each, antennas - 1, 2) for each in zip(scatter, apart, strict=True)) <= 3
    assert not could_be_random(1e-5, apart.max(), antennas - 1, 2)


def test_the_nearest_smooth_smearing_keeps_a_plane_whatever_a_dead_antenna_has():
    uvw, alive = np.random.default_rng(0).normal(size=(12, 3)), np.arange(12) > 0
    planes = np.random.default_rng(1).normal(size=(4, 3)) @ uvw.T
    assert Freedom.smooth(uvw).nearest(planes + 5 * ~alive, alive) == pytest.approx(planes)


@pytest.mark.parametrize(
    ("power", "alike", "ghost"), [(1e-3, True, True), (1e-2, True, False), (1e-3, False, False)]
)
def test_a_ghost_is_like_a_stronger_fit_and_no_louder_than_its_noise(power, alike, ghost):
    """Of a million samples, a transmitter's own noise is a thousandth of its power."""
    random = np.random.default_rng(0)
    scan = noise_scan(random, samples=1e6)
    strong, other = (replace(transmitter(random), smearing=np.zeros((4, ANTENNAS))) for _ in range(2))
    weak = (strong if alike else other).scaled(power**0.5)
    assert ghosts([weak, strong], scan) == [ghost, False]
