"""`decode-first:capacity=`: no link carries more, and the CPU makes good use of what arrives."""

import math
from functools import cache

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellfree_sionna import InputError, Scenario
from cellfree_sionna.numerics.links import Links
from cellfree_sionna.processing.fronthaul import residuals
from cellfree_sionna.processing.fronthaul.carrier import Budget, Fronthaul
from cellfree_sionna.processing.joint_estimation import Samples
from cellfree_sionna.schemes.decode_first.knowledge import Knowledge
from cellfree_sionna.signals.estimates import SoftSymbols
from tests.processing.frames import on_grid, receive
from tests.support import normal, tiny, view_of

_SETTINGS = {
    "block": {},
    "grid": {},
    "genie": {"receiver__csi": "genie"},
    "rician": {"channel__model": "rician", "power__pilot_mw": 20},
}


@cache
def frames(kind, snr_db):
    view, h, x = view_of(tiny(receiver__outer_iterations=1, **_SETTINGS[kind]), snr_db, batch=6)
    return on_grid(view, h, x) if kind == "grid" else view


def bit_errors(view, x, reception):
    sent = view.decode_links(None, view.demapper(x, 1.0, 0.01)).info.numpy() > 0
    return np.sum(reception.bits_hat[-1] != sent)


@settings(max_examples=16, deadline=None, derandomize=True, phases=[Phase.explicit, Phase.generate])
@given(
    kind=st.sampled_from(list(_SETTINGS)),
    snr_db=st.sampled_from([-3.0, 8.0]),
    capacity=st.integers(0, 60) | st.integers(61, 900),
    selector=st.sampled_from(["all", "llsf", "llr-target", "llr-m"]),
    options=st.sampled_from(["requests=0", "requests=1:price=0", "requests=2:bits=1", "requests=2:bits=3"]),
)
@example(kind="block", snr_db=8.0, capacity=1, selector="all", options="requests=1")
@example(kind="grid", snr_db=-3.0, capacity=0, selector="all", options="requests=1:price=0")
@example(kind="block", snr_db=-3.0, capacity=200, selector="llr-target", options="requests=1:price=0")
@example(kind="grid", snr_db=-3.0, capacity=450, selector="llr-target", options="requests=2:price=0")
def test_no_link_carries_more_than_its_capacity(kind, snr_db, capacity, selector, options):
    view = frames(kind, snr_db)
    try:
        _, sent = receive(view, f"decode-first:capacity={capacity}:{options}", selector)
    except InputError as error:
        # Four scores of 9 bits go up, and the list of users comes down.
        assert "selector alone" in str(error) and "llr" in selector and capacity < 4 * 9 + 6
    else:
        assert sent["busiest_ap_bits"].max() <= capacity


@pytest.mark.parametrize("kind", ["block", "grid"])
def test_the_capacity_is_used_and_binds(kind):
    view = frames(kind, -3.0)
    held, free = (
        receive(view, f"decode-first:price=0:requests=1:capacity={capacity}")[1]["busiest_ap_bits"]
        for capacity in (400, 10**6)
    )
    assert 330 < held.max() <= 400 < free.max()


def test_a_selector_that_overruns_the_capacity_is_refused():
    with pytest.raises(InputError, match="selector alone sends more than capacity=5"):
        receive(frames("block", 8.0), "decode-first:capacity=5", "llr-target")


def test_the_cpu_knows_only_what_arrived():
    view = frames("block", -3.0)
    seen, receiver = view.observation, "decode-first:capacity=300:aps=0:requests=1"
    assert not np.any(receive(view, "decode-first:capacity=20")[0].llr)
    # The CPU never gets the APs' estimates, nor a change in the samples that is far below a quantiser's step.
    changes = {"y": seen.y * (1 + 1e-7), "h_hat": 0 * seen.h_hat, "estimator": 0 * seen.estimator}
    usual = receive(view, receiver)[0].llr
    assert np.any(usual) and np.any(changes["y"] != seen.y)
    assert_array_equal(receive(view, receiver, **changes)[0].llr, usual)


def test_a_duplicate_is_asked_for_only_after_the_bits_have_arrived(monkeypatch):
    def receive_with(requests, check):
        monkeypatch.setattr(Knowledge, "drop_duplicate_codewords", check)
        return receive(frames("block", 8.0), f"decode-first:capacity=900:price=0:requests={requests}")[1]

    def doubt_all(known):
        return known._replace(missing=tf.ones_like(known.missing))

    trusting = receive_with(0, lambda known: known)["fronthaul_bits"]
    assert_array_equal(receive_with(0, doubt_all)["fronthaul_bits"], trusting)
    assert (receive_with(1, doubt_all)["fronthaul_bits"] > trusting).all()


def test_estimates_that_do_not_follow_from_the_pilots_are_sent_or_refused():
    view = frames("block", 8.0)
    # Only the first frame has estimates of its own.
    own = view.observation.h_hat * np.array([-1, 1, 1, 1, 1, 1])[:, None, None, None]
    exact, _ = receive(view, "centralized-ic", h_hat=own)
    fine, sent = receive(view, "centralized-ic:bits=12", h_hat=own)
    assert_allclose(fine.llr, exact.llr, rtol=0.05, atol=0.5)
    further_bits = sent["fronthaul_bits"] - receive(view, "centralized-ic:bits=12")[1]["fronthaul_bits"]
    assert further_bits[0] > 2 * 14 * own[0].shape.num_elements() and not further_bits[1:].any()
    with pytest.raises(InputError, match="ignore the estimates of your channel layer"):
        receive(view, "decode-first:capacity=900", h_hat=own)


def test_it_beats_jed_on_as_many_bits_per_ap():
    view, _, x = view_of(Scenario.load("small", {"receiver.combiner": "l-mmse"}), 0.0, batch=30)
    theirs, sent = receive(view, "jed:bits=2")
    ours, _ = receive(view, f"decode-first:requests=1:capacity={sent['busiest_ap_bits'].max()}")
    assert 0 < bit_errors(view, x, ours) < 0.7 * bit_errors(view, x, theirs)


@given(st.integers(0, 9999), st.integers(0, 60))
def test_a_budget_takes_the_longest_list_that_fits(seed, capacity):
    rng = np.random.default_rng(seed)
    among, cost, priority = rng.random(7) < 0.8, rng.integers(0, 20, 7).astype(float), rng.random(7)
    wanted, expected = among & (rng.random(7) < 0.7), []
    order = [user for user in np.argsort(-priority) if wanted[user]]
    for number in range(1, len(order) + 1):
        naming = sum(math.ceil(math.log2(n)) for n in (among.sum() + 1, math.comb(among.sum(), number)))
        expected = order[:number] if cost[order[:number]].sum() + naming <= capacity else expected
    arguments = (tf.constant(part[None, None]) for part in (wanted, among, cost, priority))
    chosen = Budget(Fronthaul(1, 1), capacity).affordable(*arguments)
    assert set(np.flatnonzero(chosen)) == set(expected)


def test_a_description_in_two_steps_has_the_distortion_that_it_states():
    rng, fronthaul = np.random.default_rng(0), Fronthaul(1, 1)
    root = normal(rng, 3, 3) * 3
    y, covariance = (tf.constant(m[None, None]) for m in (root @ normal(rng, 3, 8000), root @ root.conj().T))
    held = residuals.Description.empty(y)
    for bits in ([0, 1, 2], [1, 2, 2]):
        unknown = held.error_covariance(covariance)
        wanted = normal(rng, 1, 1, 3, 3)
        directions = residuals.directions_for(tf.matmul(wanted, wanted, adjoint_b=True), unknown)
        held = residuals.send_directions(fronthaul, y, held, unknown, directions, tf.constant([[bits]]))
    transform, z = (part[0, 0].numpy() for part in held.at_unit_noise())
    distortion = z - transform @ y[0, 0].numpy()
    total = distortion @ distortion.conj().T / 8000 + transform @ transform.conj().T
    assert_allclose(total, np.eye(3), atol=0.1)
    assert fronthaul.traffic.up == 8 * 2 * 8000 + 5 * 10


def test_a_wrong_soft_symbol_does_not_confirm_itself_through_the_gains():
    rng, (batch, rows, users, symbols) = np.random.default_rng(0), (20, 30, 3, 64)
    prior, error = (0.15 * normal(rng, batch, rows, users) for _ in range(2))
    x = (rng.choice([-1, 1], (2, batch, users, symbols)).T @ [1, 1j]).T / np.sqrt(2)
    z = (prior + error) @ x + normal(rng, batch, rows, symbols)
    wrong = rng.random(x.shape) < 0.05
    soft = SoftSymbols(tf.constant(np.where(wrong, 1j * x, x)), tf.zeros(x.shape, tf.float64))
    samples = Samples(
        tf.constant(z), tf.constant(prior), tf.fill(prior.shape, tf.constant(0.15**2, tf.float64))
    )
    _, estimate = samples.detect(samples.start(), soft, Links.of(tf.ones([batch, 1, users], tf.bool)))
    turned = np.reshape(estimate.z / estimate.gain, x.shape) / x
    # Without the correction, the wrong symbols' estimates would lean towards 1j by 0.25.
    assert abs(turned[wrong].mean().imag) < 0.1
    misfit = np.abs(estimate.z - estimate.gain * x.reshape(-1, symbols)) ** 2 / estimate.variance
    assert np.mean(misfit) == pytest.approx(1, abs=0.1)
