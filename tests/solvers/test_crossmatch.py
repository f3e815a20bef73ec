"""Cross-matching source lists over frequency."""

import numpy as np
import pytest

from distimg.core.sky import Source
from distimg.core.text.units import ARCSEC
from distimg.solvers.crossmatch import merge_catalogues

FREQUENCIES = np.linspace(120e6, 180e6, 6)


def found(ra, dec, flux, flux_err=0.01, position_err=ARCSEC):
    return Source(
        "", ra % (2 * np.pi), dec, flux, flux_err=flux_err, ra_err=position_err, dec_err=position_err
    )


def test_power_laws_are_recovered_brightest_first():
    truth = [(1.0, 0.5, 1.0, -0.7), (1.001, 0.5, 3.0, 0.3)]
    catalogues = [(f, [found(a, d, s * (f / 150e6) ** i) for a, d, s, i in truth]) for f in FREQUENCIES]
    merged = merge_catalogues(catalogues, 10 * ARCSEC)
    for source, (ra, dec, flux, index) in zip(merged, truth[::-1], strict=True):
        assert (source.ra, source.dec) == pytest.approx((ra, dec), abs=1e-12)
        assert source.spectral_terms == pytest.approx((index,))
        assert source.spectrum(np.array(150e6)) == pytest.approx(flux)
        assert source.ra_err == pytest.approx(ARCSEC / np.sqrt(6))


def test_errors_match_the_scatter():
    random = np.random.default_rng(1)
    pulls = []
    for _ in range(400):
        fluxes = (FREQUENCIES / 150e6) ** -0.8 + 0.1 * random.normal(size=6)
        catalogues = [(f, [found(1, 0, s, 0.1)]) for f, s in zip(FREQUENCIES, fluxes, strict=True)]
        (source,) = merge_catalogues(catalogues, ARCSEC)
        flux = (source.reference_frequency / 150e6) ** -0.8
        index = source.spectral_terms[0]
        pulls.append([(source.flux - flux) / source.flux_err, (index + 0.8) / source.spectral_index_err])
    # Three standard errors of a mean and of a deviation over 400 draws.
    assert np.mean(pulls, axis=0) == pytest.approx([0, 0], abs=0.15)
    assert np.std(pulls, axis=0) == pytest.approx([1, 1], abs=0.11)


def test_positions_are_weighted_across_zero_right_ascension():
    catalogues = [(1e8, [found(-ARCSEC, 0, 1)]), (2e8, [found(4 * ARCSEC, 0, 1, position_err=3 * ARCSEC)])]
    (source,) = merge_catalogues(catalogues, 10 * ARCSEC)
    assert (source.ra - 2 * np.pi) / ARCSEC == pytest.approx(-0.5)


def test_neighbours_in_one_catalogue_stay_apart():
    pair = [found(1, 0, 2), found(1, 3 * ARCSEC, 1)]
    merged = merge_catalogues([(1e8, pair), (2e8, pair[::-1])], 10 * ARCSEC)
    assert [source.flux for source in merged] == pytest.approx([2, 1])


def test_no_index_without_two_frequencies():
    assert merge_catalogues([(1e8, [])], ARCSEC) == []
    (lone,) = merge_catalogues([(1e8, []), (2e8, [found(1, 0, 2)])], ARCSEC)
    assert (lone.spectral_terms, lone.reference_frequency, lone.flux) == ((), 2e8, 2)
    (twice,) = merge_catalogues([(1e8, [Source("", 1, 0, 2)]), (1e8, [Source("", 1, 0, 4)])], ARCSEC)
    assert (twice.spectral_terms, twice.flux) == ((), 3)
