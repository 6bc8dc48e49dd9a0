"""Max-min powers for local precoders, against a general solver."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from cellfree_sionna.processing.local_max_min import local_max_min
from tests.support import normal


def network(rng, num_aps, num_users, snr_db, hardening):
    """Maximum ratio on two pilots, with some pairs unserved, and with complex leakage."""
    gain = 10 ** (rng.normal(snr_db, 8, (num_aps, 1, num_users)) / 10)
    sharing = np.equal.outer(*[np.arange(num_users) % 2] * 2)
    mean = np.sqrt(gain * gain / (gain @ sharing + 1)) * sharing
    mean = mean + 0.2 * np.sqrt(gain) * normal(rng, *mean.shape) * ~np.eye(num_users, dtype=bool)
    serving = rng.random((num_aps, num_users, 1)) < 0.7
    serving[0] = True
    return mean * serving, gain / hardening * serving


def sinr(amplitude, mean, variance):
    coherent = np.abs(np.einsum("li,lik->ik", amplitude, mean)) ** 2
    signal = np.diag(coherent)
    return signal / (coherent.sum(0) - signal + np.einsum("li,lik->k", amplitude**2, variance) + 1)


def by_slsqp(mean, variance):
    """The problem is quasi-concave, so a local optimum is the global one."""
    shape = mean.shape[:2]

    def slack(x):
        amplitude = x[1:].reshape(shape)
        return np.append(np.log(sinr(amplitude, mean, variance)) - x[0], 1 - np.sum(amplitude**2, 1))

    start = np.full(shape, shape[1] ** -0.5)
    start = np.append(np.log(sinr(start, mean, variance).min()), start)
    bounds, limits = [(None, None)] + [(1e-9, 1)] * (len(start) - 1), {"type": "ineq", "fun": slack}
    found = minimize(
        lambda x: -x[0], start, method="SLSQP", bounds=bounds, constraints=limits, options={"maxiter": 500}
    )
    assert found.success
    return np.exp(found.x[0])


@pytest.mark.parametrize(("snr_db", "hardening"), [(-15, 1), (0, 1), (0, 20), (20, 4), (20, 50)])
def test_it_is_within_a_percent_of_scipys_solver(snr_db, hardening):
    mean, variance = network(np.random.default_rng(hardening), 6, 5, snr_db, hardening)
    least = sinr(np.sqrt(local_max_min(mean, variance)), mean, variance).min()
    assert least == pytest.approx(by_slsqp(mean, variance), rel=0.01)


@pytest.mark.filterwarnings("error")
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6), st.floats(-40, 60))
def test_it_keeps_the_budgets_and_passes_over_a_user_whom_no_ap_reaches(seed, num_aps, num_users, snr_db):
    mean, variance = network(np.random.default_rng(seed), num_aps, num_users + 1, snr_db, 4)
    mean[..., -1] = 0
    shares = local_max_min(mean, variance)
    assert shares.min() >= 0 and shares.sum(1).max() == pytest.approx(1)
    assert not shares[:, -1].any() and not shares[~variance.any(2)].any()
    assert_allclose(shares[:, :-1], local_max_min(mean[:, :-1, :-1], variance[:, :-1, :-1]))
