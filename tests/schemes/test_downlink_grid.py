"""The downlink on an OFDM grid, and users with several antennas."""

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sionna.phy.mapping import Demapper, Mapper
from sionna.phy.mimo import StreamManagement, lmmse_equalizer
from sionna.phy.ofdm import LMMSEEqualizer, ResourceGrid, RZFPrecoder

from cellfree_sionna import CellFreeLink, CellFreePrecoder, InputError, Scenario
from cellfree_sionna.numerics.seeds import Purpose, as_seed, complex_normal, seed_for
from cellfree_sionna.processing.bundles import Bundles
from cellfree_sionna.scenario.frame import Frame
from cellfree_sionna.schemes.precoders import users
from cellfree_sionna.signals.downlink import DownlinkChannel
from cellfree_sionna.signals.estimates import Combined
from tests.support import normal

NETWORK = {"network.num_aps": 3, "network.num_users": 2, "network.side_m": 100, "frame.num_pilots": 2}
GRID = {"frame.num_subcarriers": 12, "frame.num_ofdm_symbols": 4, "frame.pilot_symbols": [1]}


def downlink(changes, name="small"):
    return Scenario.load(name, NETWORK | {"frame.direction": "downlink"} | changes)


class UnitZeroForcing(CellFreePrecoder):
    """As Sionna's RZF at each AP, with α = 0.1. Unit vectors make the budget hold in every frame."""

    def precoding_vectors(self, h_hat, error_covariance, serving):
        gram = tf.matmul(h_hat, h_hat, adjoint_a=True) + 0.1 * tf.eye(h_hat.shape[3], dtype=h_hat.dtype)
        vectors = h_hat @ tf.linalg.inv(gram)
        return vectors / tf.norm(vectors, axis=2, keepdims=True)


def test_a_constant_channel_gives_the_blocks_result():
    block, grid = (
        CellFreeLink(
            downlink(frame | {"receiver.csi": "genie"}),
            "llsf",
            "mr:gain=genie",
            "fast",
            precoder=UnitZeroForcing("mr"),
        ).details(4, 0.0, seed=1)
        for frame in ({"frame.num_data_symbols": 36}, GRID)
    )
    assert_allclose(grid.llr, block.llr, rtol=2e-3, atol=2e-3)
    assert_allclose(grid.se * 48, block.se * 38, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*rests on 1 channel")
def test_one_ap_is_sionnas_rzf_precoder_with_lmmse_equalization(tmp_path):
    # [drop, AP, antenna, user, user antenna, subcarrier]
    h = normal(np.random.default_rng(0), 1, 1, 5, 2, 2, 12)
    axes = "drop,ap,antenna,user,user_antenna,subcarrier"
    np.save(tmp_path / "h.npy", h)
    given = {"network.channels": tmp_path / "h.npy", "network.channel_axes": axes, "network.over_noise": True}
    frame = GRID | {"frame.direction": "downlink", "frame.num_pilots": 2, "frame.streams_per_user": 2}
    # Each stream has 1 mW in both directions.
    powers = {"power.exponent": 0, "power.max_mw": 2, "power.ap_mw": 4, "receiver.csi": "genie"}
    scenario, seed = Scenario.load("small", given | frame | powers), as_seed(2)
    name = "mr:power=equal:gain=genie:bundle=1"
    link = CellFreeLink(scenario, "all", name, "fast", precoder=UnitZeroForcing("mr"))
    found = link.details(20, seed=seed)

    grid, streams = ResourceGrid(3, 12, 30e3, 1, 4), StreamManagement(np.ones((2, 1), int), 4)
    x = Mapper("qam", 2)(tf.reshape(link.encoder(found.bits), [20, 1, 4, 3, -1]))
    h_down = np.broadcast_to(h.conj().transpose(0, 3, 4, 1, 2, 5)[..., None, :], (20, 2, 2, 1, 5, 3, 12))
    h_down = tf.constant(h_down, tf.complex64)
    sent, effective = RZFPrecoder(grid, streams, return_effective_channel=True)(x, h_down, 0.1)
    noise = complex_normal([20, 4, 36], seed_for(seed, Purpose.DOWNLINK_NOISE), x.dtype)
    y = tf.einsum("bkatnsf,btnsf->bkasf", h_down, sent) + tf.reshape(noise, [20, 2, 2, 3, 12])
    llr = Demapper("app", "qam", 2)(*LMMSEEqualizer(grid, streams)(y, effective, 0.0, 1.0))
    assert_allclose(tf.reshape(found.llr, [20, -1]), tf.reshape(llr, [20, -1]), rtol=5e-3, atol=5e-3)


def test_a_blocks_streams_are_equalized_as_by_sionna():
    rng = np.random.default_rng(0)
    y, gain = (normal(rng, 1, 4, size).astype(np.complex64) for size in (5, 4))
    noise = rng.uniform(1, 2, (1, 4)).astype(np.float32)
    found = users.equalized(Combined(*map(tf.constant, (y, gain, noise))), 2)
    others = gain[0, 2:, :2]
    covariance = others @ others.conj().T + np.diag(noise[0, 2:])
    x_hat, variance = lmmse_equalizer(
        y[0, 2:].T, *(np.tile(m, (5, 1, 1)) for m in (gain[0, 2:, 2:], covariance))
    )
    assert_allclose((found.z / found.gain)[0, 2:], x_hat.numpy().T, rtol=1e-3)
    assert_allclose(found.sinr()[0, 2:], 1 / variance[0], rtol=1e-3)


def test_two_streams_on_a_block_are_decoded():
    scenario = downlink(
        {"frame.streams_per_user": 2, "network.num_ap_antennas": 4, "frame.num_data_symbols": 32}
    )
    found = CellFreeLink(scenario, "all", "p-mmse:gain=pilots", "fast").details(
        3, 25.0, active=[1, 0], seed=0
    )
    assert found.bits.shape == (3, 2, 64) and np.array_equal(found.bits_hat[-1], found.bits)
    assert np.all(found.se[:, 0] > 6) and not np.any(found.se[:, 1])


@given(st.integers(1, 60), st.integers(1, 30), st.integers(1, 8))
def test_bundles_cover_the_band_and_hold_the_combs(num_subcarriers, size, least):
    bundles, values = (
        Bundles(num_subcarriers, size, least),
        tf.random.stateless_normal([2, 3, num_subcarriers], [0, 0]),
    )
    assert np.array_equal(bundles.joined(bundles.split(values)), values)
    assert set(bundles.widths[:-1]) <= {size} and bundles.widths[-1] >= min(least, size, num_subcarriers)


def test_the_users_estimates_have_their_stated_error_across_a_jump_and_on_a_shared_comb():
    frame, bundles = Frame(num_subcarriers=40, num_pilots=2), Bundles(40, 24, 2)
    rng, pilot, strength = np.random.default_rng(0), np.tile([0, 1, 1], (60, 1)), np.array([3.0, 2.0, 1.0])
    h = tf.constant(np.tile(normal(rng, 60, 1, 8, 3, 1), 14 * 40), tf.complex64)
    precoders = bundles.on_subcarriers(tf.constant(normal(rng, 120, 1, 8, 3) * strength / 8**0.5, h.dtype))
    slot = DownlinkChannel(h, None, as_seed(0), None).slot(precoders, frame.pilot_symbols)
    heard = slot.pilots(tf.gather(users.grid_pilots(frame, bundles, "single"), pilot))
    expected = tf.constant(np.tile(strength**2, (60, 3, 1)), tf.float32)
    gains, variance = map(
        slot.on_data_elements,
        users.after_grid_pilots(heard, tf.constant(pilot, tf.int32), expected, frame, bundles, "single"),
    )
    error = np.mean(abs(gains - slot.genie_gains) ** 2, (0, 1, 3))
    assert error[0] < 0.1 and error[1:] == pytest.approx([0.8, 0.8], rel=0.2)
    assert_allclose(np.mean(variance, (0, 1, 3)), error, rtol=0.25, atol=0.04)


def test_the_channel_ages_by_a_slot():
    """At 70 m/s a slot lasts 0.38 Doppler periods, after which little of the coherent gain is left."""

    def gain(speed):
        changes = {"channel.speed_m_s": speed, "receiver.csi": "genie", "network.num_users": 1}
        changes |= {"frame.num_subcarriers": 4, "frame.num_pilots": 1, "frame.bits_per_symbol": 2}
        link = CellFreeLink(downlink(changes | {"network.num_aps": 9}, "umi"), "all", "mr:gain=genie", "fast")
        return np.mean(np.log(2 ** (link.details(4, 0.0, seed=0).se * 14 / 12) - 1))

    assert gain(70.0) < gain(0.0) - np.log(3)


@pytest.mark.parametrize(
    ("frame", "name", "cause"),
    [
        (GRID, "mr:gain=mean", "no long-term mean gain"),
        (GRID, "mr:bundle=1", "Set bundle=2 or more"),
        ({}, "mr:bundle=12", "no subcarriers to bundle"),
    ],
)
def test_options_that_do_not_fit_the_frame_are_refused(frame, name, cause):
    with pytest.raises(InputError, match=cause):
        CellFreeLink(downlink(frame), "all", name, "fast")(1, 0.0)
