import numpy as np
import pytest

from distimg.kernels.filterbank import FilterBank, correlate

BANKS = [
    FilterBank(8),
    FilterBank(7, 4),
    FilterBank(8, real=True),
    FilterBank(5, 1, real=True),
    FilterBank(1),
]


def noise(shape, real):
    values = np.random.default_rng(0).standard_normal((2, *shape))
    return values[0] if real else (values[0] + 1j * values[1]) / np.sqrt(2)


@pytest.mark.parametrize("bank", BANKS)
def test_equals_mixing_and_filtering_each_channel(bank):
    samples = noise((2, bank.span(5) + bank.step - 1), bank.real)
    filters = bank.prototype() * np.exp(-2j * np.pi * np.outer(bank.centres, np.arange(bank.span(1))))
    direct = [samples[:, n * bank.step :][:, : bank.span(1)] @ filters.T for n in range(5)]
    np.testing.assert_allclose(bank.channelise(samples), np.stack(direct, axis=1), atol=1e-12)


@pytest.mark.parametrize("bank", BANKS)
def test_white_noise_keeps_its_variance(bank):
    spectra = bank.channelise(noise((bank.span(20000),), bank.real))
    np.testing.assert_allclose(np.mean(np.abs(spectra) ** 2, axis=0), 1, atol=5 / np.sqrt(20000))


def test_a_tone_at_a_channel_edge_stays_out_of_the_other_channels():
    bank = FilterBank(32)
    tone = np.exp(2j * np.pi * bank.centres[10:12].mean() * np.arange(bank.span(1)))
    power = np.abs(bank.channelise(tone)[0]) ** 2
    assert np.delete(power, [10, 11]).max() < 1e-7 * power[10]


def test_single_precision_is_kept():
    assert FilterBank(4, real=True).channelise(np.ones(100, np.float32)).dtype == np.complex64


def test_correlate_sums_outer_products():
    spectra = noise((2, 3, 10, 4), real=False)
    np.testing.assert_allclose(correlate(spectra), np.einsum("hitf,hjtf->fhij", spectra, spectra.conj()))
