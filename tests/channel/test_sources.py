"""Every source keeps a drop while it draws further channel realizations."""

import numpy as np
import pytest
import tensorflow as tf
from sionna.phy.channel import RayleighBlockFading

from cellfree_sionna import CellFreeChannel, Scenario
from cellfree_sionna.channel import sources
from cellfree_sionna.channel.sionna_models import ModelChannels, with_channel_model
from cellfree_sionna.numerics.seeds import as_seed


def on_grid(changes):
    sizes = {"network.num_aps": 4, "network.num_users": 3, "frame.num_subcarriers": 8, "frame.num_pilots": 2}
    return Scenario.load("small", sizes | changes)


def urban():
    changes = {"channel.model": "umi", "network.wrap_around": False, "channel.indoor_probability": 0.5}
    return sources.Urban(on_grid(changes), tf.complex64)


def traced():
    rng = np.random.default_rng(0)
    paths = rng.uniform(size=(4, 3, 5, 6)) * [1e-5, 1e-5, 1e-7, 1, 0.7, 0.7]
    given = {
        "scene": "munich",
        "paths": paths,
        "covariances": np.broadcast_to(1e-10 * np.eye(2), (4, 3, 2, 2)),
    }
    given |= {"ap_positions": rng.uniform(size=(4, 2)), "user_positions": rng.uniform(size=(3, 2))}
    changes = {f"network.{key}": value for key, value in given.items()}
    return sources.TracedPaths(on_grid(changes | {"network.wrap_around": False}), tf.complex64)


SOURCES = {
    "umi": urban,
    "traced": traced,
    "model": lambda: ModelChannels(
        with_channel_model(on_grid({}), RayleighBlockFading(1, 2, 1, 1)), tf.complex64
    ),
}


@pytest.mark.parametrize("name", SOURCES)
def test_a_fading_seed_changes_the_channel_and_not_the_drop(name):
    source = SOURCES[name]()
    (drop, h), (_, same), (kept, other) = (
        source.draw(2, as_seed(1), fading_seed) for fading_seed in (None, as_seed(1), as_seed(2))
    )
    np.testing.assert_array_equal(same, h)
    for first, second in zip(drop, kept, strict=True):
        np.testing.assert_array_equal(first, second)
    assert np.all(other[..., -1, :] != h[..., -1, :])


def test_block_fading_on_a_grid_is_drawn_anew_for_the_same_drop():
    channel = CellFreeChannel(on_grid({"channel.model": "rician"}))
    _, h = channel.draw_drops(2, as_seed(1))
    same, other = (channel.draw_fading(2, as_seed(1), as_seed(seed)) for seed in (1, 2))
    np.testing.assert_array_equal(same, h)
    assert np.all(other != h)
