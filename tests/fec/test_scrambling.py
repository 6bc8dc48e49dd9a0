"""`frame.scrambling`: each user has its own sequence, and every scheme undoes the right one."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.fec.scrambling import TB5GScrambler
from sionna.phy.nr import TBEncoder

from cellfree_sionna import CellFreeLink, FastLDPC5GDecoder, Scenario
from cellfree_sionna.fec.codec import scenario_code
from cellfree_sionna.numerics.links import Links
from cellfree_sionna.processing.grid.code import StreamCode
from tests.support import tiny

SCRAMBLED = tiny(frame__scrambling=True)


def random_bits(*shape):
    return tf.cast(np.random.default_rng(0).integers(2, size=shape), tf.float32)


def test_the_sent_bits_are_those_of_sionnas_blocks():
    bits = random_bits(2, 3, 32)
    expected = TB5GScrambler([1, 2, 3], [1, 1, 1])(LDPC5GEncoder(32, 64, 2)(bits))
    assert_array_equal(scenario_code(SCRAMBLED, "fast", "single").encoder(bits), expected)

    long = SCRAMBLED.replace({"frame.num_data_symbols": 8600})
    bits = random_bits(1, 2, long.frame.k)
    expected = TBEncoder(long.frame.k, long.frame.n, 0.5, 2, n_rnti=[1, 2], n_id=[1, 1])(bits)
    assert_array_equal(scenario_code(long, "fast", "single").encoder(bits), expected)


@pytest.mark.parametrize("scrambling", [False, True])
def test_a_neighbours_codeword_passes_only_without_it(scrambling):
    code = scenario_code(tiny(frame__scrambling=scrambling), "fast", "single")
    llr = 8 * code.encoder(random_bits(1, 4, 32))[0] - 4
    links = Links.of(tf.constant([[[False, True, True, False]]]))
    assert_array_equal(code.decode_links(links, tf.gather(llr, [1, 3])).passed, [True, not scrambling])


def test_links_of_several_streams_are_decoded_as_their_users():
    code = StreamCode(scenario_code(SCRAMBLED, "fast", "single"), 2)
    llr = tf.random.stateless_normal([2, 8, 32], [0, 1], stddev=3.0)
    links = Links.of(tf.repeat(random_bits(2, 3, 4) > 0, 2, 2))
    on_links = code.decode_links(links, links.of_user(llr))
    assert_allclose(on_links.extrinsic, links.of_user(code.decode(llr).extrinsic))


GRID = {"network.num_aps": 4, "network.num_users": 2, "frame.num_pilots": 2, "frame.num_subcarriers": 12}
GRID |= {"frame.streams_per_user": 2, "frame.bits_per_symbol": 2, "frame.scrambling": True}
LONE_PILOTS = SCRAMBLED.replace({"frame.num_pilots": 4})


@pytest.mark.parametrize(
    ("scenario", "selector", "receiver", "decoder"),
    [
        (LONE_PILOTS, "llr-m", "feedback-ic", "fast"),
        (LONE_PILOTS, "all", "decode-first", "fast"),
        (LONE_PILOTS, "llr-llsf", "centralized-ic", FastLDPC5GDecoder(LDPC5GEncoder(32, 64))),
        (
            LONE_PILOTS.replace({"frame.direction": "downlink", "network.num_ap_antennas": 4}),
            "all",
            None,
            "fast",
        ),
        (Scenario.load("umi", GRID), "all", "decode-first", "fast"),
    ],
    ids=["feedback", "decode-first", "own decoder", "downlink", "streams"],
)
def test_a_strong_signal_arrives_whole(scenario, selector, receiver, decoder):
    bits, bits_hat = CellFreeLink(scenario, selector, receiver, decoder)(2, 35.0, seed=1)
    assert_array_equal(bits_hat, bits)
