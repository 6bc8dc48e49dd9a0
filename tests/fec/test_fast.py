import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.fec.ldpc import LDPC5GEncoder

from cellfree_sionna import FastLDPC5GDecoder, InputError
from cellfree_sionna.fec.codec import scenario_code
from cellfree_sionna.fec.reference import sionna_decoder
from tests.support import tiny


def noisy(encoder, count, ebno_db, seed=0):
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=(count, encoder.k)).astype(np.float32)
    mean = 4 * encoder.k / encoder.n * 10 ** (ebno_db / 10)
    llr = mean * (2 * encoder(bits).numpy() - 1) + np.sqrt(2 * mean) * rng.normal(size=(count, encoder.n))
    return bits, llr.astype(np.float32)


@pytest.mark.parametrize(
    ("k", "n", "interleaver", "ebno_db", "count"),
    [
        (12, 40, None, 1.5, 1000),
        (128, 256, 2, 1.5, 1000),
        (100, 500, 4, 0.5, 400),
        (460, 510, 6, 4.0, 400),
        (1024, 2048, 2, 1.1, 100),
        (4224, 8448, None, 1.0, 32),
    ],
)
def test_it_decides_as_sionna_does(k, n, interleaver, ebno_db, count):
    encoder = LDPC5GEncoder(k, n, interleaver)
    bits, llr = noisy(encoder, count, ebno_db)
    theirs = (sionna_decoder(encoder)(llr).numpy() == bits).all(1)
    assert 0.05 < theirs.mean() < 0.99, "The test needs both failures and successes"
    ours = (FastLDPC5GDecoder(encoder)(llr).numpy() == bits).all(1)
    assert ours[theirs].mean() >= 0.999
    early = (FastLDPC5GDecoder(encoder, early_stop=True)(llr).numpy() == bits).all(1)
    half_interval = 1.96 * theirs.std() / np.sqrt(count)
    assert abs(ours.mean() - theirs.mean()) <= half_interval
    assert abs(early.mean() - theirs.mean()) <= half_interval


@pytest.mark.parametrize("infobits", [True, False])
def test_soft_outputs_are_sionnas(infobits):
    encoder = LDPC5GEncoder(70, 160, 4)
    llr = noisy(encoder, 6, 0.0)[1].reshape(2, 3, -1)
    options = {"hard_out": False, "return_infobits": infobits, "num_iter": 4}
    ours = tf.function(FastLDPC5GDecoder(encoder, **options))(llr)
    assert_allclose(ours, sionna_decoder(encoder, **options)(llr), atol=2e-3)


def test_both_codecs_give_the_same_llrs():
    fast, plain = (
        scenario_code(tiny(receiver__inner_iterations=4), name, "single") for name in ("fast", "sionna")
    )
    llr = tf.constant(noisy(fast.encoder, 5, 0.0)[1])
    for ours, theirs in zip(fast.decode(llr), plain.decode(llr), strict=True):
        assert_allclose(ours, theirs, atol=2e-3)


SHORT = LDPC5GEncoder(40, 100)


@given(st.integers(0, 70), st.integers(0, 70), st.booleans())
def test_a_codeword_does_not_depend_on_its_neighbours(start, stop, early_stop):
    decoder, llr = FastLDPC5GDecoder(SHORT, False, early_stop=early_stop), noisy(SHORT, 70, 2.0)[1]
    assert_array_equal(decoder(llr[start:stop]), decoder(llr)[start:stop])


def test_extreme_and_bad_llrs():
    bits, llr = noisy(SHORT, 3, 30.0)
    decoder = FastLDPC5GDecoder(SHORT)
    assert_array_equal(decoder(llr * np.inf), bits)
    assert_array_equal(FastLDPC5GDecoder(SHORT, hard_out=False)(llr * 0), bits * 0)
    with pytest.raises(InputError, match="NaN"):
        decoder(llr * np.nan)
    with pytest.raises(InputError, match="n=100"):
        decoder(llr[:, 1:])
    with pytest.raises(InputError, match="XLA"):
        tf.function(decoder, jit_compile=True, autograph=False)(llr)
