"""A user's own precoding vectors and powers in a link, and the downlink's own channel."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cellfree_sionna import CellFreeChannel, CellFreeLink, CellFreePrecoder, InputError, run_study
from tests.support import tiny

#: Five APs hear one user as strongly as the noise.
ONE_USER = {"network__gains_db": np.zeros((5, 1)), "network__gains_unit": "db", "network__num_users": 1}
ONE_USER |= {"network__over_noise": True, "receiver__csi": "genie"}


def downlink(**changes):
    return tiny(frame__direction="downlink", **changes)


class Own(CellFreePrecoder):
    def __init__(self, vectors, name="mr", num_draws=20):
        super().__init__(name, num_draws)
        self._vectors = vectors

    def precoding_vectors(self, h_hat, error_covariance, serving):
        return self._vectors(h_hat)


@keras.saving.register_keras_serializable("tests")
class Learnt(CellFreePrecoder):
    def __init__(self, **kwargs):
        super().__init__("mr", 20, **kwargs)
        self.exponent = self.add_weight(shape=(), initializer=keras.initializers.Constant(0.5))
        self.loading = self.add_weight(shape=(), initializer="zeros")

    def precoding_vectors(self, h_hat, error_covariance, serving):
        return h_hat / tf.cast(1 + self.loading * tf.abs(h_hat), h_hat.dtype)

    def allocate(self, moments, gain, ap_power, **options):
        weight = tf.cast(moments.norm > 0, gain.dtype) * (gain + 1e-20) ** self.exponent
        return ap_power[:, None, None] * tf.math.divide_no_nan(weight, tf.reduce_sum(weight, 2, True))


def details(precoder=None, receiver=None, channel=None, scenario=None, **options):
    link = CellFreeLink(scenario or downlink(), "llsf", receiver, "fast", precoder=precoder, channel=channel)
    return link.details(3, 5.0, seed=1, **options)


@pytest.mark.parametrize("name", ["mr", "centralized-mr"])
def test_the_estimates_themselves_are_maximum_ratio_at_any_scale(name):
    class Same(Own):
        def allocate(self, *arguments, **options):
            return super().allocate(*arguments, **options)

    own, stock = details(Same(lambda h_hat: 7 * h_hat, name)), details(receiver=name)
    assert_allclose(own.se, stock.se, rtol=1e-3)
    assert_allclose(own.llr, stock.llr, rtol=1e-2, atol=1e-2)


@pytest.fixture(scope="module")
def drop():
    channel = CellFreeChannel(tiny(network__num_aps=2, network__num_ap_antennas=1))
    return channel(np.ones((1, 4, 1)), channel.deploy(seed=0), 5.0, seed=0)[0], channel


@settings(max_examples=5)
@given(
    st.sampled_from(["mr", "mmse"]),
    st.sampled_from([-4, -2, -1, 0, 3]),
    st.floats(-3, 30),
    st.integers(0, 99),
)
def test_no_ap_exceeds_its_budget_whatever_the_user_returns(drop, name, exponent, log_power, seed):
    """With a negative exponent the vectors have no mean energy. The mean is over 200 sets of statistics."""
    (first, channel), rng = drop, np.random.default_rng(seed)
    layer = Own(lambda h: h * tf.cast((tf.abs(h) + 1e-3) ** exponent, h.dtype), name, 60)
    seen, _ = channel(np.ones((200, 4, 1)), first.deployment, 5.0, seed=seed)
    serving = np.broadcast_to(rng.random((2, 4)) < 0.8, (200, 2, 4))
    moments = layer.moments(seen, serving, seed)
    power = 10**log_power * rng.random(4 if layer.centralized else (2, 4))
    others = tf.stack([tf.roll(seen.h_hat, shift, 0) for shift in range(200)])
    w = layer.for_draws(others, seen.error_covariance, moments, power, 2.0).numpy()
    assert np.all(np.mean(np.sum(abs(w) ** 2, (3, 4)), (0, 1)) < 2.0 * 1.15)
    assert not w[:, :, :, 0][:, ~serving].any()


def test_its_weights_get_gradients_and_are_saved_and_studied(tmp_path):
    layer, scenario = Learnt(), downlink()
    link = CellFreeLink(scenario, "llsf", decoder="fast", precoder=layer)
    assert len(link.trainable_weights) == 2

    def mean_se():
        return tf.reduce_mean(link.details(2, 5.0, seed=1).se)

    with tf.GradientTape() as tape:
        before = mean_se()
    slope = np.sum(tape.gradient(before, link.trainable_weights))
    for weight in layer.weights:
        weight.assign_add(0.003)
    after = mean_se()
    assert float(after - before) == pytest.approx(0.003 * slope, rel=0.1)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert_allclose(np.mean(loaded.details(2, 5.0, seed=1).se), after, rtol=1e-5)
    study = run_study({"learnt": link}, tmp_path / "study", snr_db=5.0, trials=1)
    assert_allclose(study.se.se, link.details(1, 5.0, seed=[0, 0]).se[0], rtol=1e-3)


def test_the_se_follows_vectors_that_use_the_other_aps_estimates():
    """All APs share a random sign, so the mean gain is lost and their fading is far from independent."""

    def vectors(h_hat):
        return h_hat * tf.cast(1 + 2 * tf.sign(tf.math.real(h_hat[:, 1:2, :1])), h_hat.dtype)

    scenario = downlink(**ONE_USER)
    se = CellFreeLink(scenario, "all", precoder=Own(vectors, num_draws=400)).details(2, seed=0).se
    # The factor is 3 or −1, with a mean square of 5. Five APs have two antennas each.
    mean, power = 10, (10**2 + 10) * 5
    assert_allclose(se, 32 / 34 * np.log2(1 + mean**2 / (power - mean**2)), rtol=0.35)


def test_calibration_errors_have_the_closed_form_of_maximum_ratio():
    scenario = downlink(receiver__moment_draws=400, hardware__calibration_deg=40, **ONE_USER)
    se = CellFreeLink(scenario, "all", "mr", "fast").details(8, seed=0).se
    # Each AP's gain is a Gamma(2) variable, with the mean 2 and the mean square 6, times its phasor.
    kept, link_power = 4 * np.exp(-(np.radians(40) ** 2)), 200 / 2
    sinr = 25 * kept / (5 * (6 - kept) + 1 / link_power)
    assert np.mean(se) == pytest.approx(32 / 34 * np.log2(1 + sinr), rel=0.03)


def test_the_data_pass_through_a_users_downlink_channel():
    class Opposite(CellFreeChannel):
        def downlink_channel(self, h, seed):
            return -h

    usual, opposite = (details(None, "mr:gain=genie", channel) for channel in (None, Opposite(downlink())))
    assert_allclose(opposite.se, usual.se, rtol=1e-5)
    assert_array_equal(opposite.observation.h_hat, usual.observation.h_hat)
    assert not np.allclose(opposite.llr, usual.llr, atol=0.1)


def test_local_max_min_nears_the_closed_forms_optimum_and_is_stated_truly():
    from cellfree_sionna.processing.local_max_min import local_max_min

    class Watched(CellFreePrecoder):
        def allocate(self, *arguments, **options):
            found.append(super().allocate(*arguments, **options))
            return found[-1]

    found, sizes = [], {"network__num_aps": 16, "network__num_users": 8, "frame__num_pilots": 4}
    scenario = downlink(network__num_ap_antennas=1, power__exponent=0, **sizes)
    link = CellFreeLink(scenario, "all", "mr:power=max-min", "fast", precoder=Watched("mr"))
    result, ratios = link.details(3, seed=0), []
    seen = result.observation
    for gain, pilot, power, stated in zip(
        *map(np.array, (seen.gain, seen.pilot, found[-1], result.se)), strict=True
    ):
        sharing = np.equal.outer(pilot, pilot)
        estimated = 400 * gain.astype(float) ** 2 / (400 * gain @ sharing + 1)
        mean, variance = np.sqrt(200 * estimated)[:, None] * sharing, np.tile(200 * gain[:, None], (1, 8, 1))

        def worst_se(shares, mean=mean, variance=variance):
            coherent = np.einsum("li,lik->ik", np.sqrt(shares), mean) ** 2
            total = coherent.sum(0) + np.einsum("li,lik->k", shares, variance) + 1
            return 32 / 36 * np.log2(total / (total - np.diag(coherent))).min()

        true = worst_se(power / 200)
        ratios.append([true / worst_se(local_max_min(mean, variance)), stated.min() / true])
    of_optimum, of_truth = np.mean(ratios, 0)
    assert 0.9 < of_optimum <= 1
    assert 0.92 < of_truth < 1.05


class Negative(CellFreePrecoder):
    def allocate(self, moments, gain, ap_power, **options):
        return -gain


class OwnCall(CellFreePrecoder):
    def call(self, *arguments):
        return 2 * super().call(*arguments)


@pytest.mark.parametrize(
    ("precoder", "receiver", "cause"),
    [
        (lambda: Own(lambda h: h[..., :1]), None, "Own.precoding_vectors must return vectors of type"),
        (lambda: Own(lambda h: h / 0), None, "NaN or infinity"),
        (lambda: Own(lambda h: h * 1e25), None, "between 1e-12 and 1e12"),
        (lambda: Negative("mr", 2), None, "Negative.allocate returned a negative power"),
        (lambda: Negative("mmse", 2), None, r"shape \[batch, num_users\]"),
        (lambda: Negative("mr", 2), "mmse", "was made as 'mr'"),
        (OwnCall, None, "Override precoding_vectors or allocate"),
    ],
)
def test_what_cannot_be_sent_is_refused_by_name(precoder, receiver, cause):
    with pytest.raises(InputError, match=cause):
        details(precoder(), receiver)
