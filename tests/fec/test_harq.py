"""`HARQEncoder` and `HARQDecoder` against the standard's bits, a plain loop and outside error rates."""

import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import fisher_exact
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import TBEncoder

from cellfree_sionna.errors import InputError
from cellfree_sionna.fec.harq import HARQDecoder, HARQEncoder
from tests.support import reference

SHORT = HARQEncoder(LDPC5GEncoder(128, 256, 2))


def random_bits(*shape):
    return np.random.default_rng(0).integers(2, size=shape).astype(np.float32)


def test_all_versions_have_the_bits_of_other_implementations():
    cases = vars(reference("rate_matching.npz"))
    for name in cases["names"]:
        k, n, bits_per_symbol, graph = (int(cases[f"{name}__{key}"]) for key in ("k", "n", "qm", "bg"))
        if len(blocks := cases[f"{name}__code_blocks"]) > 1:
            bits = cases[f"{name}__payload"][None]
            encoder = TBEncoder(bits.size, n, bits.size / n, bits_per_symbol, use_scrambler=False)
        else:
            bits = blocks
            encoder = LDPC5GEncoder(
                k, 2 * k // bits_per_symbol * bits_per_symbol, bits_per_symbol, f"bg{graph}"
            )
        sent = HARQEncoder(encoder, n=n)(np.repeat(bits, 4, 0), np.arange(4))
        assert_array_equal(sent, cases[f"{name}__expected"], name)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LDPC5GEncoder(100, 240, 4, precision="double"),
        lambda: TBEncoder(104, 480, 0.22, 4, n_rnti=[3, 4], n_id=[1, 2]),
        lambda: TBEncoder(3848, 15_412, 0.25, 2, num_layers=2),
    ],
)
def test_version_0_is_sionnas_and_two_versions_decode_what_one_cannot(make):
    encoder = make()
    bits = tf.constant(random_bits(2, 2, encoder.k), encoder.rdtype)
    harq_encoder = HARQEncoder(encoder)
    assert_array_equal(harq_encoder(bits, 0), encoder(bits))
    harq_decoder, rv = HARQDecoder(harq_encoder), np.array([[2, 3], [1, 2]])
    erased = np.random.default_rng(1).random([2, 2, encoder.n]) < 1.02 - encoder.k / encoder.n
    first = harq_decoder.decode((16 * harq_encoder(bits, 0) - 8) * ~erased, 0)
    assert not np.any(first.passed)
    sent = harq_encoder(bits, rv)
    second = harq_decoder.decode(16 * sent - 8, rv, first.buffer)
    assert np.all(second.passed)
    assert_array_equal(second.info > 0, bits)
    assert_array_equal(second.posterior > 0, sent)


def test_the_buffer_adds_each_llr_once_at_its_place():
    # k = 60 has Z = 10, so the buffer has 500 places, of which 40 to 79 are fillers.
    harq_decoder = HARQDecoder(HARQEncoder(LDPC5GEncoder(60, 120, 2), n=600))
    llrs, expected, buffer = np.random.default_rng(0).normal(size=(4, 600)), np.zeros(500), None
    for llr, (rv, place) in zip(llrs, {0: 0, 2: 250, 3: 430, 1: 130}.items(), strict=True):
        _, buffer = harq_decoder(llr, rv, buffer)
        for value in [*llr[::2], *llr[1::2]]:
            expected[place] += value
            place = 80 if place == 39 else (place + 1) % 500
    assert_allclose(buffer, np.delete(expected, range(40, 80)), atol=1e-5)


@pytest.mark.parametrize(
    ("snr_db", "versions", "theirs"), [(1, [0], [2026, 4000]), (-2, [0, 2], [162, 1000])]
)
def test_the_error_rates_are_those_of_sionna_2(snr_db, versions, theirs):
    rng, snr, bits, buffer = np.random.default_rng(1), 10 ** (snr_db / 10), random_bits(4000, 128), None
    harq_decoder = HARQDecoder(SHORT)
    for rv in versions:
        # Each bit of a QPSK symbol has an LLR of mean ±2·Es/N0 and variance 4·Es/N0.
        llr = rng.normal(2 * snr * (2 * SHORT(bits, rv) - 1), 2 * snr**0.5)
        bits_hat, buffer = harq_decoder(llr, rv, buffer)
    failed = np.any(bits_hat != bits, 1).sum()
    assert fisher_exact([[failed, 4000 - failed], [theirs[0], theirs[1] - theirs[0]]]).pvalue > 0.01


@pytest.mark.parametrize(("decoder", "jit_compile"), [("fast", False), ("sionna", True)])
def test_a_graph_takes_a_version_per_codeword(decoder, jit_compile):
    harq_decoder = HARQDecoder(SHORT, decoder=decoder, num_iter=8)
    signature = [tf.TensorSpec([None, 128]), tf.TensorSpec([None], tf.int32)]

    @tf.function(input_signature=signature, jit_compile=jit_compile)
    def twice(bits, rv):
        _, buffer = harq_decoder(4 * SHORT(bits, rv) - 2, rv)
        return harq_decoder(4 * SHORT(bits, 0) - 2, 0, buffer)

    bits = random_bits(3, 128)
    bits_hat, buffer = twice(bits, [1, 2, 3])
    assert_array_equal(bits_hat, bits)
    for row, rv in enumerate([1, 2, 3]):
        parts = [HARQDecoder(SHORT)(4 * SHORT(bits[row], version) - 2, version)[1] for version in (rv, 0)]
        assert_allclose(buffer[row], sum(parts))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SHORT(np.zeros([3, 128]), 4), "rv must be 0, 1, 2 or 3"),
        (lambda: SHORT(np.zeros([3, 128]), 1.5), "rv must be 0, 1, 2 or 3"),
        (lambda: SHORT(np.zeros([3, 128]), [0, 1]), r"shape \(3,\)"),
        (lambda: SHORT(np.zeros([3, 3, 128]), [0, 1, 2]), r"shape \(3, 3\)"),
        (lambda: SHORT(np.zeros([3, 100]), 0), "128"),
        (lambda: SHORT(np.full([3, 128], 2), 0), "0 or 1"),
        (lambda: HARQDecoder(SHORT)(np.zeros([3, 256]), 0, np.zeros([1, SHORT.buffer_size])), "leading axes"),
        (lambda: HARQDecoder(SHORT)(np.full([3, 256], np.nan), 0), "NaN"),
        (lambda: HARQDecoder(LDPC5GEncoder(20, 40)), "must be a HARQEncoder"),
        (lambda: HARQEncoder(LDPC5GEncoder(20, 40, 4), n=42), "multiple of the 4 bits"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_only_sionnas_decoder_has_a_gradient():
    llr = tf.constant(random_bits(1, 256) - 0.5)

    def gradient(decoder):
        with tf.GradientTape() as tape:
            tape.watch(llr)
            posterior = HARQDecoder(SHORT, decoder=decoder, num_iter=1).decode(llr, 2).posterior
        return tape.gradient(posterior, llr)

    assert np.all(gradient("sionna") > 0)
    with pytest.raises(InputError, match='decoder="sionna"'):
        gradient("fast")
