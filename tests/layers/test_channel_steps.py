"""A user's own gains, fading, front end and estimator."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal

from cellfree_sionna import CellFreeChannel, CellFreeLink, LocalMMSECombiner, LSFDCombiner
from cellfree_sionna.errors import InputError
from tests.support import tiny

X, EVERYONE = np.ones((1, 4, 32)), np.ones((1, 5, 4), bool)
GRID = {"frame__num_subcarriers": 8, "frame__num_ofdm_symbols": 5, "frame__pilot_symbols": [1]}
GRID |= {"receiver__moment_draws": 60}


def with_step(name, method, scenario=None):
    return type("Mine", (CellFreeChannel,), {name: method})(scenario or tiny())


class Unchanged(CellFreeChannel):
    def large_scale_gain(self, distance_m, seed):
        return super().large_scale_gain(distance_m, seed)

    def fading(self, deployment, seed):
        return super().fading(deployment, seed)

    def front_end(self, y, seed):
        return super().front_end(y, seed)


class AllUnchanged(Unchanged):
    def estimate(self, y_pilot, deployment, power):
        return super().estimate(y_pilot, deployment, power)


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        (AllUnchanged, {}),
        (AllUnchanged, {"channel__path_loss": "three-slope", "channel__model": "rician"}),
        (AllUnchanged, {"frame__streams_per_user": 2, "power__pilot_mw": 20, "hardware__phase_noise_deg": 3}),
        (Unchanged, GRID),
    ],
)
def test_steps_that_only_call_super_give_the_stock_frame(kind, changes):
    scenario = tiny(**changes)
    x = np.ones((2, 4 * scenario.frame.streams_per_user, 32))
    (ours, h), (stock, stock_h) = (layer(scenario)(x, snr_db=5, seed=1) for layer in (kind, CellFreeChannel))
    for first, second in zip((*ours[:4], h), (*stock[:4], stock_h), strict=True):
        assert_allclose(first, second, atol=1e-3 * np.abs(second).max())


def test_own_gains_get_the_wrapped_distances_and_are_divided_by_the_noise():
    channel = with_step("large_scale_gain", lambda self, distance_m, seed: -60 - distance_m / 5)
    drop = channel.deploy(3, seed=1)
    apart = np.abs(drop.ap_positions[:, :, None] - drop.user_positions[:, None])
    apart[..., :2] = np.minimum(apart[..., :2], 200 - apart[..., :2])
    gain_db = -60 - np.linalg.norm(apart, axis=3) / 5 - (-174 + 10 * np.log10(20e6) + 5)
    assert_allclose(10 * np.log10(drop.gain), gain_db, atol=1e-3)


class Steady(CellFreeChannel):
    """h = 2√β without any fading, and ĥ = 1 + y_pilot."""

    def fading(self, deployment, seed):
        return tf.cast(2 * tf.sqrt(deployment.gain), self.cdtype)[:, :, None]

    def estimate(self, y_pilot, deployment, power):
        return 1 + tf.gather(y_pilot, deployment.pilot, axis=3, batch_dims=1), deployment.covariance


@pytest.mark.parametrize("compiled", [False, True])
def test_the_statistics_follow_own_fading_and_estimates_also_between_graphs(compiled):
    channel = Steady(tiny(network__num_ap_antennas=1))
    seen = tf.function(lambda: channel(X, snr_db=5.0, seed=1)[0])()
    lsfd = LSFDCombiner(num_draws=1600, compiled=compiled)
    moments = tf.function(lambda seen: lsfd.moments(LocalMMSECombiner("mr"), seen, EVERYONE, 2))(seen)
    power, pilot = seen.power[0].numpy(), seen.pilot[0].numpy()
    h = 2 * np.sqrt(seen.gain[0] * power)
    mean_estimate = 1 + np.sqrt(2) * h @ (pilot[:, None] == pilot)
    mean = (np.sqrt(power) * mean_estimate)[:, :, None] * h[:, None]
    assert_allclose(moments.links.dense(moments.mean)[0], mean, rtol=0.08)
    assert_allclose(moments.links.dense(moments.variance)[0], power[:, None] * h[:, None] ** 2, rtol=0.1)
    assert_allclose(seen.estimated_gain()[0], mean_estimate**2 + 1, rtol=0.6)


def test_own_fading_works_in_a_functional_model():
    channel, x = Steady(tiny(network__num_ap_antennas=1)), keras.Input((4, 32), dtype="complex64")
    seen, _ = channel(x, snr_db=5.0, seed=1)
    lsfd, combiner = LSFDCombiner(num_draws=4), LocalMMSECombiner()
    model = keras.Model(x, lsfd.moments(combiner, seen, seen.gain > 0, 2).mean)
    by_hand = lsfd.moments(combiner, channel(X, snr_db=5.0, seed=1)[0], EVERYONE, 2)
    assert_allclose(model(X.astype(np.complex64)), by_hand.mean, rtol=1e-4)


class Loaded(LocalMMSECombiner):
    loading = 2.0

    def combining_vectors(self, h_hat, error_covariance, serving, symbol_variance):
        matrix = h_hat @ tf.linalg.adjoint(h_hat) + tf.reduce_sum(error_covariance, 2)
        return tf.linalg.solve(matrix + tf.complex(self.loading * tf.eye(2), 0.0), h_hat)


@pytest.mark.parametrize(
    ("kind", "combiner", "changes"),
    [
        (CellFreeChannel, LocalMMSECombiner, {}),
        (CellFreeChannel, Loaded, {"channel__model": "rician", "receiver__known_phase": True}),
        (Unchanged, LocalMMSECombiner, {}),
    ],
)
def test_the_kernels_give_tensorflows_statistics_and_gradients(kind, combiner, changes):
    channel, combiner = kind(tiny(**changes)), combiner()
    drop, serving = channel.deploy(2, seed=1), np.random.default_rng(0).random((2, 5, 4)) < 0.6
    combiner.loading = loading = tf.constant(2.0)

    def results(compiled):
        with tf.GradientTape() as tape:
            tape.watch([drop.power, loading])
            seen, _ = channel(np.ones((2, 4, 1)), drop, seed=2)
            moments = LSFDCombiner(num_draws=18, compiled=compiled).moments(combiner, seen, serving, 3)
            loss = tf.reduce_sum(tf.abs(moments.mean) + moments.variance) + tf.reduce_sum(moments.noise)
        return *moments[1:], *tape.gradient(loss, [drop.power, loading], unconnected_gradients="zero")

    for ours, theirs in zip(results(True), results(False), strict=True):
        assert_allclose(ours, theirs, rtol=5e-3, atol=1e-3 * np.abs(theirs).max())


@pytest.mark.parametrize("changes", [{}, GRID])
def test_a_constant_phase_turns_the_estimates_with_the_data(changes):
    stock, _ = CellFreeChannel(tiny(**changes))(X, snr_db=5, seed=1)
    turned, _ = with_step("front_end", lambda self, y, seed: 1j * y, tiny(**changes))(X, snr_db=5, seed=1)
    assert_allclose(turned.y, 1j * stock.y, atol=1e-4)
    assert_allclose(turned.h_hat, 1j * stock.h_hat, atol=1e-3 * np.abs(stock.h_hat).max())


def test_the_front_end_sees_the_spread_pilots_and_then_the_data():
    shown = []
    channel = with_step("front_end", lambda self, y, seed: shown.append(y) or y)
    seen, h = channel(X, snr_db=50, active=[False, True, False, False], seed=1)
    assert_array_equal(shown[0][..., 2:], seen.y)
    amplitude = np.abs(h[..., 1:2]) * np.sqrt(seen.power[0, 1])
    assert_allclose(np.abs(shown[0][..., :2]), np.tile(amplitude, 2), atol=4)
    assert amplitude.max() > 100


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("large_scale_gain", lambda self, distance_m, seed: distance_m[0], "must return gains in dB"),
        ("large_scale_gain", lambda self, distance_m, seed: 100 + distance_m, "negative gain"),
        ("fading", lambda self, deployment, seed: deployment.root[..., 0], "must return h"),
        ("front_end", lambda self, y, seed: y * np.nan, "NaN"),
        ("estimate", lambda self, y_pilot, deployment, power: y_pilot, "the pair"),
        ("estimate", lambda self, y, drop, power: (tf.tile(y, [1, 1, 1, 2]), -drop.covariance), "negative"),
    ],
)
def test_a_wrong_result_names_its_step(name, method, message):
    with pytest.raises(InputError, match=f"Mine.{name} .*{message}"):
        with_step(name, method)(X)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("large_scale_gain", {"network__gains_db": np.full((5, 4), -90.0)}),
        ("large_scale_gain", {"channel__shadowing_distance_m": 9}),
        ("fading", {"channel__model": "rician", "receiver__known_phase": True}),
        ("estimate", GRID),
        ("estimate", {"receiver__csi": "genie"}),
        ("front_end", {"power__control": "max-min"}),
        ("front_end", {"receiver__csi": "genie", "frame__direction": "downlink"}),
        ("downlink_channel", {}),
    ],
)
def test_a_step_without_effect_is_refused(name, changes):
    with pytest.raises(InputError, match=f"Mine.{name} has no effect|no effect beside Mine.{name}"):
        with_step(name, lambda *_: None, tiny(**changes))


@pytest.mark.parametrize("field", ["gain", "covariance", "root"])
def test_a_drop_whose_parts_disagree_is_refused(field):
    link = CellFreeLink(tiny(), "llsf", "lsfd", "fast")
    drop = link.channel.deploy(seed=1)
    with pytest.raises(InputError, match="do not agree"):
        link.details(2, deployment=drop._replace(**{field: 0.9 * getattr(drop, field)}))
