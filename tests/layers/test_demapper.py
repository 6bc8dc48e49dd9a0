import numpy as np
import pytest
from numpy.testing import assert_allclose
from sionna.phy.mapping import Constellation, Demapper

from cellfree_sionna import SoftMMSEDemapper
from tests.support import normal

EIGHT_PSK = np.exp(2j * np.pi * np.arange(8) / 8)


def constellation(bits):
    return Constellation("custom", 3, points=EIGHT_PSK) if bits == 3 else Constellation("qam", bits)


@pytest.mark.parametrize("bits", [2, 3, 4, 6])
def test_it_is_sionnas_demapper_less_the_prior(double, bits):
    rng = np.random.default_rng(bits)
    z, gain, variance = normal(rng, 3, 7), normal(rng, 3, 1), rng.uniform(0.1, 1, (3, 7))
    prior = 3 * rng.normal(size=(3, 7, bits))
    theirs = Demapper("app", constellation=constellation(bits))(z / gain, variance / np.abs(gain) ** 2, prior)
    ours = SoftMMSEDemapper(constellation(bits))(z, gain, variance, prior.reshape(3, -1))
    assert_allclose(ours, theirs - prior.reshape(3, -1), atol=1e-8)


@pytest.mark.parametrize("bits", [2, 4])
def test_soft_symbols_are_the_moments_over_all_points(double, bits):
    llr, points = 2 * np.random.default_rng(0).normal(size=(5, bits)), constellation(bits)().numpy()
    labels = np.arange(2**bits)[:, None] >> np.arange(bits)[::-1] & 1
    probability = np.prod(1 / (1 + np.exp(-llr[:, None] * (2 * labels - 1))), 2)
    soft, mean = SoftMMSEDemapper(bits).soft_symbols(llr.ravel()), probability @ points
    assert_allclose(soft.mean, mean, atol=1e-12)
    assert_allclose(soft.variance, probability @ np.abs(points) ** 2 - np.abs(mean) ** 2, atol=1e-12)


def test_soft_symbols_take_any_number_of_leading_axes():
    llr, demapper = np.random.default_rng(0).normal(size=(2, 1, 3, 1, 2, 8)), SoftMMSEDemapper(4)
    for many, one in zip(demapper.soft_symbols(llr), demapper.soft_symbols(llr.reshape(12, 8)), strict=True):
        assert_allclose(many, np.reshape(one, (2, 1, 3, 1, 2, 2)), atol=1e-6)
