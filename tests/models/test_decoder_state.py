"""The detector's `prior`, and the decoder's state in the loops of the detector and the link."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy import config, nr
from sionna.phy.channel import OFDMChannel, RayleighBlockFading
from sionna.phy.fec.ldpc import LDPC5GDecoder

from benchmarks.decoder_state import on_the_same_slots, sionnas_pic
from cellfree_sionna import (
    CellFreeDetector,
    CellFreeLink,
    FastLDPC5GDecoder,
    InputError,
    Scenario,
    SoftTBDecoder,
)
from tests.models.test_detector import grid_of, slot_on

SOFT = {"hard_out": False, "return_infobits": False, "num_iter": 2}


@pytest.mark.parametrize("receiver", ["centralized-ic", "sionna-mmse-pic"])
def test_a_prior_of_one_reliability_acts_as_in_sionnas_detector(receiver):
    """Then each user's residual variance is the same on all symbols, so that its mean over them is exact."""
    grid = grid_of()
    slot = slot_on(grid)
    prior = (1.5 * (2 * slot.codewords - 1)).astype(np.float32)
    y, h, err_var, no = (part.reshape(2, 1, -1, *part.shape[3:]) for part in slot.arguments)
    pic = sionnas_pic(grid, 2)
    llr = CellFreeDetector(grid, 2, "all", receiver)(*slot.arguments, prior)
    assert_allclose(llr, pic(y, h, prior, err_var, no), rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("receiver", ["soft-ic", "adaptive-ic", "feedback-ic", "mb-df"])
def test_a_prior_of_zero_changes_nothing(receiver):
    grid = grid_of(staggered=True)
    slot, detector = slot_on(grid), CellFreeDetector(grid, 2, "all", receiver)
    without = detector(*slot.arguments)
    assert_allclose(detector(*slot.arguments, prior=0 * without), without, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("kind", [FastLDPC5GDecoder, LDPC5GDecoder])
def test_the_loop_with_a_kept_state_is_one_written_by_hand(kind):
    """With QPSK a bit's prior does not change its neighbour's LLR, so only the cancelling counts."""
    grid = grid_of()
    slot = slot_on(grid, snr=0.7)
    decoder = kind(slot.encoder, return_state=True, **SOFT)
    one_pass = CellFreeDetector(grid, 2, "all", "centralized-ic")
    llr, state = one_pass(*slot.arguments), None
    for _ in range(2):
        posterior, state = decoder(llr, msg_v2c=state)
        llr = one_pass(*slot.arguments, posterior)

    def loop(keep):
        options = {"decoder": kind(slot.encoder, **SOFT), "keep_decoder_state": keep}
        return CellFreeDetector(grid, 2, "all", "centralized-ic", **options)

    assert_allclose(CellFreeDetector.from_config(loop(True).get_config())(*slot.arguments), llr, atol=2e-3)
    assert np.abs(loop(False)(*slot.arguments) - llr).max() > 0.05
    bits = kind(slot.encoder, num_iter=2)(llr, msg_v2c=state)
    assert_array_equal(loop(True).decode(*slot.arguments), np.reshape(bits, [2, 2, -1]))


@pytest.fixture
def without_compiling():
    """For so few slots, XLA would take longer to compile Sionna's decoders than they take to run."""
    tf.config.run_functions_eagerly(True)
    yield
    tf.config.run_functions_eagerly(False)


def test_with_two_inner_iterations_it_fails_as_rarely_as_sionnas_loop(without_compiling):
    blers = on_the_same_slots(num_antennas=16, snr_db=-2.5, inner_iterations=2, slots=50)
    assert blers.kept.mean() == pytest.approx(blers.sionna.mean(), rel=0.1)
    assert blers.restarted.mean() > 1.5 * blers.kept.mean()


def test_transport_blocks_keep_their_state_in_a_keras_model():
    config.seed = 1
    transmitter = nr.PUSCHTransmitter(nr.PUSCHConfig())
    grid, (x, bits) = transmitter.resource_grid, transmitter(4)
    y, h = OFDMChannel(RayleighBlockFading(4, 2, 1, 1), grid, normalize_channel=True, return_channel=True)(
        x, 1.0
    )

    def detector(keep):
        decoder = SoftTBDecoder(transmitter, num_iter=2)
        return CellFreeDetector(grid, 4, "all", "centralized-ic", decoder=decoder, keep_decoder_state=keep)

    inputs = [keras.Input(part.shape[1:], dtype="complex64") for part in (y, h)]
    model = keras.Model(inputs, detector(True).decode(*inputs, 0.0, 1.0))
    kept = tf.function(model, autograph=False)([y, h])
    assert np.sum(kept != bits) < 0.5 * np.sum(detector(False).decode(y, h, 0.0, 1.0) != bits)


def test_the_scenarios_key_reaches_the_links_loop():
    def wrong_bits(keep):
        settings = {"receiver.inner_iterations": 2, "receiver.keep_decoder_state": keep}
        details = CellFreeLink(Scenario.load("small", settings), "all", "soft-ic", "fast").details(
            8, 0.0, seed=1
        )
        return np.sum(details.bits_hat != details.bits, (1, 2, 3))

    kept, restarted = wrong_bits(True), wrong_bits(False)
    assert kept[0] == restarted[0]
    assert kept[-1] < 0.8 * restarted[-1]


def test_bad_input_names_its_cause():
    grid = grid_of()
    slot, detector = slot_on(grid), CellFreeDetector(grid, 2, "all")
    prior = np.zeros(slot.codewords.shape)
    for call, cause in [
        (lambda: detector(*slot.arguments, prior[..., 2:]), "shaped as the output"),
        (lambda: detector(*slot.arguments, prior * np.nan), "prior holds NaN"),
        (lambda: CellFreeDetector(grid, 2, "all", "lsfd")(*slot.arguments, prior), "no use for prior"),
        (lambda: detector.decode(*slot.arguments), "decode needs a decoder"),
        (lambda: CellFreeDetector(grid, decoder=lambda llr: llr, keep_decoder_state=True), "msg_v2c"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    with pytest.warns(UserWarning, match="keep_decoder_state has no effect"):
        CellFreeDetector(grid, keep_decoder_state=True)
