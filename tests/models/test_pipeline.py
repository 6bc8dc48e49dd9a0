"""What the pipeline adds to its layers: the measured SE, what a loss needs, gradients, and loaded weights."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import cellfree_sionna as cf
from cellfree_sionna.metrics.measured import measured_se, mutual_information
from tests.support import normal, tiny

ONE_PASS = tiny(receiver__outer_iterations=1)


def measured(z, gain, variance, x):
    gain, variance = np.full((1, 1, 1), gain, complex), np.full((1, 1, 1), variance, float)
    estimate = cf.Estimate(*map(tf.constant, (z[None, None], gain, variance)))
    return measured_se(mutual_information(estimate, tf.constant(x[None, None]))[0].numpy(), 1, 1.0)[0]


@given(st.floats(-10, 30), st.sampled_from([0.5, 1, 8]))
def test_the_measured_se_is_the_capacity_of_gaussian_noise_whatever_variance_is_stated(snr_db, misstated):
    rng, gain, variance = np.random.default_rng(0), 2 - 1j, 5 * 10 ** (-snr_db / 10)
    x = np.exp(2j * np.pi * rng.random(50_000))
    z = gain * x + variance**0.5 * normal(rng, len(x))
    found = measured(z, gain, variance / misstated, x)
    assert found == pytest.approx(np.log2(1 + 10 ** (snr_db / 10)), abs=0.02)
    assert measured(1j * z, gain, variance, x) < 0.001


def test_a_study_measures_the_se_of_each_receiver_that_estimates_symbols(tmp_path):
    scenario = tiny(receiver__outer_iterations=1, frame__num_data_symbols=128)
    receivers = "soft-ic,centralized-ic,llr-sum"
    found = cf.run_study(scenario, tmp_path, "all", receivers, 10, 4, frames=30).final.set_index("receiver")
    for name in ("soft-ic", "centralized-ic"):
        assert found.se_measured[name] == pytest.approx(found.se_frame_mean[name], rel=0.01)
    assert np.isnan(found.se_measured["llr-sum"])


class Soft(keras.layers.Layer):
    def call(self, y, h_hat, error_covariance, gain, power):
        return gain / tf.reduce_max(gain, axis=1, keepdims=True)


def test_details_offer_what_a_loss_needs_beside_their_tuple():
    scenario = tiny(receiver__outer_iterations=1, receiver__csi="genie", frame__scrambling=True)
    found = cf.CellFreeLink(scenario, Soft(), "adaptive-ic", "fast").details(2, 40.0, seed=1)
    assert len(found) == 8
    assert np.mean((found.llr[-1] > 0) != (found.code_bits > 0)) < 0.05
    np.testing.assert_array_equal(found.h, found.observation.h_hat)
    gain = found.observation.gain.numpy()
    np.testing.assert_allclose(found.link_weights, gain / gain.max(1, keepdims=True), rtol=1e-5)


def test_fit_names_the_way_to_train():
    with pytest.raises(cf.InputError, match="GradientTape"):
        cf.CellFreeLink(ONE_PASS, "all", decoder="fast").fit(np.zeros((4, 1)), epochs=1)


class Power(cf.CellFreeChannel):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.level = self.add_weight(shape=(), initializer="zeros")

    def assign_powers(self, deployment):
        return deployment.power * tf.exp(self.level)


def test_a_gradient_with_the_fast_kernels_is_right_or_refused():
    scenario = tiny(receiver__outer_iterations=2, receiver__moment_draws=10, power__max_mw=0.1)
    link = cf.CellFreeLink(scenario, "llsf", "soft-ic", "fast", channel=Power(scenario))
    level = link.channel.level

    def loss(iteration):
        found = link.details(2, seed=1)
        return tf.reduce_mean(tf.nn.sigmoid_cross_entropy_with_logits(found.code_bits, found.llr[iteration]))

    with tf.GradientTape(persistent=True) as tape:
        before_decoder, through_decoder = loss(0), loss(1)
    with pytest.raises(cf.InputError, match='decoder="sionna"'):
        tape.gradient(through_decoder, level)
    gradient, sides = tape.gradient(before_decoder, level), []
    for value in (0.01, -0.01):
        level.assign(value)
        sides.append(loss(0))
    assert float(gradient) == pytest.approx(float(sides[0] - sides[1]) / 0.02, rel=0.05)


class Learned(cf.LocalMMSECombiner):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.dense = keras.layers.Dense(1)

    def combining_vectors(self, h_hat, *_):
        return h_hat * tf.complex(tf.exp(self.dense(tf.abs(h_hat)[..., None])[..., 0]), 0.0)


def test_weights_reach_a_layer_that_is_not_built_yet(tmp_path):
    trained, loaded, given = (
        cf.CellFreeLink(ONE_PASS, "llsf", "lsfd", "fast", combiner=Learned()) for _ in "abc"
    )
    trained(1, 5.0)
    trained.combiner.dense.kernel.assign([[0.25]])
    trained.save_weights(tmp_path / "a.weights.h5")
    loaded.load_weights(tmp_path / "a.weights.h5")
    given.set_weights(trained.get_weights())
    assert loaded.combiner.dense.kernel[0, 0] == given.combiner.dense.kernel[0, 0] == 0.25


@pytest.mark.parametrize("step", ["soft_symbols", "prior_logits", "moments"])
def test_feedback_that_no_iteration_asks_for_is_refused(step):
    never = type("Never", (cf.SoftMMSEDemapper,), {step: lambda *_: 1 / 0})
    with pytest.raises(cf.InputError, match=f"no use for Never.{step}"):
        cf.CellFreeLink(tiny(), "all", "lsfd", "fast", demapper=never(2))(1, 5.0)


def test_the_private_parts_of_keras_that_we_touch_are_where_they_were():
    layer = keras.layers.Dense(1)
    used = "_convert_input_args", "_allow_non_tensor_positional_args", "_call_signature", "_flatten_layers"
    missing = [name for name in used if not hasattr(layer, name)]
    assert not missing, f"Keras {keras.__version__} has moved {missing}. Mend numerics/symbolic.py."
