"""HARQ and link adaptation from frame to frame, against plain loops and Sionna's blocks."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.mapping import Mapper

from cellfree_sionna import CellFreeLink, SoftMMSEDemapper
from cellfree_sionna.fec.codec import buffer_code
from cellfree_sionna.fec.harq import HARQDecoder, HARQEncoder
from cellfree_sionna.fec.mixed import CodeTable, MixedCode
from cellfree_sionna.processing.link_adaptation import LinkAdaptation
from cellfree_sionna.processing.mixed_qam import MixedQAM
from cellfree_sionna.signals.estimates import Estimate
from tests.support import normal, tiny


def without_padding(values, bits_per_symbol, room):
    return np.reshape(values, [-1, room])[:, :bits_per_symbol].ravel()


def test_each_row_is_mapped_and_demapped_as_its_own_qam():
    rng, orders = np.random.default_rng(0), [2, 4, 6, 8]
    qam, is_used = MixedQAM(tf.constant(orders), 8, "double"), np.tile(np.arange(8), 6) < np.c_[orders]
    bits, prior = rng.integers(2, size=(4, 48)).astype(float), 3 * rng.normal(size=(4, 48)) * is_used
    # The last symbol's LLRs are too large for a sum of probabilities.
    z, gain, variance = normal(rng, 4, 6), normal(rng, 4, 1), np.tile([0.3] * 5 + [1e-5], [4, 1])
    llr = qam.checked_llrs(Estimate(*map(tf.constant, (z, gain, variance))), tf.constant(prior))
    x, soft = qam.map(tf.constant(bits)), qam.checked_soft_symbols(tf.constant(prior))
    assert not np.any(llr.numpy()[~is_used])
    for row, order in enumerate(orders):
        stock, used = SoftMMSEDemapper(order, precision="double"), is_used[row]
        assert_allclose(x[row], Mapper("qam", order, precision="double")(bits[row, used]))
        assert_allclose(llr[row][used], stock(z[row], gain[row], variance[row], prior[row, used]), rtol=1e-7)
        for ours, theirs in zip(soft, stock.soft_symbols(prior[row, used]), strict=True):
            assert_allclose(ours[row], theirs, atol=1e-12)


@pytest.mark.parametrize(("symbols", "indices"), [(96, [0, 9, 14, 27]), (2801, [1, 20])])
def test_each_row_is_encoded_and_decoded_as_its_own_code(symbols, indices):
    settings = {"frame__num_data_symbols": symbols, "receiver__inner_iterations": 2}
    settings |= {"receiver__keep_decoder_state": True}
    adaptive, rng = tiny(frame__target_bler=0.1, **settings), np.random.default_rng(0)
    table = CodeTable(adaptive.frame.formats, adaptive.receiver)
    mixed, rv = MixedCode(table, tf.constant(indices)), tf.constant([2, 0, 3, 1][: len(indices)])
    bits = rng.integers(2, size=(len(indices), table.k)).astype(np.float32)
    first, llr = tf.constant(rng.normal(size=(2, len(indices), table.n)), tf.float32)
    sent, buffer = mixed.encode(tf.constant(bits), rv), mixed.combine(first, 0 * rv, None)
    found = mixed.decode(llr, rv, buffer, mixed.decode(llr, rv, buffer).state)
    for row, mcs in enumerate(indices):
        fixed = tiny(frame__mcs=mcs, **settings)
        own, k = buffer_code(fixed, "fast", "single"), fixed.frame.k

        def used(values, row=row, order=fixed.frame.bits_per_symbol):
            return tf.constant(without_padding(values[row], order, 6))

        assert_array_equal(used(sent), own.encode(bits[row, :k], rv[row]))
        arguments = used(llr), rv[row], own.combine(used(first), 0, None)
        expected = own.decode(*arguments, own.decode(*arguments).state)
        assert_allclose(found.info[row, :k], expected.info, atol=2e-3)
        assert_allclose(used(found.posterior), expected.posterior, atol=2e-3)


def frames_of(scenario, snr_db, count, decoder="fast", later=0):
    """The state before each frame, and its outcome. `later` gives the last frame other randomness."""
    pipeline = CellFreeLink(scenario, "all", decoder=decoder).pipeline
    drop = pipeline.drop(1, tf.constant([1, 2], tf.int64))
    state = pipeline.start(drop, snr_db)
    for number in range(1, count + 1):
        before = state.coding
        number += later * (number == count)
        state, outcome = pipeline.frame(
            drop, state, pipeline.realization(drop, tf.constant(number, tf.int64))
        )
        yield before, outcome


@pytest.mark.parametrize("decoder", ["fast", "sionna"])
def test_no_llr_is_counted_twice(decoder):
    """A plain loop per user keeps the detector's last LLRs of each transmission, and decodes their sum."""
    scenario = tiny(frame__max_transmissions=3, receiver__outer_iterations=2, receiver__inner_iterations=6)
    encoder = HARQEncoder(LDPC5GEncoder(32, 64, 2))
    harq_decoder, mapper = HARQDecoder(encoder, num_iter=6), Mapper("qam", 2)
    earlier, blocks, ends = [[] for _ in range(4)], {}, set()
    for state, outcome in frames_of(scenario, -7.0, 4, decoder):
        for user, llrs in enumerate(earlier):
            bits = blocks.setdefault(user, outcome.bits[0, user])
            rv, buffer = (0, 2, 3)[len(llrs)], np.zeros(encoder.buffer_size, np.float32)
            for llr, version in zip(llrs, (0, 2), strict=False):
                buffer += harq_decoder(llr, version)[1].numpy()
            assert_allclose(outcome.frame.x[0, user], mapper(encoder(bits, rv)), atol=1e-6)
            assert_allclose(state.buffer[0, user], buffer, atol=1e-5)
            for llr, bits_hat in zip(outcome.reception.llr, outcome.reception.bits_hat, strict=True):
                assert_array_equal(bits_hat[0, user], harq_decoder(llr[0, user], rv, buffer)[0])
            llrs.append(llr[0, user])
            is_right = np.array_equal(bits_hat[0, user], bits)
            is_over = is_right or len(llrs) == 3
            counts = {name: value.numpy()[..., 0, user] for name, value in outcome.counts.items()}
            assert counts["user_delivered_bits"] == 32 * is_right
            assert counts["user_transmissions"] == len(llrs) * is_over
            assert counts["user_given_up"] == (is_over and not is_right)
            assert counts["user_blocks"] == (len(llrs) == 1)
            assert len(llrs) == 1 or not counts["wrong_bits"].any()
            if is_over:
                ends.add((len(llrs), is_right))
                llrs.clear()
                del blocks[user]
    assert {(2, True), (3, False)} <= ends


def test_an_mcs_depends_only_on_earlier_frames_and_lasts_for_its_block():
    scenario = tiny(frame__target_bler=0.5, frame__max_transmissions=2, receiver__outer_iterations=1)
    one, other = (list(frames_of(scenario, 15.0, 5, later=later)) for later in (0, 100))
    (_, last), (_, other_last) = one[-1], other[-1]
    assert not np.allclose(last.reception.first_sinr, other_last.reception.first_sinr)
    assert_array_equal(last.counts["user_mcs"], other_last.counts["user_mcs"])
    mcs, is_new = (
        np.array([outcome.counts[name] for _, outcome in one]) for name in ("user_mcs", "user_blocks")
    )
    changes = np.diff(mcs, axis=0) != 0
    assert changes.any() and not is_new.all()
    assert not np.any(changes & (is_new[1:] == 0))


@pytest.mark.parametrize(("target", "bias_db"), [(0.1, -4.0), (0.4, 3.0)])
def test_the_outer_loop_reaches_the_target_although_the_stated_sinr_is_off(target, bias_db):
    rng, rates = np.random.default_rng(0), np.linspace(0.2, 6, 30)
    adaptation, mean_db = LinkAdaptation(rates, target), rng.uniform(8, 11, size=(20, 8))
    history, failures = adaptation.start([20, 8]), []
    for _ in range(60):
        sinr_db, rate = rng.normal(mean_db, 2), rates[adaptation.choose(history)]
        failures.append(np.log2(1 + 10 ** ((sinr_db + bias_db) / 10)) < rate)
        history = adaptation.learn(history, 10 ** (sinr_db / 10), np.ones([20, 8], bool), failures[-1])
    assert np.mean(failures[20:]) == pytest.approx(target, abs=0.03)
