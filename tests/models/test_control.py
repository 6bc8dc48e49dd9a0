"""Optimised uplink powers, and pilots of their own power, in a link."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellfree_sionna import CellFreeChannel, CellFreeLink, LocalMMSECombiner, LSFDCombiner, run_study
from tests.support import tiny


@pytest.mark.parametrize("receiver", ["soft-ic", "centralized-ic"])
def test_max_min_evens_out_the_rates_and_keeps_the_pilots_and_the_links(receiver):
    usual, fair = (
        CellFreeLink(tiny(power__control=control, power__exponent=0), "llr-target", receiver, "fast").details(
            30, 10.0, seed=1
        )
        for control in ("fractional", "max-min")
    )
    assert_array_equal(fair.serving, usual.serving)
    assert_array_equal(fair.observation.h_hat, usual.observation.h_hat)
    assert_array_equal(fair.observation.pilot_power, usual.observation.power)
    assert_allclose(np.max(fair.observation.power, 1), np.max(usual.observation.power, 1), rtol=1e-5)
    assert np.min(fair.se, 1).mean() > np.min(usual.se, 1).mean()
    assert np.std(fair.se, 1).mean() < 0.6 * np.std(usual.se, 1).mean()


def test_a_study_with_sum_se_has_a_higher_mean_se(tmp_path):
    usual, greedy = (
        run_study(
            tiny(power__control=control), tmp_path / control, "llsf", "lsfd", 10, 10
        ).final.se_mean.item()
        for control in ("fractional", "sum-se")
    )
    assert greedy > 1.03 * usual


@pytest.mark.parametrize("changes", [{}, {"channel__model": "rician"}])
def test_pilots_of_their_own_power(changes):
    x, serving = np.ones((2, 4, 8), complex), np.ones((2, 5, 4), bool)
    split, _ = CellFreeChannel(tiny(power__pilot_mw=100, **changes))(x, seed=1)
    full, _ = CellFreeChannel(tiny(power__exponent=0, **changes))(x, seed=1)
    usual, _ = CellFreeChannel(tiny(**changes))(x, seed=1)
    assert_allclose(split.h_hat, full.h_hat, rtol=1e-4)
    assert_array_equal(split.y, usual.y)
    kernel, plain = (
        LSFDCombiner(compiled=compiled).moments(LocalMMSECombiner(), split, serving, 1)
        for compiled in (True, False)
    )
    assert_allclose(kernel.mean, plain.mean, atol=2e-3)
    assert_allclose(kernel.variance, plain.variance, rtol=1e-2, atol=1e-4)
