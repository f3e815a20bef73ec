from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from distimg.core.model import Points, SkyModel
from distimg.core.text.units import ARCSEC
from distimg.simulate import simulate
from distimg.simulate.scenes import four_sources
from distimg.solvers import clean
from distimg.solvers.deconvolvers.clark import Clark
from tests import oracles
from tests.oracles import bright_sky, form, matched, solved

SMALL = {"size": 64, "scale": "4arcsec"}


def test_four_sources_from_a_measurement_set(cli, tmp_path):
    from distimg.io.ms import write_ms

    observation = simulate(four_sources())
    write_ms(observation, tmp_path / "four.ms")
    assert cli("image", tmp_path / "four.ms", "-o", tmp_path / "out", "--rank", 1, "--no-report") == 0
    rows = np.genfromtxt(tmp_path / "out" / "sources.csv", delimiter=",", names=True)
    assert len(rows) == 4 and rows["flux"].mean() == pytest.approx(0.01, rel=0.03)
    for source in observation.truth.sources:
        east, north = (
            (np.radians(rows["ra_deg"]) - source.ra) * np.cos(source.dec),
            np.radians(rows["dec_deg"]) - source.dec,
        )
        assert np.hypot(east, north).min() < ARCSEC


def test_the_ordinary_beam_gives_13_per_cent_too_little():
    """The paper's sums, with its eigenvector filter, at the true positions."""
    observation = simulate(four_sources(samples=100000))
    header, sources = observation.header, observation.truth.sources
    l, m, _ = header.centre.to_lmn([s.ra for s in sources], [s.dec for s in sources]).T
    dirty, ordinary, varying = np.zeros(4), np.zeros((4, 4)), np.zeros((4, 4))
    for uvw, covariance in zip(header.uvw, observation.covariances()[:, 0, 0], strict=True):
        rest = np.linalg.eigh(covariance)[1][:, :-1]
        projector, vectors = rest @ oracles.h(rest), oracles.steering(uvw, header.frequencies[0], l, m)
        dirty += form(vectors, projector @ (covariance - np.eye(14)) @ projector)
        ordinary += np.abs(vectors.conj() @ vectors.T) ** 2
        varying += np.abs(vectors.conj() @ projector @ vectors.T) ** 2
    assert np.linalg.solve(ordinary, dirty).mean() == pytest.approx(0.0087, abs=0.0002)
    ours = matched(solved(observation, rank=1, **SMALL), observation)[:, 0] * 0.01
    assert ours == pytest.approx(np.linalg.solve(varying, dirty), rel=0.005)
    assert ours.mean() == pytest.approx(0.01, rel=0.005)


def test_clean_gives_the_fluxes_of_the_papers_table():
    """The extended CLEAN, literally: the exact beam of every component."""
    sources = [{"flux": 0.02, "east": "40arcsec", "north": "24arcsec"}, {"flux": 0.01, "east": "-32arcsec"}]
    observation = simulate(four_sources().changed(epochs=30, exact=True, sources=sources))
    products = solved(observation, rank=1, size=32, scale="8arcsec", threshold=1e-5)
    vectors = np.array([oracles.pixel_steering(uvw, 1.4e9, products.grid) for uvw in observation.header.uvw])
    signatures = np.array([observation.truth.signatures(epoch, 0) for epoch in range(30)])
    projectors = np.eye(14) - signatures @ np.linalg.pinv(signatures)
    filtered = np.einsum("kij,kyxj->kyxi", projectors, vectors)
    dirty = sum(map(form, filtered, observation.covariances()[:, 0, 0] - np.eye(14)))
    peaks, model = np.sum(np.sum(np.abs(filtered) ** 2, axis=-1) ** 2, axis=0), np.zeros((32, 32))
    for _ in range(150):
        y, x = np.unravel_index((dirty / np.sqrt(peaks)).argmax(), dirty.shape)
        model[y, x] += (step := 0.1 * dirty[y, x] / peaks[y, x])
        dirty -= step * np.sum(
            np.abs(np.einsum("kyxi,ki->kyx", filtered.conj(), filtered[:, y, x])) ** 2, axis=0
        )
    # How a source's flux is shared among neighbouring pixels is not decided by the data.
    ours, theirs = (
        gaussian_filter(flux, 1.5, mode="constant") for flux in (products.planes[0].images["model"], model)
    )
    assert ours == pytest.approx(theirs, abs=0.0025 * theirs.max())


@pytest.mark.parametrize(
    "options",
    [
        {"filter": "subtract"},
        {"filter": "whiten"},
        {"weight": "briggs:0"},
        {"weight": "uniform"},
        {"refine": "sequential"},
        {"refine": "likelihood"},
        {"filter": "reference", "reference_antennas": "REF0"},
        {"filter": "reference", "reference_antennas": "REF0", "method": "aml"},
        {"filter": "whiten", "method": "aml"},
    ],
    ids=str,
)
def test_every_filter_and_weight_recovers_the_four_sources(options):
    scene = four_sources(samples=10000).changed(reference={"count": int("reference_antennas" in options)})
    products = solved(observation := simulate(scene), **SMALL, **options)
    rows = matched(products, observation)
    assert len(products.sources) == 4 and products.summary["mean_rank"] == pytest.approx(1, abs=0.02)
    assert rows[:, 0].mean() == pytest.approx(1, abs=0.03) and np.abs(rows[:, 1:3]).max() < 1


def test_a_point_sources_peak_reads_its_flux_in_the_filtered_dirty_image():
    scene = four_sources().changed(
        exact=True, sources=[{"flux": 0.01, "east": "40arcsec", "north": "-24arcsec"}]
    )
    images = solved(simulate(scene), method="dirty", **SMALL).planes[0].images
    assert images["dirty"][26, 22] == pytest.approx(0.01, rel=0.02) == images["dirty"].max()
    assert images["response"][26, 22] == pytest.approx(0.86, abs=0.02) and images["psf"][32, 32] == 1


def test_a_gaussian_and_a_blend_are_listed_as_they_are():
    sources = [
        {"flux": 0.3, "east": "-50arcsec"},
        {"flux": 0.2, "east": "70arcsec", "major": "40arcsec", "minor": "20arcsec", "angle": 30},
        {"flux": 0.06, "east": "-50arcsec", "north": "25arcsec"},
    ]
    observation = simulate(four_sources(samples=10000).changed(sources=sources))
    products = solved(observation, size=96, scale="4arcsec")
    shape = products.sources[1]
    assert len(products.sources) == 3 and matched(products, observation)[:, 0] == pytest.approx(1, abs=0.03)
    assert (shape.major / ARCSEC, shape.minor / ARCSEC, np.degrees(shape.angle)) == pytest.approx(
        (40, 20, 30), abs=2
    )


def test_masks_limits_and_thresholds():
    observation = simulate(four_sources(samples=100000))
    east = solved(observation, mask=np.indices((64, 64))[1] < 32, **SMALL)
    assert len(east.sources) == 2 and not east.planes[0].images["model"][:, 32:].any()
    # The two sources outside the mask are still in the image, as bright as they are with no RFI.
    mask, twin = np.indices((64, 64))[1] < 32, simulate(four_sources(samples=100000, interferer=False))
    plain = solved(twin, mask=mask, filter="none", **SMALL).planes[0].images["image"]
    for source in observation.truth.sources:
        y, x = np.rint(east.grid.to_pixel(*east.header.centre.to_lmn(source.ra, source.dec)[:2])).astype(int)
        assert east.planes[0].images["image"][y, x] == pytest.approx(plain[y, x], rel=0.05)
    few = solved(observation, niter=3, **SMALL)
    assert few.summary["stop_reason"] == "niter" and np.count_nonzero(few.planes[0].images["model"]) <= 3
    shallow = solved(observation, threshold="4mJy", mgain=0.3, **SMALL)
    assert 0.002 < shallow.planes[0].images["residual"].max() < 0.0043 and shallow.summary["major_cycles"] > 2


def test_divergence_returns_to_the_best_model(monkeypatch):
    class Wrong(Clark):
        def step(self, images, sky, floor, iterations):
            step = super().step(images, sky, floor, iterations)
            points = step.sky.pixels + step.sky.points
            return replace(step, sky=SkyModel(points=Points(points.table * [-5, 1, 1])))

    monkeypatch.setattr(clean, "choose_deconvolver", lambda options: Wrong(options.gain))
    products = solved(simulate(four_sources()), **SMALL)
    assert products.summary["stop_reason"] == "diverged" and not products.planes[0].images["model"].any()
    assert any("diverged" in warning for warning in products.summary["warnings"])


def test_planes_give_spectral_indices():
    sources = [{"flux": 0.05, "east": "30arcsec", "spectral_index": -0.8}]
    scene = four_sources(samples=100000).changed(
        sources=sources, channels=4, channel_width="100MHz", epochs=40
    )
    products = solved(simulate(scene), channels_out=4, **SMALL)
    assert [plane.frequency for plane in products.planes] == pytest.approx([1.25e9, 1.35e9, 1.45e9, 1.55e9])
    assert products.sources[0].spectral_terms[0] == pytest.approx(-0.8, abs=0.03)


class Memory:
    """Checkpoints that keep every version."""

    def __init__(self, start=None):
        self.start, self.saved = start or {}, []

    def load(self, name):
        return self.start.get(name)

    def save(self, name, state):
        self.saved.append((self.saved or [{}])[-1] | {name: state})


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "aml"}, {"selfcal": "complex", "solint": 10}, {"scales": "0,15arcsec"}],
    ids=str,
)
def test_a_run_resumes_from_any_cycle_to_the_same_images(options):
    population = {"count": 4, "brightest": 0.3, "decades": 3, "half_width": "90arcsec"}
    observation = simulate(bright_sky(0, epochs=20, array={"antennas": 12}, population=population))
    whole = solved(observation, checkpoints=(store := Memory()), **SMALL, **options)
    cycles = [state for state in store.saved if "plane0" in state]
    assert len(cycles) > 1
    for state in cycles[:1] + cycles[-1:]:
        resumed = solved(observation, checkpoints=Memory(state), **SMALL, **options)
        assert resumed.sources == whole.sources
        assert np.array_equal(resumed.planes[0].images["image"], whole.planes[0].images["image"])


@pytest.mark.parametrize("given", [0.1, 0.4])
def test_a_known_gaussian_is_measured_and_not_copied(given):
    sources = [{"flux": 0.2, "major": "40arcsec", "east": "30arcsec"}]
    observation = simulate(bright_sky(0, population=None, sources=sources, epochs=30))
    (true,) = observation.truth.sources
    ghost = replace(true, flux=0.03, dec=true.dec + 150 * ARCSEC)
    (found,) = solved(observation, [replace(true, flux=given), ghost], size=128, scale="5arcsec").sources
    assert (found.flux, found.major) == pytest.approx((0.2, true.major), rel=0.02) and found.flux_err > 0


def test_emission_that_is_left_brings_a_warning():
    observation = simulate(four_sources(samples=100000))
    for threshold, warned in ((0, False), (0.008, True)):
        warnings = solved(observation, threshold=threshold, **SMALL).summary["warnings"]
        assert any("as rough as noise" in warning for warning in warnings) == warned


def test_the_sidelobes_of_extended_emission_are_not_taken_for_noise():
    sources = [{"flux": 0.2, "major": "90arcsec"}]
    observation = simulate(bright_sky(1, population=None, sources=sources, interferers=[], samples=20000))
    assert solved(observation, size=128, scale="6arcsec").sources[0].flux == pytest.approx(0.2, rel=0.03)
