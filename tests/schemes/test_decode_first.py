"""`decode-first` on frames whose outcome is known, and beside the centralized receiver."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_array_equal
from sionna.phy.mapping import Mapper
from sionna.phy.nr import TBEncoder
from sionna.phy.ofdm import ResourceGrid, ResourceGridMapper

from cellfree_sionna import CellFreeDetector, InputError, Scenario, SoftTBDecoder, run_study
from cellfree_sionna.schemes.decode_first.outputs import wanted_depth
from tests.processing.frames import receive
from tests.support import normal, tiny, view_of


def sent_bits(view, x):
    return view.loop.code.decode(view.demapper(x, 1.0, 0.01)).info.numpy() > 0


def made_up(true_gain, believed_gain=None):
    """Two users with 128 bits each, and APs of one antenna with the power gains [AP, user]."""
    true_gain = np.array(true_gain, float)
    believed = true_gain if believed_gain is None else np.array(believed_gain, float)
    sizes = {"network__num_aps": len(believed), "network__num_users": 2, "network__num_ap_antennas": 1}
    view, _, x = view_of(tiny(frame__num_data_symbols=128, **sizes))
    seen = view.observation
    y = np.sqrt(true_gain) @ x[0] + normal(np.random.default_rng(0), len(believed), 128)
    changes = {
        "y": tf.constant(y[None, :, None], tf.complex64),
        "h_hat": tf.constant(np.sqrt(believed)[None, :, None], tf.complex64),
        "error_covariance": 0 * seen.error_covariance,
        "power": tf.ones([1, 2]),
        "deployment": seen.deployment._replace(gain=tf.constant(believed[None], tf.float32)),
    }

    def run(receiver):
        reception, sent = receive(view, receiver, **changes)
        return np.sum(reception.bits_hat[0] != sent_bits(view, x), 2)[0], sent, reception

    return run


def test_an_ap_cancels_a_strong_user_to_reach_a_weak_one_and_one_ap_delivers():
    errors, sent, reception = made_up([[200, 10], [30, 0]])("decode-first")
    assert not errors.any()
    # AP 0 claims 2 of 2 and AP 1 claims 1 of 1. AP 0 is asked for 2 of its 2.
    assert list(sent.values()) == [2 + 1 + 2 + 256, 2 + 1 + 256, 2, 2 + 2 + 256, 1]
    assert reception.decodings == 3 + 2


def test_a_user_whom_no_ap_decodes_is_pooled_from_requested_outputs():
    run = made_up([[30, 0], *[[0, 0.45]] * 8])
    errors, sent, reception = run("decode-first:price=0")
    assert not errors.any() and 2 < sent["round_trips"] <= 7
    assert 4 <= np.sum(reception.serving[0, 0, :, 1]) <= 8
    assert run("decode-first:requests=0")[0][1] > 40


def test_requests_by_hand():
    errors, sent, _ = made_up([[30, 0], [0, 0.25]])("decode-first:requests=1:price=0")
    # A choice of 1 from 1 is one bit. The output has 3 bits and a scale, one of two gains in 4 bits with a
    # scale, a noise term, and a filter of 3 bits with a scale.
    output = (256 * 3 + 10) + (2 + 1 + 8 + 10) + 9 + (6 + 10)
    assert sent["fronthaul_bits_up"] == 1 + 128 + 4 + output
    assert sent["fronthaul_bits_down"] == 4 and sent["round_trips"] == 2
    assert errors[0] == 0 and errors[1] > 10


def test_a_false_decoding_does_harm_unless_its_twin_gives_it_away():
    others = [*[[30, 0]] * 2, *[[0, 0.5]] * 8]
    run = made_up([[30, 0], *others], [[0, 30], *others])
    assert run("decode-first:requests=0")[0][1] > 40
    assert not run("decode-first:price=0")[0].any()


def test_the_first_request_cannot_know_of_a_duplicate():
    run = made_up([[30, 0], [30, 0], [30, 0], [0, 0.5]], [[0, 30], [30, 0], [30, 0], [0, 0.5]])
    unasked, once, twice = (run(f"decode-first:price=0:requests={number}")[1] for number in range(3))
    assert once == unasked
    # The CPU then waits for the reports, and for the output.
    assert twice["round_trips"] == 3


def test_steps_are_taken_by_sinr_per_bit_up_to_the_target_or_the_price():
    # With 2 bits, these add 0.42, 0.26 and 0.04 in 2 bits each, and a further bit adds 0.06, 0.03 and 0.004.
    sinr = tf.constant([[[0.05], [0.5], [0.3]]])
    for target, price, depths in [
        (0.4, 0, [0, 1, 0]),
        (0.7, 0, [0, 2, 1]),
        (9, 0.01, [1, 2, 2]),
        (9, 0.1, [0, 1, 1]),
    ]:
        assert_array_equal(
            wanted_depth(sinr, 2, 1.0, target, tf.constant([price], tf.float32))[0, :, 0], depths
        )


def test_it_beats_the_centralized_receiver_on_a_quarter_of_its_bits():
    view, _, x = view_of(Scenario.load("small", {"receiver.combiner": "l-mmse"}), 0.0, batch=40)
    (ours, few), (theirs, many) = (receive(view, name) for name in ("decode-first", "centralized-ic:bits=3"))
    ours, theirs = (np.sum(reception.bits_hat[-1] != sent_bits(view, x)) for reception in (ours, theirs))
    assert 0 < ours < 0.7 * theirs
    assert few["fronthaul_bits"].mean() < many["fronthaul_bits"].mean() / 4


def test_silent_users_cost_nothing():
    view, _, _ = view_of(tiny())
    reception, sent = receive(view, "decode-first", power=0 * view.observation.power)
    assert not np.any(reception.llr) and not np.any(list(sent.values()))


def test_transport_blocks_of_two_streams_on_a_grid():
    rng, grid = np.random.default_rng(0), ResourceGrid(4, 24, 30e3, 2, 2, pilot_pattern="empty")
    encoder = TBEncoder(176, 384, 0.46, 2, num_layers=2, n_rnti=[1, 2], n_id=[1, 2])
    bits = rng.integers(2, size=(2, 2, encoder.k)).astype(np.float32)
    symbols = np.reshape(Mapper("qam", 2)(encoder(bits)), (2, 2, 96, 2)).swapaxes(2, 3)
    # The first transmitter is strong at AP 0. The second is weak at all 8.
    h = (
        normal(rng, 2, 8, 2, 2, 2, 4, 24)
        * np.sqrt([[100, 0.3]] + [[0.01, 0.3]] * 7)[:, None, :, None, None, None]
    )
    y = np.einsum("blnksof,bksof->blnof", h, ResourceGridMapper(grid)(symbols)) + normal(rng, 2, 8, 2, 4, 24)
    decoder = SoftTBDecoder(encoder)
    for receiver, passed in (
        ("decode-first:requests=0", [True, False]),
        ("decode-first:price=0", [True, True]),
    ):
        found = decoder.decode(CellFreeDetector(grid, 2, "all", receiver, decoder=decoder)(y, h, 0.0, 1.0))
        assert_array_equal(np.all((found.info.numpy() > 0) == bits, 2), [passed] * 2)
    with pytest.raises(InputError, match="needs a decoder"):
        CellFreeDetector(grid, 2, "all", "decode-first")(y, h, 0.0, 1.0)


def test_harq_is_refused_before_a_study_starts(tmp_path):
    with pytest.raises(InputError, match="soft buffer"):
        run_study(tiny(frame__max_transmissions=2), tmp_path / "out", "all", "decode-first", frames=2)
    assert not (tmp_path / "out").exists()
