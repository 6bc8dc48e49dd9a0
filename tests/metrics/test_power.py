"""Power control and the downlink's SE, against the textbook's code and against closed forms."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cellfree_sionna import CellFreePrecoder, InputError, control_power, downlink_spectral_efficiency
from cellfree_sionna.processing.power_control import uplink_powers
from cellfree_sionna.signals.coupling import Coupling
from tests.support import normal, reference

NAMES = {"mmse": "mmse", "pmmse": "p-mmse", "przf": "p-rzf", "lmmse": "l-mmse", "lpmmse": "lp-mmse"}
EXACT = {"rtol": 1e-6, "atol": 1e-9}


@pytest.fixture(params=["6aps_5users", "8aps_9users"])
def book(request, double):
    book = reference(f"power_downlink_{request.param}.npz")
    book.gain = 10 ** (book.gain_over_noise_db / 10)
    book.draws = book.h.astype(complex), book.h_hat.astype(complex), book.error_covariance
    return book


def downlink(book, precoder, serving=None, **options):
    sizes = {"num_pilots": book.num_pilots, "coherence_length": book.coherence_length}
    options |= {"gain": book.gain, "ap_power": book.ap_power_mw, "precoder": precoder}
    serving = book.serving if serving is None else serving
    return downlink_spectral_efficiency(*book.draws, serving, book.power_mw, **sizes, **options)


def moments_of(book, layer):
    h, h_hat, error = book.draws
    return layer.moments_from_draws(
        h[:, None], h_hat[:, None], error[None], book.serving[None], book.power_mw
    )


def uplink_se(book, operation, power):
    b, c, noise = (getattr(book, f"ul_{operation}_{name}")[0] for name in ("b", "c", "noise"))
    return (1 - book.num_pilots / book.coherence_length) * np.log2(1 + power * b / (c @ power + noise))


@pytest.mark.parametrize("name", NAMES)
def test_the_downlinks_se_and_powers_are_the_textbooks(book, name):
    assert_allclose(downlink(book, NAMES[name]), getattr(book, f"dl_se_{name}"), **EXACT)
    if hasattr(book, f"dl_genie_se_{name}"):
        assert_allclose(
            downlink(book, NAMES[name], genie=True), getattr(book, f"dl_genie_se_{name}"), **EXACT
        )
    if hasattr(book, f"dl_all_aps_se_{name}"):
        found = downlink(book, NAMES[name], np.ones_like(book.serving))
        assert_allclose(found, getattr(book, f"dl_all_aps_se_{name}"), **EXACT)
    layer = CellFreePrecoder(NAMES[name])
    power = layer.allocate(moments_of(book, layer), book.gain[None], book.ap_power_mw)[0]
    assert_allclose(power, getattr(book, f"dl_power_{name}", book.dl_power_distributed), **EXACT)


def test_mr_has_the_closed_form_within_the_sampling_error(book):
    """Fresh draws from the stored covariances, of which there may be many."""
    rng, size = np.random.default_rng(0), book.covariance.shape[2]
    h = np.linalg.cholesky(book.covariance) @ normal(rng, 20_000, *book.covariance.shape[:3], 1)
    sharing, energy = np.equal.outer(book.pilot, book.pilot), book.num_pilots * book.power_mw
    noise = normal(rng, *h.shape)[:, :, sharing.argmax(1)]
    received = energy**0.5 * np.einsum("ki,dlinx->dlknx", sharing, h) + noise
    psi = energy * np.einsum("ki,linm->lknm", sharing, book.covariance) + np.eye(size)
    h_hat = energy**0.5 * book.covariance @ np.linalg.inv(psi) @ received
    # The textbook's genie has the stored draws, but the exact norms.
    assert_allclose(downlink(book, "mr", genie=True), book.dl_genie_se_mr, rtol=0.08)
    book.draws = h[..., 0].swapaxes(2, 3), h_hat[..., 0].swapaxes(2, 3), book.error_covariance
    assert_allclose(downlink(book, "mr"), book.dl_se_mr, rtol=0.025)


def test_the_other_allocations_are_the_textbooks(book):
    layer, budget = CellFreePrecoder("p-mmse"), book.ap_power_mw
    arguments = moments_of(book, layer), book.gain[None], budget
    fair = layer.allocate(*arguments, "max-min")[0]
    assert_allclose(fair, book.dl_centralized_maxmin_tight_power, **EXACT)
    assert_allclose(downlink(book, "p-mmse", allocation=fair), book.dl_centralized_maxmin_tight_se, **EXACT)
    assert_allclose(downlink(book, "p-mmse", allocation="equal"), book.dl_centralized_equal_se, **EXACT)
    for (exponent, share), power in zip(
        book.dl_centralized_exponents, book.dl_centralized_fractional_power, strict=True
    ):
        assert_allclose(
            layer.allocate(*arguments, exponent=exponent, share_exponent=share)[0], power, **EXACT
        )
    local = CellFreePrecoder("lp-mmse")
    found = local.allocate(moments_of(book, local), book.gain[None], budget, exponent=-0.5)
    assert_allclose(found[0], book.dl_distributed_fractional_power[1], **EXACT)


@pytest.mark.filterwarnings("ignore:The max-min powers are fitted")
@pytest.mark.parametrize(("operation", "combiner"), [("centralized", "p-mmse"), ("distributed", "lp-mmse")])
def test_uplink_powers_are_the_textbooks(book, operation, combiner):
    arguments = *book.draws, book.serving, book.power_mw
    power = control_power(*arguments, combiner=combiner).numpy()
    assert_allclose(power, getattr(book, f"ul_{operation}_maxmin_tight_power"), **EXACT)
    assert_allclose(
        uplink_se(book, operation, power), getattr(book, f"ul_{operation}_maxmin_tight_se"), **EXACT
    )
    power = control_power(*arguments, combiner=combiner, goal="sum-se").numpy()
    assert power.min() >= 0 and power.max() <= book.power_mw * (1 + 1e-12)
    assert (
        uplink_se(book, operation, power).sum() >= getattr(book, f"ul_{operation}_sumse_se")[1].sum() - 0.02
    )


@given(st.integers(0, 10**6), st.integers(1, 7), st.floats(-3, 5))
def test_max_min_reaches_the_spectral_radius_and_sum_se_never_loses(seed, users, log_snr):
    rng = np.random.default_rng(seed)
    gains = normal(rng, 1, users, users) * rng.lognormal(0, 2, users)
    noise, most = rng.lognormal(-log_snr * 2.3, 1, (1, users)), rng.uniform(0.1, 3, (1, users))
    coupling = Coupling(*map(tf.constant, (gains, rng.random((1, users, users)), noise)))
    signal, interference = np.abs(coupling.gain[0]) ** 2, coupling.interference[0].numpy()
    matrices = ((interference + np.outer(noise, row)) / signal[:, None] for row in np.diag(1 / most[0]))
    best = 1 / max(np.abs(np.linalg.eigvals(matrix)).max() for matrix in matrices)
    fair, greedy = (uplink_powers(goal, coupling, tf.constant(most)) for goal in ("max-min", "sum-se"))
    assert_allclose(coupling.sinr(fair), best, rtol=1e-6)
    assert np.all(fair <= most) and np.all(greedy <= most)
    assert np.log1p(coupling.sinr(greedy)).sum() >= np.log1p(coupling.sinr(most)).sum() - 1e-9


def draws(users=4):
    rng = np.random.default_rng(1)
    h = normal(rng, 50, 3, 2, users) * rng.lognormal(0, 1, (3, 1, users))
    return h, np.ones((3, users), bool)


@pytest.mark.filterwarnings("ignore:The max-min powers are fitted")
@pytest.mark.parametrize("combiner", ["l-mmse", "mmse"])
@pytest.mark.parametrize("goal", ["max-min", "sum-se"])
def test_a_user_whom_no_ap_hears_changes_nothing_for_the_others(double, combiner, goal):
    h, serving = draws()
    h[..., 3] = 0
    found = control_power(h, h, None, serving, 10.0, combiner=combiner, goal=goal)
    alone = control_power(h[..., :3], h[..., :3], None, serving[:, :3], 10.0, combiner=combiner, goal=goal)
    assert_allclose(found, [*alone, 0], rtol=1e-3, atol=1e-3)
    assert np.max(found) == pytest.approx(10)


def test_an_unheard_user_does_not_drag_down_the_downlinks_max_min(double):
    h, serving = draws()
    h[..., 3] = 0
    # With each realization in both halves, the scoring repeats the fit.
    h = np.concatenate([h, h])
    options = {
        "ap_power": 5,
        "num_pilots": 1,
        "coherence_length": 10,
        "precoder": "mmse",
        "allocation": "max-min",
    }
    se = downlink_spectral_efficiency(h, h, None, serving, 1.0, gain=np.mean(abs(h) ** 2, (0, 2)), **options)
    assert se[3] == 0 and se[0] > 1
    assert_allclose(se[:3], se[0], rtol=1e-6)


def test_max_min_on_given_realizations_does_not_flatter(double):
    h = normal(np.random.default_rng(0), 40, 8, 1, 8)
    own_ap, sizes = np.eye(8, dtype=bool), {"ap_power": 1.0, "num_pilots": 0, "coherence_length": 1}
    with pytest.warns(UserWarning, match="fitted to only 40 realizations"):
        control_power(h, h, None, own_ap, 1.0, combiner="mr")
    options = sizes | {"gain": np.ones((8, 8)), "precoder": "centralized-mr", "allocation": "max-min"}
    se = downlink_spectral_efficiency(h, h, None, own_ap, 1.0, **options)
    # By symmetry the optimum is full power, with a signal of 1 over 8 interferers and the noise.
    assert np.min(se) < 0.9 * np.log2(1 + 1 / 9) < np.max(se)


@pytest.mark.parametrize(("precoder", "shape"), [("l-mmse", (3, 4)), ("p-rzf", (4,))])
def test_gradients_reach_the_powers(double, precoder, shape):
    (h, serving), rng = draws(), np.random.default_rng(2)
    options = {"gain": 1.0 * serving, "ap_power": 2.0, "num_pilots": 1, "coherence_length": 10}

    def total(power):
        se = downlink_spectral_efficiency(
            h, h, 0.1, serving, 1.0, precoder=precoder, allocation=power, **options
        )
        return tf.reduce_sum(se)

    power, step = tf.Variable(rng.uniform(0.2, 2, shape)), rng.normal(size=shape) * 1e-6
    with tf.GradientTape() as tape:
        value = total(power)
    assert_allclose(np.sum(tape.gradient(value, power) * step), total(power + step) - value, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"goal": "fair"}, "goal"),
        ({"combiner": "zf"}, "combiner"),
        ({"max_power": -1.0}, "max_power"),
        ({"max_power": [1.0, 2.0]}, "max_power"),
        ({"max_power": np.nan}, "max_power"),
    ],
)
def test_bad_input_is_named(change, cause):
    h, serving = draws()
    with pytest.raises(InputError, match=cause):
        control_power(h, h, None, serving, **{"max_power": 1.0} | change)
