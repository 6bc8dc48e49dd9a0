"""The APs' budgets under selectors that follow the frame."""

import warnings

import numpy as np
import pytest

from cellfree_sionna import CellFreeLink, CellFreePrecoder, Scenario


def mean_share_of_budget(selector):
    """Of the APs that serve somebody, with maximum ratio."""
    link = CellFreeLink(Scenario.load("small", {"frame.direction": "downlink"}), selector, "mr", "fast")
    details, precoder = link.details(60, seed=1), CellFreePrecoder("mr", 240, compiled=True)
    seen = details.observation
    moments = precoder.moments(seen, details.serving, seed=3)
    power = precoder.allocate(moments, seen.gain, ap_power=1.0)
    vectors = precoder(seen.h_hat, seen.error_covariance, moments, power, ap_power=1.0)
    return np.sum(np.abs(vectors) ** 2, (2, 3))[np.any(details.serving, 2)].mean()


def test_links_that_last_keep_the_budget_without_a_warning():
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert mean_share_of_budget("llsf") == pytest.approx(1, abs=0.08)


def test_links_that_follow_the_fading_miss_the_budget_with_a_warning():
    with pytest.warns(UserWarning, match="llr-m follow each frame's fading"):
        assert mean_share_of_budget("llr-m") > 1.15
