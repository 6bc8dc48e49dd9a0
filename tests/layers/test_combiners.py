import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sionna.phy.mimo import lmmse_equalizer

from cellfree_sionna import CellFreeChannel, LocalMMSECombiner, LSFDCombiner, SoftMMSEDemapper, SoftSymbols
from tests.support import random_frame, tiny, view_of


def test_one_ap_is_sionnas_lmmse_equalizer(double):
    frame = random_frame(batch=1, aps=1, antennas=4, users=3, symbols=1)
    power, estimate = frame["power"][0], LocalMMSECombiner()(**frame).alone()
    noise = np.einsum("k,kmn->mn", power, frame["error_covariance"][0, 0]) + frame["no"] * np.eye(4)
    x_hat, variance = lmmse_equalizer(frame["y"][0, 0, :, 0], frame["h_hat"][0, 0] * np.sqrt(power), noise)
    assert_allclose((estimate.z / estimate.gain)[:, 0], x_hat, rtol=1e-9)
    assert_allclose(1 / estimate.sinr(), variance, rtol=1e-9)


@pytest.mark.parametrize("combiner", ["lp-mmse", "l-mmse", "mr"])
@given(seed=st.integers(0, 999), aps=st.integers(1, 4), antennas=st.integers(1, 3), users=st.integers(1, 5))
def test_filters_equal_a_plain_loop(combiner, seed, aps, antennas, users):
    frame = random_frame(seed, 2, aps, antennas, users)
    v = np.random.default_rng(seed).random((2, aps, users))
    estimate = LocalMMSECombiner(combiner, precision="double")(**frame, symbol_variance=v).alone()
    for row, (b, ap, user) in enumerate(np.argwhere(frame["serving"])):
        power, among = frame["power"][b], frame["serving"][b, ap] | (combiner == "l-mmse")
        h, errors = (
            frame["h_hat"][b, ap] * np.sqrt(power),
            frame["error_covariance"][b, ap] * power[:, None, None],
        )
        matrix = h * (v[b, ap] * among) @ h.conj().T + errors[among].sum(0) + frame["no"] * np.eye(antennas)
        w = h[:, user] if combiner == "mr" else np.linalg.solve(matrix, h[:, user])
        gains = w.conj() @ h
        noise = (w.conj() @ errors.sum(0) @ w + frame["no"] * w.conj() @ w).real
        assert_allclose(
            estimate.z[row] / estimate.gain[row], w.conj() @ frame["y"][b, ap] / gains[user], rtol=1e-7
        )
        sinr = abs(gains[user]) ** 2 / (np.sum(abs(np.delete(gains, user)) ** 2) + noise)
        assert_allclose(estimate.sinr()[row], sinr, rtol=1e-7)


@given(seed=st.integers(0, 999), scale=st.sampled_from([1e-14, 1.0, 1e6]))
def test_relabelling_users_and_changing_units_change_nothing(seed, scale):
    def llr(frame):
        return SoftMMSEDemapper()(*LSFDCombiner("adaptive")(LocalMMSECombiner()(**frame)).cancel()).numpy()

    frame, order = random_frame(seed), np.random.default_rng(seed).permutation(4)
    other = {
        "y": frame["y"] * scale**0.5,
        "h_hat": frame["h_hat"][..., order] * scale**0.5,
        "error_covariance": frame["error_covariance"][:, :, order] * scale,
        "serving": frame["serving"][..., order],
        "power": frame["power"][:, order],
        "no": frame["no"] * scale,
    }
    assert_allclose(llr(other), llr(frame)[:, order], atol=1e-3, rtol=1e-3)


def test_the_stated_variance_is_the_measured_one():
    view, _, x = view_of(tiny(), batch=1500, selector="llsf:aps_per_user=2")
    rng = np.random.default_rng(0)
    # A decoder that knows a random half of the symbols, and nothing of the rest
    known = rng.random(x.shape) < 0.5
    soft = SoftSymbols(x * known, (~known).astype(np.float32))
    combined = view.local.combine(view.lsfd_weights)
    for estimate in (combined.cancel(), combined.cancel(soft)):
        ratio = np.abs(estimate.z - estimate.gain * x) ** 2 / estimate.variance
        assert np.mean(ratio) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("csi", ["estimated", "genie"])
@pytest.mark.parametrize(("combiner", "antennas"), [("lp-mmse", 4), ("l-mmse", 3), ("mr", 1)])
def test_the_kernel_gives_tensorflows_moments(combiner, antennas, csi):
    scenario = tiny(network__num_ap_antennas=antennas, receiver__csi=csi)
    view, _, _ = view_of(scenario, batch=2, selector="llsf")
    plain, compiled = (
        LSFDCombiner(num_draws=21, compiled=flag).moments(
            LocalMMSECombiner(combiner), view.observation, view.serving, 5
        )
        for flag in (False, True)
    )
    for ours, theirs in zip(compiled[1:], plain[1:], strict=True):
        assert_allclose(ours, theirs, rtol=2e-3, atol=1e-4 * np.abs(theirs).max())


def test_drawn_moments_are_those_of_the_channel_layer():
    channel, combiner = CellFreeChannel(tiny()), LocalMMSECombiner()
    deployment, serving = channel.deploy(seed=1), np.ones((1, 5, 4), bool)
    one, _ = channel(np.ones((1, 4, 1)), deployment, 5.0)
    many, h = channel(np.ones((6000, 4, 1)), deployment, 5.0)
    lsfd = LSFDCombiner(num_draws=6000, compiled=True)
    drawn = lsfd.moments(combiner, one, serving, seed=2)
    sent = lsfd.moments_from_draws(
        combiner, h[:, None], many.h_hat[:, None], one.error_covariance, serving, one.power
    )
    assert_allclose(drawn.mean, sent.mean, atol=0.03)
    assert_allclose(drawn.variance, sent.variance, rtol=0.15)
    assert_allclose(drawn.noise, sent.noise, rtol=0.1)
