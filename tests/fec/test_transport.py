import numpy as np
import pytest
import tensorflow as tf
from numpy.testing import assert_allclose, assert_array_equal
from sionna.phy.nr import (
    LayerDemapper,
    LayerMapper,
    PUSCHConfig,
    PUSCHTransmitter,
    TBDecoder,
    TBEncoder,
)

from cellfree_sionna import InputError
from cellfree_sionna.fec.decodable import UndecodableCodeWarning
from cellfree_sionna.fec.transport import SoftTBDecoder


def received(encoder, batch, means):
    """Bits, code bits and LLRs. The LLRs' mean varies over the batch, so that some blocks fail."""
    rng = np.random.default_rng(0)
    bits = rng.integers(2, size=(batch, encoder.num_tx, encoder.k)).astype(np.float32)
    code, mean = encoder(tf.constant(bits)).numpy(), np.linspace(*means, batch)[:, None, None]
    llr = mean * (2 * code - 1) + np.sqrt(2 * mean) * rng.normal(size=code.shape)
    return bits, code, llr.astype(np.float32)


@pytest.fixture(scope="module")
def two_users():
    """Two layers, padding, and an identity for each user."""
    return TBEncoder(200, 480, 0.45, 4, num_layers=2, n_rnti=[7, 300], n_id=[1, 55])


def test_unequal_code_blocks_decode_as_in_sionna():
    encoder = TBEncoder(3840, 15_602, 0.25, 2, n_rnti=[3, 4], n_id=[5, 6])
    assert len(set(encoder.cw_lengths)) == 2
    bits, code, llr = received(encoder, 3, (0.5, 3.0))
    theirs, flags = TBDecoder(encoder, num_bp_iter=10)(llr)
    info, posterior, passed = SoftTBDecoder(encoder, num_iter=10).decode(llr)
    assert_array_equal(passed, flags)
    assert_array_equal(passed, np.all((info >= 0) == bits, -1))
    assert 0 < np.mean(passed) < 1
    assert np.mean((info.numpy() >= 0) == theirs) > 0.9999
    assert_array_equal(posterior[-1] > 0, code[-1])
    assert_allclose(SoftTBDecoder(encoder, num_iter=0)(llr), np.clip(llr, -20, 20), atol=1e-5)


def test_layers_graphs_and_both_decoders(two_users):
    bits, code, llr = received(two_users, 6, (0.5, 12.0))
    mapper = LayerMapper(2)
    # Sionna's mapper deals out symbols; here it deals out their numbers.
    layers = llr.reshape(6, 2, 120, 4)[:, :, mapper(tf.range(120)[None])[0]].reshape(3, 2, 2, 2, 240)
    fast = SoftTBDecoder(two_users, num_iter=4)
    flat = fast.decode(llr)
    assert 0 < np.mean(flat.passed) < 1
    assert_array_equal(flat.passed, np.all((flat.info >= 0) == bits, -1))
    assert_array_equal(flat.posterior[-1] > 0, code[-1])
    traced = tf.function(fast.decode, autograph=False).get_concrete_function(
        tf.TensorSpec([None, 2, 2, 2, 240])
    )
    assert [part.shape for part in traced.structured_outputs] == [
        [None, 2, 2, 200],
        [None, 2, 2, 2, 240],
        [None, 2, 2],
    ]
    info, posterior, passed = traced(tf.constant(layers))
    assert_array_equal(LayerDemapper(mapper, 4)(posterior).numpy().reshape(llr.shape), flat.posterior)
    assert_array_equal(info.numpy().reshape(bits.shape), flat.info)
    assert_array_equal(passed.numpy().reshape(6, 2), flat.passed)
    assert_array_equal(fast(layers), posterior)
    assert fast(layers[:0]).shape == (0, 2, 2, 2, 240)

    weak = tf.constant(layers[:1])
    with tf.GradientTape() as tape:
        tape.watch(weak)
        theirs = SoftTBDecoder(two_users, decoder="sionna", num_iter=4).decode(weak)
    assert_allclose(theirs.posterior, posterior[:1], atol=2e-3)
    assert_allclose(theirs.info, info[:1], atol=2e-3)
    assert np.abs(tape.gradient(theirs.posterior, weak)).max() > 0


def test_one_identity_serves_any_number_of_users():
    config = PUSCHConfig(n_size_bwp=1)
    transmitter = PUSCHTransmitter(config)
    bits, code, llr = received(transmitter._tb_encoder, 6, (12.0, 12.0))
    decoder = SoftTBDecoder(transmitter, precision="double")
    for shape, leading in (((2, 3, 1), (2, 3)), ((2, 3), (2, 3)), ((6, 1), (6, 1)), ((6, 1, 1), (6, 1))):
        info, posterior, passed = decoder.decode(llr.reshape(*shape, -1))
        assert posterior.dtype == info.dtype == tf.float64
        assert_array_equal(posterior > 0, code.reshape(*shape, -1))
        assert_array_equal(info > 0, bits.reshape(*leading, -1))
        assert passed.shape == leading and np.all(passed)
    assert not np.any(decoder.decode(0 * llr).passed)


def test_bad_input(two_users):
    for shape in ([], [480], [4, 3, 480], [4, 2, 240, 2], [4, 2, 1, 480], [4, 3, 2, 240]):
        with pytest.raises(InputError, match="num_tx=2, num_layers=2, 240"):
            SoftTBDecoder(two_users)(tf.zeros(shape))
    for options, cause in (({"decoder": "quick"}, "fast"), ({"num_iter": -1}, "num_iter")):
        with pytest.raises(InputError, match=cause):
            SoftTBDecoder(two_users, **{"decoder": "sionna"} | options)
    with pytest.raises(InputError, match="TBEncoder"):
        SoftTBDecoder(two_users.ldpc_encoder)
    with pytest.raises(InputError, match="size of 96"):
        SoftTBDecoder(TBEncoder(100, 240, 0.45, 2))
    with pytest.warns(UndecodableCodeWarning, match="k=192 and n=204"):
        SoftTBDecoder(TBEncoder(176, 204, 0.87, 2), decoder="sionna")
